"""Bare arrays of numbers, from .npy or text."""

import math
import re
from pathlib import Path
from tokenize import TokenError

import numpy as np

from nnmcmc.errors import InputError
from nnmcmc.io.headings import COMMENTS, NUMBER
from nnmcmc.io.text import read_text, size_of

_SPREADSHEET_ERROR = re.compile(r"#(N/A|DIV/0|VALUE|REF|NUM|NAME)\b")


def is_npy(path: Path, what: str) -> bool:
    size_of(path, what)
    with path.open("rb") as file:
        return file.read(6) == b"\x93NUMPY" or path.suffix.lower() == ".npy"


def open_npy(path: Path) -> np.ndarray:
    """Mapped, so that nothing is read until it is used. Objects, which would need pickle, are refused."""
    try:
        values = np.lib.format.open_memmap(path, mode="r")
    except (ValueError, OverflowError, SyntaxError, TokenError, TypeError, EOFError) as error:
        cause = "is cut short" if "mmap length" in str(error) else "is not a .npy file of plain numbers"
        raise InputError(f"{path} {cause}. Save it again with numpy.save.") from None
    if values.dtype.kind not in "fiu" or not math.prod(values.shape):
        raise InputError(f"{path} holds {values.dtype} of shape {values.shape}. It must hold real numbers.")
    return values


def read_matrix(path: Path, what: str) -> np.ndarray:
    """Rows of equal length. Titles above them, comments and empty rows are passed over."""
    lines = [
        (number, line)
        for number, whole in enumerate(read_text(path, what).split("\n"), 1)
        if (line := whole.partition(" #")[0].replace('"', "").replace("\N{MINUS SIGN}", "-").strip()).strip(",; \t")
        and (not line.startswith(COMMENTS) or _SPREADSHEET_ERROR.match(line))
    ]
    first = next((at for at, (_, line) in enumerate(lines) if _is_numeric(line)), None)
    if first is None:
        raise InputError(f"The {what} {path} holds no row of plain numbers.")
    if first and _is_spoilt_row(lines[first - 1][1], lines[first][1]):
        first -= 1
    rows: list[np.ndarray] = []
    decimal_commas = _has_decimal_commas([line for _, line in lines[first : first + 200]])
    for number, line in lines[first:]:
        line = line.rstrip(",; \t")
        try:
            row = np.array(re.split(r"\s*[,;]\s*|\s+", line.replace(",", ".") if decimal_commas else line), dtype=float)
        except ValueError:
            raise InputError(f"{path}, line {number}: {line[:40]!r} is not a row of plain numbers.") from None
        if rows and len(row) != len(rows[0]):
            raise InputError(f"{path}, line {number}: {len(row)} values, where the first row has {len(rows[0])}.")
        rows.append(row)
    return np.array(rows)


def _is_numeric(line: str) -> bool:
    """A row with one bad cell is no title."""
    cells = [cell for cell in re.split(r"[\s,;]+", line[:400]) if cell][:12]
    return sum(bool(NUMBER.fullmatch(cell)) or cell.lower() == "nan" for cell in cells) >= 0.75 * len(cells)


def _is_spoilt_row(line: str, below: str) -> bool:
    """In a narrow table, one bad cell is much of a row."""
    cells = re.split(r"\s*[,;\t]\s*", line[:400])
    numbers = sum(bool(NUMBER.fullmatch(cell)) for cell in cells)
    return 2 * numbers >= len(cells) == len(re.split(r"\s*[,;\t]\s*", below[:400])) < 4


def _has_decimal_commas(lines: list[str]) -> bool:
    """Commas are decimal where something else separates."""
    text = "\n".join(line[:2000] for line in lines)
    return ", " not in text and bool(re.search(r"\d[ \t;]+[-+\d]", text))
