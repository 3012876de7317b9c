"""The search for the posterior's modes, from several starts."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from nnmcmc.approx.gaussian import Mode
from nnmcmc.approx.mode.precision import precise_for_modes
from nnmcmc.approx.mode.secondary import SCOUTS, is_uphill, unexplained
from nnmcmc.approx.optimisers.gauss_newton import Fit, GaussNewton, Solve
from nnmcmc.approx.optimisers.quasi_newton import QuasiNewton, shape_at
from nnmcmc.problem.evaluator import Evaluator
from nnmcmc.problem.likelihoods import ResidualLikelihood
from nnmcmc.problem.priors import Prior, median_and_width
from nnmcmc.problem.target import Target
from nnmcmc.util.errors import InputError
from nnmcmc.util.factors import Dense
from nnmcmc.util.memory import require, size

STARTS = 4
MANY = 500  # Parameters.
RIVAL = 8.0  # An optimum whose log mass is within this of the largest gets a chain.


class ModeSearch(NamedTuple):
    """What the search found.

    Attributes:
        target: the density that was searched. It is in float64 if the one given could not resolve its modes.
        modes: the primary mode, which has the most mass, and then the secondary ones.
        several_optima: whether the starts ended in different places, even ones of no mass.
    """

    target: Target
    modes: tuple[Mode, ...]
    several_optima: bool


def find_modes(target: Target, generator: Generator) -> ModeSearch:
    """Find the optimum with the most mass, and any others with enough to matter."""
    _require_room(target)
    found = _search(target, generator)
    precise = precise_for_modes(target, found.modes)
    return found if precise is target else _search(precise, generator)  # What it found was blurred by rounding.


def _search(target: Target, generator: Generator) -> ModeSearch:
    abandoned = False
    with target.context.phase("mode search"):
        draws = target.prior.draw(256, generator)
        median, scale = median_and_width(draws)
        starts = _starts(target, median, _spread_out(draws, scale))
        if isinstance(target.likelihood, ResidualLikelihood):
            coarse = target.coarse if target.coarse_matches else None
            modes, abandoned = _fit_residuals(target, starts, scale, coarse)
            if coarse and target.likelihood.poor_fit(min(mode.misfit for mode in modes), target.dim):
                target.context.progress(note="poor fit: again, on the fine model")
                again, abandoned_again = _fit_residuals(target, starts, scale, None)
                modes += again
                abandoned |= abandoned_again
        else:
            modes = _climb(target, starts, scale)
        # Smoothing has already led every start out of its side valley.
        smoothed = isinstance(target.likelihood, ResidualLikelihood) and bool(target.likelihood.smoothers)
        if not smoothed and not target.is_gaussian and len(strays := unexplained(target, modes, draws[-SCOUTS:])):
            if isinstance(target.likelihood, ResidualLikelihood):
                modes += _fit_residuals(target, strays, scale, None)[0]
            else:
                modes = _climb_fine(target, strays, scale, modes)
        modes += filter(None, (_mode_within(target, piece) for piece in target.prior.pieces()))
        distinct: list[Mode] = []
        for mode in sorted(modes, key=lambda mode: -mode.log_density):
            if not any(other.holds(mode.centre) for other in distinct):
                distinct.append(mode)
        distinct.sort(key=lambda mode: -mode.log_mass)
        kept = tuple(mode for mode in distinct if mode.log_mass >= distinct[0].log_mass - RIVAL)
        return ModeSearch(target, kept, abandoned or len(distinct) > 1)


def _mode_within(target: Target, piece: Prior) -> Mode | None:
    """Find the mode in one piece of the prior's support, and return it in the coordinates of the whole.

    The density jumps between pieces, so a search of the whole may stall at an edge or leap out of a piece. In a
    piece's own coordinates it is smooth.
    """
    within = target.with_prior(piece)
    start = piece.limits()[0].new_zeros(1, target.dim)
    scale = start[0] + math.pi / math.sqrt(3)  # That of a uniform prior's logits.
    if not within.evaluate(start).log_density.isfinite():
        return None
    if isinstance(target.likelihood, ResidualLikelihood):
        mode = _fit_residuals(within, start, scale, None)[0][0]
    else:
        mode = _climb_fine(within, start, scale, [])[0]
    with torch.enable_grad():
        own = mode.centre[None].clone().requires_grad_()
        position = target.prior.to_free(piece.transform(own))
        slopes = torch.autograd.grad(position.sum(), own)[0][0]
    height = mode.log_density - float(slopes.abs().log().sum())
    moved = replace(
        mode, centre=position[0].detach(), factor=Dense(slopes[:, None] * mode.factor.matrix), log_density=height
    )
    return moved if math.isfinite(moved.log_mass) else None


def _require_room(target: Target) -> None:
    """The search holds several dense Hessians and Jacobians."""
    likelihood, dim = target.likelihood, target.dim
    data = likelihood.data.numel() if isinstance(likelihood, ResidualLikelihood) else 0
    needed, advice = 8.0 * dim * (8 * dim + 4 * data), "This method is for some tens. Use hmc, mala or pcn."
    require(needed, f"The mode search over {dim:,} parameters", advice, target.prior.device)
    if dim > MANY:
        slow = f"The mode search over {dim:,} parameters is slow, and takes {size(needed)}. {advice}"
        target.context.warn(slow, at_once=True)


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


def _fit_residuals(target: Target, starts: Tensor, scale: Tensor, coarse: Evaluator | None) -> tuple[list[Mode], bool]:
    """Fit each smoothed view in turn, then the residual itself. Also say whether a start was abandoned on the way."""
    assert isinstance(target.likelihood, ResidualLikelihood)
    fine = target.fine.residual
    final = GaussNewton(target, scale, None)
    fits = [fit for start in starts if (fit := final.fit(start, fine)) and fit.log_density > -math.inf]
    views = [GaussNewton(target, scale, smoother) for smoother in target.likelihood.smoothers]
    abandoned = False
    for done, view in enumerate(views):
        fits = [view.score(fit.position, fit.raw) for fit in fits]
        if coarse:
            fits = [_descend_coarse(view, fit, coarse, fine, passes=1) for fit in fits]
        else:
            fits = [view.approach(fit, fine) for fit in fits]
        fits, behind = _merge(fits, view.data_norm)
        abandoned |= behind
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
    return modes, abandoned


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


def _merge(fits: list[Fit], data_norm: float) -> tuple[list[Fit], bool]:
    """Drop fits whose smoothed data match a better one's, and those far behind. Say if any were behind."""
    behind = False
    kept: list[Fit] = []
    for fit in sorted(fits, key=lambda fit: -fit.log_density):
        if any(float((fit.residual - other.residual).norm()) < 0.05 * data_norm for other in kept):
            continue
        if kept and math.sqrt(fit.misfit) > 2 * math.sqrt(kept[0].misfit) + 0.3 * data_norm:
            behind = True
            continue
        kept.append(fit)
    return kept, behind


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
