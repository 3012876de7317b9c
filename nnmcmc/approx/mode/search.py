"""The search for the mode from several starts, and the chains' first points around it."""

import copy
import math
import warnings
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Generator, Tensor

from nnmcmc.approx.gaussian import Mode
from nnmcmc.approx.mode.precision import widen_for_modes
from nnmcmc.approx.mode.secondary import SCOUTS, is_uphill, unexplained
from nnmcmc.approx.optimisers.gauss_newton import Fit, GaussNewton, Solve
from nnmcmc.approx.optimisers.quasi_newton import QuasiNewton, shape_at
from nnmcmc.problem.evaluator import Evaluator
from nnmcmc.problem.likelihoods import ResidualLikelihood
from nnmcmc.problem.priors import Prior, median_and_width
from nnmcmc.problem.target import Optimum, Point, Target
from nnmcmc.util.errors import InputError
from nnmcmc.util.memory import require, size
from nnmcmc.util.randomness import normal

STARTS = 4
MANY = 500  # Parameters.
RIVAL = 8.0  # An optimum whose log mass is within this of the largest gets a chain.


def find_mode(target: Target, generator: Generator) -> list[Mode]:
    """The optimum with the most mass, then any others that rival it."""
    _require_room(target)
    several_before, modes = target.several_optima, _search(target, generator)
    if widen_for_modes(target, modes):  # What it found was blurred by rounding.
        target.several_optima = several_before
        modes = _search(target, generator)
    return modes


def _search(target: Target, generator: Generator) -> list[Mode]:
    with target.context.phase("mode search"):
        draws = target.prior.draw(256, generator)
        median, scale = median_and_width(draws)
        starts = _starts(target, median, _spread_out(draws, scale))
        if isinstance(target.likelihood, ResidualLikelihood):
            coarse = target.coarse if target.coarse_matches else None
            modes = _fit_residuals(target, starts, scale, coarse)
            if coarse and target.likelihood.poor_fit(min(mode.misfit for mode in modes), target.dim):
                target.context.progress(note="poor fit: again, on the fine model")
                modes += _fit_residuals(target, starts, scale, None)
        else:
            modes = _climb(target, starts, scale)
        # Smoothing has already led every start out of its side valley.
        smoothed = isinstance(target.likelihood, ResidualLikelihood) and bool(target.likelihood.smoothers)
        if not smoothed and not target.is_gaussian and len(strays := unexplained(target, modes, draws[-SCOUTS:])):
            if isinstance(target.likelihood, ResidualLikelihood):
                modes += _fit_residuals(target, strays, scale, None)
            else:
                modes = _climb_fine(target, strays, scale, modes)
        modes += filter(None, (_mode_within(target, piece) for piece in target.prior.pieces()))
        distinct: list[Mode] = []
        for mode in sorted(modes, key=lambda mode: -mode.log_density):
            if not any(other.holds(mode.position) for other in distinct):
                distinct.append(mode)
        target.several_optima |= len(distinct) > 1
        distinct.sort(key=lambda mode: -mode.log_mass)
        rivals = [mode for mode in distinct if mode.log_mass >= distinct[0].log_mass - RIVAL]
        target.optima = [Optimum(mode.position, mode.factor, mode.log_mass) for mode in rivals]
        return rivals


def _mode_within(target: Target, piece: Prior) -> Mode | None:
    """Find the mode in one piece of the prior's support, and return it in the coordinates of the whole.

    The density jumps between pieces, so a search of the whole may stall at an edge or leap out of a piece. In a
    piece's own coordinates it is smooth.
    """
    within = copy.copy(target)
    within.prior = piece
    start = piece.limits()[0].new_zeros(1, target.dim)
    scale = start[0] + math.pi / math.sqrt(3)  # That of a uniform prior's logits.
    if not within.evaluate(start).log_density.isfinite():
        return None
    if isinstance(target.likelihood, ResidualLikelihood):
        mode = _fit_residuals(within, start, scale, None)[0]
    else:
        mode = _climb_fine(within, start, scale, [])[0]
    with torch.enable_grad():
        own = mode.position[None].clone().requires_grad_()
        position = target.prior.to_free(piece.transform(own))
        slopes = torch.autograd.grad(position.sum(), own)[0][0]
    height = mode.log_density - float(slopes.abs().log().sum())
    moved = replace(mode, position=position[0].detach(), factor=slopes[:, None] * mode.factor, log_density=height)
    return moved if math.isfinite(moved.log_mass) else None


def start_chains(target: Target, modes: list[Mode], chains: int, generator: Generator) -> Point:
    """Scatter the chains wider than the posterior, and over every rival mode, so that R-hat can tell."""
    homes = [modes[chain % len(modes)] for chain in range(chains)]
    centres = torch.stack([mode.position for mode in homes])
    factors = torch.stack([mode.factor for mode in homes])
    heights = centres.new_tensor([mode.log_density for mode in homes])
    return scatter(target, centres, heights, lambda: (factors @ normal(generator, chains, target.dim, 1))[..., 0])


def scatter(target: Target, centres: Tensor, heights: Tensor, offsets: Callable[[], Tensor]) -> Point:
    """A point near each centre, whose log density is ``heights``. Offsets shrink until it is not far less likely."""
    chains, lowest = len(centres), heights - 4 * (target.dim + 4)
    todo = torch.ones(chains, dtype=torch.bool, device=centres.device)
    point = None
    with target.context.phase("warm-up"):
        for attempt in range(30):
            trial = target.evaluate(centres + 1.3 * 0.7**attempt * offsets(), rows=todo)
            point = trial if point is None else trial.where(todo & (trial.log_density > point.log_density), point)
            todo = point.log_density < lowest
            if not todo.any():
                break
    assert point is not None
    alive = point.log_density > -math.inf
    if not alive.any():
        raise InputError("The model returns NaN all around its best fit, so no chain can start.")
    best = point.log_density.argmax().expand(chains)
    return point.where(alive, Point(*(field[best] for field in point)))


def _require_room(target: Target) -> None:
    """The search holds several dense Hessians and Jacobians."""
    likelihood, dim = target.likelihood, target.dim
    data = likelihood.data.numel() if isinstance(likelihood, ResidualLikelihood) else 0
    needed, advice = 8.0 * dim * (8 * dim + 4 * data), "This method is for some tens. Use hmc, mala or pcn."
    require(needed, f"The mode search over {dim:,} parameters", advice, target.prior.device)
    if dim > MANY:
        warnings.warn(
            f"The mode search over {dim:,} parameters will be slow, and take {size(needed)}. {advice}", stacklevel=5
        )


def _spread_out(draws: Tensor, scale: Tensor) -> Tensor:
    """The draws, led by a few that lie far apart. These are chosen among a dozen, so that none is extreme."""
    distances = torch.cdist(draws[:12] / scale, draws[:12] / scale).nan_to_num(0, 0, 0)
    chosen = [0]
    while len(chosen) < STARTS:
        chosen.append(int(distances[chosen].amin(0).argmax()))
    return torch.cat([draws[chosen], draws[12:]])


def _starts(target: Target, median: Tensor, draws: Tensor) -> Tensor:
    """The user's starts or the prior's median, then prior draws; only points where the model works."""
    given = median[None] if target.start is None else target.prior.to_free(target.start)
    wanted = max(STARTS, len(given))
    pool = torch.cat([given, draws])
    found = pool[:0]
    while len(found) < wanted and len(pool):
        trial, pool = pool[: wanted - len(found)], pool[wanted - len(found) :]
        found = torch.cat([found, trial[target.evaluate_many(trial).log_density > -math.inf]])
    if not len(found):
        raise InputError(
            f"The likelihood is NaN or zero at the start and at {len(draws)} draws from the prior. "
            "Check the model, or give a start where it works."
        )
    return found


def _shifted(model: Evaluator, offset: Tensor) -> Solve:
    return lambda parameters: model.residual(parameters) + offset


def _fit_residuals(target: Target, starts: Tensor, scale: Tensor, coarse: Evaluator | None) -> list[Mode]:
    """Fit each smoothed view in turn, then the residual itself. Starts that meet go on as one."""
    assert isinstance(target.likelihood, ResidualLikelihood)
    fine = target.fine.residual
    final = GaussNewton(target, scale, None)
    fits = [fit for start in starts if (fit := final.fit(start, fine)) and fit.log_density > -math.inf]
    views = [GaussNewton(target, scale, smoother) for smoother in target.likelihood.smoothers]
    for done, view in enumerate(views):
        fits = [view.score(fit.position, fit.raw) for fit in fits]
        if coarse:
            fits = [_descend_coarse(view, fit, coarse, fine, passes=1) for fit in fits]
        else:
            fits = [view.approach(fit, fine) for fit in fits]
        fits = _merge(target, fits, view.data_norm)
        target.context.progress((done + 1) / (len(views) + 1))
    fits = [final.score(fit.position, fit.raw) for fit in fits]
    if coarse:
        fits = [_descend_coarse(final, fit, coarse, fine, passes=4) for fit in fits]
    modes: list[Mode] = []
    for fit in sorted(fits, key=lambda fit: -fit.log_density):
        if not any(mode.holds(fit.position) for mode in modes):
            modes.append(final.descend(fit, fine, iterations=30, rough=False)[1])
    if not modes:
        raise InputError("The model returned NaN for parameters that it had just solved. It must be repeatable.")
    return modes


def _descend_coarse(view: GaussNewton, fit: Fit, coarse: Evaluator, fine: Solve, passes: int) -> Fit:
    """Descend on the coarse model, shifted to match the fine one. The fine model judges each result."""
    for _ in range(passes):
        parameters = view.target.prior.to_parameters(fit.position[None])
        offset = fit.raw - coarse.residual(parameters)[0]
        if not offset.sum().isfinite():
            break
        end = view.approach(fit, _shifted(coarse, offset))
        trial = None if end is fit else view.fit(end.position, fine)
        if trial is None or trial.log_density <= fit.log_density:
            break
        fit = trial
    return fit


def _merge(target: Target, fits: list[Fit], data_norm: float) -> list[Fit]:
    """Drop fits whose smoothed data match a better one's, and those that have fallen far behind."""
    kept: list[Fit] = []
    for fit in sorted(fits, key=lambda fit: -fit.log_density):
        if any(float((fit.residual - other.residual).norm()) < 0.05 * data_norm for other in kept):
            continue
        if kept and math.sqrt(fit.misfit) > 2 * math.sqrt(kept[0].misfit) + 0.3 * data_norm:
            target.several_optima = True
            continue
        kept.append(fit)
    return kept


def _climb(target: Target, starts: Tensor, scale: Tensor) -> list[Mode]:
    if target.coarse:
        rough = QuasiNewton(target, target.coarse, scale)
        starts = torch.stack([_if_uphill(target, start, rough.climb(start)) for start in starts])
    return _climb_fine(target, starts, scale, [])


def _climb_fine(target: Target, starts: Tensor, scale: Tensor, known: list[Mode]) -> list[Mode]:
    """``known``, and the other modes that the starts lead to."""
    optimiser = QuasiNewton(target, target.fine, scale)
    peaks: list[Tensor] = []
    for index, start in enumerate(starts):
        if all(((start - other) / scale).abs().max() > 1e-2 for other in starts[:index]):
            peaks.append(optimiser.climb(start))
    heights = target.evaluate_many(torch.stack(peaks)).log_density
    modes = list(known)
    for index in heights.argsort(descending=True).tolist():
        # Its width is not known yet. This allows twenty times the best one's, in every direction.
        near_enough = not modes or heights[index] > modes[0].log_density - RIVAL - 3 * target.dim
        if near_enough and not any(mode.holds(peaks[index]) for mode in modes):
            modes.append(shape_at(target, peaks[index], scale))
    return modes


def _if_uphill(target: Target, start: Tensor, end: Tensor) -> Tensor:
    """The coarse model's optimum, unless the fine model puts a valley on the way: that is another mode's."""
    return end if is_uphill(target, start, end) else start
