"""A griffe extension that turns the docstrings' plain conventions into those of the API pages."""

import re
from pathlib import Path

import griffe

import nnmcmc

DOCS = Path(__file__).parents[2] / "docs"
NAMES = "|".join(nnmcmc.__all__)


def link_to(page):
    """Link to a page by its title, from one in docs/api/."""
    title = (DOCS / page).read_text(encoding="utf-8").partition("\n")[0].removeprefix("# ")
    return f"[{title}](../{page})"


class Markdown(griffe.Extension):
    """Shows examples as code, and makes links of the public names and of the manual's pages."""

    def on_instance(self, *, obj, **_):
        if obj.docstring:
            prose, heading, example = obj.docstring.value.partition("\nExample:\n")
            prose = re.sub(rf"``({NAMES})``", r"[`\1`][nnmcmc.\1]", prose)
            prose = re.sub(r"docs/([\w/-]+\.md)", lambda found: link_to(found[1]), prose)
            obj.docstring.value = prose + (heading and "\nExamples:\n") + example
