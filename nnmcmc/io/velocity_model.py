"""A grid of velocities, from .npy, text, raw binary, SEG-Y or HDF5."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from nnmcmc.io.numbers import is_npy, open_npy, read_matrix
from nnmcmc.io.samples import decode, width
from nnmcmc.io.segy import NotSeismic, Storage, open_traces
from nnmcmc.io.segy_writer import written_grid
from nnmcmc.io.text import is_text, size_of
from nnmcmc.io.units import FASTEST, METRES, SECONDS, SLOWEST, unit_of
from nnmcmc.io.workbook import is_workbook
from nnmcmc.util.errors import InputError, suggest
from nnmcmc.util.memory import require

MOST_CELLS = 500_000_000
SQUARED_SLOWNESS = "s2/km2"
NAMES = ("vp", "v", "vel", "velocity", "model", "m")  # Of an HDF5 dataset, the likeliest first.
_HDF5 = b"\x89HDF\r\n\x1a\n"


@dataclass(frozen=True)
class ModelReading:
    """The keys of ``[model]`` that settle what a file leaves open."""

    unit: str | None = None
    spacing: float | Sequence[float] | None = None
    shape: Sequence[int] | None = None
    fast_axis: str | None = None
    format: str | None = None
    byte_order: str | None = None
    dataset: str | None = None


@dataclass(frozen=True)
class VelocityModel:
    """A grid of ``(nz, nx)`` velocities in m/s. ``spacing`` is in depth and x, and ``top`` the first row's depth."""

    velocity: np.ndarray
    description: str
    unit: str
    spacing: tuple[float, float] | None
    top: float = 0.0


def is_hdf5(path: Path) -> bool:
    with path.open("rb") as file:
        head = file.read(4096 + len(_HDF5))
    return any(head.startswith(_HDF5, offset) for offset in (0, 512, 1024, 2048, 4096))


def read_velocity_model(path: Path, reading: ModelReading, warnings: list[str]) -> VelocityModel:
    unit = reading.unit
    grid = None
    if is_npy(path, "velocity model"):
        values = open_npy(path)
        description = ".npy"
    elif is_hdf5(path):
        values, name, grid, stated = _of_hdf5(path, reading.dataset)
        unit = unit or stated
        description = f"HDF5, dataset {name}"
        if not unit and name == "m" and 0.01 < values.min() <= values.max() < 1:
            unit = SQUARED_SLOWNESS
            warnings.append(
                f"The dataset m of {path.name} is taken as squared slowness, in s2/km2. model.unit settles it."
            )
    elif is_text(path) or is_workbook(path):
        values = read_matrix(path, "velocity model", warnings)
        description = "text"
        if 1 < values.shape[1] < 5 < len(values) and not reading.shape:
            raise InputError(
                f"{path} has {values.shape[1]} columns, like a list of positions and velocities. A model holds only "
                "velocities, a row for each depth; if it is one, set model.shape. A log goes in model.well."
            )
    elif (raw := _of_raw(path, reading)) is not None:
        values = raw
        description = "raw binary"
    else:
        values, description, grid = read_section(path, reading, warnings)
    _check_size(path, values.shape)
    values = np.array(values, dtype=float)
    if description.startswith((".npy", "HDF5", "text")):
        values = _arranged(path, values, reading, warnings)
    velocity, unit = in_metres_a_second(path, values, unit)
    given = reading.spacing or (grid and grid[:2])
    spacing = None if not given else (given[0], given[1]) if isinstance(given, Sequence) else (given, given)
    return VelocityModel(velocity, description, unit, spacing, grid[2] if grid else 0.0)


def _check_size(path: Path, shape: Sequence[int]) -> None:
    if (cells := math.prod(shape)) > MOST_CELLS:
        raise InputError(f"{path} has {cells:,} cells, and the limit is {MOST_CELLS:,}. Export a part of it.")
    require(40 * cells, f"Reading {path}", "Export a part of it.")


def _arranged(path: Path, values: np.ndarray, reading: ModelReading, warnings: list[str]) -> np.ndarray:
    """Arrange values as ``(nz, nx)``, unless ``fast_axis`` is z a row a depth. A list without a shape is a profile."""
    values = np.atleast_1d(values.squeeze())
    if values.ndim > 2:
        raise InputError(f"{path} has shape {values.shape}, and a model is 2-D. Export one section of it.")
    if values.ndim == 1:
        if reading.shape and math.prod(reading.shape) == len(values):
            return _folded(path, values, reading)
        values = values[:, None]
    elif reading.fast_axis == "z":
        values = values.T
    elif not reading.fast_axis and _varies_along_rows(values):
        warnings.append(
            f"{path.name} varies far more along its rows than down its columns. If a row runs down in depth, set "
            "model.fast_axis = z."
        )
    if reading.shape and tuple(reading.shape) != values.shape:
        raise InputError(f"model.shape is {list(reading.shape)}, but {path} has {values.shape}. Check model.fast_axis.")
    return values


def _varies_along_rows(values: np.ndarray) -> bool:
    with np.errstate(all="ignore"):  # Values that are not finite are refused later.
        return bool(np.ptp(values.mean(0)) > 3 * np.ptp(values.mean(1)))


def _folded(path: Path, values: np.ndarray, reading: ModelReading) -> np.ndarray:
    """Fold a list into a grid, in the way that is smoother. Folded the wrong way, a model is far rougher."""
    assert reading.shape is not None
    grids = {"z": values.reshape(reading.shape, order="F"), "x": values.reshape(reading.shape)}
    if reading.fast_axis or np.array_equal(grids["z"], grids["x"]):
        return grids[reading.fast_axis or "z"]
    rough = {name: sum(np.abs(np.diff(grid, axis=axis)).sum() for axis in (0, 1)) for name, grid in grids.items()}
    if not max(rough.values()) > 2 * min(rough.values()):
        raise InputError(f"It is not clear whether {path} runs down first, or across. Set model.fast_axis to z or x.")
    return grids[min(rough, key=rough.__getitem__)]


def _of_raw(path: Path, reading: ModelReading) -> np.ndarray | None:
    """Read raw binary. None unless the file holds just ``shape`` numbers."""
    size = size_of(path, "velocity model")
    cells = math.prod(reading.shape or [0])
    formats = [reading.format] if reading.format else ["float32", "float64"]
    if not (fitting := [format for format in formats if size == cells * width(format)]):
        return None
    _check_size(path, [cells])
    raw = np.fromfile(path, np.uint8)
    readings = [decode(raw, fitting[0], order) for order in Storage(byte_order=reading.byte_order).orders]
    sound = [values for values in readings if ((values > 1e-9) & (values < 1e9)).all()]
    if len(sound) != 1 and not reading.byte_order:
        raise InputError(
            f"As {fitting[0]}, {path} gives velocities in {'both byte orders' if sound else 'neither byte order'}. Set "
            "model.format and model.byte_order."
        )
    return _folded(path, (sound or readings)[0], reading)


def read_section(path: Path, reading: ModelReading, warnings: list[str]) -> tuple[np.ndarray, str, Any]:
    """Read a SEG-Y section. Its interval may be in mm, m or ft, so only our own text header gives the spacing."""
    storage = Storage(reading.format, reading.byte_order, reading.shape[0] if reading.shape else None, "model")
    try:
        file = open_traces(path, storage, warnings)
    except NotSeismic:
        raise InputError(
            f"{path} is not .npy, text, SEG-Y or HDF5. If it is raw binary, set model.shape = [nz, nx] and "
            f"model.format to match its {path.stat().st_size:,} bytes."
        ) from None
    _check_size(path, (len(file.starts), int(file.lengths.max())))
    values = np.vstack([part for _, part in file.blocks(np.arange(len(file.starts)))]).T
    return values, file.description, written_grid(file)


def _of_hdf5(path: Path, wanted: str | None) -> tuple[np.ndarray, str, Any, str | None]:
    """Read the values, the dataset's name, its spacing and its unit."""
    import h5py

    try:
        with h5py.File(path, "r") as file:
            found: dict[str, Any] = {}
            file.visititems(lambda name, item: found.update({name: item} if isinstance(item, h5py.Dataset) else {}))
            # Data that live in other files are not followed.
            found = {name: item for name, item in found.items() if not item.is_virtual and not item.external}
            grids = [name for name, item in found.items() if item.dtype.kind in "fiu" and (item.size or 0) > 3]
            name = _dataset(path, grids, wanted)
            _check_size(path, found[name].shape)
            unit = found[name].attrs.get("units", found[name].attrs.get("unit", ""))
            unit = unit_of(unit.decode("latin-1") if isinstance(unit, bytes) else str(unit))
            return found[name][()], name, _spacing(found.get("d")), unit if unit and "/" in unit else None
    except (OSError, KeyError, RuntimeError, TypeError) as error:
        raise InputError(f"{path} is a damaged HDF5 file, or is cut short ({str(error)[:100]}).") from None


def _dataset(path: Path, grids: list[str], wanted: str | None) -> str:
    if not grids:
        raise InputError(f"{path} holds no array of numbers.")
    if wanted is not None:
        if wanted.lstrip("/") not in grids:
            raise InputError(f"model.dataset: {path} has no array {wanted}. {suggest(wanted, grids[:30])}")
        return wanted.lstrip("/")
    for likely in (grids, *([name for name in grids if name.lower().rpartition("/")[2] == usual] for usual in NAMES)):
        if len(likely) == 1:
            return likely[0]
    raise InputError(f"{path} holds several arrays. Set model.dataset to one of {', '.join(grids[:30])}.")


def _spacing(dataset: Any) -> tuple[float, float, float] | None:
    """Read the spacing from ``d``, as Julia's models keep it. Its order is not stated, so the two must be equal."""
    if dataset is None or dataset.size not in (1, 2):
        return None
    try:
        steps = {float(step) for step in np.ravel(dataset[()].tolist())}
    except (AttributeError, TypeError, ValueError):
        return None
    return (min(steps), min(steps), 0.0) if len(steps) == 1 and 0 < min(steps) < 1e6 else None


def in_metres_a_second(path: Path, values: np.ndarray, given: str | None) -> tuple[np.ndarray, str]:
    """Convert velocities to m/s. Rocks in m/s and in km/s have ranges that do not meet, so those need no key."""
    for row, column in np.argwhere(~((values > 0) & (values < 1e30)))[:1]:
        raise InputError(f"{path} holds {values[row, column]:g} at row {row + 1}, column {column + 1}: no velocity.")
    low, high = values.min(), values.max()
    if given is None and low > SLOWEST / 6 and SLOWEST < high <= FASTEST:
        given = "m/s"
    elif given is None and low > SLOWEST / 6e3 and 1 < high <= FASTEST / 1e3:
        given = "km/s"
    if given == SQUARED_SLOWNESS:
        return 1e3 / np.sqrt(values), given
    over, _, under = (unit := unit_of(given or "") or "").partition("/")
    if not under:
        raise InputError(
            f"{path} holds values from {low:.4g} to {high:.4g}, whose unit is not clear. Set model.unit to m/s, km/s, "
            f"ft/s, s/km or {SQUARED_SLOWNESS}."
        )
    velocity = values * METRES[over] / SECONDS[under] if over in METRES else METRES[under] / SECONDS[over] / values
    if not (velocity.min() > 10 and (velocity.max() < 2e4 or 1e7 < velocity.min() <= velocity.max() < 3.1e8)):
        raise InputError(
            f"In {unit}, {path} gives {velocity.min():.4g} to {velocity.max():.4g} m/s, which no ground has. Check "
            "model.unit."
        )
    return velocity, unit
