"""The fit that comes before sampling: a trend with depth, a first model, the outliers, and the shape of the errors.

All but the model are then fixed, so the posterior is conditional on them. The fit draws on no seed.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import cholesky, solve_triangular
from scipy.optimize import least_squares

from nnmcmc.problem.priors.grids import GaussianField
from nnmcmc.seismic.bent_rays import BentRays
from nnmcmc.seismic.first_arrivals.errors import PickErrors

OUTLIER = 3.7  # Standard deviations by which the other picks miss one. One in 5,000 is so far off by chance.
# The rest are empirical.
ITERATIONS = 24
ROBUST = 14  # The first of them, in which far picks are weighted down as by Student's t,
FREEDOM = 4  # with so many degrees of freedom.
HALVINGS = 6  # Of a step that does not lower the misfit.
LONGEST_STEP = 0.5  # In log velocity.
GROWTH_SD = 0.3  # The prior of the power of its time by which a pick's error grows, about zero,
GROWTH = (-0.5, 1.0)  # and the limits of that power.
FINEST = 2e-3  # An inferred error is at least this fraction of the median time. The solver's own is more.
SPEEDING = (0.1, 4.0)  # The least and the most by which the trend's log velocity rises with depth.


class Fit(NamedTuple):
    """The most probable log velocities, the errors, and the solves that it took to find them."""

    log_velocity: np.ndarray
    errors: PickErrors
    solves: int


def fit_trend(rays: BentRays, depths: np.ndarray, times: np.ndarray, distances: np.ndarray) -> tuple[np.ndarray, int]:
    """Fit a velocity that rises with depth towards a limit. Return it at the rows' ``depths``, and the solves.

    A time of NaN is not fitted.
    """
    known = np.isfinite(times)
    apparent = np.log(distances[known] / times[known])
    solves = 0

    def trend(values: np.ndarray) -> np.ndarray:
        top, rise, length = values
        return np.exp(top) * (1 - np.expm1(rise) * np.expm1(-depths / np.exp(length)))

    def residuals(values: np.ndarray) -> np.ndarray:
        nonlocal solves
        solves += 1
        return np.log(_times(rays, np.log(trend(values)).repeat(rays.shape[1]))[known] / times[known])

    low, high = np.quantile(apparent, [0.02, 0.98])
    bounds = np.array([[low - 2, high + 1], SPEEDING, np.log([depths[0], depths[-1] / 2 + depths[0]])])
    start = [low, np.clip(high - low + 0.5, *SPEEDING), bounds[2].mean()]

    def jacobian(values: np.ndarray) -> np.ndarray:  # The solver's rounding is too coarse for scipy's steps.
        return (
            np.column_stack([residuals(values + step) - residuals(values - step) for step in 0.01 * np.eye(3)]) / 0.02
        )

    best = least_squares(
        residuals, start, jacobian, tuple(bounds.T), loss="soft_l1", f_scale=0.1, max_nfev=30, ftol=1e-4
    )
    return trend(best.x), solves


def fit_picks(rays: BentRays, prior: GaussianField, times: np.ndarray, given: PickErrors, errors_known: bool) -> Fit:
    """Alternate Gauss-Newton steps with the errors of greatest evidence under the linearised model (MacKay, 1992).

    Args:
        prior: of log velocity.
        given: the picks to fit, and their errors, or the ratios of those if they are not known. A delay above zero
            is inferred.
    """
    used = given.fitted
    observed = times[used]
    centre = prior.mean.cpu().numpy()
    root = prior.factor.colour(torch.eye(len(centre), dtype=torch.float64, device=prior.mean.device)).cpu().numpy()
    shots = np.eye(given.shots.max() + 1)[given.shots[used]] if given.delay else np.empty((len(observed), 0))
    white, delays = np.zeros(len(centre)), np.zeros(shots.shape[1])
    predicted = _times(rays, centre)
    # The log errors are those given, plus a level, plus a power times the log of the time that the prior predicts.
    logs = np.log(predicted.clip(min=FINEST * np.median(observed)) / np.median(observed))
    terms = np.column_stack([np.ones(len(times)), logs])
    least = 0.0 if errors_known else FINEST * np.median(observed)
    scatter = max(1.5 * np.median(np.abs(observed - predicted[used])), least)
    sizes = np.array([0.0 if errors_known else np.log(scatter / np.median(given.own[used])), 0.0])
    residuals = observed - predicted[used]
    own = (given.own * np.exp(terms @ sizes))[used]
    weights = _student_weights(residuals / np.maximum(own, scatter)) * np.minimum(own / scatter, 1) ** 2
    delay = float(np.median(own)) if given.delay else 0.0
    solves = 1

    def trial(white: np.ndarray, delays: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal solves
        solves += 1
        missed = observed - _times(rays, centre + white @ root)[used] - shots @ delays
        return weights @ (missed / own) ** 2 + white @ white + np.square(delays / delay).sum(), missed

    for iteration in range(ITERATIONS):
        slowness = np.exp(-centre - white @ root)
        design = np.hstack([(rays.lengths(slowness).numpy()[used] * -slowness) @ root.T, delay * shots])
        solves += rays._jacobian_solves
        weighted = design * (np.sqrt(weights) / own)[:, None]
        factor = cholesky(weighted.T @ weighted + np.eye(design.shape[1]), lower=True)
        pull = design.T @ (weights * residuals / own**2) - np.r_[white, delays / delay]
        step = solve_triangular(factor.T, solve_triangular(factor, pull, lower=True))
        steps = step[: len(white)], delay * step[len(white) :]
        before, _ = trial(white, delays)
        first = LONGEST_STEP / max(np.abs(steps[0] @ root).max(), LONGEST_STEP)
        for fraction in first * 0.5 ** np.arange(HALVINGS):
            misfit, missed = trial(white + fraction * steps[0], delays + fraction * steps[1])
            if misfit < before:
                white, delays, residuals = white + fraction * steps[0], delays + fraction * steps[1], missed
                break
        # Each pick's miss by all the others, over its standard deviation, and the fraction of its error that is seen.
        variances = np.square(solve_triangular(factor, design.T, lower=True)).sum(0) / own**2
        seen = (1 - weights * variances).clip(min=1e-3)
        scores = residuals / own / seen / np.sqrt(1 + variances / seen)
        if not errors_known:
            excess = weights * (residuals / own) ** 2 - seen * (weights > 0)
            information = 2 * (terms[used].T * seen) @ terms[used] + np.diag([1, GROWTH_SD**-2])
            sizes += np.linalg.solve(information, excess @ terms[used] - sizes * [0, GROWTH_SD**-2]).clip(-0.7, 0.7)
            sizes[1] = sizes[1].clip(*GROWTH)
            own = (given.own * np.exp(terms @ sizes)).clip(min=least)[used]
        if len(delays):  # One more shot, whose delay is a pick's error, keeps the estimate from zero.
            unknown = np.square(solve_triangular(factor[len(white) :, len(white) :], np.eye(len(delays)), lower=True))
            delay = float(np.sqrt((delays @ delays + np.median(own) ** 2) / (len(delays) - unknown.sum() + 1)))
        if errors_known:  # Errors that are stated too small would make every pick an outlier.
            scores /= max(1.5 * np.median(np.abs(scores)), 1)
        weights = _student_weights(scores) if iteration < ROBUST else 1.0 * (np.abs(scores) < OUTLIER)
    fitted = used.copy()
    fitted[used] = weights > 0
    errors = replace(given, own=(given.own * np.exp(terms @ sizes)).clip(min=least), delay=delay, fitted=fitted)
    return Fit(centre + white @ root, errors, solves)


def _student_weights(scores: np.ndarray) -> np.ndarray:
    return (FREEDOM + 1) / (FREEDOM + scores**2)


def _times(rays: BentRays, log_velocity: np.ndarray) -> np.ndarray:
    return rays(torch.tensor(np.exp(-log_velocity), device="cpu")[None])[0].numpy()
