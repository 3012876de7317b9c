"""Recognising the rows of sums and averages that spreadsheets put below a table."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from nnmcmc.io.notation import MISSING, Notation, is_number

MOST = 6  # Such rows below one table.
ROUNDING = 0.005  # The fraction by which a printed statistic may be off.
_WORDS = re.compile(r"total|sum|mean|average|avg|median|min|max|count|st\.? ?d", re.IGNORECASE)
_AVERAGES = re.compile(r"(mean|average|avg|median|std|stdev):?", re.IGNORECASE)
_Statistics = tuple[Callable[[np.ndarray], Any], ...]
_STATISTICS: _Statistics = (np.sum, np.mean, np.median, np.std, lambda values: np.std(values, ddof=1))
_IF_NAMED: _Statistics = (np.min, np.max, len)  # An ordinary row may well repeat these.


def count_totals(rows: list[list[str]], notations: list[Notation]) -> int:
    """Count the last rows that have a label of their own, and numbers that are one statistic of the rows above."""
    labelled = 0
    while labelled < min(MOST, len(rows) - 3) and _is_labelled(rows[-1 - labelled], rows[: -1 - labelled][-20:]):
        labelled += 1
    if not labelled:
        return 0
    values = np.array(
        [[one.value(cell) for one, cell in zip(notations, row, strict=True)] for row in rows], dtype=float
    )
    for count in range(labelled, 0, -1):
        if all(_is_statistic(rows[at], values[at], values[:-count]) for at in range(-count, 0)):
            return count
    return 0


def _is_labelled(row: list[str], above: list[list[str]]) -> bool:
    return any(
        not is_number(cell) and cell.lower() not in MISSING and all(cell != other[at] for other in above)
        for at, cell in enumerate(row)
    )


def _is_statistic(row: list[str], values: np.ndarray, above: np.ndarray) -> bool:
    """Whether a row is a statistic of those above. One number may fit by chance, so it needs a word like "total"."""
    if any(map(_AVERAGES.fullmatch, row)):  # No pick is called so, and it may be weighted.
        return True
    named = any(map(_WORDS.match, row))
    given = np.flatnonzero(np.isfinite(values))
    columns = [column[np.isfinite(column)] for column in above.T[given]]
    if len(given) < (1 if named else 2) or min(map(len, columns)) < 2:
        return False
    with np.errstate(all="ignore"):
        return any(
            np.allclose(values[given], [statistic(column) for column in columns], rtol=ROUNDING, atol=0)
            for statistic in _STATISTICS + (_IF_NAMED if named else ())
        )
