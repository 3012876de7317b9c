"""The model of picked times: their errors, their time zero, and the choice between models of the rock."""

import math
from typing import Literal

import numpy as np

from nnmcmc.seismic.layers import best_chords
from nnmcmc.seismic.wells.fitting import Fit, fit_profile, refit, with_ray_error
from nnmcmc.seismic.wells.profile import PICK_ERROR, Arrivals, Profile
from nnmcmc.seismic.wells.terms import (
    Term,
    Terms,
    cell_edges,
    correlated,
    sharp_interfaces,
    uniform_layers,
    varying_rock,
)
from nnmcmc.seismic.wells.time_depth import vertical_times

TIME_ZERO = "time zero"
# A Bayes factor of 3, as a difference of misfits. It is low, since a needless time zero only widens the bands.
EVIDENCE = 2 * math.log(3)
DECISIVE = 2 * math.log(10)  # The same for sharp interfaces, which narrow the bands.
# The rest are empirical. A pair is a median and a log standard deviation.
ERROR = (1e-3, 1.25)  # The median is for a survey of one second, and grows with the root of that time.
INTERFACES = (1, 2, 3, 4, 5, 6, 8, 11)  # The counts that are tried.
SLIGHT = 2.0  # Usual pick errors: the standard deviation of a time zero that is near zero.
LATE = 3.0  # Usual pick errors by which the picks must seem late, for a free time zero to be tried.
SHARE = 0.5  # The error that neighbouring picks share, over their own. If it were free, it could stand in for beds.
NEIGHBOURS = 4  # Levels that share it, as those of one setting of the tool do.


def fit_picks(
    arrivals: Arrivals, tops: np.ndarray | None, error_known: bool, time_zero: Literal["recorded", "unknown", "auto"]
) -> Profile:
    """Fit picked times. ``tops`` are any known interfaces below the source; uniform layers are tried between them."""
    levels = arrivals.levels
    known = np.empty(0) if tops is None else tops
    edges = cell_edges(arrivals.source_depth.min(), levels, known, max(arrivals.depth.max(), levels[-1]))
    times = arrivals.time[arrivals.used]
    guess = ERROR[0] * math.sqrt(times.max())
    noise = Terms(priors={} if error_known else {PICK_ERROR: (guess / np.median(arrivals.scales), ERROR[1])})
    rock = varying_rock(edges, known, levels[0], levels[-1]) + _shared_error(arrivals) + noise
    ones = np.ones((len(arrivals.time), 1))
    # Under bent rays, an early clock and slow, smooth rock explain any times. So a small time zero has a fixed size.
    small = Terms((Term(TIME_ZERO, SLIGHT * (np.median(arrivals.scales) if error_known else guess) * ones, "times"),))
    large = Terms((Term(TIME_ZERO, ones, "times", (TIME_ZERO,)),), {TIME_ZERO: (float(np.quantile(times, 0.05)), 0.5)})

    def fitted(zero: Terms) -> Fit:
        fit = fit_profile(arrivals, edges, rock + zero, floating=zero is large)
        if tops is None:
            return _with_interfaces(fit)
        return min(fit, refit(fit, uniform_layers(edges, tops) + noise + zero), key=lambda fit: fit.misfit)

    best = fitted({"recorded": Terms(), "unknown": large, "auto": small}[time_zero])
    if time_zero == "auto" and _intercept(arrivals) > LATE * guess:
        late = fitted(large)
        if late.misfit < best.misfit - EVIDENCE and _time_zero(late.profile) > 0:
            best = late
    return with_ray_error(best.profile)


def _intercept(arrivals: Arrivals) -> float:
    """Return the time at the source, along the line through the nearest quarter of the picks."""
    used = arrivals.used
    distances = np.hypot(arrivals.offset, arrivals.depth - arrivals.source_depth)[used]
    near = distances <= max(np.quantile(distances, 0.25), np.unique(distances)[:2].max())
    return float(np.linalg.lstsq(np.vander(distances[near], 2), arrivals.time[used][near])[0][1])


def _time_zero(profile: Profile) -> float:
    means = profile.model.mean(profile.sizes(profile.typical))
    return next(float(mean[0]) for term, mean in zip(profile.terms.each, means, strict=True) if term.name == TIME_ZERO)


def _with_interfaces(fit: Fit) -> Fit:
    """Add sharp interfaces where the times bend, if the evidence for them is decisive.

    Gaussian variation can follow a few large steps only by making all of the rock rough.
    """
    profile = fit.profile
    edges = profile.edges
    levels = edges[np.isin(edges, profile.arrivals.levels)]
    slowness = np.exp(profile.rock(profile.model.mean(profile.sizes(profile.typical))))
    times = np.interp(levels, edges, vertical_times(edges, slowness))
    trials = []
    for count in (count for count in INTERFACES if 6 * count < len(levels)):
        tops = best_chords(levels, times, count + 1, len(levels))[1:]
        trial = refit(fit, profile.terms + sharp_interfaces(edges, levels, tops), iterations=0)
        cost = 2 * count * math.log(len(levels) / count)  # Of placing them.
        trials.append((trial.misfit + cost, cost, trial))
    if not trials or (best := min(trials, key=lambda trial: trial[0]))[0] > fit.misfit - DECISIVE:
        return fit
    sharp = refit(best[2], best[2].profile.terms)
    return Fit(sharp.profile, sharp.misfit + best[1]) if sharp.misfit + best[1] < fit.misfit else fit


def _shared_error(arrivals: Arrivals) -> Terms:
    """Return the error that picks share if they are near in depth, and their sources are near too."""
    length = NEIGHBOURS * np.median(np.diff(arrivals.levels))
    places = np.column_stack([arrivals.depth, arrivals.offset]) / length
    factor = SHARE * np.median(arrivals.scales) * correlated(places)
    return Terms((Term("shared error", factor, "times", (PICK_ERROR,)),))
