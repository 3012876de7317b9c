"""Bare arrays of numbers, from .npy, text or a workbook."""

import math
import re
from collections import Counter
from contextlib import suppress
from pathlib import Path
from tokenize import TokenError

import numpy as np

from nnmcmc.io.cells import (
    HEADER_WITHIN,
    ONE_COLUMN,
    Sheet,
    cells_in,
    chosen_sheets,
    is_comment,
    read_sheets,
    separator_of,
    several_sheets,
)
from nnmcmc.io.notation import MISSING, SAMPLE, Notation, is_number, notations_of, reads_two_ways, sample_of
from nnmcmc.io.table import TableReading, settled
from nnmcmc.io.text import LARGEST, size_of
from nnmcmc.util.errors import InputError

GLANCE = 12  # The cells of a line that tell a row from a title.
_NOT_FINITE = {"nan": math.nan, "inf": math.inf, "-inf": -math.inf}


def is_npy(path: Path, what: str) -> bool:
    size_of(path, what)
    with path.open("rb") as file:
        return file.read(6) == b"\x93NUMPY" or path.suffix.lower() == ".npy"


def open_npy(path: Path) -> np.ndarray:
    """Map a .npy file, so that nothing is read until it is used. Objects, which would need pickle, are refused."""
    try:
        values = np.lib.format.open_memmap(path, mode="r")
    except (ValueError, OverflowError, SyntaxError, TokenError, TypeError, EOFError) as error:
        cause = "is cut short" if "mmap length" in str(error) else "is not a .npy file of plain numbers"
        raise InputError(f"{path} {cause}. Save it again with numpy.save.") from None
    if values.dtype.kind not in "fiu" or not math.prod(values.shape):
        raise InputError(f"{path} holds {values.dtype} of shape {values.shape}. It must hold real numbers.")
    return values


def read_matrix(
    path: Path, what: str, warnings: list[str], reading: TableReading | None = None, labelled: bool = False
) -> np.ndarray:
    """Read rows of numbers of equal length. Titles above them, comments and empty rows are passed over.

    With ``labelled``, columns of text may stand among the others, and are NaN.
    """
    keys = reading or TableReading()
    sheets = chosen_sheets(path, read_sheets(path, what, LARGEST), keys.sheet)
    found = [block for sheet in sheets if (block := _Block(sheet, keys.mark, labelled)).lines]
    if not found:
        raise InputError(f"The {what} {path} holds no row of plain numbers.")
    if len(found) > 1:
        raise several_sheets(path, [block.sheet for block in found], reading is not None)
    return found[0].values(path, reading, warnings)


class _Block:
    """The lines of a sheet from its first row of numbers on, each with its number in the file."""

    def __init__(self, sheet: Sheet, decimal: str | None, labelled: bool) -> None:
        self.sheet = sheet
        self.separator = separator_of(sheet, decimal)
        self.margin = 0
        lines = [
            (number, line)
            for number, whole in enumerate(sheet.lines, 1)
            if ((line := whole.partition(" #")[0]).strip(',;`" \t') or line == '""') and not is_comment(line)
        ]
        some = [self._cells(line[:10_000]) for _, line in sample_of(lines, HEADER_WITHIN)]
        shapes = Counter(shape for cells in some if any(shape := tuple(map(_is_value, cells))))
        usual = max(shapes, key=lambda shape: (shapes[shape], sum(shape)), default=())
        self.labels = {at for at, numeric in enumerate(usual) if not numeric} if labelled else set()
        if not labelled:  # Empty columns to the left of the numbers.
            self.margin = min((next((at for at, cell in enumerate(row) if cell), 0) for row in some), default=0)
        first = next((at for at, (_, line) in enumerate(lines) if self._is_row(line)), len(lines))
        if 0 < first < len(lines) and self._is_spoilt_row([line for _, line in lines[:first]], lines[first][1]):
            first -= 1
        self.lines = lines[first:]

    def values(self, path: Path, reading: TableReading | None, warnings: list[str]) -> np.ndarray:
        width = len(self._numbers(self.lines[0][1]))
        some = [self._numbers(line) for _, line in sample_of(self.lines, SAMPLE // max(width, 1))]
        cells = [cell for row in some for cell in row]
        columns = [[row[at] for row in some if at < len(row)] for at in range(width)] if len(some) > 2 else [cells]
        notations = set(notations_of(columns, self.separator))
        notation = notations.pop() if len(notations) == 1 else Notation(None)
        if not (reading and reading.mark):
            warnings += self._doubt_about_commas(path, has_keys=reading is not None)
        if notation.decimal is None and self.separator != "," and not any("." in cell for cell in cells):
            notation = Notation(",", assumed=True)
        notation = Notation(reading.mark) if reading and reading.mark else notation
        rows: list[np.ndarray] = []
        for number, line in self.lines:
            cells = self._numbers(line)
            if (notation.assumed or not notation.decimal) and (cell := next(filter(reads_two_ways, cells), None)):
                where = f"{path}, line {number}: a value"
                notation = Notation(settled(notation, reading, cell, where, path, warnings).decimal)
            if (row := _row(cells, notation)) is None:
                raise InputError(f"{path}, line {number}: {line.strip()[:40]!r} is not a row of plain numbers.")
            if len(row) != width:
                raise InputError(f"{path}, line {number}: {len(row)} values, where the first row has {width}.")
            rows.append(row)
        if len(rows) > 1 and width > 1 and np.array_equal(rows[0], np.arange(width)):
            warnings.append(
                f"The first row of {path.name} counts from 0, and is read as data. If it is a header, begin it with #."
            )
        return np.array(rows)

    def _doubt_about_commas(self, path: Path, has_keys: bool) -> list[str]:
        """Warn of how rows such as 2,5 were read, since they may be one number or two."""
        if not all(re.fullmatch(r"-?\d+,\d+", line.strip()) for _, line in sample_of(self.lines, HEADER_WITHIN)):
            return []
        one = self.separator == ONE_COLUMN
        how, other = ("one column with decimal commas", "point") if one else ("two columns", "comma")
        return [f"{path.name} is read as {how}." + f" If that is wrong, set data.decimal to {other}." * has_keys]

    def _cells(self, line: str) -> list[str]:
        cells = cells_in(line, self.separator)[self.margin :]
        while cells and not cells[-1]:
            cells.pop()
        return cells

    def _numbers(self, line: str) -> list[str]:
        """Return a row's cells, with NaN in place of its labels. It may lack those at its end."""
        cells = self._cells(line)
        for at in sorted(self.labels):
            if at <= len(cells):
                cells[at : at + 1] = ["nan"]
        return cells

    def _glance(self, line: str) -> list[bool]:
        cells = self._cells(line[:10_000])
        return [_is_value(cell) for at, cell in enumerate(cells) if at not in self.labels][:GLANCE]

    def _is_row(self, line: str) -> bool:
        """Whether a line is a row of numbers. One bad cell does not make it a title."""
        numeric = self._glance(line)
        return bool(numeric) and sum(numeric) >= 0.75 * len(numeric)

    def _is_spoilt_row(self, above: list[str], row: str) -> bool:
        """Whether the last line above the first row is one too. In a narrow table, one bad cell is much of a row."""
        numeric = self._glance(above[-1])
        width = len(self._glance(row))
        last = above[-1].strip(' "')
        if len(numeric) == width == 1:  # Then it has no number left to tell by, but stands below a heading.
            headed = len(above) > 1 and len(above[-2].split()) == 1
            return (
                last.lower() in MISSING
                or is_number(last.lstrip("<>~ "))
                or (headed and any(map(is_number, last.split())))
            )
        if len(numeric) != width or not any(numeric):
            return False
        missing = sum(cell.lower() in MISSING for cell in self._cells(above[-1][:10_000])[:GLANCE])
        return sum(numeric) + missing >= width or (self.separator != " " and 2 * sum(numeric) >= width)


def _is_value(cell: str) -> bool:
    return is_number(cell) or cell.lower() in _NOT_FINITE


def _row(cells: list[str], notation: Notation) -> np.ndarray | None:
    if notation.decimal != ",":
        with suppress(ValueError):  # The usual case, which is many times faster.
            return np.array(cells, dtype=float)
    values = [_NOT_FINITE.get(cell.lower(), notation.value(cell)) for cell in cells]
    return None if None in values else np.array(values, dtype=float)
