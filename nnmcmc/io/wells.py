"""Choosing one well from a table that holds several."""

import re
import unicodedata
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from nnmcmc.io.notation import sample_of
from nnmcmc.io.table import Table
from nnmcmc.util.errors import InputError, listed, suggest

_WELL = re.compile(
    r"(nameof)?(well|wellbore|borehole|boring|bh|drillhole)(name|id|no|nr|num|number|identifier|label|code)?"
    r"|hole(name|id|no|number)|uwi|uniquewell(id|identifier)|api(no|number|\d\d)?"
)
DISAGREEMENT = 0.02  # Two surveys of one well agree in their times to a smaller fraction than this.
MOST = 1000  # The most values of a column that is taken for labels.


def names_in_key(choice: str | Sequence[str] | None) -> list[str]:
    """Return the wells that a key names: none, one or a list."""
    return [choice] if isinstance(choice, str) else list(choice or ())


def one_well(table: Table, depth: int, time: int | None, choice: str | Sequence[str] | None, key: str) -> Table:
    """Return the rows of the well that ``key`` chooses, or of the only one. A list of names makes one well of them.

    Wells are named as such; or they are sets of rows that give other times, in the column ``time``, at the same depths.
    """
    depths = table.column(depth)
    runs = _runs(depths)
    named = list(map(_spelt_alike, _named_wells(table)))
    others = list(map(_spelt_alike, _other_sets(table, (depth, time), runs)))
    several = [labels for labels in named if len(set(labels)) > 1]
    if time is not None and others and not several:
        times = table.column(time)
        several = [labels for labels in others if _disagree(labels, depths, times)]
    groupings = several + named + others
    if choice is None:
        if several:
            names = list(dict.fromkeys(several[0]))
            raise InputError(
                f"{table.path} holds {len(names)} wells or surveys: {listed(names, 8)}. Choose one, as in "
                f'{key} = "{names[0]}". A list of names reads those as one well.'
            )
        if table.body.panels == 1 and len(set(runs)) > 1:
            table.warning(
                f"The depths of {table.path.name} start again at line {table.lines[runs.index('2')]}. All its rows are "
                f"taken as one well; {key} = 1 chooses the first run."
            )
        return table
    wanted = [name.strip() for name in names_in_key(choice)]
    for labels in groupings:
        folded = {label: _folded(label) for label in set(labels)}
        if (chosen := set(map(_folded, wanted))) <= set(folded.values()):
            return table.where([folded[label] in chosen for label in labels])
    names = list(dict.fromkeys((several or groupings or [[]])[0]))[:50]
    name = next((name for name in wanted if name not in names), wanted[0])
    fix = suggest(name, names) if names else "It names none, so leave the key out."
    raise InputError(f"{key}: {table.path} has no well {name}. {fix}")


def _folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split()).rstrip(".")


def _spelt_alike(labels: list[str]) -> list[str]:
    """Merge names that differ only in case, spacing or Unicode form, under the first spelling."""
    first: dict[str, str] = {}
    usual = {label: first.setdefault(_folded(label), label) for label in dict.fromkeys(labels)}
    return [usual[label] for label in labels]


def _named_wells(table: Table) -> list[list[str]]:
    """Return each row's well, by each column of names and by the titles. The finest grouping comes first."""
    found = [_filled(table, at) for at, heading in enumerate(table.headings) if _WELL.fullmatch(heading.name)]
    body = table.body
    if body.headed and all(part.well for part in body.headed):
        found.append([body.headed[part].well or "" for part in body.parts])
    return sorted((labels for labels in found if any(labels)), key=lambda labels: -len(set(labels)))


def _other_sets(table: Table, used: tuple[int, int | None], runs: list[str]) -> list[list[str]]:
    """List groupings that no word calls wells: by a column of a few labels, by titles, and by runs of depth."""
    body = table.body
    some = sample_of(table.rows, 3 * MOST)
    few = [at for at in range(len(table.headings)) if 2 * len({row[at] for row in some} - {""}) <= len(some)]
    titles = [part.well or part.title.rpartition(":")[2].strip() for part in body.headed]
    found = [_filled(table, at) for at in few if at not in used]
    found += [[titles[part] for part in body.parts]] if titles and all(titles) else []
    return [labels for labels in (*found, runs) if 1 < len(set(labels)) <= MOST]


def _runs(depths: np.ndarray) -> list[str]:
    """Number each row's run from 1. A run ends where the depths jump back; depths in no order are one run."""
    steps = np.nan_to_num(np.diff(depths))
    back = np.flatnonzero(steps * np.sign(np.sign(steps).sum()) < 0) + 1
    if np.diff([0, *back, len(depths)]).min() < 3:
        back = back[:0]
    return (1 + np.searchsorted(back, np.arange(len(depths)), side="right")).astype(str).tolist()


def _disagree(labels: list[str], depths: np.ndarray, times: np.ndarray) -> bool:
    """Whether one set's times are later than the next's, over the depths that they share."""
    order, names = np.argsort(depths), np.array(labels)
    order = order[np.isfinite(depths + times)[order] & (times[order] != 0)]
    sets = [order[names[order] == name] for name in dict.fromkeys(labels)]
    for first, second in pairwise(rows for rows in sets if len(rows) > 2):
        # Interpolation cuts the corners of a curve, and so errs the same way in both directions.
        lags = _lag(depths, times, first, second), _lag(depths, times, second, first)
        if max(lags) > DISAGREEMENT and min(lags) < -DISAGREEMENT:
            return True
    return False


def _lag(depths: np.ndarray, times: np.ndarray, first: np.ndarray, second: np.ndarray) -> float:
    """Return the fraction by which the first rows' times lag the second's; zero unless nearly all do, or none."""
    with np.errstate(all="ignore"):
        fractions = np.interp(depths[second], depths[first], times[first], np.nan, np.nan) / times[second] - 1
    if len(fractions := fractions[np.isfinite(fractions)]) < 2:
        return 0.0
    low, middle, high = np.quantile(fractions, [0.1, 0.5, 0.9])
    return float(middle) if np.sign(low) == np.sign(high) else 0.0


def _filled(table: Table, column: int) -> list[str]:
    """Fill a column down: a name that is written once holds for the rows below it."""
    last = next((row[column] for row in table.rows if row[column]), "")
    return [last := row[column] or last for row in table.rows]
