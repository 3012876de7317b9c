"""A table's times, and the column of their errors, which keeps its own unit."""

from dataclasses import replace

import numpy as np

from nnmcmc.io.table import Table
from nnmcmc.io.titles import stated_units
from nnmcmc.io.units import PERCENT, SECONDS
from nnmcmc.util.errors import InputError

ERROR = "(std|sd|stdev|stddev|standarddeviation|standarderror|sigma|err|error|errors|uncertainty)"


def error_pattern(time: str) -> str:
    """Return the names of the error of a time whose own names fit ``time``."""
    return f"(rel|relative)?({time})?(rel|relative)?{ERROR}(of|in)?({time})?"


def times_and_errors(
    table: Table, time: int, error: int | None, unit: str | None
) -> tuple[np.ndarray, np.ndarray | None]:
    """Read times and errors, in s. An error in per cent is of its time. ``unit`` is for columns that state none."""
    if error is None:
        return table.in_si([time], SECONDS, unit, "data.time_unit")[0], None
    heading = table.headings[error]
    if heading.unit is None and stated_units(table.body.titles, heading, {PERCENT: 0.01}):
        table.warning(f"{heading.text} of {table.path.name} is taken in per cent, as the text beside the table says.")
        table.headings[error] = heading = replace(heading, unit=PERCENT)
    if heading.unit == PERCENT:
        times = table.in_si([time], SECONDS, unit, "data.time_unit")[0]
        return times, np.abs(times) * table.column(error) / 100
    if heading.unit not in (None, *SECONDS) or (heading.unit is None and "rel" in heading.name):
        raise InputError(
            f"{table.path}: {heading.text} is neither a time nor a percentage. Give its unit as one of "
            f"{', '.join(SECONDS)} or %, or set data.error in seconds."
        )
    times, errors = table.in_si([time, error], SECONDS, unit, "data.time_unit")
    return times, errors
