"""The sheets of an .xlsx workbook, as lines of cells with tabs between them."""

import math
import warnings
import zipfile
from collections.abc import Iterable
from decimal import Decimal
from pathlib import Path
from typing import Any

from nnmcmc.util.errors import InputError
from nnmcmc.util.memory import size

LARGEST = 100e6  # Bytes, unpacked.
MOST_CELLS = 5_000_000  # Empty ones count too.


def is_workbook(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return file.read(4) == b"PK\x03\x04" and "xl/workbook.xml" in zipfile.ZipFile(file).namelist()
    except (zipfile.BadZipFile, ValueError, OSError, NotImplementedError):
        return False


def read_workbook(path: Path) -> dict[str, list[str]]:
    """Read each sheet that is not hidden, by name. A formula gives the value that was saved with it."""
    from openpyxl import load_workbook

    with zipfile.ZipFile(path) as archive:
        if (unpacked := sum(part.file_size for part in archive.infolist())) > LARGEST:
            raise InputError(f"{path} unpacks to {size(unpacked)}, and the limit is {size(LARGEST)}. Save it as CSV.")
    try:
        # Given an open file, openpyxl does not insist on the name's ending. It warns of styles that it lacks.
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            book = load_workbook(file, read_only=True, data_only=True, keep_links=False)
            return _sheets(path, (sheet for sheet in book.worksheets if sheet.sheet_state == "visible"))
    except InputError:
        raise
    except Exception as error:  # A damaged part raises whatever its parser does.
        raise InputError(f"The workbook {path} is damaged ({error!s:.100}). Save it again, or as CSV.") from None


def _sheets(path: Path, sheets: Iterable[Any]) -> dict[str, list[str]]:
    found: dict[str, list[str]] = {}
    cells = 0
    for sheet in sheets:
        sheet.reset_dimensions()  # Some writers state a wrong extent, which would cut the table short.
        found[sheet.title] = lines = []
        for row in sheet.iter_rows():
            if (cells := cells + max(len(row), 1)) > MOST_CELLS:
                raise InputError(f"{path} has over {MOST_CELLS:,} cells, which is the limit. Save it as CSV.")
            lines.append("\t".join(map(_text, row)).rstrip("\t"))
    width = {name: max((line.count("\t") for line in lines), default=0) for name, lines in found.items()}
    if sum(len(lines) * width[name] for name, lines in found.items()) > 10 * MOST_CELLS:
        raise InputError(f"{path} has cells far beyond its table. Delete them, or save the table as CSV.")
    return {name: [line + "\t" * (width[name] - line.count("\t")) for line in lines] for name, lines in found.items()}


def _text(cell: Any) -> str:
    """Write a cell as text. A number gets no decimal mark, as in 952e-1, so that it can be read only one way."""
    value = cell.value
    if isinstance(value, bool) or not isinstance(value, int | float):
        return "" if value is None else " ".join(str(value).replace('"', "'").split())
    if not math.isfinite(value):
        return str(value)
    percent = "%" in (cell.number_format or "")
    exact = Decimal(repr(value)).scaleb(2 * percent).normalize()
    places = max(-int(exact.as_tuple().exponent), 0)
    return f"{exact.scaleb(places):f}" + f"e-{places}" * bool(places) + "%" * percent
