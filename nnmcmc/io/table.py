"""Tables of numbers as people save or type them, in a text file or a workbook."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Literal

import numpy as np

from nnmcmc.io.cells import Sheet, chosen_sheets, read_sheets, several_sheets
from nnmcmc.io.headings import MOST_COLUMNS, Header, Heading, Score, find_header, heading_of, matching, plain_header
from nnmcmc.io.notation import (
    MARKS,
    MISSING,
    NULL,
    SAMPLE,
    Notation,
    is_number,
    notations_of,
    reads_two_ways,
    sample_of,
)
from nnmcmc.io.rows import Body, read_body
from nnmcmc.io.text import size_of
from nnmcmc.io.titles import stated_units, subject_of
from nnmcmc.io.totals import count_totals
from nnmcmc.io.units import split_unit, unit_of
from nnmcmc.util.errors import InputError
from nnmcmc.util.memory import require

LARGEST = 200e6  # Bytes: some millions of rows.
GROWTH = 20  # Bytes of memory for each of the file.
EXTREME = 1e100  # Products and ratios of numbers within this, either way, do not overflow.
_VALID = {"true": True, "yes": True, "y": True, "t": True, "false": False, "no": False, "n": False, "f": False}


@dataclass(frozen=True)
class TableReading:
    """The keys of ``[data]`` that settle what any table leaves open."""

    sheet: str | None = None
    decimal: Literal["point", "comma"] | None = None
    columns: Sequence[str] | None = None

    @property
    def mark(self) -> str | None:
        return {name: mark for mark, name in MARKS.items()}.get(self.decimal or "")


@dataclass(frozen=True)
class Table:
    """A table in a file. ``reading`` is None if no keys describe it. What is assumed goes into ``warnings``."""

    path: Path
    body: Body
    separator: str
    reading: TableReading | None
    warnings: list[str]

    @property
    def headings(self) -> list[Heading]:
        return self.body.headings

    @property
    def rows(self) -> list[list[str]]:
        return self.body.rows

    @property
    def lines(self) -> list[int]:
        """The rows' numbers in the file."""
        return self.body.lines

    @property
    def is_headed(self) -> bool:
        return any(heading.text != f"column {at + 1}" for at, heading in enumerate(self.headings))

    @property
    def is_guessed(self) -> bool:
        """Whether a number that has been read could have been read another way, and nothing in the file settled it."""
        return any(text.startswith(_assumption(self.path)) for text in self.warnings)

    def column(self, index: int) -> np.ndarray:
        """Read a column, with NaN where a value is missing. The column's own unit may follow each number."""
        heading = self.headings[index]
        values = np.full(len(self.rows), np.nan)
        cells = [_without_unit(row[index], heading.unit) for row in self.rows]
        notation = self._notation(index, cells)
        for at, cell in enumerate(cells):
            if (value := notation.value(cell)) is not None and (not value or 1 / EXTREME < abs(value) < EXTREME):
                values[at] = np.nan if value == NULL else value
            elif cell.lower() not in MISSING:
                where = f"{self.path}, line {self.lines[at]}: {heading.text}"
                raise InputError(f"{where} is {cell[:40]!r}, which is not a plain number of a sensible size.")
        return values

    def in_si(self, columns: list[int], scales: dict[str, float], given: str | None, key: str) -> np.ndarray:
        """Read columns of one kind, such as lengths, in SI units. Their units are among ``scales``.

        A unit comes from the heading; or else from ``given``, which ``key`` sets; or the title; or the other columns.
        """
        headings = [self.headings[index] for index in columns]
        stated = {heading.unit for heading in headings if heading.unit in scales}
        if given and all(heading.unit in scales for heading in headings) and stated != {given}:
            says = ", ".join(sorted(map(str, stated)))
            raise InputError(f"{key} is {given}, but {self.path} says {says}. Mend one of them.")
        units = [self._unit(heading, scales, given, key) for heading in headings]
        if len(others := set(filter(None, units))) != 1 and None in units:
            text = headings[units.index(None)].text
            raise InputError(f"{self.path}: {text} has no unit. Set {key} to one of {', '.join(scales)}.")
        for heading, unit in zip(headings, units, strict=True):
            if unit is None and subject_of(heading) != "error":
                self.warning(
                    f"{heading.text} of {self.path.name} has no unit, and is taken in {min(others)}, as "
                    f"the others are. {key} settles it."
                )
        return np.array(
            [self.column(at) * scales[unit or min(others)] for at, unit in zip(columns, units, strict=True)]
        )

    def only(self, columns: list[int], role: str, key: str | None = None) -> int:
        """Return the one column for a role. ``key`` is any setting that chooses it by name."""
        if len(columns) > 1:
            names = [self.headings[index].text for index in columns]
            fix = f"Name one in {key}" if key and len(set(names)) == len(names) else "Remove or rename one"
            raise InputError(
                f"{self.path} has two columns for the {role}: {' and '.join(names[:5])}. {fix}{self._renaming}."
            )
        return columns[0]

    def lacks(self, roles: str, what: str, example: str) -> InputError:
        seen = ", ".join(heading.text[:20] for heading in self.headings[:12]) * self.is_headed
        among = seen and f" among {seen}"
        return InputError(
            f"{self.path} has no column for {roles}{among}. {what} needs a header such as {example}{self._renaming}."
        )

    def misread(self, outcome: str) -> InputError:
        """Return the refusal of a table whose points, taken on trust, lead to an impossible ``outcome``."""
        return InputError(
            f"If its points are decimal points, {outcome}. They may be thousands separators. Set data.decimal to "
            '"comma" if so, or to "point" if not.'
        )

    def where(self, kept: Sequence[bool] | np.ndarray) -> "Table":
        """Return the table of some of its rows."""
        places = np.flatnonzero(kept)
        body = self.body
        rows, lines, parts = ([items[at] for at in places] for items in (body.rows, body.lines, body.parts))
        table = replace(self, body=replace(body, rows=rows, lines=lines, parts=parts))  # type: ignore[arg-type]
        vars(table)["_notations"] = self._notations  # The whole file decides them.
        return table

    def without_totals(self) -> "Table":
        """Return the table without any sums and averages below it, which are listed as left out."""
        if not self.rows or not (count := count_totals(self.rows, self._notations)):
            return self
        self.body.left_out = sorted(self.body.left_out + self.lines[-count:])
        return self.where(np.arange(len(self.rows)) < len(self.rows) - count)

    def valid_rows(self) -> "Table":
        """Return the table without the rows that a column named valid marks with 0, false or no."""
        return self if all(kept := self.validity()) else self.where(kept)

    def validity(self) -> list[bool]:
        """Return whether each row is valid, and warn of those that are not."""
        if not (found := matching(self.headings, "(is|pick)?valid(pick|flag)?")):
            return [True] * len(self.rows)
        column = self.only(found, "validity")
        kept = []
        for row, line in zip(self.rows, self.lines, strict=True):
            text = row[column].lower()
            if not (is_number(text) or text in _VALID or text in MISSING):
                raise InputError(f"{self.path}, line {line}: valid is {text[:40]!r}. Write 1 or 0.")
            kept.append(_VALID.get(text, Notation(".").value(text) != 0))
        if not any(kept) and kept:
            raise InputError(f"Every row of {self.path} is marked as not valid. Mend or remove that column.")
        if not all(kept):
            first = self.lines[kept.index(False)]
            self.warning(f"{kept.count(False)} rows of {self.path.name} are not valid, from line {first}; left out.")
        return kept

    def with_numbers_only(self, rows: Sequence[bool] | np.ndarray, columns: Sequence[int]) -> "Table":
        """Return the table in which, in some rows and columns, a cell that is no number is missing."""
        cells = [list(row) for row in self.rows]
        for row in np.flatnonzero(rows).tolist():
            for at in columns:
                cells[row][at] *= is_number(_without_unit(cells[row][at], self.headings[at].unit))
        return replace(self, body=replace(self.body, rows=cells))

    def note_left_out(self) -> None:
        if lines := self.body.left_out:
            self.warning(f"{len(lines)} rows of {self.path.name} are comments or text, from line {lines[0]}; left out.")

    def warning(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)

    @property
    def _renaming(self) -> str:
        wanted = self.reading is not None and self.headings
        return f", or give the names of all {len(self.headings)} columns in the list data.columns" if wanted else ""

    @cached_property
    def _notations(self) -> list[Notation]:
        rows = sample_of(self.rows, SAMPLE // len(self.headings))
        columns = ([_without_unit(row[at], one.unit) for row in rows] for at, one in enumerate(self.headings))
        return notations_of(columns, self.separator)

    def _notation(self, index: int, cells: list[str]) -> Notation:
        if (at := next((at for at, cell in enumerate(cells) if reads_two_ways(cell)), None)) is None:
            return Notation(None)
        where = f"{self.path}, line {self.lines[at]}: {self.headings[index].text}"
        return settled(self._notations[index], self.reading, cells[at], where, self.path, self.warnings)

    def _unit(self, heading: Heading, scales: dict[str, float], given: str | None, key: str) -> str | None:
        """Find a column's unit. None if it is left to the other columns."""
        if heading.unit in scales:
            return heading.unit
        if heading.unit and (not given or unit_of(heading.unit)):
            fix = "Mend the heading" + (self._renaming if unit_of(heading.unit) else f", or set {key}")
            raise InputError(f"{self.path}: the unit of {heading.text} is none of {', '.join(scales)}. {fix}.")
        titled = sorted(stated_units(self.body.titles, heading, scales))
        if given and titled and given not in titled:
            self.warning(f"{key} is {given}, and is used, though the text of {self.path.name} says {titled[0]}.")
        if not given and len(titled) > 1:
            raise InputError(
                f"{self.path}: {heading.text} has no unit, and the text above or below names {' and '.join(titled)}. "
                f"Set {key} to the right one."
            )
        if not given and titled:
            self.warning(
                f"{heading.text} of {self.path.name} is taken in {titled[0]}, as the text beside the table says."
            )
        return given or next(iter(titled), None)


def settled(
    notation: Notation, reading: TableReading | None, cell: str, where: str, path: Path, warnings: list[str]
) -> Notation:
    """Settle the notation of ``cell``, which reads two ways. An assumption is noted, and an open question refused."""
    if reading and reading.mark:
        return Notation(reading.mark)
    if notation.decimal is None:
        fix = 'Set data.decimal to "point" or "comma", the mark before the decimals; or save' if reading else "Save"
        raise InputError(
            f"{where} is {cell}, which may hold a thousands separator, and the other numbers do not settle it. {fix} "
            "the file with decimal points, and no such separators."
        )
    start = _assumption(path)
    if notation.assumed and not any(text.startswith(start) for text in warnings):
        fix = " If its mark sets off thousands" if notation.decimal in cell else " If its mark is a decimal one"
        fix += ", set data.decimal." if reading else ", save the file without thousands separators, with more decimals."
        warnings.append(f"{start}{cell} is read as {notation.value(cell):g}.{fix}")
    return notation


def _assumption(path: Path) -> str:
    return f"In {path.name}, a number such as "


def read_table(
    path: Path,
    what: str,
    score: Score,
    warnings: list[str],
    reading: TableReading | None = None,
    words: Sequence[str | None] = (),
) -> Table:
    """Read a table under the header that ``score`` likes best. ``words`` are expected, and may tell its code page."""
    require(GROWTH * min(size_of(path, what), LARGEST), f"Reading {path}", "Export a part of it.")
    keys = reading or TableReading()
    sheets = chosen_sheets(path, read_sheets(path, what, LARGEST, list(filter(None, words))), keys.sheet)
    headers = [header_of(sheet, score, keys) for sheet in sheets]
    ranks = [(header.score, bool(header.headings)) for header in headers]
    best = [at for at, rank in enumerate(ranks) if rank == max(ranks)]
    if len(best) > 1 and max(ranks)[0]:
        raise several_sheets(path, [sheets[at] for at in best], reading is not None)
    header = headers[best[0]]
    lines = sheets[best[0]].lines
    if len(header.headings) > MOST_COLUMNS:
        raise InputError(f"{path} has {len(header.headings):,} columns, and the limit for a table is {MOST_COLUMNS:,}.")
    if not header.score and not keys.columns:  # Its rows are of no use, and their faults would hide the cause.
        return Table(path, Body(header.headings), header.separator, reading, warnings)
    # Names for all the columns decide whether there are panels. Fewer are those of one panel.
    for_all = keys.columns if keys.columns and len(keys.columns) == len(header.headings) else None
    if for_all:
        header = header._replace(headings=_renamed(header.headings, for_all))
    table = Table(path, read_body(path, lines, header, score), header.separator, reading, warnings)
    return (table if for_all else renamed(table)).without_totals()


def header_of(sheet: Sheet, score: Score, reading: TableReading) -> Header:
    """Find the header by its names or, if they are unknown or ``data.columns`` replaces them, by its place."""
    found = None if reading.columns else find_header(sheet, score)
    if found:
        return found
    plain = plain_header(sheet, reading.mark, score)
    if reading.columns and plain.headings:
        return plain._replace(score=score(list(map(heading_of, reading.columns))))
    return plain


def renamed(table: Table) -> Table:
    """Return the table under the names of ``data.columns``."""
    if table.reading is None or not (names := table.reading.columns) or not table.headings:
        return table
    old = table.headings
    if len(names) > len(old) or any(row[at] for at in range(len(names), len(old)) for row in table.rows):
        raise InputError(
            f'data.columns has {len(names)} names, and {table.path} has {len(old)} columns. Give one for each, with "" '
            "for a column that is not used."
        )
    return replace(table, body=replace(table.body, headings=_renamed(old, names)))


def _renamed(old: list[Heading], names: Sequence[str]) -> list[Heading]:
    """Rename headings. A new name without a unit keeps that of the old."""
    new = [heading_of(name) for name in (*names, *[""] * (len(old) - len(names)))]
    return [replace(one, unit=one.unit or unit_of(was.unit or "")) for one, was in zip(new, old, strict=True)]


def _without_unit(cell: str, unit: str | None) -> str:
    number, written = split_unit(cell) if unit else (cell, None)
    return number if written == unit else cell
