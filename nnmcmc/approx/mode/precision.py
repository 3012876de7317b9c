"""Whether float32 is fine enough for a posterior: a run moves to float64 where it is not, or says that it could not.

Models are called with the prior's dtype as long as that resolves the posterior. Three things show that it does not:
the prior or the noise is narrow beside its own values, the mode search finds a narrow mode, or the draws are narrow.
The first two come in time to change the dtype. The last, and a model that keeps to float32, decide the verdict.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from nnmcmc.approx.gaussian import Mode
from nnmcmc.problem.likelihoods import GaussianLikelihood
from nnmcmc.problem.priors.rounding import conditional_widths, spacing
from nnmcmc.problem.target import Target
from nnmcmc.util.errors import listed

# Both are standard deviations, in spacings of the dtype. Curvatures are taken over a tenth of one, and need AMPLE.
# At MINIMUM, rounding moves a quantile by up to an eighth of one: about its Monte Carlo error at an ESS of 400.
AMPLE = 64
MINIMUM = 4
# The rest are empirical.
USED_DRAWS = 4000  # At most so many draws give the posterior's widths,
USED_NUMBERS = 2_000_000  # and no more than hold so many numbers.
MOVES = 20  # Accepted moves, for each parameter, without which the draws' correlations mean nothing.
TESTED = 4  # Draws, and parameters, at which a model is tested for rounding.
NUDGE = 0.005  # In standard deviations: far too short for float32 to see, where that is too coarse.
CHANGE = 0.01  # In log-likelihood, that shows a model to depend on a parameter.
NAMED = 10  # Parameters, in a warning.


def in_float64(target: Target, position: Tensor) -> Target:
    """Return the target that calls its models with float64, or the same one if the fine model refuses that.

    The models are tried at a ``(dim,)`` position. A coarse one that refuses goes on with the prior's own dtype.
    """
    exact, log_prior = target.prior.coordinates.evaluate(position[None])
    with target.context.phase("mode search"):
        if not log_prior.isfinite() or target.fine.attempt(exact) is None:
            return target
        for coarse in target.models[1:]:
            if coarse.attempt(exact) is None:
                coarse.dtype = target.prior.own_dtype
    for model in target.models:
        model.forget_best()
    return target.with_prior(target.prior.in_float64())


def precise_for_inputs(target: Target) -> Target:
    """Return the target in float64 if the prior, or the noise on the data, is too narrow for the prior's own dtype."""
    prior = target.prior
    if prior.dtype == torch.float64 or not (prior.is_coarse or _noise_in_spacings(target, prior.dtype) < AMPLE):
        return target
    centre = prior.gaussian(torch.Generator(prior.device).manual_seed(0))[0]
    return in_float64(target, centre if target.start is None else prior.to_free(target.start[:1])[0])


def precise_for_modes(target: Target, modes: Sequence[Mode]) -> Target:
    """Return the target in float64 if a mode is too narrow for the prior's own dtype."""
    prior = target.prior
    for mode in modes if prior.dtype != torch.float64 else ():
        centre, axes = mode.linearised(prior.transform)
        if (conditional_widths(axes) < AMPLE * spacing(centre[0], prior.dtype)).any():
            return in_float64(target, mode.centre)
    return target


def rounded_data(target: Target) -> list[str]:
    """Return a warning if the data's own dtype has rounded them by about as much as their noise."""
    likelihood = target.likelihood
    if not isinstance(likelihood, GaussianLikelihood) or _noise_in_spacings(target, likelihood.data.dtype) >= MINIMUM:
        return []
    step = float(spacing(likelihood.data.abs().max(), likelihood.data.dtype))
    return [
        f"The data are {_name(likelihood.data.dtype)}, which has rounded them to steps of up to {step:.2g}: not small "
        "beside sigma. The posterior is that of the rounded data. Load them in float64, or subtract an offset first."
    ]


def unresolved(target: Target, names: list[str], draws: Tensor, moves: int, may_solve: bool) -> list[str]:
    """Return a sentence if rounding has distorted the posterior of these ``(chains, draws, dim)`` draws.

    Args:
        moves: how many proposals were accepted.
        may_solve: whether a few solves may test a model that is given float64. They are made only for a posterior
            that float32 could not resolve.
    """
    prior = target.prior
    dtype = torch.float32 if prior.dtype == torch.float64 else prior.dtype
    stride = math.ceil(draws[..., 0].numel() / max(min(USED_DRAWS, USED_NUMBERS // prior.dim), 2))
    rows = draws[:, ::stride].flatten(0, 1).to(prior.device, torch.float64)
    if not moves or len(rows) < 2:
        return []
    root = (rows - rows.mean(0)) / math.sqrt(len(rows))
    correlated = min(moves, len(rows)) >= MOVES * prior.dim and prior.dim == prior.free_dim
    widths = conditional_widths(root) if correlated else root.norm(dim=0)
    counts = (widths / spacing(rows.abs().median(0).values, dtype)).masked_fill(prior.fixed(), math.inf)
    narrow = counts.argsort()[: int((counts < MINIMUM).sum())].tolist()
    if not narrow and _noise_in_spacings(target, dtype) >= MINIMUM:
        return []
    what = f"The posterior of {listed([names[i] for i in narrow], NAMED)}" if narrow else "The noise on the data"
    sentence = f"{what} is too narrow for {_name(dtype)} to resolve at values of that size, so the intervals are wrong."
    remedy = "work in float64 throughout, or subtract an offset so that the values are small."
    if prior.dtype != torch.float64:
        return [f"{sentence} Build the prior from float64 tensors and make the model {remedy}"]
    if narrow and prior.is_coarse and prior.coordinates.density.dtype != torch.float64:
        return [f"{sentence} The prior's log_prob does not take float64. Make it {remedy}"]
    steps = torch.diag(widths)[narrow[:TESTED]] if narrow and prior.dim <= USED_DRAWS else widths[None]
    if may_solve and any(_rounds(target, rows[:: math.ceil(len(rows) / TESTED)], step) for step in steps):
        return [f"{sentence} The model is given float64, but rounds it. Make it {remedy}"]
    return []


def _rounds(target: Target, points: Tensor, step: Tensor) -> bool:
    """Say whether the likelihood is a staircase: level over a tiny part of ``step``, and not over a few of them."""
    stride = step.maximum(spacing(points[0], torch.float32) * (step > 0))
    level = changed = 0
    for point in points:
        moves = 0, NUDGE * step, 2 * stride, -2 * stride
        here, near, *far = (_log_likelihood(target, point + move) for move in moves)
        level += here == near
        changed += any(abs(value - here) > CHANGE for value in far)
    return changed > 0 and 2 * level > len(points)


def _log_likelihood(target: Target, point: Tensor) -> float:
    """Return the log-likelihood of one model, solved alone so that no batch changes its rounding; NaN outside."""
    misfit = target.fine.attempt(point[None]) if target.prior.log_prob(point[None]).isfinite() else None
    return math.nan if misfit is None else float(target.likelihood.from_misfit(misfit))


def _noise_in_spacings(target: Target, dtype: torch.dtype) -> float:
    """Return the minimum sigma, in units of a dtype's spacing at its datum; infinite if there is no sigma."""
    likelihood = target.likelihood
    if not isinstance(likelihood, GaussianLikelihood):
        return math.inf
    largest = float((likelihood.data * likelihood.scale).abs().max()) * torch.finfo(dtype).eps
    return 1 / largest if largest else math.inf


def _name(dtype: torch.dtype) -> str:
    return str(dtype).removeprefix("torch.")
