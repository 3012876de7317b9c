"""The model of the times of direct waves: what, beside the rock's vertical time, is in them."""

from dataclasses import replace

import numpy as np

from nnmcmc.seismic.wells.fitting import fit_profile, with_ray_error
from nnmcmc.seismic.wells.profile import PICK_ERROR, Arrivals, Profile
from nnmcmc.seismic.wells.terms import Term, Terms, cell_edges, correlated, varying_rock

# All are empirical. A pair is a median and a log standard deviation.
ERROR = (0.2, 0.8)  # Over the error that the waveform's residual implies.
REFLECTIONS = (0.005, 0.5)  # Of a period: the shift of a direct wave by the reflections that overlap it,
ALIKE = (0.125, 1.0)  # and the wavelengths in depth and in offset over which that is alike.
# Standard deviations of the relative difference between a seismic velocity and a sonic log's, from attenuation and from
# thin beds: that of the whole well, and that which changes over a few wavelengths.
DISPERSION = (0.016, 0.007)
DISPERSION_LENGTH = 2.0


def fit_waves(
    arrivals: Arrivals, surface: float, shots: np.ndarray, period: float, sensor: str, tops: np.ndarray | None
) -> Profile:
    """Fit the times of direct waves. Each shot's are late by an unknown time, of the order of the ``period``.

    ``surface`` is the depth of the ground. ``sensor`` is "pressure" or "vertical"; otherwise the evidence decides.
    """
    levels = arrivals.levels
    known = np.empty(0) if tops is None else tops
    distances = np.hypot(arrivals.offset, arrivals.depth - arrivals.source_depth)
    wavelength = period * float(np.ptp(distances[arrivals.used]) / np.ptp(arrivals.time[arrivals.used]))
    edges = cell_edges(arrivals.source_depth.min(), levels, known, arrivals.depth.max() + wavelength / 2)
    cosines = np.abs(arrivals.depth - arrivals.source_depth) / distances
    each = (shots[:, None] == np.unique(shots)).astype(float)
    # Near a source the phase is off by up to 1 / (k r). A ghost's delay falls with the cosine of the ray's angle.
    near = period / (2 * np.pi) ** 2 * wavelength / distances
    ghost = period * ((arrivals.source_depth - surface) / wavelength).clip(0, 0.25) * cosines
    sources = np.hstack([period * each, near[:, None] * each, ghost[:, None] * each])
    places = np.column_stack([arrivals.depth, arrivals.offset]) / (wavelength * np.array(ALIKE))
    centres = (edges[1:] + edges[:-1]) / 2
    varying = correlated(centres[:, None] / (DISPERSION_LENGTH * wavelength))
    terms = (
        Term("sources", sources, "times"),
        Term("reflections", period * correlated(places) / cosines[:, None] ** 2, "times", ("reflections",)),
        Term("dispersion", np.column_stack([np.full(len(centres), DISPERSION[0]), DISPERSION[1] * varying]), "rays"),
    )
    errors = Terms(terms, {"reflections": REFLECTIONS, PICK_ERROR: ERROR})
    model = varying_rock(edges, known, levels[0], levels[-1]) + errors
    signs = {"pressure": [1], "vertical": [-1]}.get(sensor, [1, -1])
    fits = [fit_profile(replace(arrivals, echoes=(period, sign)), edges, model) for sign in signs]
    return with_ray_error(min(fits, key=lambda fit: fit.misfit).profile)
