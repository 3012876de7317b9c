"""Choosing one well from a table that holds several."""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from itertools import groupby, pairwise

import numpy as np

from nnmcmc.errors import InputError, listed, suggest
from nnmcmc.io.notation import is_number, sample_of
from nnmcmc.io.table import Table

_WELL = re.compile(
    r"(nameof)?(well|wellbore|borehole|boring|bh|drillhole)(name|id|no|nr|num|number|identifier|label|code)?"
    r"|hole(name|id|no|number)|uwi|api(no|number)?"
)


def one_well(table: Table, depth: int, choice: str | Sequence[str] | None, key: str, by_depth: bool = True) -> Table:
    """The rows of the well that ``key`` chooses, or of the only one. A list of names makes one well of them.

    With ``by_depth``, runs of rows that cover the same depths under different labels count as wells too.
    """
    found = [*_named_wells(table), *(_overlapping_runs(table, depth) if by_depth else ())]
    groupings = list(map(_spelt_alike, found))
    several = [labels for labels in groupings if len(set(labels)) > 1]
    if choice is None:
        if several:
            names = list(dict.fromkeys(several[0]))
            raise InputError(
                f"{table.path} holds {len(names)} wells or surveys: {listed(names, 8)}. Choose one, as in "
                f'{key} = "{names[0]}". A list of names reads those as one well.'
            )
        return table
    wanted = [name.strip() for name in ([choice] if isinstance(choice, str) else choice)]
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
    """Names that differ only in case, spacing or Unicode form are one, in the first spelling."""
    first: dict[str, str] = {}
    usual = {label: first.setdefault(_folded(label), label) for label in dict.fromkeys(labels)}
    return [usual[label] for label in labels]


def _named_wells(table: Table) -> list[list[str]]:
    """Each row's well, by each column of names and by the titles. The finest grouping comes first."""
    found = [_filled(table, at) for at, heading in enumerate(table.headings) if _WELL.fullmatch(heading.name)]
    body = table.body
    if any(part.well for part in body.headed):
        found.append([body.headed[part].well or body.headed[part].title or "1" for part in body.parts])
    return sorted((labels for labels in found if any(labels)), key=lambda labels: -len(set(labels)))


def _overlapping_runs(table: Table, depth: int) -> Iterator[list[str]]:
    """Labels that no word calls wells: those of a column of text, or the titles of repeated headers."""
    body, rows = table.body, sample_of(table.rows, 100)
    titles = [part.title for part in body.headed]
    titles = titles if all(titles) and len(set(titles)) == len(titles) else [str(at + 1) for at in range(len(titles))]
    texts = [at for at in range(len(table.headings)) if not any(is_number(row[at]) for row in rows)]
    depths = None
    for labels in (*(_filled(table, at) for at in texts if at != depth), [titles[part] for part in body.parts]):
        sizes = [len(list(run)) for _, run in groupby(labels)]
        if len(sizes) > 1 and len(sizes) == len(set(labels)) and min(sizes) > 1:
            depths = table.column(depth) if depths is None else depths
            runs = [run[np.isfinite(run)] for run in np.split(depths, np.cumsum(sizes)[:-1])]
            spans = sorted((run.min(), run.max()) for run in runs if len(run))
            if any(below[0] < above[1] for above, below in pairwise(spans)):
                yield labels


def _filled(table: Table, column: int) -> list[str]:
    """A name that is written once holds for the rows below it."""
    last = next((row[column] for row in table.rows if row[column]), "")
    return [last := row[column] or last for row in table.rows]
