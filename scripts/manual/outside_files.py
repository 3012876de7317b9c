"""An mkdocs hook that brings the changelog and the examples into the site.

The pages link to these files by their real paths, which work in the repository. Here each becomes a page, and the links
are turned to it.
"""

import posixpath
import re
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).parents[2]
EXAMPLES = {f"examples/{path.name}": f"examples/{path.stem}.md" for path in sorted(ROOT.glob("examples/*.py"))}
PAGES = {"CHANGELOG.md": "changelog.md"} | EXAMPLES


def on_files(files, config):
    for source, page in PAGES.items():
        text = (ROOT / source).read_text(encoding="utf-8")
        content = f"# {source}\n\n````python\n{text}````\n" if source in EXAMPLES else text.replace("](docs/", "](")
        files.append(File.generated(config, page, content=content))
    return files


def on_page_markdown(markdown, page, **_):
    folder = posixpath.dirname(page.file.src_uri)

    def inside(link):
        source = posixpath.normpath(posixpath.join("docs", folder, link[1]))
        return f"]({posixpath.relpath(PAGES[source], folder or '.')}" if source in PAGES else link[0]

    return re.sub(r"\]\((\.\./[^)#\s]+)", inside, markdown)
