"""Recorded traces from SEG-Y, Seismic Unix or .npy: which are wanted, when they were sampled, and where."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from nnmcmc.errors import InputError
from nnmcmc.io.geometry import Geometry, apply_scalar, from_headers, read_positions
from nnmcmc.io.numbers import is_npy, open_npy
from nnmcmc.io.segy import Storage, open_traces
from nnmcmc.io.trace_file import BLOCK, HEADER, Field, TraceFile
from nnmcmc.io.units import METRES
from nnmcmc.memory import require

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

Blocks = Callable[[np.ndarray], Iterator[tuple[slice, np.ndarray]]]


@dataclass(frozen=True)
class WaveformReading:
    """The keys of ``[data]`` that choose traces, or settle what a file leaves open."""

    format: str | None = None
    byte_order: str | None = None
    samples: int | None = None
    sample_interval: float | None = None
    delay: float | None = None
    length_unit: str | None = None
    datum: float | None = None
    positions: str | None = None
    headers: Mapping[str, int | str] | None = None
    shots: Sequence[int] | None = None
    dead: Sequence[int] | None = None
    component: str | None = None


@dataclass(frozen=True)
class Waveforms:
    """The chosen traces, whose samples are still on disk. Arrays have an entry for each.

    Attributes:
        count: all the traces of the file.
        traces: the places of the chosen ones, from 0.
        delays: the time of each first sample, in s.
        flagged: whether the header or the user calls it dead.
        faults: why it cannot be inverted as it stands. Each names the key that settles it.
        shape: that of a .npy file.
        component: the one that the headers name, if they do.
    """

    path: Path
    description: str
    count: int
    traces: np.ndarray
    lengths: np.ndarray
    shots: np.ndarray
    delays: np.ndarray
    flagged: np.ndarray
    interval: float | None
    geometry: Geometry | None
    blocks: Blocks
    faults: list[str] = field(default_factory=list)
    shape: tuple[int, ...] | None = None
    component: str | None = None

    @property
    def nowhere(self) -> str:
        """What to say if there is no geometry."""
        return (
            f"{self.path.name} gives no geometry. To invert it, give data.positions, a table with a row for each trace "
            f"under sx_m,sz_m,rx_m,rz_m{'' if self.shape else '; or set data.headers, if it lies at other bytes'}."
        )

    def scan(self) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """Blocks of samples, NaN beyond a trace's end, and whether each trace is live."""
        for block, values in self.blocks(self.traces):
            within = np.arange(values.shape[1]) < self.lengths[block, None]
            live = (np.abs(values) < 1e38).all(1) & (within & (values != values[:, :1])).any(1)
            yield block, np.where(within, values, np.nan), live & ~self.flagged[block]

    def load(self) -> tuple[np.ndarray, np.ndarray]:
        """``(traces, samples)`` in float32, with zeros for what is dead or missing, and which traces are live."""
        shape = len(self.traces), int(self.lengths.max())
        require(12.0 * shape[0] * shape[1], f"Reading {shape[0]:,} traces of {self.path}", "Choose some in data.shots.")
        samples, alive = np.zeros(shape, np.float32), np.zeros(shape[0], bool)
        for block, values, live in self.scan():
            samples[block], alive[block] = np.nan_to_num(np.where(live[:, None], values, 0)), live
        return samples, alive


def open_waveforms(path: Path, reading: WaveformReading, cautions: list[str]) -> Waveforms:
    if is_npy(path, "seismic file"):
        return _placed(_of_array(path, reading, cautions), reading)
    file = open_traces(path, Storage(reading.format, reading.byte_order, reading.samples), cautions)
    return _placed(_of_traces(file, reading, cautions), reading)


def _placed(found: Waveforms, reading: WaveformReading) -> Waveforms:
    if found.geometry is not None:
        end = found.delays + found.lengths * (found.interval or np.nan)
        found.faults.extend(filter(None, [found.geometry.fault(found.path, end)]))
    return replace(found, flagged=found.flagged | np.isin(found.traces + 1, reading.dead or ()))


def _of_array(path: Path, reading: WaveformReading, cautions: list[str]) -> Waveforms:
    values = open_npy(path)
    if values.ndim not in (2, 3):
        raise InputError(
            f"{path} has shape {values.shape}. It must be (traces, samples) or (shots, receivers, samples)."
        )
    shape, count = values.shape, values.size // values.shape[-1]
    require(100 * count, f"An index of the {count:,} traces of {path}", "Split the file.")

    def blocks(traces: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        step = max(1, int(BLOCK / 4 / shape[-1]))
        for block in (slice(first, first + step) for first in range(0, len(traces), step)):
            # Mapped anew, so that the pages already read are given back.
            yield block, open_npy(path)[np.unravel_index(traces[block], shape[:-1])].astype(float)

    traces, geometry = _listed(path, count, reading, cautions)
    shots = 1 + traces // shape[1] if len(shape) == 3 else np.ones_like(traces)
    if len(shape) == 2 and geometry is not None:
        shots = _numbered(geometry.source_x, geometry.source_depth)
    chosen = _chosen(path, shots, reading.shots)
    traces, faults = traces[chosen], [] if reading.sample_interval else [_no_interval(path)]
    lengths, delays = np.full(len(traces), shape[-1]), np.full(len(traces), reading.delay or 0.0)
    return Waveforms(
        path, f".npy, {values.dtype.name}", count, traces, lengths, shots[chosen], delays,
        np.zeros(len(traces), bool), reading.sample_interval, geometry and geometry[chosen], blocks, faults, shape,
    )  # fmt: skip


def _of_traces(file: TraceFile, reading: WaveformReading, cautions: list[str]) -> Waveforms:
    """The shots are chosen first, so that only their headers are kept."""
    path, places = file.path, _places(file, reading.headers or {})
    traces, geometry = _listed(path, len(file.starts), reading, cautions)

    def read(*names: str) -> dict[str, np.ndarray]:
        found = file.fields({name: places[name] for name in names if places[name][0]}, traces)
        return {name: found.get(name, np.zeros(len(traces), np.int8)) for name in names}

    faults: list[str] = []
    shots, kinds = read("shot", "trace_kind").values()
    if not np.ptp(shots):  # No record numbers tell the shots apart.
        by_place = _numbered(*(read("source_x", "source_y", "source_depth").values()))
        by_place = by_place if geometry is None else _numbered(geometry.source_x, geometry.source_depth)
        shots = by_place if by_place.max() > 1 or not shots.any() else shots
    chosen = _chosen(path, shots, reading.shots)
    chosen = chosen[_component(path, kinds[chosen], reading.component, faults)]
    traces, shots, flagged = traces[chosen], shots[chosen], np.isin(kinds[chosen], NOT_SEISMIC)
    named = {COMPONENTS[code] for code in np.unique(kinds[chosen]).tolist() if code in COMPONENTS}
    require(400 * len(traces), f"Reading the headers of {path}", "Choose some shots in data.shots.")
    header = read(*places)
    _refine(file, traces, header, reading.headers or {})
    placed = np.any(
        [header[name] for name in PRECISE if name != "sample_interval"] + [header["receiver_depth"]], axis=0
    )
    if geometry is None and placed.mean() > 0.5 and header["source_x"][placed].all():
        flagged |= ~placed  # A blank header among filled ones.
    header = _from_neighbours(header, flagged)
    if geometry is not None:
        geometry = geometry[chosen]
    else:
        geometry = from_headers(path, header, METRES[reading.length_unit or file.unit or "m"], reading.datum, faults)
        if geometry is not None and not (reading.length_unit or file.unit):
            cautions.append(f"{path.name} states no unit of length, so metres are taken. data.length_unit settles it.")
    delays = np.full(len(traces), reading.delay or 0.0)
    if reading.delay is None and header["delay"].any():
        delays = apply_scalar(path, header["delay"] / 1e3, header, "time_scalar", faults)
    interval = reading.sample_interval or _interval(file, header["sample_interval"], faults)
    return Waveforms(
        path, file.description, len(file.starts), traces, file.lengths[traces], shots, delays, flagged, interval,
        geometry, file.blocks, faults, component=next(iter(named)) if len(named) == 1 else None,
    )  # fmt: skip


def _places(file: TraceFile, given: Mapping[str, int | str]) -> dict[str, Field]:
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


def _refine(file: TraceFile, traces: np.ndarray, header: dict[str, np.ndarray], given: Mapping[str, object]) -> None:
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


def _from_neighbours(header: dict[str, np.ndarray], flagged: np.ndarray) -> dict[str, np.ndarray]:
    """Dead and auxiliary traces often have blank headers, which must not count. They get a live trace's."""
    if flagged.all() or not flagged.any():
        return header
    blank = flagged & ~np.any([header[name] for name in ("receiver_x", "receiver_elevation", "receiver_depth")], axis=0)
    donors = np.where(blank, np.argmin(flagged), np.arange(len(flagged)))
    return {name: values[donors] for name, values in header.items()}


def _listed(
    path: Path, count: int, reading: WaveformReading, cautions: list[str]
) -> tuple[np.ndarray, Geometry | None]:
    """All the traces or, with their positions, those of ``data.positions``."""
    if beyond := [number for number in reading.dead or () if number > count]:
        raise InputError(f"data.dead names trace {beyond[0]}, but {path} has {count:,}.")
    if reading.positions is None:
        return np.arange(count), None
    traces, geometry = read_positions(Path(reading.positions), reading.length_unit, reading.datum, cautions)
    if traces.max() >= count or (len(traces) < count and np.array_equal(traces, np.arange(len(traces)))):
        raise InputError(
            f"{reading.positions} gives positions up to trace {traces.max() + 1:,}, but {path} has {count:,} traces. "
            "Give a row for each."
        )
    if len(traces) < count:
        cautions.append(f"{count - len(traces):,} traces of {path.name} have no row in data.positions; left out.")
    return traces, geometry


def _numbered(*coordinates: np.ndarray) -> np.ndarray:
    """From 1, a number for each place, in the order in which they first appear."""
    places = np.column_stack(coordinates)
    moved = np.r_[True, (places[1:] != places[:-1]).any(1)]
    _, first, which = np.unique(places[moved], axis=0, return_index=True, return_inverse=True)
    return 1 + first.argsort().argsort()[which.ravel()][np.cumsum(moved) - 1]


def _chosen(path: Path, shots: np.ndarray, wanted: Sequence[int] | None) -> np.ndarray:
    if wanted is None:
        return np.arange(len(shots))
    present = np.unique(shots).tolist()
    if missing := sorted(set(wanted) - set(present)):
        has = ", ".join(map(str, present)) if len(present) < 12 else f"from {present[0]} to {present[-1]}"
        raise InputError(f"data.shots names {missing[0]}, but the shots of {path} are {has}.")
    return np.flatnonzero(np.isin(shots, wanted))


def _component(path: Path, kinds: np.ndarray, wanted: str | None, faults: list[str]) -> np.ndarray:
    present = {COMPONENTS[code]: code for code in np.unique(kinds).tolist() if code in COMPONENTS}
    if wanted is not None and wanted not in present:
        raise InputError(f"data.component is {wanted}, but the headers of {path} name {', '.join(present) or 'none'}.")
    if wanted is None and len(present) > 1:
        faults.append(f"{path.name} holds several components: {', '.join(present)}. Choose one in data.component.")
    return np.ones(len(kinds), bool) if wanted is None else kinds == present[wanted]


def _no_interval(path: Path) -> str:
    return f"{path.name} gives no sample interval. Set data.sample_interval, in seconds."


def _interval(file: TraceFile, microseconds: np.ndarray, faults: list[str]) -> float | None:
    """The binary header's may be finer than the whole microseconds of a trace header."""
    stated = sorted({*(np.unique(microseconds[microseconds > 0])[:5] / 1e6).tolist(), *filter(None, [file.interval])})
    if stated and stated[-1] - stated[0] < 0.999e-6:
        return round(file.interval or stated[0], 15)
    faults.append(
        f"The headers of {file.path.name} contradict each other: they give sample intervals of "
        f"{' and '.join(f'{1e3 * value:g}' for value in stated)} ms. Set data.sample_interval, in seconds."
        if stated
        else _no_interval(file.path)
    )
    return None
