"""The search for the posterior's modes, from several starts."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from nnmcmc.approx.gaussian import Mode
from nnmcmc.approx.mode.bare import bare_modes, coarse_optima
from nnmcmc.approx.mode.precision import precise_for_modes
from nnmcmc.approx.mode.residuals import fit_residuals, residual_modes, smoothers_of
from nnmcmc.approx.mode.secondary import CANDIDATES, LOG_MASS_RANGE, unexplained
from nnmcmc.problem.likelihoods import ResidualLikelihood
from nnmcmc.problem.priors import Prior, median_and_width
from nnmcmc.problem.priors.prior import WIDTH_DRAWS
from nnmcmc.problem.target import Target
from nnmcmc.util.errors import InputError
from nnmcmc.util.factors import Dense
from nnmcmc.util.memory import require, size

LOGISTIC_SD = math.pi / math.sqrt(3)  # That of a uniform prior's logits.
# The rest are empirical.
STARTS = 4
SPREAD_AMONG = 12  # The starts are the furthest apart of so many draws: few, so that none is extreme.
MANY = 500  # Parameters, above which the search warns that it is slow.
HELD = (8, 4)  # About how many Hessians and Jacobians it holds at once.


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
        draws = target.prior.draw(WIDTH_DRAWS, generator)
        median, scale = median_and_width(draws)
        starts = _starts(target, median, _spread_out(draws, scale))
        if isinstance(target.likelihood, ResidualLikelihood):
            modes, abandoned = residual_modes(target, starts, scale)
        else:
            modes = bare_modes(target, coarse_optima(target, starts, scale), scale, [])
        # Smoothing has already led every start out of its side valley.
        may_hide = not smoothers_of(target) and not target.is_gaussian
        if may_hide and len(further := unexplained(target, modes, draws[-CANDIDATES:])):
            modes = _with_modes_from(target, further, scale, modes)
        modes += filter(None, (_mode_within(target, piece) for piece in target.prior.pieces()))
        distinct: list[Mode] = []
        for mode in sorted(modes, key=lambda mode: -mode.log_density):
            if not any(other.contains(mode.centre) for other in distinct):
                distinct.append(mode)
        distinct.sort(key=lambda mode: -mode.log_mass)
        kept = tuple(mode for mode in distinct if mode.log_mass >= distinct[0].log_mass - LOG_MASS_RANGE)
        return ModeSearch(target, kept, abandoned or len(distinct) > 1)


def _with_modes_from(target: Target, starts: Tensor, scale: Tensor, known: list[Mode]) -> list[Mode]:
    """Return ``known``, and the modes that the fine model alone leads the starts to."""
    if isinstance(target.likelihood, ResidualLikelihood):
        return known + fit_residuals(target, starts, scale)[0]
    return bare_modes(target, starts, scale, known)


def _mode_within(target: Target, piece: Prior) -> Mode | None:
    """Find the mode in one piece of the prior's support, and return it in the coordinates of the whole.

    The density jumps between pieces, so a search of the whole may stall at an edge or leap out of a piece. In a
    piece's own coordinates it is smooth.
    """
    within = target.with_prior(piece)
    start = piece.limits()[0].new_zeros(1, target.dim)
    if not within.evaluate(start).log_density.isfinite():
        return None
    mode = _with_modes_from(within, start, start[0] + LOGISTIC_SD, [])[0]
    with torch.enable_grad():
        own = mode.centre[None].clone().requires_grad_()
        position = target.prior.to_free(piece.transform(own))
        jacobian = torch.autograd.grad(position.sum(), own)[0][0]  # Its diagonal.
    log_density = mode.log_density - float(jacobian.abs().log().sum())
    factor = Dense(jacobian[:, None] * mode.factor.matrix)
    moved = replace(mode, centre=position[0].detach(), factor=factor, log_density=log_density)
    return moved if math.isfinite(moved.log_mass) else None


def _require_room(target: Target) -> None:
    """Refuse a search whose dense Hessians and Jacobians cannot fit in memory, and warn of a slow one."""
    dim = target.dim
    data = target.likelihood.data.numel() if isinstance(target.likelihood, ResidualLikelihood) else 0
    needed = torch.float64.itemsize * dim * (HELD[0] * dim + HELD[1] * data)
    advice = "This method is for some tens. Use hmc, mala or pcn."
    require(needed, f"The mode search over {dim:,} parameters", advice, target.prior.device)
    if dim > MANY:
        slow = f"The mode search over {dim:,} parameters is slow, and takes {size(needed)}. {advice}"
        target.context.warn(slow, at_once=True)


def _spread_out(draws: Tensor, scale: Tensor) -> Tensor:
    """Return the draws, led by a few that lie far apart."""
    first = draws[:SPREAD_AMONG] / scale
    distances = torch.cdist(first, first).nan_to_num(0, 0, 0)
    chosen = [0]
    while len(chosen) < STARTS:
        chosen.append(int(distances[chosen].amin(0).argmax()))
    return torch.cat([draws[chosen], draws[SPREAD_AMONG:]])


def _starts(target: Target, median: Tensor, draws: Tensor) -> Tensor:
    """Return the user's starts or the prior's median, and then draws, leaving out those where the model fails."""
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
