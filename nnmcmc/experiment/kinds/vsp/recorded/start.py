"""Layers, and a start for their velocities, from the arrival times of recorded traces."""

import math
from dataclasses import dataclass

import numpy as np
import torch

from nnmcmc.experiment.kinds.vsp.earth import LAYERS, blocked_tops, given_tops
from nnmcmc.experiment.kinds.vsp.recorded.record import Record
from nnmcmc.experiment.kinds.vsp.settings import Model
from nnmcmc.experiment.parts.logs import LogProfile
from nnmcmc.io.geometry import Geometry
from nnmcmc.io.units import FASTEST, SLOWEST
from nnmcmc.seismic.arrivals import fit_times, pick_arrivals
from nnmcmc.seismic.layered_rays import LayeredRays
from nnmcmc.seismic.layers import Layers
from nnmcmc.seismic.processing import band_passed
from nnmcmc.util.errors import InputError

MOST_PICKS = 1500
THIN_LAYERS = 32  # In the fit that places the tops.
LOGGED = 0.9  # The fraction of the model that a log must cover to place them.


@dataclass(frozen=True)
class Picks:
    """Times of the envelopes' peaks, in s. ``delay`` is a guess of the wavelet's own, and its standard deviation."""

    geometry: Geometry
    times: np.ndarray
    error: np.ndarray
    velocity: float
    delay: tuple[float, float]

    def fit(self, tops: np.ndarray) -> tuple[np.ndarray, float]:
        return fit_times(_rays(tops, self.geometry), self.times, self.error, self.velocity, self.delay)


def along_the_surface(geometry: Geometry) -> bool:
    """Whether the waves that are recorded must turn, or run along an interface."""
    return bool(np.abs(geometry.receiver_depth - geometry.source_depth).max() < geometry.offset.max() / 20)


def _rays(tops: np.ndarray, geometry: Geometry) -> LayeredRays:
    """Make the rays. In a well, the strong arrival is the direct one, even where a head wave comes first."""
    ends = geometry.source_depth, geometry.receiver_depth, geometry.offset
    return LayeredRays(tops, *ends, head_waves=along_the_surface(geometry))


def pick(record: Record, centre: float | None, window: list[float] | None) -> Picks:
    """Pick the arrivals. ``centre`` is the time of the wavelet's peak, if that is known."""
    from scipy.stats import theilslopes

    some = record[np.sort(np.random.default_rng(0).permutation(len(record.values))[:MOST_PICKS])]
    band = record.band
    distance = some.geometry.distance
    period = 1 / record.band.peak
    clock = band.interval * (record.origin + np.arange(some.values.shape[1]))
    values = some.values if window is None else some.values * ((clock >= window[0]) & (clock <= window[1]))
    times = clock[0] + band.interval * pick_arrivals(band_passed(values, band))
    delay = (period, period) if centre is None else (centre, period / 4)
    slowness = float(np.median((times - delay[0]) / distance))
    if (centre is None and slowness * np.ptp(distance) > period / 2) or slowness <= 0 < np.ptp(distance):
        slope, intercept = theilslopes(times, distance, method="joint")[:2]
        slowness = slope
        delay = (intercept, period) if centre is None else delay
    if not 1 / (2 * FASTEST) < slowness < 6 / SLOWEST:
        speed = f"move out at {1 / slowness:.3g} m/s" if slowness > 0 else "come no later at greater distances"
        raise InputError(
            f"The arrivals in {record.name} {speed}, which no ground gives. Check the geometry and the sample interval "
            "with `nnmcmc inspect`; data.length_unit, data.sample_interval and data.positions overrule the file. If "
            "noise is louder than the direct wave, cut it out with data.window or data.band."
        )
    # A wave that runs along the layers blends with its echoes, so steep rays count for more.
    flat = (distance / np.abs(some.geometry.receiver_depth - some.geometry.source_depth).clip(min=distance / 5)) ** 2
    return Picks(some.geometry, times, period / 30 * flat / np.percentile(flat, 10), 1 / slowness, delay)


def choose_tops(model: Model, top: float, log: LogProfile | None, picks: Picks, warnings: list[str]) -> np.ndarray:
    """Choose the tops: as given, blocked from the log, or blocked from a fit of thin layers to the picks."""
    if model.tops is not None:
        return given_tops(model, top)
    logged = log is not None and np.mean(log.gaps == 0) >= LOGGED
    hidden = (
        0.0 if along_the_surface(picks.geometry) else min(picks.geometry.receiver_depth.min(), model.thickness * 0.8)
    )
    if "min_thickness" not in model.model_fields_set:  # In the picks, a thin layer is more often their own error.
        half = math.floor((model.thickness - hidden * (not logged)) / 2 / (model.layers or LAYERS)) or 1e-3
        model.min_thickness = float(min(half, model.min_thickness) if logged else half)
    if log is not None and logged:
        return blocked_tops(model, log.slowness)
    cells = min(max(round(model.thickness), 200), 2000)
    thin = np.linspace(0, model.thickness, THIN_LAYERS, endpoint=False)
    depths = (np.arange(cells) + 0.5) * model.thickness / cells
    slowness = np.interp(depths, thin + thin[1] / 2, 1 / picks.fit(thin)[0])
    if (above := depths < hidden).any():  # No receiver can tell layers apart there.
        slowness[above] = slowness[above].mean()
    tops = blocked_tops(model, slowness)
    if len(tops) > 1:
        warnings.append(
            "The layers' tops are placed by the arrival times. Give model.tops or model.well if you know better."
        )
    return tops.round(max(1, 3 - math.floor(math.log10(model.thickness))))


def along_rays(layers: Layers, geometry: Geometry) -> tuple[np.ndarray, np.ndarray]:
    """Return each trace's travel time, and the integral of velocity along its ray, which sets a wave's spreading."""
    slowness = torch.tensor(1 / layers.velocities, device="cpu")
    both = []
    for part in np.array_split(np.arange(len(geometry.offset)), math.ceil(len(geometry.offset) / MOST_PICKS)):
        rays = LayeredRays(
            layers.tops, geometry.source_depth[part], geometry.receiver_depth[part], geometry.offset[part],
            head_waves=along_the_surface(geometry),
        )  # fmt: skip
        both.append((rays.lengths(slowness[None])[0] @ torch.stack([slowness, 1 / slowness], 1)).numpy())
    times, spreading = np.vstack(both).T
    return times, spreading
