"""Recorded traces from SEG-Y, SEG-2, Seismic Unix or .npy: which are wanted, when they were sampled, and where."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from nnmcmc.io.elevations import Levels
from nnmcmc.io.geometry import Geometry, from_headers
from nnmcmc.io.header_warnings import unapplied
from nnmcmc.io.numbers import is_npy, open_npy
from nnmcmc.io.positions import read_positions
from nnmcmc.io.segy import Storage, open_traces
from nnmcmc.io.trace_file import BLOCK, TraceFile
from nnmcmc.io.trace_header import COORDINATES, HEIGHTS, STANDARD, Header, HeaderReader, from_neighbours
from nnmcmc.io.trace_meaning import (
    COMPONENTS,
    first_times,
    no_interval,
    not_seismic,
    of_component,
    sample_scales,
    stated_interval,
)
from nnmcmc.io.units import METRES
from nnmcmc.util.errors import InputError
from nnmcmc.util.memory import require

Blocks = Callable[[np.ndarray], Iterator[tuple[slice, np.ndarray]]]
UNITS = METRES | {"in": 0.0254}  # SEG-2 allows inches.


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
    wellhead: float | None = None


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
        scales: the factors from the stored numbers to true amplitudes, if the headers give any.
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
    scales: np.ndarray | None = None

    @property
    def nowhere(self) -> str:
        """What to say if there is no geometry."""
        return (
            f"{self.path.name} gives no geometry. To invert it, give data.positions, a table with a row for each trace "
            f"under sx_m,sz_m,rx_m,rz_m{'' if self.shape else '; or set data.headers, if it lies at other bytes'}."
        )

    def scan(self) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """Yield blocks of true amplitudes, NaN beyond a trace's end, and whether each trace is live."""
        for block, values in self.blocks(self.traces):
            if self.scales is not None:
                with np.errstate(over="ignore", invalid="ignore"):
                    values = values * self.scales[block, None]
            within = np.arange(values.shape[1]) < self.lengths[block, None]
            peak = np.abs(values).max(1)  # float32 must be able to hold it.
            live = (peak > 1e-38) & (peak < 1e38) & (within & (values != values[:, :1])).any(1)
            yield block, np.where(within, values, np.nan), live & ~self.flagged[block]

    def load(self) -> tuple[np.ndarray, np.ndarray]:
        """Read float32 ``(traces, samples)``, with zeros for what is dead or missing, and which traces are live."""
        shape = len(self.traces), int(self.lengths.max())
        require(12.0 * shape[0] * shape[1], f"Reading {shape[0]:,} traces of {self.path}", "Choose some in data.shots.")
        samples = np.zeros(shape, np.float32)
        alive = np.zeros(shape[0], bool)
        for block, values, live in self.scan():
            samples[block] = np.nan_to_num(np.where(live[:, None], values, 0))
            alive[block] = live
        return samples, alive


def open_waveforms(path: Path, reading: WaveformReading, warnings: list[str]) -> Waveforms:
    if is_npy(path, "seismic file"):
        return _placed(_of_array(path, reading, warnings), reading)
    file = open_traces(path, Storage(reading.format, reading.byte_order, reading.samples), warnings)
    return _placed(_of_traces(file, reading, warnings), reading)


def _placed(found: Waveforms, reading: WaveformReading) -> Waveforms:
    if found.geometry is not None:
        end = found.delays + found.lengths * (found.interval or np.nan)
        found.faults.extend(filter(None, [found.geometry.fault(found.path, end)]))
    return replace(found, flagged=found.flagged | np.isin(found.traces + 1, reading.dead or ()))


def _of_array(path: Path, reading: WaveformReading, warnings: list[str]) -> Waveforms:
    values = open_npy(path)
    if values.ndim not in (2, 3):
        raise InputError(
            f"{path} has shape {values.shape}. It must be (traces, samples) or (shots, receivers, samples)."
        )
    shape = values.shape
    count = values.size // values.shape[-1]
    require(100 * count, f"An index of the {count:,} traces of {path}", "Split the file.")

    def blocks(traces: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        step = max(1, int(BLOCK / 4 / shape[-1]))
        for block in (slice(first, first + step) for first in range(0, len(traces), step)):
            # Mapped anew, so that the pages already read are given back.
            yield block, open_npy(path)[np.unravel_index(traces[block], shape[:-1])].astype(float)

    traces, geometry = _listed(path, count, reading, warnings)
    shots = 1 + traces // shape[1] if len(shape) == 3 else np.ones_like(traces)
    if len(shape) == 2 and geometry is not None:
        shots = _numbered(geometry.source_x, geometry.source_depth)
    chosen = _chosen(path, shots, reading.shots)
    traces = traces[chosen]
    faults = [] if reading.sample_interval else [no_interval(path)]
    lengths = np.full(len(traces), shape[-1])
    delays = np.full(len(traces), reading.delay or 0.0)
    return Waveforms(
        path, f".npy, {values.dtype.name}", count, traces, lengths, shots[chosen], delays,
        np.zeros(len(traces), bool), reading.sample_interval, geometry and geometry[chosen], blocks, faults, shape,
    )  # fmt: skip


def _of_traces(file: TraceFile, reading: WaveformReading, warnings: list[str]) -> Waveforms:
    """Read the headers of a file. The shots are chosen first, so that only their headers are kept."""
    path = file.path
    reader = HeaderReader.of(file, reading.headers or {})
    faults: list[str] = []
    traces, geometry = _listed(path, len(file.starts), reading, warnings)
    shots, kinds = _shots_and_kinds(reader, traces, geometry)
    chosen = _chosen(path, shots, reading.shots)
    chosen = chosen[of_component(path, kinds[chosen], reading.component, faults)]
    traces, shots, kinds = traces[chosen], shots[chosen], kinds[chosen]
    named = {COMPONENTS[code] for code in np.unique(kinds).tolist() if code in COMPONENTS}
    require(800 * len(traces), f"Reading the headers of {path}", "Choose some shots in data.shots.")
    header = reader.read(traces, STANDARD)
    flagged = not_seismic(reader, kinds, warnings)
    if geometry is None:
        flagged |= _unplaced(path, header, flagged, warnings)
    header = from_neighbours(header, flagged)
    geometry = _stated_geometry(reader, header, reading, faults, warnings) if geometry is None else geometry[chosen]
    live = ~flagged & ~np.isin(traces + 1, reading.dead or ())
    delays = first_times(reader, header, live, reading.delay, faults, warnings)
    intervals = header["sample_interval"][live] if live.any() else header["sample_interval"]
    interval = reading.sample_interval or stated_interval(reader, intervals, faults)
    scales = sample_scales(reader, header, live, faults, warnings)
    warnings += unapplied(reader, header, live, [key for key, value in vars(reading).items() if value is not None])
    return Waveforms(
        path, file.description, len(file.starts), traces, file.lengths[traces], shots, delays, flagged, interval,
        geometry, file.blocks, faults, component=next(iter(named)) if len(named) == 1 else None,
        scales=None if (scales == 1).all() else scales,
    )  # fmt: skip


def _shots_and_kinds(
    reader: HeaderReader, traces: np.ndarray, geometry: Geometry | None
) -> tuple[np.ndarray, np.ndarray]:
    """Read each trace's shot and its code. If no record numbers tell the shots apart, their places number them."""
    header = reader.read(traces, ("shot", "trace_kind"))
    shots = header["shot"]
    if shots.dtype.kind == "f":
        reader.check_numbers(header, ["shot"], "export it again")
        shots = shots if (shots % 1).any() else shots.astype(np.int64)
    if shots.min() == shots.max():
        if geometry is None:
            names = "source_x", "source_y", "source_depth", "source_elevation"
            sources = reader.read(traces, names)
            # A source that is lowered down a well may be placed by its elevation alone.
            lowered = (sources["source_elevation"] < 0).all()
            by_place = _numbered(*(sources[name] for name in (names if lowered else names[:3])))
        else:
            by_place = _numbered(geometry.source_x, geometry.source_depth)
        shots = by_place if by_place.max() > 1 or not shots.any() else shots
    return shots, header["trace_kind"]


def _unplaced(path: Path, header: Header, flagged: np.ndarray, warnings: list[str]) -> np.ndarray:
    """Tell which traces have a blank header among filled ones."""
    placed = np.any([header[name] != 0 for name in COORDINATES + HEIGHTS], axis=0)
    if placed.mean() <= 0.5 or not header["source_x"][placed].all():
        return np.zeros(len(placed), bool)
    if count := np.count_nonzero(~placed & ~flagged):
        warnings.append(
            f"{count:,} traces of {path.name} have no position; left out. data.positions can give them one."
        )
    return ~placed


def _stated_geometry(
    reader: HeaderReader, header: Header, reading: WaveformReading, faults: list[str], warnings: list[str]
) -> Geometry | None:
    """Find the geometry that the headers state, in the unit of the key or else of the file."""
    file = reader.file
    by_depth = "receiver_depth" in reader.given and reader.places["receiver_depth"][0] > 0
    levels = Levels(reading.datum, reading.wellhead, by_depth)
    geometry = from_headers(reader, header, UNITS[reading.length_unit or file.unit or "m"], levels, faults, warnings)
    if geometry is not None and not (reading.length_unit or file.unit):
        warnings.append(f"{file.path.name} states no unit of length, so metres are taken. data.length_unit settles it.")
    return geometry


def _listed(
    path: Path, count: int, reading: WaveformReading, warnings: list[str]
) -> tuple[np.ndarray, Geometry | None]:
    """Choose all the traces or, with their positions, those of ``data.positions``."""
    if beyond := [number for number in reading.dead or () if number > count]:
        raise InputError(f"data.dead names trace {beyond[0]}, but {path} has {count:,}.")
    if reading.positions is None:
        return np.arange(count), None
    traces, geometry = read_positions(Path(reading.positions), reading.length_unit, reading.datum, warnings)
    if traces.max() >= count or (len(traces) < count and np.array_equal(traces, np.arange(len(traces)))):
        raise InputError(
            f"{reading.positions} gives positions up to trace {traces.max() + 1:,}, but {path} has {count:,} traces. "
            "Give a row for each."
        )
    if len(traces) < count:
        warnings.append(f"{count - len(traces):,} traces of {path.name} have no row in data.positions; left out.")
    return traces, geometry


def _numbered(*coordinates: np.ndarray) -> np.ndarray:
    """Number the places from 1, in the order in which they first appear."""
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
