"""What an interpreter takes from draws of a profile: layers, the time-depth curve, and a sonic log's drift."""

import math

import numpy as np

from nnmcmc.seismic.layers import best_chords

QUANTILES = {"": 0.5, "_low": 0.05, "_high": 0.95}
FASTEST = 12_000.0  # m/s. A drawn slowness is Gaussian, and counts as no less than that of this velocity.
# The rest are empirical.
MOST_LAYERS = 30
FEWEST_LAYERS = 3  # Below the first level.
DISTINCT = 3.0  # Standard deviations by which a layer differs from the next.
RESOLVED = 0.02  # The median standard deviation of the layers' velocities, over them.
ROWS = 600  # A table has at least so many, at a step that is a power of ten.


def vertical_times(edges: np.ndarray, slowness: np.ndarray) -> np.ndarray:
    """Return the one-way times from the first edge to each, for ``(..., cells)`` slownesses."""
    times = (slowness * np.diff(edges)).cumsum(-1)
    return np.concatenate([np.zeros_like(times[..., :1]), times], axis=-1)


def interval_velocities(edges: np.ndarray, slowness: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """Return each layer's thickness over its time. The layers' ``bounds`` are among the cells' ``edges``."""
    times = vertical_times(edges, slowness)[..., np.searchsorted(edges, bounds)]
    return 1 / (np.diff(times) / np.diff(bounds)).clip(min=1 / FASTEST)


def resolved_layers(edges: np.ndarray, slowness: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Return the bounds of the most layers that draws of a profile resolve, and tell each from the next.

    What lies above the first level is a layer of its own.
    """
    depths = edges[np.isin(edges, levels)]
    times = vertical_times(edges, slowness.mean(0))[np.isin(edges, levels)]
    for count in range(min(MOST_LAYERS - 1, len(depths) - 1), 0, -1):
        bounds = np.append(best_chords(depths, times, count, len(depths)), depths[-1])
        logs = np.log(interval_velocities(edges, slowness, bounds))
        if count <= FEWEST_LAYERS or np.median(logs.std(0)) < RESOLVED:
            break
    while len(bounds) > FEWEST_LAYERS + 1:
        contrasts = np.diff(np.log(interval_velocities(edges, slowness, bounds)))
        scores = np.abs(contrasts.mean(0)) / contrasts.std(0).clip(min=1e-12)
        if scores.min() > DISTINCT:
            break
        bounds = np.delete(bounds, scores.argmin() + 1)
    return np.r_[edges[0], bounds]


def table_depths(top: float, bottom: float) -> np.ndarray:
    """Return round, evenly spaced depths from below ``top`` to ``bottom`` or just beyond."""
    step = 10.0 ** math.floor(math.log10((bottom - top) / ROWS))
    return (step * np.arange(math.ceil(top / step - 1e-9), math.ceil(bottom / step - 1e-9) + 1)).round(9)


def time_depth(
    edges: np.ndarray, slowness: np.ndarray, bounds: np.ndarray, depths: np.ndarray
) -> dict[str, np.ndarray]:
    """Return times and velocities at ``depths``, each with its 90% band, by the names of their columns."""
    times = vertical_times(edges, slowness)
    local = 1 / slowness.clip(min=1 / FASTEST)
    elapsed = np.maximum(times[:, 1:], (edges[1:] - edges[0]) / FASTEST)
    bounds = np.union1d(bounds, edges[-1])
    columns: dict[str, np.ndarray] = {}

    def add(name: str, unit: str, draws: np.ndarray, places: np.ndarray, stepped: bool = False) -> None:
        for side, values in zip(QUANTILES, np.quantile(draws, list(QUANTILES.values()), axis=0), strict=True):
            columns[f"{name}{side}_{unit}"] = (_stepped if stepped else _joined)(depths, places, values)

    add("owt", "s", times, edges)
    add("twt", "s", 2 * times, edges)
    add("interval", "m_s", interval_velocities(edges, slowness, bounds), bounds, stepped=True)
    add("local", "m_s", local, edges, stepped=True)
    average = (edges[1:] - edges[0]) / elapsed
    rms = np.sqrt((local * np.diff(edges)).cumsum(1) / elapsed)
    for name, draws in (("average", average), ("rms", rms)):
        add(name, "m_s", np.column_stack([draws[:, 0], draws]), edges)
    return columns


def calibrated_log(
    edges: np.ndarray, slowness: np.ndarray, bounds: np.ndarray, depths: np.ndarray, log: tuple[np.ndarray, np.ndarray]
) -> dict[str, np.ndarray]:
    """Return a sonic log, its drift and its calibrated form, at ``depths``. ``log`` is its edges and its velocities.

    The drift is the profile's time less the log's, summed from the top over the depths where the log has values. The
    calibration shifts the log's slowness by a constant in each layer, which takes out the drift there.
    """
    log_edges, velocity = log
    known = np.isfinite(velocity)

    def summed(values: np.ndarray, places: np.ndarray) -> np.ndarray:
        return np.interp(places, log_edges, vertical_times(log_edges, np.where(known, values, 0.0)))

    covered = np.diff(summed(known, edges)) / np.diff(edges)
    bands = np.quantile(vertical_times(edges, slowness * covered), list(QUANTILES.values()), axis=0)
    drifts = bands - summed(1 / velocity, edges)
    bounds = np.union1d(bounds, edges[-1])
    shifts = np.diff(np.interp(bounds, edges, drifts[0])) / np.diff(summed(known, bounds)).clip(min=1e-9)
    sonic = _stepped(depths, log_edges, velocity)
    columns = {
        "sonic_m_s": sonic,
        "calibrated_m_s": 1 / (1 / sonic + _stepped(depths, bounds, shifts)).clip(1 / FASTEST),
    }
    inside = (depths >= log_edges[:-1][known][0]) & (depths <= log_edges[1:][known][-1])
    for side, values in zip(QUANTILES, drifts, strict=True):
        columns[f"drift{side}_s"] = np.where(inside, np.interp(depths, edges, values), np.nan)
    return columns


def _stepped(depths: np.ndarray, edges: np.ndarray, values: np.ndarray) -> np.ndarray:
    return values[(np.searchsorted(edges, depths, side="right") - 1).clip(0, len(values) - 1)]


def _joined(depths: np.ndarray, edges: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Interpolate linearly, and go on along the last piece."""
    slope = (values[-1] - values[-2]) / (edges[-1] - edges[-2])
    return np.interp(depths, edges, values) + slope * (depths - edges[-1]).clip(min=0)
