"""The model of picked times: their errors, their time zero, and the choice between models of the rock."""

import math
from typing import Literal

import numpy as np

from nnmcmc.seismic.wells.fitting import fit_profile, refit, with_ray_error
from nnmcmc.seismic.wells.profile import PICK_ERROR, Arrivals, Profile
from nnmcmc.seismic.wells.terms import Term, Terms, cell_edges, correlated, uniform_layers, varying_rock

TIME_ZERO = "time zero"
EVIDENCE = 2 * math.log(
    3
)  # A Bayes factor of 3, as a difference of misfits. A needless time zero only widens the bands.
# The rest are empirical. A pair is a median and a log standard deviation.
ERROR = (1e-3, 1.25)  # The median is for a survey of one second, and grows with the root of that time.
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
    delay = Terms((Term(TIME_ZERO, np.ones((len(arrivals.time), 1)), "times", (TIME_ZERO,)),))
    small = delay + Terms(priors={TIME_ZERO: (float(np.median(arrivals.scales)) if error_known else guess, 1.0)})
    large = delay + Terms(priors={TIME_ZERO: (float(np.quantile(times, 0.05)), 0.5)})
    zero = {"recorded": Terms(), "unknown": large, "auto": small}[time_zero]
    best = fit_profile(arrivals, edges, rock + zero, floating=zero is large)
    if (
        time_zero == "auto"
        and (late := fit_profile(arrivals, edges, rock + large, floating=True)).misfit < best.misfit - EVIDENCE
    ):
        best, zero = late, large
    if tops is not None:
        best = min(best, refit(best, uniform_layers(edges, tops) + noise + zero), key=lambda fit: fit.misfit)
    return with_ray_error(best.profile)


def _shared_error(arrivals: Arrivals) -> Terms:
    """Return the error that picks share if they are near in depth, and their sources are near too."""
    length = NEIGHBOURS * np.median(np.diff(arrivals.levels))
    places = np.column_stack([arrivals.depth, arrivals.offset]) / length
    factor = SHARE * np.median(arrivals.scales) * correlated(places)
    return Terms((Term("shared error", factor, "times", (PICK_ERROR,)),))
