"""Reading the README and the manual's pages."""

import re
import shlex
from pathlib import Path

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
PAGES = {"README": ROOT / "README.md"}
PAGES |= {path.relative_to(DOCS).with_suffix("").as_posix(): path for path in sorted(DOCS.rglob("*.md"))}
FENCED = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def text_of(page):
    return PAGES[page].read_text(encoding="utf-8")


def blocks(page, language):
    return [code for kind, code in FENCED.findall(text_of(page)) if kind == language]


def run_block(page, block, names):
    """A traceback has the page's own line numbers."""
    exec(compile("\n" * block.string.count("\n", 0, block.start(2)) + block[2], PAGES[page], "exec"), names)


def run_examples(page, names):
    """In order and in one namespace."""
    for block in FENCED.finditer(text_of(page)):
        if block[1] == "python":
            run_block(page, block, names)
    return names


def commands_in(code):
    """The words after ``nnmcmc`` of each command line."""
    found = (re.match(r"\s*(?:exec |\S*/)?nnmcmc (.+)", line) for line in code.replace("\\\n", " ").splitlines())
    return [shlex.split(match[1], comments=True) for match in found if match]
