"""How a file writes its numbers: which mark is the decimal one, and which sets off thousands.

Most numbers can be read only one way, such as 95.2, 0,125 and 1.234,5. A few, such as 1.250, can be read two ways,
and the rest of the file decides those.
"""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import TypeVar

_Item = TypeVar("_Item")

SAMPLE = 50_000  # The most cells that are looked at to decide. They are spread through the whole file.
SPREADSHEET_ERRORS = {"#n/a", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"}
MISSING = {"", "nan", "na", "n/a", "null", "none", "-", "--"} | SPREADSHEET_ERRORS
NULL = -999.25  # That of well logs, which finds its way into tables, whatever their decimal mark.
MARKS = {".": "point", ",": "comma"}  # With their names in data.decimal.
OTHER_MARK = {".": ",", ",": "."}

_PLAIN = re.compile(r"[-+]?(?:\d+(?:([.,])\d*)?|([.,])\d+)(?:[eE][-+]?\d+)?")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([., '\u2019])\d{3}(?:\1\d{3})*(?:(?!\1)([.,])\d*)?")
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")
_WHOLE = re.compile(r"[-+]?\d+")
_FORTRAN = re.compile(r"(?<=[\d.])[dD](?=[-+]\d+$)")


@dataclass(frozen=True)
class Notation:
    """How numbers are written. ``decimal`` is None if left open; ``assumed`` is whether no number proves it."""

    decimal: str | None
    assumed: bool = False

    def value(self, cell: str) -> float | None:
        """Return the number in a cell, or None if it holds none, or one that this notation cannot settle."""
        cell = _standard(cell)
        if either := _EITHER.fullmatch(cell):
            return None if self.decimal is None else float(cell.replace(either[1], "." * (either[1] == self.decimal)))
        if _PLAIN.fullmatch(cell):
            return float(cell.replace(",", "."))
        if grouped := _GROUPED.fullmatch(cell):
            return float(cell.replace(grouped[1], "").replace(",", "."))
        return None


def is_number(cell: str) -> bool:
    """Whether a cell is a number in some notation."""
    cell = _standard(cell)
    return bool(_PLAIN.fullmatch(cell) or _GROUPED.fullmatch(cell))


def reads_two_ways(cell: str) -> bool:
    return bool(_EITHER.fullmatch(_standard(cell)))


def sample_of(items: Sequence[_Item], most: int) -> Sequence[_Item]:
    """Return items at even steps from the first to the last."""
    return items[:: max(math.ceil(len(items) / max(most, 1)), 1)]


def notations_of(columns: Iterable[Iterable[str]], separator: str) -> list[Notation]:
    """Return a notation for each column. They are all the same, unless the columns prove different decimal marks."""
    cells = [[_standard(cell) for cell in column if cell != str(NULL)] for column in columns]
    proved = [{mark for cell in column if (mark := _proved_mark(cell))} for column in cells]
    hinted = {mark for column, own in zip(cells, proved, strict=True) if not own and (mark := _hinted_mark(column))}
    if separator == ",":  # Those who set off thousands with points do not separate columns with commas.
        hinted.discard(",")
    if len(marks := hinted.union(*proved)) > 1:
        return [Notation(min(own) if len(own) == 1 else None) for own in proved]
    if marks:
        return [Notation(min(marks), assumed=not any(proved))] * len(cells)
    seen = {either[1] for column in cells for cell in column if (either := _EITHER.fullmatch(cell))}
    if separator == ";" and "." not in seen:  # Spreadsheets use semicolons where the comma is the decimal mark.
        return [Notation(",")] * len(cells)
    return [Notation(None if "," in seen else ".", assumed=separator != ",")] * len(cells)


def _standard(cell: str) -> str:
    """Return a cell with the usual digits, spaces, minus sign and exponent."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("\N{MINUS SIGN}", "-")
    return _FORTRAN.sub("e", cell) if "D" in cell or "d" in cell else cell


def _proved_mark(cell: str) -> str | None:
    """Return the decimal mark that a cell shows, if it can be read only one way."""
    if _EITHER.fullmatch(cell):
        return None
    if plain := _PLAIN.fullmatch(cell):
        return plain[1] or plain[2]
    if grouped := _GROUPED.fullmatch(cell):
        return grouped[2] or OTHER_MARK.get(grouped[1])
    return None


def _hinted_mark(column: list[str]) -> str | None:
    """Return the decimal mark of a column such as 600, 800, 1.000, whose own mark seems to set off thousands.

    That is so if the column then runs more steadily up or down, and has no jump where the marks begin.
    """
    cells = [cell for cell in column if _EITHER.fullmatch(cell) or _WHOLE.fullmatch(cell)]
    if len(marks := {mark for mark in OTHER_MARK for cell in cells if mark in cell}) != 1:
        return None
    mark = marks.pop()
    thousands, decimals = ([abs(float(cell.replace(mark, new))) for cell in cells] for new in ("", "."))
    greatest = max((value for value, cell in zip(decimals, cells, strict=True) if mark not in cell), default=0.0)
    minimum = min(value for value, cell in zip(decimals, cells, strict=True) if mark in cell)
    joined = greatest < 1000 and 1000 * minimum / max(greatest, 1) < greatest / minimum
    return OTHER_MARK[mark] if joined and _turns(thousands) < min(_turns(decimals), len(cells) / 4) else None


def _turns(values: list[float]) -> int:
    rising = [after > before for before, after in pairwise(values) if after != before]
    return sum(before != after for before, after in pairwise(rising))
