"""Sorting the lines below a header into rows, remarks and repeated headers, and unfolding side-by-side panels."""

import re
from collections import Counter
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

from nnmcmc.io.cells import ALIGNED, HEADER_WITHIN, SPACES, cells_in, is_comment, names_in, without_comment
from nnmcmc.io.headings import LONGEST, Header, Heading, Score, heading_of, with_units
from nnmcmc.io.notation import MISSING, is_number
from nnmcmc.io.titles import well_named
from nnmcmc.io.units import split_unit, unit_of
from nnmcmc.util.errors import InputError

TITLES_OF_PANELS = 8  # The lines above a header in which its panels may be named.
_REMARKS = re.compile(r"(remark|comment|note|description|quality|flag|formation|marker)s?|")
_RULE = re.compile(r"[-=:_*`+|,;\s]*")


class Part(NamedTuple):
    """A run of rows under one title. ``well`` is the name that the title gives, if any."""

    title: str
    well: str | None


@dataclass
class Body:
    """A table's rows. For each, ``lines`` has its number in the file, and ``parts`` its place in ``headed``.

    ``left_out`` has the numbers of the lines that may hold data but are not read, and ``titles`` all the other text.
    """

    headings: list[Heading]
    rows: list[list[str]] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)
    parts: list[int] = field(default_factory=list)
    headed: list[Part] = field(default_factory=list)
    left_out: list[int] = field(default_factory=list)
    titles: list[str] = field(default_factory=list)
    panels: int = 1


def read_body(path: Path, lines: list[str], header: Header, score: Score) -> Body:
    """Read a table's rows. Every line that holds numbers becomes a row, is listed as left out, or is refused."""
    body = _Sorter(path, lines, _with_row_names(header, lines), score).sorted()
    for at, heading in enumerate(body.headings):  # A unit may be typed beside each number.
        if (
            not heading.unit
            and len(units := {split_unit(row[at])[1] for row in body.rows[:HEADER_WITHIN] if row[at]}) == 1
        ):
            body.headings[at] = replace(heading, unit=units.pop())
    above = lines[max(header.line - TITLES_OF_PANELS, 0) : max(header.line, 0)]
    return _unfolded(body, [names_in(line[:LONGEST], header.separator) for line in above[::-1]])


def _with_row_names(header: Header, lines: list[str]) -> Header:
    """Add a heading for the row numbers of R and pandas, which have none unless commas separate the cells."""
    below = [line[:LONGEST] for line in lines[header.line + 1 :][:HEADER_WITHIN] if line.strip()]
    rows = [cells_in(line, header.separator) for line in below if header.separator != ","]
    counted = [row[0] for row in rows if len(row) == len(header.headings) + 1]
    if len(rows) > 2 and any(counted == list(map(str, range(first, first + len(rows)))) for first in (0, 1)):
        return header._replace(headings=[heading_of(""), *header.headings])
    return header


class _Sorter:
    """A single pass over a sheet's lines. ``numeric`` lists the columns that hold numbers in most rows."""

    def __init__(self, path: Path, lines: list[str], header: Header, score: Score) -> None:
        self.path = path
        self.lines = lines
        self.header = header
        self.score = score
        self.body, self.width = Body(header.headings), len(header.headings)
        first = max(header.line, 0)
        self.repeats = [names_in(line[:LONGEST], header.separator) for line in lines[max(first - 2, 0) : first + 1]]
        self.repeats = [names for names in self.repeats if sum(map(bool, names)) > 1 and not any(map(is_number, names))]
        # If every row begins with a #, as in "#3,200,95", that is part of a label.
        some = [line for line in lines[header.line + 1 :][:HEADER_WITHIN] if line.strip()]
        self.labels_look_commented = bool(some) and all(re.match(r"#\d", line) for line in some)
        below = [line for line in lines[header.line + 1 :][:HEADER_WITHIN] if not self._is_comment(line)]
        full = [row for line in below if len(row := self._cells(line[:LONGEST])) >= self.width]
        counts = Counter(at for row in full for at, cell in enumerate(row[: self.width]) if is_number(cell))
        self.numeric = sorted(at for at, count in counts.items() if 2 * count >= max(counts.values()))
        self.any_full = bool(full)
        self.period = _period(header.headings)
        self.pending: list[str] = []  # The text since the last row.
        self.headed_again = True

    def sorted(self) -> Body:
        for number, line in enumerate(self.lines[: max(self.header.line, 0)], 1):
            cells = self._cells(line[:LONGEST])
            if (
                not self._is_comment(line)
                and len(cells) == self.width
                and sum(map(is_number, cells)) >= len(self.numeric) > 1
            ):
                self.body.left_out.append(number)
            elif names_in(line[:LONGEST], self.header.separator) not in self.repeats or well_named(line):
                self._note(line)
            else:
                self.body.titles.append(line)
        for number, line in enumerate(self.lines[self.header.line + 1 :], self.header.line + 2):
            cells = self._cells(line)
            if (not any(cells) and line != '""') or (
                not self._is_plain_row(line, cells) and self._is_other(number, line, cells)
            ):
                continue
            self._add(number, cells if len(cells) == self.width else self._fitted(number, line, cells))
        return self.body

    def _is_comment(self, line: str) -> bool:
        return is_comment(line) and not (self.labels_look_commented and line[1:2].isdigit())

    def _cells(self, line: str) -> list[str]:
        cells = cells_in(line, self.header.separator)
        if "#" in line and (len(cells) != self.width or "#" in cells[-1] or not self.header.separator.strip(" ")):
            return cells_in(without_comment(line), self.header.separator)
        return cells

    def _is_plain_row(self, line: str, cells: list[str]) -> bool:
        key = self.numeric[0] if self.numeric else 0
        return len(cells) == self.width and is_number(cells[key]) and not self._is_comment(line)

    def _is_other(self, number: int, line: str, cells: list[str]) -> bool:
        """Deal with a line that is no row: a rule, a header, units, a comment or a remark."""
        body = self.body
        names = names_in(line[:LONGEST], self.header.separator)
        count = sum(map(is_number, cells_in(line[:LONGEST].lstrip("#%!/ "), self.header.separator)))
        if _RULE.fullmatch(line) and (len(cells) != self.width or self.width > 1):
            return True
        if names in self.repeats:
            self.headed_again = True
            return True
        if not count and len(names) > 1 and self.score(other := list(map(heading_of, names))) >= self.header.score > 0:
            if body.rows:
                raise InputError(
                    f"{self.path}, line {number}: a second, different header. Split the table, or mend it."
                )
            if not self._is_comment(line) and len(other) == self.width:
                body.headings = other
                self.repeats.append(names)
                return True
        if not line.lstrip('#%!/" ').lower().startswith("units:") and (
            units := with_units(cells, body.headings) or with_units(names, body.headings)
        ):
            if not body.rows:
                body.headings = units
                self.repeats.append(names)
                return True
            if all(unit_of(cell.strip("()[]")) for cell in cells if cell):
                raise InputError(f"{self.path}, line {number}: the units change. Split the table, or mend it.")
        if self._is_comment(line):
            body.left_out += [number] * (count >= min(2, self.width))
        elif self._is_remark(cells, count):
            body.left_out += [number] * (well_named(line) is None or count > 1)
        else:
            return False
        self._note(line)
        return True

    def _is_remark(self, cells: list[str], count: int) -> bool:
        """Whether a line is a remark: words where the rows have their first number, and more words than numbers."""
        if not self.numeric or (self.width == 1 and is_number(cells[0].lstrip("<>~ "))):
            return False
        key = cells[self.numeric[0]] if self.numeric[0] < len(cells) else ""
        words = sum(cell.lower() not in MISSING for cell in cells) - count
        if is_number(key) or (key.lower() in MISSING and (count or not words or key)):
            return False
        if len(cells) == self.width and self.header.separator.strip(" "):  # Any number then stands under a heading.
            return not any(is_number(cells[at]) for at in self.numeric)
        return (
            not count
            or words > count
            or (len(cells) != self.width and (count == 1 or (words == count and not self.numeric[0])))
        )

    def _fitted(self, number: int, line: str, cells: list[str]) -> list[str]:
        """Fit a row to the header. It may end in a remark of any length, or lack its last remarks or panels."""
        headings = self.body.headings
        width = self.width
        if self.header.separator in (SPACES, ALIGNED) and len(wide := names_in(line, ALIGNED)) == width:
            return wide
        while len(cells) > width and not cells[-1]:
            cells.pop()
        if len(cells) > width:
            fits = not is_number(cells[width - 1]) or not (is_number(cells[width]) or _is_remarks(headings[-1]))
        else:
            fits = (self.period < width and len(cells) % self.period in (0, self._panel_width())) or all(
                at not in self.numeric and (self.any_full or _is_remarks(headings[at]))
                for at in range(len(cells), width)
            )
        if not fits:
            raise InputError(
                f"{self.path}, line {number}: {len(cells)} values under {width} headings: {line[:60]!r}. Give each "
                "heading a value, or NaN; or begin the line with #."
            )
        return cells[:width] + [""] * (width - len(cells))

    def _panel_width(self) -> int:
        return max((at + 1 for at, heading in enumerate(self.body.headings[: self.period]) if heading.text), default=0)

    def _note(self, line: str) -> None:
        if not _RULE.fullmatch(line):
            self.body.titles.append(line)
            self.pending.append(line)

    def _add(self, number: int, cells: list[str]) -> None:
        body = self.body
        if self.pending or self.headed_again:
            well = next(filter(None, map(well_named, self.pending[::-1][:HEADER_WITHIN])), None)
            title = self.pending[-1][:60].strip('#%!/,;" \t') if self.pending else ""
            body.headed.append(Part(title, well or (body.headed[-1].well if body.headed else None)))
            self.pending = []
            self.headed_again = False
        body.rows.append(cells)
        body.lines.append(number)
        body.parts.append(len(body.headed) - 1)


def _is_remarks(heading: Heading) -> bool:
    return bool(_REMARKS.fullmatch(heading.name))


def _period(headings: list[Heading]) -> int:
    """Count the columns of one panel, with any empty ones that part it from the next; all, if there are no panels."""
    names = [(heading.name, heading.unit) for heading in headings]
    while names and not names[-1][0]:
        names.pop()
    for period in range(2, len(names) - 1):
        own = [at for at, name in enumerate(names[:period]) if name[0]]
        if names[period:] == names[:-period] and len({names[at] for at in own}) > 1:
            return period if len(names) > period + own[-1] and (len(names) - 1) % period == own[-1] else len(headings)
    return len(headings)


def _unfolded(body: Body, above: list[list[str]]) -> Body:
    """Stack the rows of the panels. ``above`` holds the cells of the lines over the header, the nearest first."""
    if (period := _period(body.headings)) == len(body.headings):
        return body
    starts = [at for at in range(0, len(body.headings), period) if any(h.text for h in body.headings[at : at + period])]
    found = [titles for cells in above if (titles := _titles_of_panels(cells, starts, period))]
    titles = next((titles for titles in found if all(map(well_named, titles))), found[0] if found else [])
    headed = [Part(title, well_named(title)) for title in titles] or body.headed
    new = Body(body.headings[:period], headed=headed, left_out=body.left_out, titles=body.titles, panels=len(starts))
    for panel, start in enumerate(starts):
        for row, line, part in zip(body.rows, body.lines, body.parts, strict=True):
            if any(cells := row[start : start + period]):
                new.rows.append(cells + [""] * (period - len(cells)))
                new.lines.append(line)
                new.parts.append(panel if titles else part)
    return new


def _titles_of_panels(cells: list[str], starts: list[int], period: int) -> list[str]:
    """Return the panels' titles, if a line gives each panel one of its own."""
    titles = [cell for cell in cells if cell]
    if len(titles) != len(starts):
        titles = [" ".join(cells[start : start + period]).strip() for start in starts]
    return titles if all(titles) and len(set(titles)) == len(titles) else []
