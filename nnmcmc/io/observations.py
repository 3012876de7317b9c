"""The data of an experiment on the user's own model: an array, or one column of a table."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from nnmcmc.io.headings import named
from nnmcmc.io.numbers import is_npy, open_npy, read_matrix
from nnmcmc.io.table import TableReading, read_table
from nnmcmc.util.errors import InputError, suggest
from nnmcmc.util.memory import require

WHAT = "data file"


def read_observations(path: Path, column: int | str | None, reading: TableReading, warnings: list[str]) -> np.ndarray:
    """Read data as an array. ``column`` is a heading, or counts from 1. A single row or column is a vector."""
    if isinstance(column, str):
        return _named_column(path, column, reading, warnings)
    from_table = not is_npy(path, WHAT)
    data = _matrix(path, column, reading, warnings) if from_table else open_npy(path)
    if column is not None:
        if data.ndim != 2 or column > data.shape[1]:
            raise InputError(f"data.column is {column}, counted from 1, and {path} has shape {data.shape}.")
        data = data[:, column - 1]
    elif from_table and (text := np.isnan(data).all(0)).any() and not text.all():
        warnings.append(f"Column {text.argmax() + 1} of {path.name} holds no numbers; left out.")
        data = data[:, ~text]
    require(16 * data.size, f"Reading {path}", "Use fewer data.")
    data = np.array(data.ravel() if from_table and 1 in data.shape else data, dtype=float)
    for place in np.argwhere(~np.isfinite(data))[:1]:
        raise InputError(f"{path} has no finite number at {', '.join(map(str, place + 1))}, counted from 1.")
    return data


def _matrix(path: Path, column: int | None, reading: TableReading, warnings: list[str]) -> np.ndarray:
    """Read a table as a matrix. If a second column is asked for, a row such as 1,5 is two numbers."""
    doubts: list[str] = []
    data = read_matrix(path, WHAT, doubts, reading, labelled=True)
    if data.shape[1] == 1 and column == 2 and reading.decimal is None:
        return read_matrix(path, WHAT, warnings, replace(reading, decimal="point"), labelled=True)
    warnings += doubts
    return data


def _named_column(path: Path, name: str, reading: TableReading, warnings: list[str]) -> np.ndarray:
    table = read_table(path, WHAT, lambda headings: bool(named(headings, name)), warnings, reading, [name])
    if len(found := named(table.headings, name)) != 1 or not table.rows or table.body.panels > 1:
        others = [heading.text for heading in table.headings[:50]] * table.is_headed
        fix = f"{suggest(name, others)} Or count" if others and not found else "Check it, or count"
        raise InputError(f"{path} has no single column of numbers headed {name!r}. {fix} it from 1 in data.column.")
    for row in np.flatnonzero(np.isnan(data := table.column(found[0])))[:1]:
        raise InputError(f"{path}, line {table.lines[row]}: {name} is missing.")
    # The model's output is matched by position, so nothing but a footer may drop out.
    for line in [line for line in table.body.left_out if line < table.lines[-1]][:1]:
        raise InputError(f"{path}, line {line} is neither data nor a plain comment. Mend or remove it.")
    table.note_left_out()
    return data
