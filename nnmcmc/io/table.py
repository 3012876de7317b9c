"""Tables of numbers as people save or type them: any usual separator, decimal commas, titles and comments."""

import csv
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from nnmcmc.errors import InputError
from nnmcmc.io.text import read_text, size_of
from nnmcmc.io.units import unit_of
from nnmcmc.memory import require

LARGEST = 200e6  # Bytes: some millions of rows.
GROWTH = 20  # Bytes of memory for each of the file.
HEADER_WITHIN = 200  # Lines.
SEPARATORS = ("\t", ";", ",", "|", None)  # None is any run of spaces.
COMMENTS = ("#", "%", "!", "//")
MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-", "--"}
NULL = -999.25  # That of well logs, which finds its way into tables.
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")
_DATA = re.compile(r"""(?![\s"]*[#%!/]).*\d["\s,;|]+[-+.]?\d""")  # A line with two numbers side by side.
NUMBER = re.compile(r"[-+]?(\d+(\.\d*)?|\.\d+)([eE][-+]?\d+)?")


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
            if NUMBER.fullmatch(text) and np.isfinite(float(text)):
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

    def in_si(self, columns: list[int], scales: dict[str, float], given: str | None, key: str) -> np.ndarray:
        """A column without a unit takes the given one, which ``key`` sets, or else the one that the others state."""
        headings = [self.headings[index] for index in columns]
        stated = {heading.unit for heading in headings if heading.unit}
        for heading in headings:
            if heading.unit and heading.unit not in scales:
                raise InputError(f"{self.path}: the unit of {heading.text} is none of {', '.join(scales)}. Convert it.")
        if given and all(heading.unit for heading in headings) and stated != {given}:
            raise InputError(f"{key} is {given}, but {self.path} says {', '.join(sorted(stated))}. Mend one of them.")
        usual = given or (next(iter(stated)) if len(stated) == 1 else None)
        for heading in headings:
            if not (heading.unit or usual):
                raise InputError(f"{self.path}: {heading.text} has no unit. Set {key} to one of {', '.join(scales)}.")
        return np.array([self.column(at) * scales[str(self.headings[at].unit or usual)] for at in columns])

    def only(self, columns: list[int], role: str, fix: str = "Remove or rename one") -> int:
        if len(columns) > 1:
            names = " and ".join(self.headings[index].text for index in columns)
            raise InputError(f"{self.path} has two columns for the {role}: {names}. {fix}.")
        return columns[0]

    def lacks(self, roles: str, what: str, example: str) -> InputError:
        seen = ", ".join(heading.text[:20] for heading in self.headings[:12])
        among = seen and f" among {seen}"
        return InputError(f"{self.path} has no column for {roles}{among}. {what} needs a header such as {example}.")

    def note_hidden(self, cautions: list[str]) -> None:
        if self.hidden:
            count, first = len(self.hidden), self.hidden[0]
            cautions.append(f"{count} rows of {self.path.name} begin as comments, from line {first}; left out.")

    def _marks_decimals(self, mark: str) -> bool:
        if self._plain_marks:
            return self._plain_marks == {mark}
        return mark == "." or self.separator == ";"

    @cached_property
    def _plain_marks(self) -> set[str]:
        """Those of the numbers in which the mark can only be a decimal one."""
        cells = (cell for row in self.rows for cell in row if not _GROUPED.fullmatch(cell))
        return {found[1] for cell in cells if (found := re.fullmatch(r"[-+]?\d*([.,])\d+([eE][-+]?\d+)?", cell))}


def matching(headings: list[Heading], pattern: str) -> list[int]:
    """The columns whose whole name fits. One with a # counts something, and is passed over."""
    return [
        at for at, heading in enumerate(headings) if re.fullmatch(pattern, heading.name) and "#" not in heading.text
    ]


def find_header(lines: list[str], score: Callable[[list[Heading]], int]) -> tuple[int, int, str | None, list[Heading]]:
    """The best score, and a line and separator that reach it: the first with as many cells as the numbers below."""
    best: tuple[int, int, str | None, list[Heading]] = (0, 0, None, [])
    rank = (0, True)
    for at, line in enumerate(lines[:HEADER_WITHIN]):
        for separator in SEPARATORS if len(line) < 10_000 and re.search(r"[A-DF-Za-df-z]", line) else ():
            headings = [_heading(cell) for cell in _cells(line.lstrip("#%!/ "), separator, True)]
            if (points := score(headings)) and (points, True) > rank:
                row = next((row for row in lines[at + 1 : at + HEADER_WITHIN] if _DATA.match(row[:1000])), "")
                if (found := (points, len(_cells(row, separator, False)) == len(headings))) > rank:
                    best, rank = (points, at, separator, headings), found
    return best


def read_table(path: Path, what: str, score: Callable[[list[Heading]], int]) -> Table:
    """The header is the line near the top, commented or not, that ``score`` likes best. Zero means not at all."""
    require(GROWTH * min(size_of(path, what), LARGEST), f"Reading {path}", "Export a part of it.")
    lines = read_text(path, what, LARGEST).replace("\N{NO-BREAK SPACE}", " ").split("\n")
    best, top, separator, headings = find_header(lines, score)
    if not best:
        return Table(path, [], [], [], [], None)
    header = [heading.text for heading in headings]
    rows: list[list[str]] = []
    numbers, hidden = [], []
    for number, line in enumerate(lines[top + 1 :], top + 2):
        cells = _cells(re.sub(r"\s+#\s.*", "", line), separator, not rows)
        bare = _cells(line.lstrip("#%!/ "), separator, True)
        if not any(cells) or bare == header:
            continue
        if len(bare) > 1 and not any(map(NUMBER.fullmatch, bare)) and score(other := list(map(_heading, bare))) >= best:
            if rows:
                raise InputError(f"{path}, line {number}: a second, different header. Split the table, or mend it.")
            if not line.lstrip().startswith(COMMENTS):
                headings, header = other, bare
            continue
        if cells[0].startswith(COMMENTS) and cells[0].lower() not in MISSING:
            hidden += [number] * (sum(bool(NUMBER.fullmatch(cell.replace(",", "."))) for cell in bare) >= best)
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
    name, unit = text.lower()[:200], None
    if bracketed := re.fullmatch(r"(.+?)[(\[]\s*([^()\[\]]*?)\s*[)\]]", name):
        name, unit = bracketed[1], unit_of(bracketed[2]) or bracketed[2] or None
    else:
        for gap in re.finditer(r"(?<=.)(?:[\s_]in)?[\s_/.,-]+", name):
            # In x_s_m, the s is the source's.
            if (rest := name[gap.end() :]) != "s_m" and (unit := unit_of(rest)):
                name = name[: gap.start()]
                break
    return Heading(text, re.sub(r"[^a-z0-9]", "", name), unit)


def _units(cells: list[str], headings: list[Heading]) -> list[Heading] | None:
    """The headings with their units, if this row holds those."""
    units = [unit_of(cell.strip("()[] ")) for cell in cells]
    if len(units) != len(headings) or any(map(NUMBER.fullmatch, cells)) or not any(units):
        return None
    return [Heading(old.text, old.name, old.unit or unit) for old, unit in zip(headings, units, strict=True)]
