"""The maximum a posteriori (MAP) model: bounded L-BFGS, over bands of rising frequency and then on all the data."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

import torch
from torch import Generator, Tensor

from nnmcmc.approx.optimisers.lbfgs import lbfgs, maximise
from nnmcmc.problem.evaluator import Evaluator
from nnmcmc.problem.forward import Banded, Separable
from nnmcmc.problem.likelihoods import Likelihood, ResidualLikelihood
from nnmcmc.problem.priors import Prior, median_and_width
from nnmcmc.problem.priors.prior import WIDTH_DRAWS
from nnmcmc.problem.priors.support import Region
from nnmcmc.problem.target import Target
from nnmcmc.util.arrays import TINY, numbers
from nnmcmc.util.errors import InputError, require_count
from nnmcmc.util.factors import Diagonal, Factor
from nnmcmc.util.serialisation import storable

UNIFORM_SD = 1 / math.sqrt(12)  # Of a unit interval.
# The rest are empirical.
INSIDE = 1e-3  # The fraction of a parameter's width by which a sampler's start keeps off the prior's bounds.
EDGE = 4  # Roundings by which the search itself keeps off them, since the density may be zero there.


@storable("map estimate")
@dataclass(frozen=True)
class MapEstimate:
    """The best model that ``find_map`` found, and the history of its search.

    Attributes:
        parameters: ``(dim,)``, the best model found. Some may lie on a bound.
        start: the same, moved just inside the prior's bounds, for a ``Posterior``'s ``start``.
        misfits: for each band, and last for all the data, the fit at every evaluation, as a run's ``misfit`` has it.
        converged: whether the last stage levelled off before its iterations ran out.
    """

    parameters: Tensor
    start: Tensor
    misfits: list[list[float]]
    converged: bool


def checked_bands(bands: Any) -> list[tuple[float, float]]:
    """Return frequency bands as (low, high) pairs. Each is given as such a pair, or as its highest frequency."""
    try:
        listed = bands.tolist() if hasattr(bands, "tolist") else bands
        pairs = [
            (0.0, float(band)) if isinstance(band, Real) else (float(band[0]), *map(float, band[1:])) for band in listed
        ]
        sound = all(0 <= low <= high < math.inf and high > 0 for low, high in pairs)
    except (TypeError, ValueError, IndexError):
        sound = False
    if not sound:
        raise InputError(f"bands must list frequencies above zero, or [low, high] pairs of them, not {bands!r}.")
    if [pair[1] for pair in pairs] != sorted(pair[1] for pair in pairs):
        raise InputError(f"bands must rise, since low frequencies keep high ones from skipping cycles; not {bands!r}.")
    return [(pair[0], pair[1]) for pair in pairs]


def fit_map(target: Target, bands: Any, iterations: int, bounds: Any, generator: Generator) -> MapEstimate:
    """Find the MAP model, from the posterior's first start or else the prior's centre."""
    require_count("iterations", iterations)
    prior, likelihood = target.prior, target.likelihood
    stages = []
    for band in checked_bands(bands):
        if not isinstance(likelihood, ResidualLikelihood) or not isinstance(likelihood.forward, Banded):
            raise InputError("bands need a built-in likelihood of an AcousticGrid or a HelmholtzGrid. Leave them out.")
        stages.append(target.fine.variant(likelihood.band(*band)))
    if (region := prior.coordinates.region) and (region.joint or region.has_gaps()):
        return _best_of_pieces(target, region, bands, iterations, bounds, generator)
    centre, factor = _shape_of(prior, generator)
    box = _box(prior, bounds)
    steps = _balanced(factor, likelihood)
    parameters = (centre if target.start is None else target.start[0].double()).clamp(*box)
    misfits = []
    with target.context.phase("MAP"):
        for done, model in enumerate([*stages, target.fine]):
            target.context.progress(done / (len(stages) + 1))
            parameters, seen, converged = _fit(model, prior, parameters, steps, box, iterations)
            misfits.append(model.likelihood.score(parameters.new_tensor(seen)).tolist())
    low, high = _box(prior, None)
    margin = INSIDE * factor.variances().sqrt()
    start = parameters.clamp(low + margin, high - margin)
    return MapEstimate(parameters.to(prior.dtype), start.to(prior.dtype), misfits, converged)


def _best_of_pieces(
    target: Target, region: Region, bands: Any, iterations: int, bounds: Any, generator: Generator
) -> MapEstimate:
    """Fit within each box of the prior's support, since no gradient leads across a gap, and keep the best fit."""
    prior = target.prior
    estimates, refusals = [], []
    pieces = prior.pieces()
    if not region.joint:  # There may be too many boxes to list. Free coordinates have no gaps, and lead to a good one.
        with target.context.phase("MAP"):
            peak = maximise(target, *prior.gaussian(generator))[0]
        pieces.append(prior.within(*region.box_around(prior.transform(peak))))
    for piece in pieces:
        try:
            estimates.append(fit_map(target.with_prior(piece), bands, iterations, bounds, generator))
        except InputError as refusal:  # The bounds, or the model, may rule out this piece alone.
            refusals.append(refusal)
    if not estimates:
        raise refusals[0]
    found = torch.stack([estimate.parameters for estimate in estimates])
    with target.context.phase("MAP"):
        values = prior.log_prob(found) + target.likelihood.from_misfit(target.fine.misfit(found))
    return estimates[int(values.argmax())]


def _fit(
    model: Evaluator, prior: Prior, start: Tensor, factor: Factor, box: tuple[Tensor, Tensor], iterations: int
) -> tuple[Tensor, list[float], bool]:
    """Maximise one stage's posterior. Return the model, each misfit seen, and whether the search levelled off.

    Steps are whitened by ``factor``. Unless that is diagonal, the box is no box to L-BFGS-B, and steps are clamped.
    """
    link = model.likelihood
    seen = []
    aligned = isinstance(factor, Diagonal)

    def value_and_grad(step: Tensor) -> tuple[float, Tensor]:
        wanted = start + factor.colour(step[None])
        leaf = wanted.clamp(*box).to(prior.dtype).requires_grad_()
        with torch.enable_grad():
            log_prior = prior.log_prob(leaf) + 0 * leaf.sum()
            (gradient,) = torch.autograd.grad(log_prior.sum(), leaf)
        if not log_prior.isfinite():
            return -math.inf, step
        misfit, of_misfit = model.value_and_grad(leaf.detach())
        gradient = gradient + link.slope(misfit) * of_misfit
        if misfit.isfinite():
            seen.append(float(misfit))
        gradient = gradient if aligned else gradient * (wanted == wanted.clamp(*box))
        return float(log_prior + link.from_misfit(misfit)), factor.pull(gradient)[0]

    sides = factor.whiten(box[0] - start), factor.whiten(box[1] - start)
    step, values = lbfgs(value_and_grad, torch.zeros_like(start), iterations, sides if aligned else None)
    if not values:
        raise InputError("The posterior is zero or NaN at the start. Check the model there, or give another start.")
    return (start + factor.colour(step[None])[0]).clamp(*box), seen, len(values) <= iterations


def _shape_of(prior: Prior, generator: Generator) -> tuple[Tensor, Factor]:
    """Return the prior's centre and covariance, in the parameters themselves."""
    if prior.dim != prior.free_dim:
        raise InputError("The MAP search cannot keep to a simplex.")
    if gaussian := prior.exact_gaussian():
        return gaussian
    if box := prior.bounds():
        return (box[0] + box[1]) / 2, Diagonal((box[1] - box[0]) * UNIFORM_SD)
    centre, width = median_and_width(prior.transform(prior.draw(WIDTH_DRAWS, generator)))
    return centre, Diagonal(width)


def _balanced(factor: Factor, likelihood: Likelihood) -> Factor:
    """Lengthen the steps where the data see less, or L-BFGS spends its iterations on the cells near the survey."""
    model = getattr(likelihood, "forward", None)
    if isinstance(factor, Diagonal) and isinstance(model, Separable) and (scales := model._step_scales()) is not None:
        return Diagonal(factor.deviations * scales) if scales.shape == factor.deviations.shape else factor
    return factor


def _box(prior: Prior, bounds: Any) -> tuple[Tensor, Tensor]:
    """Return the limits of the prior's support, less a rounding, and within the user's ``bounds``."""
    low, high = prior.limits()
    gap = EDGE * torch.finfo(prior.dtype).eps * torch.stack([low, high]).nan_to_num(0, 0, 0).abs().amax(0) + TINY
    low, high = low + gap, high - gap
    if bounds is not None:
        try:
            minimum, maximum = (numbers("bounds", side).to(low).expand_as(low) for side in bounds)
        except (TypeError, ValueError, RuntimeError):
            raise InputError(f"bounds must be (low, high), each a number or {prior.dim} of them.") from None
        low, high = low.maximum(minimum), high.minimum(maximum)
        if not (low <= high).all():
            raise InputError("bounds must have low at most high, and overlap the prior.")
    return low, high
