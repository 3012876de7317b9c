"""The fit that comes before sampling: the reference profile, the outliers, and how errors change with depth.

These are then fixed, so the posterior that is sampled is conditional on them. The fit draws on no seed of the run's.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.optimize import minimize

from nnmcmc.seismic.wells.outliers import find_outliers
from nnmcmc.seismic.wells.profile import LEAST, PICK_ERROR, Arrivals, Profile
from nnmcmc.seismic.wells.terms import CONTRAST, Term, Terms, hats, steps

# All are empirical.
ITERATIONS = 10
ANNEALING = (0.1, 0.1, 0.05, 0.03, 0.02, 0.01, 0.005)  # The errors in the first steps, over the range of the times.
LONGEST_STEP = 0.5  # In log slowness,
SETTLED = 0.01  # and the step at which the fit ends.
REACH = 4.0  # The reference stays within this of the prior's mean.
BOUND = 6.0  # Prior standard deviations, within which the sizes are sought.
NOISE_KNOTS = 3  # Depths at which the pick error may differ,
NOISE_SPREAD = 0.35  # and the prior standard deviation of its logarithm there.
PROBES = (16, 48)  # Draws on which the error of linearising is measured, in each of two rounds.
OUTLIER_COST = 9.0  # -2 log of the prior odds that a pick is an outlier.


class Fit(NamedTuple):
    """A profile, and -2 log of its evidence at the most probable sizes, which compares models of the same times."""

    profile: Profile
    misfit: float


def fit_profile(arrivals: Arrivals, edges: np.ndarray, terms: Terms, floating: bool = False) -> Fit:
    """Fit a profile from a uniform start. Gauss-Newton steps alternate with finding the outliers and the sizes.

    Args:
        floating: whether time zero is free. Bent rays are then traced through a smooth profile. The most probable
            rough one would drift to slow rock and flat rays, in which the least variation explains the most.
    """
    used = arrivals.used
    distances = np.hypot(arrivals.offset, arrivals.depth - arrivals.source_depth)
    late, far = (np.ptp(np.quantile(values[used], [0.1, 0.9])) for values in (arrivals.time, distances))
    overall = np.median(np.abs(arrivals.time / distances)[used])
    centre = float(np.log(late / far if late > 0 and far > 0 else overall))  # A slope does not depend on time zero.
    reference = np.full(len(edges) - 1, centre)
    profile = Profile(arrivals, edges, terms, centre, reference, _medians(terms), arrivals.scales, np.zeros_like(used))
    if arrivals.offset.any():
        profile = _annealed(profile)
    slopes = np.zeros(NOISE_KNOTS)
    for iteration in range(ITERATIONS):
        before = profile.outliers
        profile, misfit = _with_best_sizes(_with_outliers(profile, interfaces=iteration > 1))
        if iteration > 1 and PICK_ERROR in terms.priors:
            profile, slopes = _with_errors_by_depth(profile, slopes)
        profile, step = (profile, 0.0) if floating and arrivals.offset.any() else _stepped(profile)
        if iteration > 3 and step < SETTLED and (before == profile.outliers).all():
            break
    return Fit(profile, misfit)


def refit(fit: Fit, terms: Terms, iterations: int = ITERATIONS) -> Fit:
    """Fit other terms, with the same outliers and errors. With no iterations, the rays stay as they are too."""
    typical = dict(zip(fit.profile.terms.priors, fit.profile.typical, strict=True))
    start = [typical[name] if name == PICK_ERROR else median for name, (median, _) in terms.priors.items()]
    profile, misfit = _with_best_sizes(_changed(fit.profile, ("sensitivity",), terms=terms, typical=np.array(start)))
    for _ in range(iterations):
        profile, step = _stepped(profile)
        profile, misfit = _with_best_sizes(profile)
        if step < SETTLED:
            break
    return Fit(profile, misfit)


def with_ray_error(profile: Profile) -> Profile:
    """Add what fixed rays leave out of the times, as its mean and its covariance over draws of the profile."""
    arrivals = profile.arrivals
    if not arrivals.offset.any():
        return profile
    reference = np.exp(profile.reference)
    fixed = profile.sensitivity / reference
    corrected = profile
    for count in PROBES:
        draws = corrected.draw(np.tile(profile.typical, (count, 1)), np.random.default_rng(0)).slowness
        draws = draws.clip(min=LEAST * reference)
        errors = np.array([(arrivals.lengths(profile.edges, one) - fixed) @ one for one in draws])
        term = Term("bending", (errors - errors.mean(0)).T / np.sqrt(count - 1), "times")
        corrected = _changed(profile, ("sensitivity",), terms=profile.terms + Terms((term,)), bias=errors.mean(0))
    return corrected


def _medians(terms: Terms) -> np.ndarray:
    return np.array([median for median, _ in terms.priors.values()])


def _annealed(profile: Profile) -> Profile:
    """Take steps under errors that start large and fall, so that the error of straight rays is not fitted."""
    arrivals = profile.arrivals
    ratio = np.ptp(arrivals.time[arrivals.used]) / np.median(profile.noise * profile.scales)
    for fraction in ANNEALING:
        profile = _stepped(replace(profile, scales=arrivals.scales * max(fraction * ratio, 1)))[0]
    return replace(profile, scales=arrivals.scales)


def _with_outliers(profile: Profile, interfaces: bool) -> Profile:
    """Find the outliers anew. With ``interfaces``, a sharp bend in the times is not taken for one."""
    arrivals = profile.arrivals
    edges = profile.edges
    plain = _changed(profile, ("sensitivity", "designs"), outliers=np.zeros_like(arrivals.used))
    model = plain.model
    places = edges[(edges > arrivals.levels[0]) & (edges < arrivals.levels[-1]) & interfaces]
    bends = plain.sensitivity[arrivals.used] @ (CONTRAST * steps(edges, places)) / model.scales[:, None]
    found = find_outliers(model.precision(plain.sizes(plain.typical)), model.data, bends)
    outliers = np.isin(np.arange(len(arrivals.used)), np.flatnonzero(arrivals.used)[found])
    return _changed(plain, ("sensitivity", "designs"), outliers=outliers) if found else plain


def _changed(profile: Profile, kept: tuple[str, ...], **changes: Any) -> Profile:
    """Replace fields of a profile, and keep what it has already worked out under the names in ``kept``."""
    changed = replace(profile, **changes)
    vars(changed).update({name: getattr(profile, name) for name in kept})
    return changed


def _with_best_sizes(profile: Profile) -> tuple[Profile, float]:
    """Find the most probable parameters, in their logarithms."""
    medians, spreads = torch.tensor(list(profile.terms.priors.values()), dtype=torch.float64, device="cpu").T

    def objective(values: np.ndarray) -> tuple[float, np.ndarray]:
        white = torch.tensor(values, device="cpu", requires_grad=True)
        with torch.enable_grad():
            misfit = profile.misfit((medians * (spreads * white).exp())[None])[0] + white.square().sum()
            if not misfit.isfinite():
                return 1e300, np.zeros_like(values)
            return float(misfit.detach()), torch.autograd.grad(misfit, white)[0].numpy()

    start = np.log(profile.typical / medians.numpy()) / spreads.numpy()
    bounds = [(-BOUND, BOUND)] * len(start)
    best = minimize(objective, start, jac=True, method="L-BFGS-B", bounds=bounds, options={"gtol": 0.2, "maxiter": 30})
    typical = medians.numpy() * np.exp(spreads.numpy() * best.x)
    misfit = float(best.fun) + OUTLIER_COST * profile.outliers.sum()
    return _changed(profile, ("sensitivity", "designs", "model"), typical=typical), misfit


def _with_errors_by_depth(profile: Profile, logs: np.ndarray) -> tuple[Profile, np.ndarray]:
    """Take a step of Fisher scoring in the ``logs`` of the pick error's factors at a few depths."""
    arrivals = profile.arrivals
    precision = profile.model.precision(profile.sizes(profile.typical))
    weights = hats(arrivals.depth, arrivals.levels[0], arrivals.levels[-1], NOISE_KNOTS)
    seen = profile.noise**2 * precision.diagonal()
    excess = (profile.noise * (precision @ profile.model.data)) ** 2 - seen
    fitted = (weights * ~profile.outliers[:, None])[arrivals.used]
    information = 2 * (fitted.T * seen) @ fitted + np.eye(NOISE_KNOTS) / NOISE_SPREAD**2
    logs = logs + np.linalg.solve(information, excess @ fitted - logs / NOISE_SPREAD**2).clip(-0.5, 0.5)
    return _changed(profile, ("sensitivity", "designs"), scales=arrivals.scales * np.exp(weights @ logs)), logs


def _stepped(profile: Profile) -> tuple[Profile, float]:
    """Move the reference towards the posterior mean. Return the longest step too."""
    step = profile.rock(profile.model.mean(profile.sizes(profile.typical))) - profile.reference
    # The mean slowness is the reference's times 1 + step, which is exact where the rays are vertical.
    step = np.log1p(step.clip(*np.expm1([-LONGEST_STEP, LONGEST_STEP])))
    reference = (profile.reference + step).clip(profile.centre - REACH, profile.centre + REACH)
    return replace(profile, reference=reference), float(np.abs(reference - profile.reference).max())
