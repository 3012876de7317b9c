"""Tables of numbers as people save or type them: any usual separator, decimal commas, titles and comments."""

import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from nnmcmc.errors import InputError
from nnmcmc.io.headings import (
    COMMENTS,
    NUMBER,
    Heading,
    Score,
    cells_in,
    find_header,
    heading_of,
    lines_of,
    matching,
    names_in,
    stacked,
    with_units,
)
from nnmcmc.io.text import read_text, size_of
from nnmcmc.memory import require

LARGEST = 200e6  # Bytes: some millions of rows.
GROWTH = 20  # Bytes of memory for each of the file.
MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-", "--"}
NULL = -999.25  # That of well logs, which finds its way into tables.
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")


@dataclass(frozen=True)
class Table:
    """``lines`` are the rows' numbers in the file, and ``hidden`` those of footers, and of comments like rows."""

    path: Path
    headings: list[Heading]
    rows: list[list[str]]
    lines: list[int]
    hidden: list[int]
    separator: str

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
                raise InputError(
                    f"{self.path}: the unit of {heading.text} is none of {', '.join(scales)}. Mend the heading."
                )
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

    def require_one_well(self) -> None:
        for column in matching(self.headings, "well|wellname|wellid|wellbore|borehole|uwi|api"):
            if len(wells := sorted({row[column] for row in self.rows} - {""})) > 1:
                raise InputError(f"{self.path} holds {len(wells)} wells, such as {wells[0][:30]}. Export one of them.")

    def note_hidden(self, cautions: list[str]) -> None:
        if self.hidden:
            count, first = len(self.hidden), self.hidden[0]
            cautions.append(f"{count} rows of {self.path.name} are comments or text, from line {first}; left out.")

    def _marks_decimals(self, mark: str) -> bool:
        if self._plain_marks:
            return self._plain_marks == {mark}
        return mark == "." or self.separator == ";"

    @cached_property
    def _plain_marks(self) -> set[str]:
        """Those of the numbers in which the mark can only be a decimal one."""
        cells = (cell for row in self.rows for cell in row if not _GROUPED.fullmatch(cell))
        return {found[1] for cell in cells if (found := re.fullmatch(r"[-+]?\d*([.,])\d+([eE][-+]?\d+)?", cell))}


def read_table(path: Path, what: str, score: Score) -> Table:
    """The header is the one that ``score`` likes best. Without any, the table is empty."""
    require(GROWTH * min(size_of(path, what), LARGEST), f"Reading {path}", "Export a part of it.")
    lines = lines_of(read_text(path, what, LARGEST))
    best, top, separator, headings = found = find_header(lines, score)
    if not best:
        return Table(path, [], [], [], [], separator)
    header, headings = [heading.text for heading in headings], stacked(found, lines, score)
    rows: list[list[str]] = []
    numbers, hidden = [], []
    for number, line in enumerate(lines[top + 1 :], top + 2):
        cells = cells_in(re.sub(r"\s+#\s.*", "", line), separator)
        if not any(cells):
            continue
        if not _is_number(cells[0]):
            if (names := names_in(line, separator)) == header:
                continue
            count = sum(map(_is_number, cells_in(line.lstrip("#%!/ "), separator)))
            if len(names) > 1 and not count and score(other := list(map(heading_of, names))) >= best:
                if rows:
                    raise InputError(f"{path}, line {number}: a second, different header. Split the table, or mend it.")
                if not line.lstrip().startswith(COMMENTS):
                    headings, header = other, names
                continue
            if cells[0].startswith(COMMENTS) and cells[0].lower() not in MISSING:
                hidden += [number] * (count >= best)
                continue
            if all(re.fullmatch(r"[-=:_*` ]*", cell) for cell in cells):  # A rule.
                continue
            if not rows and (units := with_units(cells, headings) or with_units(names, headings)):
                headings = units
                continue
            if rows and count < 2 and _is_number(rows[-1][0]) and cells[0].lower() not in MISSING:  # A footer.
                hidden.append(number)
                continue
        while len(cells) > len(header) and not cells[-1]:
            cells.pop()
        if len(cells) > len(header) or any(header[len(cells) :]):
            raise InputError(
                f"{path}, line {number}: {len(cells)} values under {len(header)} headings: {line[:60]!r}. Give each "
                "heading a value, or NaN; or begin the line with #."
            )
        rows.append(cells)
        numbers.append(number)
    return Table(path, headings, rows, numbers, hidden, separator)


def _is_number(cell: str) -> bool:
    return bool(NUMBER.fullmatch(cell.replace("\N{MINUS SIGN}", "-").replace(",", ".")))
