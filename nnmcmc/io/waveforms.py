"""Recorded traces from SEG-Y, Seismic Unix or .npy: which are wanted, when they were sampled, and where."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from nnmcmc.errors import InputError
from nnmcmc.io.geometry import Geometry, apply_scalar, from_headers
from nnmcmc.io.numbers import is_npy, open_npy
from nnmcmc.io.positions import read_positions
from nnmcmc.io.segy import Storage, open_traces
from nnmcmc.io.trace_file import BLOCK, TraceFile
from nnmcmc.io.trace_header import (
    COMPONENTS,
    NOT_SEISMIC,
    PRECISE,
    field_places,
    from_neighbours,
    no_interval,
    of_component,
    refine,
    stated_interval,
)
from nnmcmc.io.units import METRES
from nnmcmc.memory import require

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
    traces, faults = traces[chosen], [] if reading.sample_interval else [no_interval(path)]
    lengths, delays = np.full(len(traces), shape[-1]), np.full(len(traces), reading.delay or 0.0)
    return Waveforms(
        path, f".npy, {values.dtype.name}", count, traces, lengths, shots[chosen], delays,
        np.zeros(len(traces), bool), reading.sample_interval, geometry and geometry[chosen], blocks, faults, shape,
    )  # fmt: skip


def _of_traces(file: TraceFile, reading: WaveformReading, cautions: list[str]) -> Waveforms:
    """The shots are chosen first, so that only their headers are kept."""
    path, places = file.path, field_places(file, reading.headers or {})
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
    chosen = chosen[of_component(path, kinds[chosen], reading.component, faults)]
    traces, shots, flagged = traces[chosen], shots[chosen], np.isin(kinds[chosen], NOT_SEISMIC)
    named = {COMPONENTS[code] for code in np.unique(kinds[chosen]).tolist() if code in COMPONENTS}
    require(400 * len(traces), f"Reading the headers of {path}", "Choose some shots in data.shots.")
    header = read(*places)
    refine(file, traces, header, reading.headers or {})
    placed = np.any(
        [header[name] for name in PRECISE if name != "sample_interval"] + [header["receiver_depth"]], axis=0
    )
    if geometry is None and placed.mean() > 0.5 and header["source_x"][placed].all():
        flagged |= ~placed  # A blank header among filled ones.
    header = from_neighbours(header, flagged)
    if geometry is not None:
        geometry = geometry[chosen]
    else:
        geometry = from_headers(path, header, METRES[reading.length_unit or file.unit or "m"], reading.datum, faults)
        if geometry is not None and not (reading.length_unit or file.unit):
            cautions.append(f"{path.name} states no unit of length, so metres are taken. data.length_unit settles it.")
    delays = np.full(len(traces), reading.delay or 0.0)
    if reading.delay is None and header["delay"].any():
        delays = apply_scalar(path, header["delay"] / 1e3, header, "time_scalar", faults)
    interval = reading.sample_interval or stated_interval(file, header["sample_interval"], faults)
    return Waveforms(
        path, file.description, len(file.starts), traces, file.lengths[traces], shots, delays, flagged, interval,
        geometry, file.blocks, faults, component=next(iter(named)) if len(named) == 1 else None,
    )  # fmt: skip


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
