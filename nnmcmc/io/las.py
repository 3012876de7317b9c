"""The curves of a LAS 1.2, 2.0 or 3.0 well log.

lasio parses the header's lines. The data are split here, since lasio reflows a short row into the next one, and so
moves every later value to another curve.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from nnmcmc.errors import InputError
from nnmcmc.io.headings import NUMBER, delimited
from nnmcmc.io.table import MISSING
from nnmcmc.io.units import unit_of

Lines = list[tuple[int, str]]  # With their numbers in the file.


class Item(NamedTuple):
    """A header's line. ``name`` is in upper case."""

    name: str
    unit: str
    value: str


@dataclass(frozen=True)
class Las:
    """``header`` holds the items of the version and well sections."""

    path: Path
    header: dict[str, Item]
    curves: list[Item]
    data: Lines

    def stated(self, name: str) -> float:
        return _number(self.header[name].value) if name in self.header else np.nan

    def columns(self, wanted: list[int], cautions: list[str]) -> np.ndarray:
        """``(wanted, rows)``, with NaN for the declared null and for text."""
        rows, unread = [], []
        for line, cells in self._rows():
            rows.append(row := [_number(cells[index]) for index in wanted])
            if any(value != value and cells[at].lower() not in MISSING for at, value in zip(wanted, row, strict=True)):
                unread.append(line)
        if unread:
            cautions.append(
                f"{len(unread)} rows of {self.path.name} hold text for a number, from line {unread[0]}; taken as null."
            )
        values = np.array(rows).T
        return np.where((values == self.stated("NULL")) | np.isinf(values), np.nan, values)

    def _rows(self) -> Iterator[tuple[int, list[str]]]:
        count, says = len(self.curves), {name: item.value.upper() for name, item in self.header.items()}
        wrapped, delimiter = says.get("WRAP") != "NO", {"COMMA": ",", "TAB": "\t"}.get(says.get("DLM", ""))
        row: list[str] = []
        opening = 0  # Values on a row's first line. A lost value shows as a change in it.
        for number, line in self.data:
            cells = _cells(line, delimiter, count, wrapped)
            opening = opening or len(cells)
            shifted = not row and len(cells) != opening
            row += cells
            if len(row) == count and not shifted:
                yield number, row
                row = []
            elif len(row) > count or (number != self.data[-1][0] and (shifted or not wrapped)):
                raise InputError(
                    f"{self.path}, line {number}: the values do not match the {count} curves of its header, so the "
                    "sonic cannot be told from the others. Export it again."
                )
        if row:
            raise InputError(f"{self.path} is cut short: its last row has {len(row)} of {count} values. Copy it again.")


def is_las(text: str) -> bool:
    return bool(re.search(r"^[ \t]*~[VWC]", text[:100_000], re.MULTILINE | re.IGNORECASE))


def parse_las(path: Path, text: str) -> Las:
    sections: dict[str, Lines] = {"header": [], "curves": [], "data": [], "other": []}
    section = "other"
    for number, line in enumerate(text.split("\n"), 1):
        if (bare := line.strip()).startswith("~"):
            section = _section(bare[1:].lstrip().upper())
            if section in ("curves", "data") and sections[section]:
                raise InputError(f"{path}, line {number}: a second log begins. Split the file, one log in each.")
        elif bare and not bare.startswith("#"):
            sections[section].append((number, line))
    curves = [_item(line) for _, line in sections["curves"]]
    if len(curves) < 2 or not sections["data"]:
        raise InputError(f"The log {path} has no curves with data. It needs a ~Curve and an ~ASCII section.")
    header = {item.name: item for item in (_item(line) for _, line in sections["header"])}
    return Las(path, header, curves, sections["data"])


def _section(title: str) -> str:
    """Version 3 has sections such as ~Core_Data, which the first letter would mistake."""
    if named := re.match(r"([A-Z]+)_(DEFINITION|DATA|PARAMETER)", title):
        kinds = {"DEFINITION": "curves", "DATA": "data"} if named[1] in ("LOG", "CURVE", "ASCII") else {}
        return kinds.get(named[2], "other")
    return {"V": "header", "W": "header", "C": "curves", "A": "data"}.get(title[:1], "other")


def _item(line: str) -> Item:
    from lasio.reader import read_header_line

    line = line.strip()[:300]
    try:
        parts = read_header_line(line if ":" in line else f"{line} :")
    except (AttributeError, TypeError):  # No pattern fits.
        return Item(line.split()[0].upper(), "", "")
    unit, value = parts["unit"].strip("[]()"), parts["value"]
    if not unit and value and unit_of(value.split()[0]):  # A space after the dot.
        unit = value.split()[0]
    return Item(parts["name"].upper(), {"f": "ft"}.get(unit.lower(), unit), value)


def _cells(line: str, delimiter: str | None, count: int, wrapped: bool) -> list[str]:
    if delimiter and len(cells := delimited(line, delimiter)) == count:
        return cells
    if delimiter == ",":
        return delimited(line.rstrip(", "), ",")
    cells = re.findall(r'"[^"]*"|\S+', line) if '"' in line else line.split()
    if len(cells) != count or cells[0][-1] in ",;":
        for mark in ";," if line.count(",") != len(cells) or len(cells) == 1 else ";":  # An undeclared delimiter.
            if len(parts := delimited(line.rstrip(mark + " "), mark)) == count and not (wrapped and len(cells) == 1):
                return parts
        return re.sub(r"(?<=\d)-(?=[\d.])", " -", line).split()  # Numbers that fill their width run together.
    return cells


def _number(text: str) -> float:
    text = text.replace(",", ".").replace("D", "E").replace("\N{MINUS SIGN}", "-")
    return float(text) if NUMBER.fullmatch(text) else np.nan
