"""The search for the posterior's modes, from several starts."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from nnmcmc.approx.gaussian import Mode
from nnmcmc.approx.mode.descents import Descents
from nnmcmc.approx.mode.known import LOG_MASS_RANGE
from nnmcmc.approx.mode.multistart import Multistart, fruitless_needed
from nnmcmc.approx.mode.precision import precise_for_modes
from nnmcmc.approx.mode.residuals import residual_modes, smoothers_of
from nnmcmc.approx.mode.valleys import has_valley
from nnmcmc.problem.likelihoods import ResidualLikelihood
from nnmcmc.problem.priors import Prior, median_and_width
from nnmcmc.problem.priors.prior import WIDTH_DRAWS
from nnmcmc.problem.target import Target
from nnmcmc.util.errors import InputError
from nnmcmc.util.factors import Dense
from nnmcmc.util.memory import require, size

LOGISTIC_SD = math.pi / math.sqrt(3)  # That of a uniform prior's logits.
# The rest are empirical.
STARTS = 4  # That are fitted together, on smoothed data.
MOST_SMOOTHED = 256  # Of those starts, after which the search gives up.
SPREAD_AMONG = 12  # The starts are the furthest apart of so many draws: few, so that none is extreme.
MANY = 500  # Parameters, above which the search warns that it is slow.
HELD = (8, 4)  # About how many Hessians and Jacobians it holds at once.


class ModeSearch(NamedTuple):
    """What the search found.

    Attributes:
        target: the density that was searched. It is in float64 if the one given could not resolve its modes.
        modes: the primary mode, which has the most mass, and then the secondary ones.
        several_optima: whether the starts ended in different places, even ones of no mass.
        searches: how many descents were made; zero if that is not known.
        agreed: whether they stopped finding new modes before the budget ran out. If not, modes may be missing.
    """

    target: Target
    modes: tuple[Mode, ...]
    several_optima: bool
    searches: int = 0
    agreed: bool = True


def find_modes(target: Target, generator: Generator) -> ModeSearch:
    """Find the optimum with the most mass, and any others with enough to matter."""
    _require_room(target)
    found = _search(target, generator)
    precise = precise_for_modes(target, found.modes)
    return found if precise is target else _search(precise, generator)  # What it found was blurred by rounding.


def _search(target: Target, generator: Generator) -> ModeSearch:
    with target.context.phase("mode search"):
        draws = target.prior.draw(WIDTH_DRAWS, generator)
        modes = list(filter(None, (_mode_within(target, piece) for piece in target.prior.pieces())))
        if smoothers_of(target) or target.is_gaussian:  # Every start is led out of its side valley, or there is none.
            return _smoothed_search(target, draws, modes, generator)
        search = Multistart(target, draws, generator)
        agreed = search.run(modes)
        return ModeSearch(target, _with_mass(search.known.modes), search.optima > 1, search.searches, agreed)


def _smoothed_search(target: Target, draws: Tensor, modes: list[Mode], generator: Generator) -> ModeSearch:
    """Fit a few starts together. If they find separate modes with mass, fit more, until the stopping rule is met."""
    median, scale = median_and_width(draws)
    starts = _starts(target, median, _spread_out(draws, scale))
    hills: list[Mode] = []
    searches = fruitless = 0
    several_optima = False
    while True:
        fitted, abandoned = residual_modes(target, starts, scale)
        modes = _distinct(modes + fitted)
        several_optima |= abandoned or len(modes) > 1
        searches += len(starts)
        fruitless += len(starts)
        kept = _with_mass(modes)
        hills = [hill for hill in hills if hill.log_mass >= kept[0].log_mass - LOG_MASS_RANGE]
        for mode in kept:
            is_new = any(mode is one for one in fitted) and not any(hill.contains(mode.centre) for hill in hills)
            if not hills or (is_new and all(has_valley(target, hill, mode) for hill in hills)):
                hills.append(mode)
                fruitless = 0
        agreed = len(hills) == 1 or fruitless >= fruitless_needed(len(hills))
        if agreed or searches >= MOST_SMOOTHED:
            return ModeSearch(target, kept, several_optima, searches, agreed)
        draws = target.prior.draw(WIDTH_DRAWS, generator)
        starts = _working(target, draws, STARTS)


def _distinct(modes: list[Mode]) -> list[Mode]:
    """Leave out each mode that lies in the bulk of a higher one."""
    distinct: list[Mode] = []
    for mode in sorted(modes, key=lambda mode: -mode.log_density):
        if not any(other.contains(mode.centre) for other in distinct):
            distinct.append(mode)
    return distinct


def _with_mass(modes: list[Mode]) -> tuple[Mode, ...]:
    """Return the modes that hold mass, the heaviest first."""
    first, *others = sorted(modes, key=lambda mode: -mode.log_mass)
    return first, *(mode for mode in others if mode.log_mass >= first.log_mass - LOG_MASS_RANGE)


def _mode_within(target: Target, piece: Prior) -> Mode | None:
    """Find the mode in one piece of the prior's support, and return it in the coordinates of the whole.

    The density jumps between pieces, so a search of the whole may stall at an edge or leap out of a piece. In a
    piece's own coordinates it is smooth.
    """
    within = target.with_prior(piece)
    start = piece.limits()[0].new_zeros(1, target.dim)
    if not (point := within.evaluate(start)).log_density.isfinite():
        return None
    descents = Descents(within, start[0] + LOGISTIC_SD, start[0])
    mode = descents.mode_at(descents.descend(descents.starts_at(point))[0])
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
    return _working(target, torch.cat([given, draws]), max(STARTS, len(given)))


def _working(target: Target, pool: Tensor, wanted: int) -> Tensor:
    """Return the first few rows at which the model works."""
    found = pool[:0]
    while len(found) < wanted and len(pool):
        trial, pool = pool[: wanted - len(found)], pool[wanted - len(found) :]
        found = torch.cat([found, trial[target.evaluate_many(trial).log_density > -math.inf]])
    if not len(found):
        raise InputError(
            f"The likelihood is NaN or zero at the start and at {WIDTH_DRAWS} draws from the prior. "
            "Check the model, or give a start where it works."
        )
    return found
