"""Finding a table's header among titles and comments, and the names and units in it."""

import csv
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

from nnmcmc.io.units import unit_of

HEADER_WITHIN = 200  # Lines.
SPACES, ALIGNED = " ", "  "  # Any run of spaces; and the same, but for names that hold single ones.
SEPARATORS = ("\t", ";", ",", "|", SPACES, ALIGNED)
COMMENTS = ("#", "%", "!", "//")
NUMBER = re.compile(r"[-+]?(\d+(\.\d*)?|\.\d+)([eE][-+]?\d+)?")
_DATA = re.compile(r"""(?![\s"]*[#%!/]).*\d["\s,;|]+[-+.]?\d""")  # A line with two numbers side by side.
_DATUM = r"(?:(?:below|from)\s*)?(?:tvd\s*)?(?:tvd|md|r?kb|rt|df|gl|ss|msl|srd)|twt|owt|(?:one|two)[- ]?way"


@dataclass(frozen=True)
class Heading:
    """``name`` is in lower case, without its unit and all but letters and digits. An unknown unit is as written."""

    text: str
    name: str
    unit: str | None


Score = Callable[[list[Heading]], int]


class Header(NamedTuple):
    """``line`` counts from 0. A score of zero means that there is none."""

    score: int
    line: int
    separator: str
    headings: list[Heading]


def lines_of(text: str) -> list[str]:
    """Petrel lists its columns one to a line. They are put on the last of those lines."""
    lines = text.replace("\N{NO-BREAK SPACE}", " ").split("\n")
    marks = [line.strip().upper() for line in lines[:HEADER_WITHIN]]
    if "BEGIN HEADER" in marks and "END HEADER" in marks[(first := marks.index("BEGIN HEADER")) :]:
        last = marks.index("END HEADER", first)
        names = " ".join(f'"{line.split(",")[-1].strip()}"' for line in lines[first + 1 : last])
        lines[first : last + 1] = [*[""] * (last - first), names]
    return lines


def matching(headings: list[Heading], pattern: str) -> list[int]:
    """The columns whose whole name fits. One with a # counts something, and is passed over."""
    return [
        at for at, heading in enumerate(headings) if re.fullmatch(pattern, heading.name) and "#" not in heading.text
    ]


def count_matched(headings: list[Heading], patterns: Iterable[str]) -> int:
    """How many of the patterns fit some column."""
    return sum(bool(matching(headings, pattern)) for pattern in patterns)


def find_header(lines: list[str], score: Score) -> Header:
    """The line near the top, commented or not, that scores best: the first with as many cells as the rows below."""
    best, rank = Header(0, 0, SPACES, []), (0, True)
    for at, line in enumerate(lines[:HEADER_WITHIN]):
        for separator in SEPARATORS if len(line) < 10_000 and re.search(r"[A-DF-Za-df-z]", line) else ():
            headings = [heading_of(cell) for cell in names_in(line, separator)]
            if (points := score(headings)) and (points, True) > rank:
                row = next((row for row in lines[at + 1 : at + HEADER_WITHIN] if _DATA.match(row[:1000])), None)
                count = len(headings if row is None else cells_in(row, separator))
                if count > 1 and (found := (points, count == len(headings))) > rank:
                    best, rank = Header(points, at, separator, headings), found
    return best


def stacked(header: Header, lines: list[str], score: Score) -> list[Heading]:
    """Names that repeat, such as Depth and Depth, may begin on the line above."""
    headings, above = header.headings, names_in(lines[header.line - 1], header.separator) if header.line else []
    if len(above) == len(headings) > len({heading.name for heading in headings}):
        joined = [heading_of(f"{top} {heading.text}".strip()) for top, heading in zip(above, headings, strict=True)]
        return joined if score(joined) >= header.score else headings
    return headings


def cells_in(line: str, separator: str) -> list[str]:
    if separator in (SPACES, ALIGNED):
        return [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+', line)]
    return delimited(line, separator)


def delimited(line: str, separator: str) -> list[str]:
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])]
    except csv.Error:
        return [line]


def names_in(line: str, separator: str) -> list[str]:
    line = line.lstrip("#%!/ ")
    if separator == SPACES:
        return [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+(?: [(\[][^\s)\]]*[)\]])?', line)]
    return re.split(r"\s{2,}", line.strip()) if separator == ALIGNED else cells_in(line, separator)


def heading_of(text: str) -> Heading:
    name = text.lower()[:200]
    if bracketed := re.fullmatch(r"(.+?)[(\[]\s*([^()\[\]]*?)\s*[)\]]", name):
        return _with_unit(Heading(text, _bare(bracketed[1]), None), bracketed[2], bracketed[2] or None)
    for gap in re.finditer(r"(?<=.)(?:[\s_]in)?[\s_/.,-]+", name):
        # In x_s_m, the s is the source's.
        if (rest := name[gap.end() :]) != "s_m" and (unit := unit_of(rest)):
            return Heading(text, _bare(name[: gap.start()]), unit)
    return Heading(text, _bare(name), None)


def with_units(cells: list[str], headings: list[Heading]) -> list[Heading] | None:
    """The headings with their units, if this row holds those."""
    if len(cells) != len(headings) or any(map(NUMBER.fullmatch, cells)):
        return None
    found = [
        _with_unit(Heading(old.text, old.name, None), cell.lower(), None)
        for old, cell in zip(headings, cells, strict=True)
    ]
    if not any(heading.unit for heading in found):
        return None
    return [old if old.unit else new for old, new in zip(headings, found, strict=True)]


def _bare(name: str) -> str:
    return re.sub(r"[^a-z0-9]", "", name)


def _with_unit(heading: Heading, written: str, otherwise: str | None) -> Heading:
    """What stands beside a unit, as in ftKB or ms TWT, belongs to the name."""
    written = written.strip("()[] ")
    if unit := unit_of(written):
        return Heading(heading.text, heading.name, unit)
    for pattern in (rf"(?P<unit>\w*?)[\s,]*(?P<more>{_DATUM})", rf"(?P<more>{_DATUM})[\s,]+(?P<unit>\w+)"):
        if (parts := re.fullmatch(pattern, written)) and (not parts["unit"] or unit_of(parts["unit"])):
            more = _bare(parts["more"])
            name = more if more.startswith(heading.name) else heading.name + more * (more not in heading.name)
            return Heading(heading.text, name, unit_of(parts["unit"]))
    return Heading(heading.text, heading.name, otherwise)
