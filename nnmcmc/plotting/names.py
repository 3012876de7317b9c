"""A user's names, as text that a figure shows just as it is written."""

from matplotlib.font_manager import FontProperties, findfont, get_font

LONGEST = 40  # Characters. A longer name would squeeze the panels.


def plain(name: str) -> str:
    """Shorten a name, and escape its dollar signs, between which matplotlib sees a formula."""
    name = " ".join(name.split())
    name = name if len(name) <= LONGEST else f"{name[: LONGEST - 1]}\N{HORIZONTAL ELLIPSIS}"
    return name.replace("$", r"\$")


def title(name: str, number: int) -> str:
    """Return a parameter's name or, if the font lacks its letters, its number in the report's table."""
    font = get_font(findfont(FontProperties()))
    return plain(name) if all(font.get_char_index(ord(letter)) for letter in plain(name)) else f"parameter {number}"
