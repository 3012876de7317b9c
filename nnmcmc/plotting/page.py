"""A document as one page of HTML, which holds its style, its script and its figures, and so works offline."""

from collections.abc import Sequence
from importlib.resources import files
from typing import Literal, NamedTuple

from nnmcmc.plotting.pictures import Picture
from nnmcmc.plotting.tables import Table

MOST_ROWS = 200  # Of a table.


class Notice(NamedTuple):
    """A coloured box, with a headline, sentences that explain it, and a list of warnings."""

    level: Literal["good", "warning", "bad"]
    headline: str
    sentences: Sequence[str] = ()
    warnings: Sequence[str] = ()


Block = str | Notice | Table | Picture  # A string is a paragraph.


class Part(NamedTuple):
    """A heading, and what stands under it. A ``minor`` one belongs to the part before it."""

    name: str
    title: str
    blocks: Sequence[Block]
    minor: bool = False


class Document(NamedTuple):
    """A page, its ``pictures`` as PNG by name, and a sentence for each piece that could not be made."""

    page: str
    pictures: dict[str, bytes]
    failures: list[str]


def document(title: str, byline: Sequence[str | None], parts: Sequence[Part], failures: list[str]) -> Document:
    """Lay out the parts under a title. All text is escaped."""
    import jinja2

    template, style, script = (
        files(__package__).joinpath(name).read_text(encoding="utf-8") for name in ("page.html", "page.css", "zoom.js")
    )
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True, finalize=_printable)
    page = environment.from_string(template).render(
        title=title,
        byline=list(filter(None, byline)),
        parts=parts,
        style=style,
        script=script,
        most_rows=MOST_ROWS,
        kind_of=lambda block: type(block).__name__,
    )
    pictures = [block for part in parts for block in part.blocks if isinstance(block, Picture)]
    return Document(page, {picture.name: picture.png for picture in pictures}, failures)


# Control characters show as nothing, and those of direction would reverse the numbers that follow a name.
_UNSEEN = {
    code: ascii(chr(code))[1:-1]
    for code in (*range(9), *range(14, 32), *range(0x7F, 0xA0), *range(0x202A, 0x202F), *range(0x2066, 0x206A))
}


def _printable(value: object) -> object:
    return value.translate(_UNSEEN) if type(value) is str else value
