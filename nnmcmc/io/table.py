"""Tables of numbers as people save or type them: any usual separator, decimal commas, titles and comments."""

import csv
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from nnmcmc.errors import InputError
from nnmcmc.io.text import read_text

LARGEST = 200e6  # Bytes: some millions of rows.
HEADER_WITHIN = 200  # Lines.
SEPARATORS = ("\t", ";", ",", "|", None)  # None is any run of spaces.
COMMENTS = ("#", "%", "!", "//")
MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-", "--"}
_UNITS = {
    "s": "s sec secs second seconds",
    "ms": "ms msec millisecond milliseconds",
    "us": "us usec \N{MICRO SIGN}s \N{GREEK SMALL LETTER MU}s microsecond microseconds",
    "ns": "ns nsec nanosecond nanoseconds",
    "m": "m metre metres meter meters",
    "km": "km",
    "cm": "cm",
    "mm": "mm",
    "ft": "ft feet foot",
}
UNITS = {spelling: unit for unit, spellings in _UNITS.items() for spelling in spellings.split()}
SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
METRES = {"m": 1.0, "km": 1e3, "cm": 1e-2, "mm": 1e-3, "ft": 0.3048}
NULL = -999.25  # That of well logs, which finds its way into tables.
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


@dataclass(frozen=True)
class Heading:
    """``name`` is in lower case, without its unit and all but letters and digits. An unknown unit is as written."""

    text: str
    name: str
    unit: str | None


@dataclass(frozen=True)
class Table:
    """``lines`` are the rows' numbers in the file, and ``hidden`` those of comments that look like rows."""

    path: Path
    headings: list[Heading]
    rows: list[list[str]]
    lines: list[int]
    hidden: list[int]
    separator: str | None

    def column(self, index: int) -> np.ndarray:
        """NaN where a value is missing."""
        values = np.full(len(self.rows), np.nan)
        for at, row in enumerate(self.rows):
            text = row[index].replace("\N{MINUS SIGN}", "-").replace(",", ".")
            if _NUMBER.fullmatch(text) and np.isfinite(float(text)):
                values[at] = np.nan if float(text) == NULL else float(text)
                if (grouped := _GROUPED.fullmatch(row[index])) and not self._marks_decimals(grouped[1]):
                    raise InputError(
                        f"{self.path}, line {self.lines[at]}: {self.headings[index].text} is {row[index]}, which may "
                        "hold a thousands separator. Save the table with decimal points, and no such separators."
                    )
            elif text.lower() not in MISSING:
                where = f"{self.path}, line {self.lines[at]}: {self.headings[index].text}"
                raise InputError(f"{where} is {row[index][:40]!r}, which is not a plain number.")
        return values

    def _marks_decimals(self, mark: str) -> bool:
        if self._plain_marks:
            return self._plain_marks == {mark}
        return mark == "." or self.separator == ";"

    @cached_property
    def _plain_marks(self) -> set[str]:
        """Those of the numbers in which the mark can only be a decimal one."""
        cells = (cell for row in self.rows for cell in row if not _GROUPED.fullmatch(cell))
        return {found[1] for cell in cells if (found := re.fullmatch(r"[-+]?\d*([.,])\d+([eE][-+]?\d+)?", cell))}


def read_table(path: Path, what: str, score: Callable[[list[Heading]], int]) -> Table:
    """The header is the line near the top, commented or not, that ``score`` likes best. Zero means not at all."""
    if path.is_file() and path.stat().st_size > LARGEST:
        raise InputError(f"The {what} {path} is over {LARGEST / 1e6:.0f} MB, which is too large for a table.")
    lines = read_text(path, what).replace("\N{NO-BREAK SPACE}", " ").split("\n")
    candidates = [
        (
            score(headings := [_heading(cell) for cell in _cells(line.lstrip("#%!/ "), separator, True)]),
            at,
            -rank,
            headings,
        )
        for at, line in enumerate(lines[:HEADER_WITHIN])
        for rank, separator in enumerate(SEPARATORS)
        if len(line) < 10_000
    ]
    best = max((candidate[0] for candidate in candidates), default=0)
    if not best:
        return Table(path, [], [], [], [], None)
    _, top, rank, headings = min(
        (found for found in candidates if found[0] == best), key=lambda found: (found[1], -found[2])
    )
    separator, header = SEPARATORS[-rank], [heading.text for heading in headings]
    rows: list[list[str]] = []
    numbers, hidden = [], []
    for number, line in enumerate(lines[top + 1 :], top + 2):
        cells = _cells(re.sub(r"\s+#\s.*", "", line), separator, not rows)
        bare = _cells(line.lstrip("#%!/ "), separator, True)
        if not any(cells) or bare == header:
            continue
        if (
            len(bare) > 1
            and not any(map(_NUMBER.fullmatch, bare))
            and score(other := list(map(_heading, bare))) >= best
        ):
            if rows:
                raise InputError(f"{path}, line {number}: a second, different header. Split the table, or mend it.")
            if not line.lstrip().startswith(COMMENTS):
                headings, header = other, bare
            continue
        if cells[0].startswith(COMMENTS) and cells[0].lower() not in MISSING:
            hidden += [number] * (sum(bool(_NUMBER.fullmatch(cell.replace(",", "."))) for cell in bare) >= best)
            continue
        if not rows and all(re.fullmatch(r"[-=:_ ]*", cell) for cell in cells):  # A rule under the header.
            continue
        if not rows and (units := _units(_cells(line, separator, False), headings)):
            headings = units
            continue
        while len(cells) > len(header) and not cells[-1]:
            cells.pop()
        if len(cells) > len(header) or any(header[len(cells) :]):
            raise InputError(f"{path}, line {number}: {len(cells)} values under {len(header)} headings: {line[:60]!r}.")
        rows.append(cells)
        numbers.append(number)
    return Table(path, headings, rows, numbers, hidden, separator)


def _cells(line: str, separator: str | None, header: bool) -> list[str]:
    if separator is not None:
        try:
            return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])]
        except csv.Error:
            return [line]
    cells = re.findall(r'"[^"]*"|\S+(?: [(\[][^\s)\]]*[)\]])?' if header else r'"[^"]*"|\S+', line)
    if header and re.search(r"[A-Za-z] [A-Za-z]", line) and len(wide := re.split(r"\s{2,}", line.strip())) > 2:
        cells = wide  # Aligned columns, whose names hold single spaces.
    return [cell.strip('"') for cell in cells]


def _heading(text: str) -> Heading:
    name, unit = text.lower(), None
    if bracketed := re.fullmatch(r"(.+?)[(\[]\s*([^()\[\]]*?)\s*[)\]]", name):
        name, unit = bracketed[1], UNITS.get(bracketed[2], bracketed[2] or None)
    elif (suffixed := re.fullmatch(r"(.+?)(?:[\s_]in)?[\s_/.,-]+([^\s_/.,-]+)", name)) and suffixed[2] in UNITS:
        name, unit = suffixed[1], UNITS[suffixed[2]]
    return Heading(text, re.sub(r"[^a-z0-9]", "", name), unit)


def _units(cells: list[str], headings: list[Heading]) -> list[Heading] | None:
    """The headings with their units, if this row holds those."""
    units = [cell.lower().strip("()[] ") for cell in cells]
    if len(units) != len(headings) or any(map(_NUMBER.fullmatch, units)) or not any(unit in UNITS for unit in units):
        return None
    return [Heading(old.text, old.name, old.unit or UNITS.get(unit)) for old, unit in zip(headings, units, strict=True)]
