"""The maximum a posteriori (MAP) model: bounded L-BFGS, over bands of rising frequency and then on all the data."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

import torch
from torch import Generator, Tensor

from nnmcmc.approx.optimisers.lbfgs import ascend, maximise
from nnmcmc.problem.evaluator import Evaluator
from nnmcmc.problem.forward import Banded, Separable
from nnmcmc.problem.likelihoods import Likelihood, ResidualLikelihood
from nnmcmc.problem.priors import Prior, median_and_width
from nnmcmc.problem.priors.support import Region
from nnmcmc.problem.target import Target
from nnmcmc.util.arrays import numbers
from nnmcmc.util.errors import InputError, require_count
from nnmcmc.util.factors import Diagonal, Factor
from nnmcmc.util.serialisation import storable

INSIDE = 1e-3  # The share of a parameter's width by which a sampler's start keeps off the prior's bounds.


@storable("map estimate")
@dataclass(frozen=True)
class MapEstimate:
    """What ``find_map`` returns.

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
    """Each is a highest frequency, or a lowest and a highest."""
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
    """From the posterior's first start, or the prior's centre."""
    require_count("iterations", iterations)
    prior, likelihood, stages = target.prior, target.likelihood, []
    for low, high in checked_bands(bands):
        if not isinstance(likelihood, ResidualLikelihood) or not isinstance(likelihood.forward, Banded):
            raise InputError("bands need a built-in likelihood of an AcousticGrid or a HelmholtzGrid. Leave them out.")
        stages.append(target.fine.variant(likelihood.band(low, high)))
    if (region := prior.coordinates.region) and (region.joint or region.has_gaps()):
        return _best_of_pieces(target, region, bands, iterations, bounds, generator)
    centre, factor = _shape_of(prior, generator)
    box, steps = _box(prior, bounds), _balanced(factor, likelihood)
    parameters, misfits = (centre if target.start is None else target.start[0].double()).clamp(*box), []
    with target.context.phase("MAP"):
        for done, model in enumerate([*stages, target.fine]):
            target.context.progress(done / (len(stages) + 1))
            parameters, seen, converged = _fit(model, prior, parameters, steps, box, iterations)
            misfits.append(model.likelihood.score(parameters.new_tensor(seen)).tolist())
    support, margin = _box(prior, None), INSIDE * factor.variances().sqrt()
    start = parameters.clamp(support[0] + margin, support[1] - margin)
    return MapEstimate(parameters.to(prior.dtype), start.to(prior.dtype), misfits, converged)


def _best_of_pieces(
    target: Target, region: Region, bands: Any, iterations: int, bounds: Any, generator: Generator
) -> MapEstimate:
    """Fit within each box of the prior's support, since no gradient leads across a gap, and keep the best fit."""
    prior, estimates, refusals = target.prior, [], []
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
        heights = prior.log_prob(found) + target.likelihood.from_misfit(target.fine.misfit(found))
    return estimates[int(heights.argmax())]


def _fit(
    model: Evaluator, prior: Prior, start: Tensor, factor: Factor, box: tuple[Tensor, Tensor], iterations: int
) -> tuple[Tensor, list[float], bool]:
    """Steps are in the prior's white space. Where the prior is correlated, the box is no box there, and clamps."""
    link, seen = model.likelihood, []
    aligned = isinstance(factor, Diagonal)

    def height(step: Tensor) -> tuple[float, Tensor]:
        wanted = start + factor.colour(step[None])
        leaf = wanted.clamp(*box).to(prior.dtype).requires_grad_()
        with torch.enable_grad():
            log_prior = prior.log_prob(leaf) + 0 * leaf.sum()
            (slope,) = torch.autograd.grad(log_prior.sum(), leaf)
        if not log_prior.isfinite():
            return -math.inf, step
        misfit, gradient = model.value_and_grad(leaf.detach())
        slope = slope + link.slope(misfit) * gradient
        if misfit.isfinite():
            seen.append(float(misfit))
        slope = slope if aligned else slope * (wanted == wanted.clamp(*box))
        return float(log_prior + link.from_misfit(misfit)), factor.pull(slope)[0]

    sides = factor.whiten(box[0] - start), factor.whiten(box[1] - start)
    step, heights = ascend(height, torch.zeros_like(start), iterations, sides if aligned else None)
    if not heights:
        raise InputError("The posterior is zero or NaN at the start. Check the model there, or give another start.")
    return (start + factor.colour(step[None])[0]).clamp(*box), seen, len(heights) <= iterations


def _shape_of(prior: Prior, generator: Generator) -> tuple[Tensor, Factor]:
    """The prior's centre and covariance, in the parameters themselves."""
    if prior.dim != prior.free_dim:
        raise InputError("The MAP search cannot keep to a simplex.")
    if gaussian := prior.exact_gaussian():
        return gaussian
    if box := prior.bounds():
        return (box[0] + box[1]) / 2, Diagonal((box[1] - box[0]) / math.sqrt(12))
    centre, width = median_and_width(prior.transform(prior.draw(256, generator)))
    return centre, Diagonal(width)


def _balanced(factor: Factor, likelihood: Likelihood) -> Factor:
    """Longer steps where the data see less. Without them, L-BFGS spends its iterations on the cells near the survey."""
    model = getattr(likelihood, "forward", None)
    if isinstance(factor, Diagonal) and isinstance(model, Separable) and (scales := model._step_scales()) is not None:
        return Diagonal(factor.deviations * scales) if scales.shape == factor.deviations.shape else factor
    return factor


def _box(prior: Prior, bounds: Any) -> tuple[Tensor, Tensor]:
    """The prior's support, within the given bounds. It stops short of an edge, where the density may be zero."""
    low, high = prior.limits()
    gap = 4 * torch.finfo(prior.dtype).eps * torch.stack([low, high]).nan_to_num(0, 0, 0).abs().amax(0) + 1e-30
    low, high = low + gap, high - gap
    if bounds is not None:
        try:
            least, most = (numbers("bounds", side).to(low).expand_as(low) for side in bounds)
        except (TypeError, ValueError, RuntimeError):
            raise InputError(f"bounds must be (low, high), each a number or {prior.dim} of them.") from None
        low, high = low.maximum(least), high.minimum(most)
        if not (low <= high).all():
            raise InputError("bounds must have low at most high, and overlap the prior.")
    return low, high
