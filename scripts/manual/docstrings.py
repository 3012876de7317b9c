"""A griffe extension that turns the docstrings' plain conventions into those of the API pages."""

import re

import griffe

import nnmcmc

# The pages show these with their own entries. They are read from the package, which imports nothing for it.
NAMES = "|".join(nnmcmc.__all__)


class Markdown(griffe.Extension):
    """Shows examples as code, and makes links of the public names and of the manual's pages."""

    def on_instance(self, *, obj, **_):
        if obj.docstring:
            prose, heading, example = obj.docstring.value.partition("\nExample:\n")
            prose = re.sub(rf"``({NAMES})``", r"[`\1`][nnmcmc.\1]", prose)
            prose = re.sub(r"docs/([\w/-]+\.md)", r"[docs/\1](../\1)", prose)
            obj.docstring.value = prose + (heading and "\nExamples:\n") + example
