"""Tables in the Geo-EAS format of GSLIB: a title, the number of columns, a name on each line, and then the rows."""

import re
from pathlib import Path

from nnmcmc.io.headings import MOST_COLUMNS, heading_of
from nnmcmc.io.notation import is_number
from nnmcmc.io.rows import Body
from nnmcmc.io.table import Table, TableReading, renamed
from nnmcmc.util.errors import InputError

_COUNT = re.compile(r"\s*(\d{1,4})(\s+\d+)*\s*")  # A grid's size may follow it.
# SIPPI's files of cross-hole radar picks have these names, though their columns hold what is named below.
SIPPI = ["sx", "sy", "sz", "rx", "ry", "rz"]
RADAR = (
    "source x ({length})",
    "source z ({length})",
    "receiver x ({length})",
    "receiver z ({length})",
    "time ({time})",
    "error ({time})",
)


def is_eas(lines: list[str]) -> bool:
    """Whether the second line is a count, with that many names below it, and then a row of as many numbers."""
    if len(lines) < 2 or not (match := _COUNT.fullmatch(lines[1])) or not 1 < (count := int(match[1])) <= MOST_COLUMNS:
        return False
    names, rest = lines[2 : 2 + count], [line for line in lines[2 + count :] if line.strip()]
    named = all(name.strip() and not is_number(name.split()[0]) for name in names)
    return named and bool(rest) and len(cells := rest[0].split()) == count and all(map(is_number, cells))


def read_eas(
    path: Path,
    lines: list[str],
    reading: TableReading,
    time_unit: str | None,
    length_unit: str | None,
    warnings: list[str],
) -> Table:
    """Read the lines of a file for which ``is_eas`` holds."""
    count = int(lines[1].split()[0])
    names = [name.strip() for name in lines[2 : 2 + count]]
    if [name.lower() for name in names] == SIPPI and not reading.columns:
        names = [name.format(length=length_unit or "m", time=time_unit or "ns") for name in RADAR]
        warnings.append(
            f"{path.name} names no time. It is read as SIPPI's radar picks are written: {', '.join(names)}. "
            "data.columns and data.time_unit settle it."
        )
    body = Body([heading_of(name) for name in names])
    for number, line in enumerate(lines[2 + count :], 3 + count):
        if cells := line.partition("#")[0].split():
            if len(cells) != count:
                raise InputError(f"{path}, line {number}: {len(cells)} values, where the file names {count} columns.")
            body.rows.append(cells)
            body.lines.append(number)
            body.parts.append(0)
    return renamed(Table(path, body, ",", reading, warnings))
