"""Finding a table's header among titles and comments, and the names and units in it."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import accumulate
from typing import NamedTuple

from nnmcmc.io.cells import (
    ALIGNED,
    HEADER_WITHIN,
    SPACES,
    Sheet,
    cells_in,
    has_numbers,
    is_comment,
    names_in,
    separator_of,
    without_comment,
)
from nnmcmc.io.notation import is_number
from nnmcmc.io.units import PERCENT, unit_of

LONGEST = 50_000  # Characters in a header's line.
MOST_COLUMNS = 2000
MOST_LINES = 3  # That the names of one header stand on.

_DATUM = r"(?:(?:below|from)\s*)?(?:tvd\s*)?(?:tvd|md|r?kb|rt|df|gl|ss|msl|srd)|twt|owt|(?:one|two)[- ]?way"
_QUALIFIER = re.compile(r"\b(way|owt|twt|vertical|measured|corrected|observed|error|shear|wave|[ps])\b", re.IGNORECASE)
_SYMBOLS = {"\N{GREEK SMALL LETTER SIGMA}": " sigma ", "\N{PLUS-MINUS SIGN}": " error ", "+/-": " error "}


@dataclass(frozen=True)
class Heading:
    """A column's heading. ``words`` are its name's, in lower case and without the unit. An unknown unit is kept."""

    text: str
    words: tuple[str, ...]
    unit: str | None

    @cached_property
    def name(self) -> str:
        return "".join(self.words)


Score = Callable[[list[Heading]], int]


class Header(NamedTuple):
    """A table's header. ``line`` is its last, from 0, or -1 for none. A score of zero means no name is known."""

    score: int
    line: int
    separator: str
    headings: list[Heading]


def matching(headings: list[Heading], pattern: str) -> list[int]:
    """Return the columns whose whole name fits. One with a # counts something, and is passed over."""
    fits = re.compile(pattern).fullmatch
    return [at for at, heading in enumerate(headings) if fits(heading.name) and "#" not in heading.text]


def count_matched(headings: list[Heading], patterns: Iterable[str]) -> int:
    """Count the patterns that fit some column."""
    return sum(bool(matching(headings, pattern)) for pattern in patterns)


def named(headings: list[Heading], name: str) -> list[int]:
    """Find the columns that a user's name for one fits best: as it is written, or else by its words and unit."""
    wanted = heading_of(name)
    same = [at for at, heading in enumerate(headings) if heading.name == wanted.name and wanted.name]
    return (
        [at for at, heading in enumerate(headings) if heading.text == name.strip()]
        or [at for at in same if headings[at].unit == wanted.unit]
        or same
    )


def find_header(sheet: Sheet, score: Score) -> Header | None:
    """Find the line near the top, commented or not, that scores best. Of equals, the first to fit most rows."""
    best = None
    rank = (0, 1.0)
    lines = sheet.lines[: 2 * HEADER_WITHIN]
    rows = [(at, without_comment(line[:LONGEST])) for at, line in enumerate(lines) if not is_comment(line)]
    rows = [(at, line) for at, line in rows if has_numbers(line)] or [row for row in rows if re.search(r"\d", row[1])]
    widths: dict[str, list[tuple[int, int]]] = {}
    for at, (line, read) in enumerate(zip(lines[:HEADER_WITHIN], accumulate(map(len, lines)), strict=False)):
        if read > 4 * LONGEST:
            break
        for separator in sheet.separators if len(line) < LONGEST and re.search(r"[^\W\d_eE]", line) else ():
            for headings in _readings(lines, at, separator):
                if len(headings) < 2 or not (points := score(headings)) or points < rank[0]:
                    continue
                if separator not in widths:
                    widths[separator] = [(number, len(cells_in(row, separator))) for number, row in rows]
                below = [width for number, width in widths[separator] if number > at] or [len(headings)]
                if max(below) > 1 and (found := (points, below.count(len(headings)) / len(below))) > rank:
                    best = Header(points, at, separator, headings)
                    rank = found
    return best


def plain_header(sheet: Sheet, decimal: str | None, score: Score) -> Header:
    """Find the header of one column, or of unknown names: the nearest line above the rows that is as wide."""
    separator = separator_of(sheet, decimal)
    lines = sheet.lines[: 2 * HEADER_WITHIN]
    cells = [[] if is_comment(line) else cells_in(without_comment(line[:LONGEST]), separator) for line in lines]
    shapes = [tuple(at for at, cell in enumerate(row) if is_number(cell)) for row in cells]
    if not any(shapes):
        return Header(0, len(sheet.lines), separator, [])
    usual = max(Counter(filter(None, shapes)).items(), key=lambda item: (item[1], len(item[0])))[0]
    width = len(cells[first := shapes.index(usual)])
    above = [at for at in range(first) if lines[at].strip() and not (shapes[at] and len(cells[at]) == width)]
    found = []
    for at in above[::-1][:MOST_LINES]:
        for split in (separator, ALIGNED) if separator in (SPACES, "\t") else (separator,):
            names = names_in(lines[at][:LONGEST], split)
            if len(names) == width and not with_units(names, headings := list(map(heading_of, names))):
                found.append(Header(score(headings), at, separator, headings))
    unnamed = Header(0, above[-1] if above else -1, separator, [heading_of(f"column {at + 1}") for at in range(width)])
    return max(found, key=lambda header: header.score, default=unnamed)


@lru_cache(maxsize=4096)
def heading_of(text: str) -> Heading:
    name = unicodedata.normalize("NFKC", text[:200]).lower().strip(" _")
    if bracketed := re.fullmatch(r"(.+?)[(\[]\s*([^()\[\]]*?)\s*[)\]]([^()\[\]]*)", name):
        heading = _with_unit(Heading(text, _words(f"{bracketed[1]} {bracketed[3]}"), None), bracketed[2])
        if heading or not bracketed[3]:
            return heading or Heading(text, _words(bracketed[1]), bracketed[2] or None)
    if PERCENT in name and _words(name):
        return Heading(text, _words(name), PERCENT)
    for gap in re.finditer(r"(?<=.)(?:[\s_]in)?[\s_/.,-]+", name):
        # In x_s_m, the s is the source's.
        if (rest := name[gap.end() :]) != "s_m" and (unit := unit_of(rest)):
            return Heading(text, _words(name[: gap.start()]), unit)
    return Heading(text, _words(name), None)


def with_units(cells: list[str], headings: list[Heading]) -> list[Heading] | None:
    """Return the headings with their units, if this row holds those."""
    if len(cells) != len(headings) or any(re.match(r"[-+.]?\d(?!.?way)", cell) for cell in cells):
        return None
    found = []
    for old, cell in zip(headings, cells, strict=True):
        bare = replace(old, unit=None)
        longer = heading_of(f"{old.text} {cell}") if cell != old.text and heading_of(cell).unit else bare
        found.append(_with_unit(bare, cell.lower()) or longer)
    if not any(heading.unit for heading in found):
        return None
    return [old if old.unit else new for old, new in zip(headings, found, strict=True)]


def _readings(lines: list[str], at: int, separator: str) -> Iterator[list[Heading]]:
    """Return a line's headings by themselves and with those of the lines above, the likelier first.

    The lines above are the likelier start of the names if they tell repeated ones apart, or say how a column measures.
    """
    names = names_in(lines[at], separator)
    if len(names) > MOST_COLUMNS:
        return
    readings = [list(map(heading_of, names))]
    for line in [] if 2 * sum(map(is_number, names)) >= len(names) else lines[max(at - MOST_LINES + 1, 0) : at][::-1]:
        above = names_in(line[:LONGEST], separator)
        if not any(above[1:]) or len(above) > len(names) or (len(above) < len(names) and separator.strip(" ") == ""):
            break
        repeated = {name for name, count in Counter(names).items() if name and count > 1}
        above += [""] * (len(names) - len(above))
        parted = repeated and all(top for top, name in zip(above, names, strict=True) if name in repeated)
        for column in range(1, len(names)):  # A merged cell is saved in its first column alone.
            above[column] = above[column] or above[column - 1] * (names[column] in repeated)
        names = [f"{top} {name}".strip() for top, name in zip(above, names, strict=True)]
        likelier = len(set(names)) == len(names) and (parted or _QUALIFIER.search(" ".join(above[1:])))
        readings.insert(0 if likelier and not is_comment(line) else len(readings), list(map(heading_of, names)))
    yield from readings


def _words(name: str) -> tuple[str, ...]:
    """Split a name into words. Of a name in two alphabets, only the Latin ones are kept."""
    for symbol, word in _SYMBOLS.items():
        name = name.replace(symbol, word)
    words = re.findall(r"[^\W_]+", name)
    latin = [word for word in words if word.isascii()]
    return tuple(latin if any(word.isalpha() and len(word) > 1 for word in latin) else words)


def _with_unit(heading: Heading, written: str) -> Heading | None:
    """Add a written unit or datum to a heading, else None. What is beside it, as in ftKB or ms TWT, is the name's."""
    written = written[:50].strip("()[] ")
    if unit := unit_of(written):
        return replace(heading, unit=unit)
    for pattern in (rf"(?P<unit>\w*?)[\s,]*(?P<more>{_DATUM})", rf"(?P<more>{_DATUM})[\s,]+(?P<unit>\w+)"):
        if (parts := re.fullmatch(pattern, written)) and (not parts["unit"] or unit_of(parts["unit"])):
            more = "".join(words := _words(parts["more"]))
            words = words if more.startswith(heading.name) else heading.words + words * (more not in heading.name)
            return Heading(heading.text, words, unit_of(parts["unit"]))
    return None
