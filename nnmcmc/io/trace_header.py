"""The fields of a SEG-Y or Seismic Unix trace header: where they lie, and what they say of a trace."""

import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from nnmcmc.errors import InputError
from nnmcmc.io.geometry import apply_scalar
from nnmcmc.io.trace_file import HEADER, Field, TraceFile

# The standard's places. It has none for a receiver's depth.
FIELDS: dict[str, Field] = {
    "shot": (9, "i4"),
    "trace_kind": (29, "i2"),
    "offset": (37, "i4"),
    "receiver_elevation": (41, "i4"),
    "receiver_depth": (0, "i4"),
    "source_elevation": (45, "i4"),
    "source_depth": (49, "i4"),
    "elevation_scalar": (69, "i2"),
    "coordinate_scalar": (71, "i2"),
    "source_x": (73, "i4"),
    "source_y": (77, "i4"),
    "receiver_x": (81, "i4"),
    "receiver_y": (85, "i4"),
    "coordinate_units": (89, "i2"),
    "delay": (109, "i2"),
    "sample_interval": (117, "u2"),
    "time_scalar": (215, "i2"),
}
# Revision 2's first further header holds these as doubles, which need no scalar.
PRECISE = {"receiver_elevation": 33, "source_elevation": 49, "source_depth": 57, "source_x": 97, "source_y": 105}
PRECISE |= {"receiver_x": 113, "receiver_y": 121, "sample_interval": 145}
COMPONENTS = {11: "pressure", 12: "vertical", 13: "cross-line", 14: "in-line"}
COMPONENTS |= {15: "rotated vertical", 16: "transverse", 17: "radial"}
NOT_SEISMIC = (*range(2, 11), *range(18, 23))  # Dead and dummy traces, time breaks, sweeps and the like.


def field_places(file: TraceFile, given: Mapping[str, int | str]) -> dict[str, Field]:
    """Byte 0 stands for a field that is not read."""
    places = FIELDS | ({"time_scalar": (0, "i2")} if file.revision is None else {})  # Seismic Unix has its own there.
    for name, place in given.items():
        parts = re.fullmatch(r"(\d{1,5})(?::([iu][1248]|f[48]))?", str(place))
        if not parts or int(parts[1]) - 1 + np.dtype(parts[2] or FIELDS[name][1]).itemsize > file.header:
            raise InputError(
                f'data.headers.{name} must be a first byte such as 181, or one with a type such as "181:i2", within '
                f"the header's {file.header} bytes; not {place!r}."
            )
        places[name] = int(parts[1]), parts[2] or FIELDS[name][1]
    if places["receiver_depth"][0]:
        places["receiver_elevation"] = 0, "i4"
    return places


def refine(file: TraceFile, traces: np.ndarray, header: dict[str, np.ndarray], given: Mapping[str, object]) -> None:
    """Take revision 2's doubles where they are filled in, and undo the scalar that will be applied to them."""
    if file.header == HEADER:
        return
    wanted = {name: (HEADER + byte, "f8") for name, byte in PRECISE.items() if name not in given}
    found = file.fields(wanted | {"name": (2 * HEADER - 7, "S8")}, traces)
    named = found.pop("name") == b"SEG00001"
    for name, values in found.items():
        scalar = "coordinate_scalar" if name[-2:] in ("_x", "_y") else "elevation_scalar"
        factor = 1 if name == "sample_interval" else apply_scalar(file.path, np.ones(len(traces)), header, scalar, [])
        header[name] = np.where(named & (values != 0) & np.isfinite(values), values / factor, header[name])


def from_neighbours(header: dict[str, np.ndarray], flagged: np.ndarray) -> dict[str, np.ndarray]:
    """Dead and auxiliary traces often have blank headers, which must not count. They get a live trace's."""
    if flagged.all() or not flagged.any():
        return header
    blank = flagged & ~np.any([header[name] for name in ("receiver_x", "receiver_elevation", "receiver_depth")], axis=0)
    donors = np.where(blank, np.argmin(flagged), np.arange(len(flagged)))
    return {name: values[donors] for name, values in header.items()}


def of_component(path: Path, kinds: np.ndarray, wanted: str | None, faults: list[str]) -> np.ndarray:
    present = {COMPONENTS[code]: code for code in np.unique(kinds).tolist() if code in COMPONENTS}
    if wanted is not None and wanted not in present:
        raise InputError(f"data.component is {wanted}, but the headers of {path} name {', '.join(present) or 'none'}.")
    if wanted is None and len(present) > 1:
        faults.append(f"{path.name} holds several components: {', '.join(present)}. Choose one in data.component.")
    return np.ones(len(kinds), bool) if wanted is None else kinds == present[wanted]


def no_interval(path: Path) -> str:
    return f"{path.name} gives no sample interval. Set data.sample_interval, in seconds."


def stated_interval(file: TraceFile, microseconds: np.ndarray, faults: list[str]) -> float | None:
    """The binary header's may be finer than the whole microseconds of a trace header."""
    stated = sorted({*(np.unique(microseconds[microseconds > 0])[:5] / 1e6).tolist(), *filter(None, [file.interval])})
    if stated and stated[-1] - stated[0] < 0.999e-6:
        return round(file.interval or stated[0], 15)
    faults.append(
        f"The headers of {file.path.name} contradict each other: they give sample intervals of "
        f"{' and '.join(f'{1e3 * value:g}' for value in stated)} ms. Set data.sample_interval, in seconds."
        if stated
        else no_interval(file.path)
    )
    return None
