"""A text file or a workbook as lines, and a line as cells."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from nnmcmc.io.notation import SPREADSHEET_ERRORS, is_number, sample_of
from nnmcmc.io.text import read_text, size_of
from nnmcmc.io.workbook import is_workbook, read_workbook
from nnmcmc.util.errors import InputError, listed, suggest

HEADER_WITHIN = 200  # Lines.
SPACES, ALIGNED = " ", "  "  # Any run of spaces; and the same, but for names that hold single ones.
ONE_COLUMN = "\n"
SEPARATORS = ("\t", ";", ",", "|", SPACES, ALIGNED)
COMMENTS = ("#", "%", "!", "//")
LINES_IN_A_ROW = 50  # The most that quoted cells may spread one row over.

_SIDE_BY_SIDE = re.compile(r"""\d["\s,;|]{1,200}[-+.\N{MINUS SIGN}]?\d""")
_OPEN_QUOTE = re.compile(r'(?:^|[,;\t|]) ?"[^"]*$')


class Sheet(NamedTuple):
    """A sheet of a workbook, or the whole of a text file, which has no name."""

    name: str | None
    lines: list[str]

    @property
    def separators(self) -> tuple[str, ...]:
        return SEPARATORS if self.name is None else ("\t",)


def read_sheets(path: Path, what: str, largest: float, words: Sequence[str] = ()) -> list[Sheet]:
    """Read a workbook's sheets, or a text file as one. ``words`` are expected in it, and may tell its code page."""
    size_of(path, what)
    if is_workbook(path):
        return [Sheet(name, lines) for name, lines in read_workbook(path).items()] or [Sheet("", [])]
    return [Sheet(None, lines_of(read_text(path, what, largest, words)))]


def chosen_sheets(path: Path, sheets: list[Sheet], name: str | None) -> list[Sheet]:
    """Return the sheet that ``data.sheet`` names, or else all."""
    if name is None:
        return sheets
    names = [sheet.name for sheet in sheets if sheet.name]
    if not (found := [sheet for sheet in sheets if (sheet.name or "").strip().casefold() == name.strip().casefold()]):
        fix = suggest(name, names) if names else "It is not a workbook, so leave the key out."
        raise InputError(f"data.sheet: {path} has no sheet {name}. {fix}")
    return found


def several_sheets(path: Path, sheets: list[Sheet], has_keys: bool) -> InputError:
    fix = f'Choose one, as in data.sheet = "{sheets[0].name}"' if has_keys else "Save one of them by itself"
    return InputError(f"{path} has such a table on the sheets {listed([sheet.name for sheet in sheets], 8)}. {fix}.")


def lines_of(text: str) -> list[str]:
    """Split text into a line for each row. Joined lines leave empty ones behind, so that all keep their numbers."""
    lines = text.replace("\N{NO-BREAK SPACE}", " ").split("\n")
    if all(line.startswith("#") or not line.strip() for line in lines):  # Then the mark sets nothing apart.
        lines = [re.sub(r"^#\t?|(?<=[)\]])#\s*$", "", line) for line in lines]
    if '"' in text:
        _join_quoted(lines)
    marks = [line.strip().upper() for line in lines[:HEADER_WITHIN]]
    if "BEGIN HEADER" in marks and "END HEADER" in marks[(first := marks.index("BEGIN HEADER")) :]:
        last = marks.index("END HEADER", first)  # Petrel lists its columns one to a line.
        names = " ".join(f'"{line.split(",")[-1].strip()}"' for line in lines[first + 1 : last])
        lines[first : last + 1] = [*[""] * (last - first), names]
    return lines


def is_comment(line: str) -> bool:
    """Whether a line is a comment. A spreadsheet's error, such as #N/A, only begins like one."""
    line = line.lstrip(' "')
    return line.startswith(COMMENTS) and not line[:8].lower().startswith(tuple(SPREADSHEET_ERRORS))


def has_numbers(line: str) -> bool:
    """Whether two numbers stand side by side in it, as they do in a row of a table."""
    return bool(_SIDE_BY_SIDE.search(line[:1000]))


def cells_in(line: str, separator: str) -> list[str]:
    if separator == ONE_COLUMN:
        return [line.strip().strip('"').strip()]
    if separator in (SPACES, ALIGNED):
        return [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+', line)] if '"' in line else line.split()
    if '"' not in line:
        return [cell.strip() for cell in line.split(separator)]
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])]
    except csv.Error:
        return [line]


def names_in(line: str, separator: str) -> list[str]:
    """Return the cells of a header, which may be commented out, and whose names may hold spaces."""
    line = line.lstrip("#%!/ ")
    if separator == SPACES:
        return [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+(?: [(\[][^\s)\]]*[)\]]| %(?!\S))?', line)]
    return re.split(r"\s{2,}|\t", line.strip()) if separator == ALIGNED else cells_in(line, separator)


def without_comment(line: str) -> str:
    """Return a row without the comment that follows its last number."""
    return re.sub(r"(?<=[\d.,;\"])\s+#(\s.*|[^\W\d][^,;\t]*)?$", "", line) if "#" in line[1:10_000] else line


def separator_of(sheet: Sheet, decimal: str | None) -> str:
    """Guess a table's separator without its header: that which sets free the most digits in the most lines."""
    if sheet.name is not None:
        return "\t"
    lines = [line for line in sheet.lines if line.strip() and not is_comment(line)]
    lines = [without_comment(line[:2000]) for line in sample_of(lines, HEADER_WITHIN)]
    if _is_one_column(lines, decimal):
        return ONE_COLUMN
    votes = Counter[str]()
    for line in lines:
        digits = {separator: _digits_set_free(line, separator) for separator in ("\t", ";", "|", SPACES, ",")}
        if most := max(digits.values()):
            votes[max(digits, key=digits.__getitem__)] += 1 + (most * 2 > len(line))  # A title counts for less.
    if not votes:
        return ONE_COLUMN
    best = votes.most_common(1)[0][0]
    ragged = (
        best == "\t" and len({len(cells_in(line.strip(), best)) for line in lines if is_number(line.split()[0])}) > 1
    )
    return SPACES if ragged else best


def _digits_set_free(line: str, separator: str) -> int:
    cells = cells_in(line, separator)
    numbers = [cell for cell in cells if is_number(cell) and not cell.startswith(",")] if len(cells) > 1 else []
    return sum(character.isdigit() for cell in numbers for character in cell)


def _is_one_column(lines: list[str], decimal: str | None) -> bool:
    """Whether rows such as 2,5 are one number. The key, a one-word heading or another row may say so."""
    cells = [cells_in(line, ONE_COLUMN)[0] for line in lines]
    first = next((at for at, cell in enumerate(cells) if _is_numeric(cell)), len(cells))
    rows = [cell for cell in cells[first:] if cell[:1].isdigit() or cell[1:2].isdigit()]
    if not rows or not all(is_number(cell) and " " not in cell for cell in rows):
        return False
    headed = first > 0 and len(names_in(lines[first - 1], SPACES)) == 1 and "," not in lines[first - 1]
    commas = ["," in cell and '"' not in line for cell, line in zip(cells[first:], lines[first:], strict=True)]
    padded = any(re.search(r",0\d", cell) for cell in rows)  # No whole number begins with a zero.
    return (
        padded
        or not any(commas)
        or (headed and decimal != ".")
        or decimal == ","
        or (first == 0 and commas.count(False) > 1)
    )


def _is_numeric(line: str) -> bool:
    return is_number(line) or all(map(is_number, re.split(r"[\s,;|]+", line)))


def _join_quoted(lines: list[str]) -> None:
    """Join the lines of each quoted cell. A stray quote, such as a ditto mark, never swallows a row of numbers."""
    for at, line in enumerate(lines):
        if line.count('"') % 2 == 0 or not _OPEN_QUOTE.search(line[-1000:]):
            continue
        for end in range(at + 1, min(at + LINES_IN_A_ROW, len(lines))):
            if has_numbers(lines[end].partition('"')[0]):
                break
            line = f"{line} {lines[end]}"
            if line.count('"') % 2 == 0:
                lines[at : end + 1] = [line, *[""] * (end - at)]
                break
