"""A table of positions, which says where each trace was shot and recorded."""

from pathlib import Path

import numpy as np

from nnmcmc.io import picks
from nnmcmc.io.geometry import Geometry
from nnmcmc.io.headings import Heading, count_matched, matching
from nnmcmc.io.table import read_table
from nnmcmc.io.units import METRES
from nnmcmc.util.errors import InputError

_ENDS = {"source": picks.SOURCE, "receiver": picks.RECEIVER}
COLUMNS = {role: pattern for role, pattern in picks.COLUMNS.items() if role.split()[0] in _ENDS}
COLUMNS |= {f"{end} y": f"{name}(y|northing)|(y|northing){name}" for end, name in _ENDS.items()}
COLUMNS |= {f"{end} x": f"{name}(x|easting)|(x|easting){name}" for end, name in _ENDS.items()}
COLUMNS |= {"trace": "trace|tracenumber|traceno|tracl"}


def score(headings: list[Heading]) -> int:
    return count_matched(headings, COLUMNS.values())


def read_positions(
    path: Path, unit: str | None, datum: float | None, warnings: list[str]
) -> tuple[np.ndarray, Geometry]:
    """Read the traces that a table lists, counted from 0, and their positions. A missing column is zero."""
    table = read_table(path, "table of positions", score, warnings)
    matches = {role: matching(table.headings, pattern) for role, pattern in COLUMNS.items()}
    found = {role: table.only(columns, role) for role, columns in matches.items() if columns}
    if "source x" not in found or not found.keys() & {"receiver x", "receiver depth"} or not table.rows:
        raise table.lacks("the source's x and the receiver", "A table of positions", "sx_m,sz_m,rx_m,rz_m, and rows")
    traces = table.column(found.pop("trace")) - 1 if "trace" in found else np.arange(len(table.rows), dtype=float)
    lengths = table.in_si(list(found.values()), METRES, unit, "data.length_unit")
    for row in np.flatnonzero(np.isnan(lengths).any(0) | ~((traces >= 0) & (traces < 2**53) & (traces % 1 == 0)))[:1]:
        raise InputError(f"{path}, line {table.lines[row]}: a position or the trace's number, from 1, is missing.")
    if len(np.unique(traces)) < len(traces):
        raise InputError(f"{path} lists a trace twice. Number the traces through the whole file, from 1.")
    table.note_left_out()
    if absent := [role for role in ("source depth", "receiver x", "receiver depth") if role not in found]:
        warnings.append(f"{path.name} has no column for the {' or the '.join(absent)}; taken as 0.")
    values = dict.fromkeys(COLUMNS, 0 * traces) | dict(zip(found, lengths, strict=True))
    depths = [role for role in found if role.endswith("depth")]
    upward = [role for role in depths if "elev" in table.headings[found[role]].name]
    top = max([0.0, *(values[role].max() for role in upward)]) if datum is None else datum
    if datum is None and top > 0 and upward != ["source depth", "receiver depth"]:
        raise InputError(f"{path} gives elevations for one end only. Set data.datum to the surface's elevation.")
    for role in depths:
        values[role] = top - values[role] if role in upward else values[role] * (-1) ** (values[role] <= 0).all() + 0.0
        if values[role].min() < 0:
            raise InputError(f"{path}, line {table.lines[values[role].argmin()]}: the {role} is above the surface.")
    sources, receivers = (np.column_stack([values[f"{end} x"], values[f"{end} y"]]) for end in _ENDS)
    return traces.astype(int), Geometry.on_map(sources, receivers, values["source depth"], values["receiver depth"])
