"""The curves of a LAS 1.2, 2.0 or 3.0 well log.

lasio parses the header's lines. The data are split here, since lasio reflows a short row into the next one, and so
moves every later value to another curve.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import accumulate
from pathlib import Path
from typing import NamedTuple

import numpy as np

from nnmcmc.io.cells import cells_in
from nnmcmc.io.headings import Heading, heading_of
from nnmcmc.io.notation import MISSING, OTHER_MARK, SAMPLE, Notation, is_number, notations_of, reads_two_ways, sample_of
from nnmcmc.io.rows import Body, Part
from nnmcmc.io.table import EXTREME, Table, TableReading
from nnmcmc.io.titles import says_two_way
from nnmcmc.io.units import unit_of
from nnmcmc.util.errors import InputError

MOST_CURVES = 10_000
FINEST_STEP = 0.0025  # In the unit of depth. No tool samples more finely than a tenth of an inch.

Lines = list[tuple[int, str]]  # With their numbers in the file.
Row = tuple[int, list[str]]  # The number of its first line, and a cell for each curve.


class Item(NamedTuple):
    """A header's line. ``name`` is in upper case."""

    name: str
    unit: str
    value: str
    description: str = ""

    @property
    def heading(self) -> Heading:
        """A curve as a table's column. Its description may say whether a time is one-way or two-way."""
        way = {None: "", False: " one way", True: " two way"}[says_two_way([self.description])]
        plain = heading_of(self.name)
        words = heading_of(self.name + way).words if says_two_way([self.name]) is None else plain.words
        return Heading(self.name, words, unit_of(self.unit) or self.unit.lower() or plain.unit)


@dataclass(frozen=True)
class Las:
    """One set of curves. ``header`` holds the items of the version and well sections, and ``title`` names the set."""

    path: Path
    header: dict[str, Item]
    title: str
    curves: list[Item]
    data: Lines

    def stated(self, name: str) -> float:
        """Return a number of the header, or NaN."""
        value = Notation(".").value(self.header[name].value) if name in self.header else None
        return np.nan if value is None else value

    def columns(self, wanted: list[int], warnings: list[str]) -> np.ndarray:
        """Read curves as ``(wanted, rows)``, with NaN for the declared null and for text."""
        rows = [(line, [cells[at] for at in wanted]) for line, cells in self._rows(warnings)]
        some = [cells for _, cells in sample_of(rows, SAMPLE // len(wanted))]
        notations = self._notations(some, warnings)
        values = np.full((len(rows), len(wanted)), np.nan)
        unread = []
        for at, (line, cells) in enumerate(rows):
            values[at] = row = [notation.value(cell) for notation, cell in zip(notations, cells, strict=True)]
            if any(value is None and cell.lower() not in MISSING for value, cell in zip(row, cells, strict=True)):
                unread.append(line)
        if unread:
            warnings.append(
                f"{len(unread)} rows of {self.path.name} hold text for a number, from line {unread[0]}; taken as null."
            )
        return np.where((values == self.stated("NULL")) | ~(np.abs(values) < EXTREME), np.nan, values).T

    def table(self, reading: TableReading, warnings: list[str]) -> Table:
        """Return the curves as a table, whose cells are empty where they hold the declared null."""
        lines, rows = zip(*self._rows(warnings), strict=True)
        null = self.stated("NULL")
        cells = [["" if Notation(".").value(cell) == null else cell for cell in row] for row in rows]
        well = Part("", self.header["WELL"].value or None if "WELL" in self.header else None)
        body = Body([curve.heading for curve in self.curves], cells, list(lines), [0] * len(rows), [well])
        return Table(self.path, body, ",", reading, warnings)

    def _notations(self, rows: list[list[str]], warnings: list[str]) -> list[Notation]:
        """Find the notation of each column of some rows, of which the first is the depth."""
        null = self.header["NULL"].value if "NULL" in self.header else ""
        columns = [[cell for cell in column if cell != null] for column in zip(*rows, strict=True)]
        # The standard has decimal points, and a log that has commas for them has no points.
        text = " ".join(cell for column in columns for cell in column)
        usual = "," if "," in text and "." not in text else "."
        notations = [Notation(notation.decimal or usual) for notation in notations_of(columns, " ")]
        if len(columns[0]) > 2 and all(map(reads_two_ways, columns[0])):
            depths = np.array([notations[0].value(cell) for cell in columns[0]])
            if np.ptp(depths) < FINEST_STEP * (len(self.data) - 1) and unit_of(self.curves[0].unit) != "km":
                notations[0] = Notation(OTHER_MARK[str(notations[0].decimal)])
                warnings.append(f"The depths of {self.path.name}, such as {columns[0][0]}, are read as thousands.")
        return notations

    def _rows(self, warnings: list[str]) -> Iterator[Row]:
        """Split the data into rows. One whose values do not match the curves is left out, as they are ambiguous."""
        count = len(self.curves)
        says = {name: item.value.upper() for name, item in self.header.items()}
        wrapped = says.get("WRAP") != "NO"
        delimiter = {"COMMA": ",", "TAB": "\t"}.get(says.get("DLM", ""))
        # Each line is split again below, since the cells of a whole log would take many times its size.
        widths = [len(_cells(line, delimiter, count, wrapped)) for _, line in self.data]
        spans = (
            _wrapped_spans(widths, count) if wrapped else [(at, at + 1) for at, n in enumerate(widths) if n == count]
        )
        ends = [0, *(end for _, end in spans)]
        bad = [
            end for end, start in zip(ends, [*(start for start, _ in spans), len(widths)], strict=True) if end < start
        ]
        lost = len(widths) - sum(end - start for start, end in spans)
        if 2 * lost >= len(widths):
            raise InputError(
                f"{self.path}, line {self.data[bad[0]][0]}: the values do not match the {count} curves of its header, "
                f"here and on {lost - 1} more lines, so the curves cannot be told apart. Export it again."
            )
        if bad:
            cut = " The file may be cut short." * (ends[-1] < len(widths))
            warnings.append(
                f"{lost} lines of {self.path.name} do not match its {count} curves, from line {self.data[bad[0]][0]}; "
                f"left out.{cut}"
            )
        for start, end in spans:
            cells = [cell for _, line in self.data[start:end] for cell in _cells(line, delimiter, count, wrapped)]
            yield self.data[start][0], cells


def is_las(text: str) -> bool:
    return bool(re.search(r"^[ \t]*~[VWC]", text[:100_000], re.MULTILINE | re.IGNORECASE))


def parse_las(path: Path, text: str, score: Callable[[list[Item]], int], warnings: list[str]) -> Las:
    """Parse a LAS file. Of version 3's several sets of curves, such as a log and cores, ``score`` chooses one."""
    header, definitions, data = _sections(path, text)
    items = {item.name: item for item in (_item(line) for _, line in header[:MOST_CURVES])}
    logs = []
    for (title, definition), lines in data.items():
        if len(curves := definitions[definition]) > MOST_CURVES:
            raise InputError(f"The log {path} has {len(curves):,} curves, and the limit is {MOST_CURVES:,}.")
        if len(curves) > 1 and lines:
            logs.append(Las(path, items, title, [_item(line) for _, line in curves], lines))
    if not logs:
        raise InputError(f"The log {path} has no curves with data. It needs a ~Curve and an ~ASCII section.")
    ranks = [(score(log.curves), log.title == "LOG") for log in logs]
    best = logs[ranks.index(max(ranks))]
    runs = [log for log in logs if [curve[:2] for curve in log.curves] == [curve[:2] for curve in best.curves]]
    for other in (log for log, rank in zip(logs, ranks, strict=True) if rank[0] == max(ranks)[0] and log not in runs):
        warnings.append(f"The curves of {path.name} are taken from its {best.title} data, not its {other.title} data.")
    return Las(path, items, best.title, best.curves, [line for run in runs for line in run.data])


def _sections(path: Path, text: str) -> tuple[Lines, dict[str, Lines], dict[tuple[str, str], Lines]]:
    """Split a file into the header's lines, each set's definition by name, and the data by name and definition."""
    header: Lines = []
    definitions: dict[str, Lines] = defaultdict(list)
    data: dict[tuple[str, str], Lines] = defaultdict(list)
    section: Lines = []
    for number, line in enumerate(text.split("\n"), 1):
        if not (bare := line.strip()).startswith("~"):
            if bare and not bare.startswith("#"):
                section.append((number, line))
            continue
        title, _, associated = bare[1:300].upper().partition("|")
        kind, name = _title(title)
        if kind == "DATA":
            section = data[name, _title(associated)[1] if associated.strip() else name]
        else:
            section = definitions[name] if kind == "DEFINITION" else header if kind == "HEADER" else []
        if section and section is not header:
            raise InputError(f"{path}, line {number}: a second log begins. Split the file, one log in each.")
        if len(data) > 100:
            raise InputError(f"The log {path} has over 100 sections of data, which is the limit.")
    return header, definitions, data


def _title(title: str) -> tuple[str, str]:
    """Return a section's kind and its set. Version 3 has titles such as ~Core_Data[2]; others count one letter."""
    title = title.strip()
    if named := re.match(
        r"(?!(?:[ACWV]|ASCII|CURVE|WELL|VERSION)_\w+_)(\w+)_(DEFINITION|DATA|PARAMETER)\s*(\[\d+\])?", title
    ):
        return named[2], ("LOG" if named[1] in ("CURVE", "ASCII") else named[1]) + (named[3] or "")
    return {"V": "HEADER", "W": "HEADER", "C": "DEFINITION", "A": "DATA"}.get(title[:1], "OTHER"), "LOG"


def _item(line: str) -> Item:
    from lasio.reader import read_header_line

    line = line.strip()[:300]
    try:
        parts = read_header_line(line if ":" in line else f"{line} :")
    except (AttributeError, TypeError):  # No pattern fits.
        return Item(line.split()[0].upper(), "", "")
    unit = parts["unit"].strip("[]()")
    value = parts["value"]
    if not unit and value and unit_of(value.split()[0]):  # A space after the dot.
        unit = value.split()[0]
    return Item(parts["name"].upper(), {"f": "ft"}.get(unit.lower(), unit), value, parts["descr"])


def _cells(line: str, delimiter: str | None, count: int, wrapped: bool) -> list[str]:
    if delimiter and len(cells := cells_in(line, delimiter)) == count:
        return cells
    if delimiter == ",":
        return cells_in(line.rstrip(", "), ",")
    cells = cells_in(line, " ")
    if len(cells) == count and not cells[0].endswith((",", ";")):
        return cells
    # An undeclared delimiter. Commas are none if they lie within numbers that spaces part.
    within = all(map(is_number, cells)) and (len(cells) > 1 or wrapped) and not cells[0].endswith(",")
    for mark in ";" if within else ";,":
        if len(parts := cells_in(line.rstrip(mark + " "), mark)) == count:
            return parts
    if "\N{NO-BREAK SPACE}" in line or "\N{NARROW NO-BREAK SPACE}" in line:  # It sets off thousands.
        return [cell for cell in re.split(r"[ \t]+", line) if cell]
    return re.sub(r"(?<=\d)-(?=[\d.])", " -", line).split()  # Numbers that fill their width run together.


def _wrapped_spans(widths: list[int], count: int) -> list[tuple[int, int]]:
    """Return the first line of each sound row and the line after its last, from the count of values on each line."""
    totals = np.array([0, *accumulate(widths)])
    starts = np.flatnonzero(totals % count == 0)
    whole = totals[-1] % count == 0 and len(starts) == totals[-1] // count + 1
    if whole and len({widths[start] for start in starts[:-1]}) == 1:
        return list(zip(starts[:-1].tolist(), starts[1:].tolist(), strict=True))
    # A value is lost or gained somewhere. Sound rows are then those that wrap as most do.
    ends = np.searchsorted(totals, totals[:-1] + count).clip(max=len(widths))
    fitting = [at for at in np.flatnonzero(totals[ends] - totals[:-1] == count)[:1000] if widths[at] == widths[0]]
    if not fitting:
        return []
    usual = list(Counter(tuple(widths[at : ends[at]]) for at in fitting).most_common(1)[0][0])
    spans = []
    at = 0
    while at < len(widths):
        end = at + len(usual)
        if widths[at:end] != usual:
            at += 1
            continue
        # Where a whole line is lost, the ends of two rows may look like one, but for the line that follows.
        if len(usual) == 1 or widths[end : end + 1] in ([], usual[:1]):
            spans.append((at, end))
        at = end
    return spans
