"""Multiple-try Metropolis from a mixture that fits the density, with a local walk where it fits badly."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch
from torch import Generator, Tensor

from nnmcmc.approx.gaussian import Gaussian
from nnmcmc.approx.proposals.mixture import Mixture
from nnmcmc.problem.target import Density, Point
from nnmcmc.samplers.base import Kernel
from nnmcmc.util.randomness import accept, choose, uniform
from nnmcmc.util.serialisation import storable

# All are empirical.
FIRST_STEP_SIZE = 0.5
SIZE_RANGE = 0.9  # A step of the walk is shortened at random by up to this fraction.
MOST_CANDIDATES = 512
NEARBY_FRACTION = 0.1  # The walk's candidates, over the independent ones.
MOST_WALK_STEPS = 20
STAGE = 3  # Steps of the walk between two adjustments of their size,
ADJUSTMENTS = 3  # which is made so many times,
MOVING = (0.3, 0.8)  # toward this fraction of steps that move, with one candidate and with many.
GAIN = 2  # Of the log step size, for an error in that fraction.
TUNING_CHAINS = 256
FRESH_DRAWS = 4096  # That measure the proposal's weights.
STICKY = 0.98  # The quantile of the chance of staying, over the density, that the kernel is tuned for.
CORRELATIONS = (0.05, 0.99)  # The range in which the correlation over a stage can be measured.


@storable("weighted state")
class WeightedState(NamedTuple):
    """A point, with the log of the density over the proposal's there."""

    point: Point
    log_weight: Tensor


class TryInfo(NamedTuple):
    """What a step did. ``log_weight`` is that of its independent candidates' mean, and ``walked`` the walk's moves."""

    proposal: Point
    accepted: Tensor
    log_weight: Tensor
    walked: Tensor

    @property
    def acceptance_rate(self) -> Tensor:
        return self.accepted.double()

    def statistics(self) -> dict[str, Tensor]:
        return {"log_weight": self.log_weight}


@storable("multiple try")
@dataclass(frozen=True, kw_only=True)
class MultipleTry(Kernel):
    """Chooses among many candidates by importance weight, and then tests the choice (Liu, Liang and Wong, 2000).

    On a cheap density, one batched call does the work of hundreds of random-walk steps. With one candidate, this is
    Metropolis-Hastings. Each part is reversible and their order is a palindrome, so the whole is reversible.

    Attributes:
        candidates: independent draws from ``proposal``.
        walk_steps: steps of a local walk before those, and again after them.
        nearby: the candidates in each step of the walk, which is of up to ``step_size``.
    """

    proposal: Mixture
    candidates: int = 1
    walk_steps: int = 0
    nearby: int = 1
    step_size: float = FIRST_STEP_SIZE

    def init(self, point: Point, density: Density) -> WeightedState:
        return WeightedState(point, point.log_density - self.proposal.log_prob(point.position))

    def step(self, state: WeightedState, density: Density, generator: Generator) -> tuple[WeightedState, TryInfo]:
        origin = state.point.position
        state, before = self.walk(state, self.walk_steps, density, generator)
        fresh = self.proposal.draw(len(origin) * self.candidates, generator)
        state, _, log_weight = self._try(state, fresh, density, generator)
        state, after = self.walk(state, self.walk_steps, density, generator)
        if self.walk_steps:  # The chain does not rest on the independent candidates, so their weights do not judge it.
            log_weight = torch.full_like(log_weight, math.nan)
        moved = (state.point.position != origin).any(1)
        return state, TryInfo(state.point, moved, log_weight, (before + after) / 2)

    def tuning_rate(self, info: TryInfo) -> Tensor:
        return info.walked

    def preconditioned_by(self, gaussian: Gaussian) -> Self:
        return self  # Its moves have the shapes of its proposal's components.

    def walk(
        self, state: WeightedState, steps: int, density: Density, generator: Generator
    ) -> tuple[WeightedState, Tensor]:
        """Take local steps, and also return the fraction of them in which each chain moved.

        Several candidates and the current point are all one step from a common pivot, which makes them exchangeable
        (Tjelmeland, 2004). Sizes vary, since a narrow tail needs shorter steps than the bulk.
        """
        moves = torch.zeros_like(state.log_weight)
        for _ in range(steps):
            size = min(self.step_size, 1.0) * (1 - SIZE_RANGE * uniform(generator, len(moves), 1) ** 2)
            nearby = self.proposal.near(state.point.position, size, generator)
            if self.nearby > 1:
                pivots, sizes = (rows.repeat_interleave(self.nearby, 0) for rows in (nearby, size))
                nearby = self.proposal.near(pivots, sizes, generator)
            state, moved, _ = self._try(state, nearby, density, generator)
            moves += moved
        return state, moves / max(steps, 1)

    def _try(
        self, state: WeightedState, candidates: Tensor, density: Density, generator: Generator
    ) -> tuple[WeightedState, Tensor, Tensor]:
        """Offer each chain its rows of ``candidates``. Return the state, who moved, and their log mean weight."""
        offered = self.init(density.evaluate(candidates), density)
        weights = offered.log_weight.nan_to_num(-math.inf, -math.inf, -math.inf).view(len(state.log_weight), -1)
        total, back = weights.logsumexp(1), state.log_weight
        if (count := weights.shape[1]) > 1:
            choice = choose(weights, generator)
            back = weights.scatter(1, choice[:, None], back[:, None]).logsumexp(1)
            rows = choice + count * torch.arange(len(choice), device=choice.device)
            offered = WeightedState(offered.point.rows(rows), offered.log_weight[rows])
        moved = accept(total - back, generator)
        state = WeightedState(
            offered.point.where(moved, state.point), offered.log_weight.where(moved, state.log_weight)
        )
        return state, moved, total - math.log(count)


def tuned_to(
    proposal: Mixture, draws: Point, density: Density, staying: float, generator: Generator, most: int = MOST_CANDIDATES
) -> MultipleTry:
    """Make the cheapest kernel whose step leaves about the correlation ``staying``, given ``draws`` of the density.

    Args:
        most: the candidates of one chain that the density can take in a call.
    """
    kernel = MultipleTry(proposal=proposal)
    weights = kernel.init(draws, density).log_weight
    fresh = kernel.init(density.evaluate(proposal.draw(FRESH_DRAWS, generator)), density).log_weight
    while (stay := _staying(weights, fresh, kernel.candidates)) > staying and 2 * kernel.candidates <= min(
        most, MOST_CANDIDATES
    ):
        kernel = replace(kernel, candidates=2 * kernel.candidates)
    if stay <= staying:
        return kernel
    kernel = replace(kernel, nearby=math.ceil(NEARBY_FRACTION * kernel.candidates))
    state = kernel.init(draws.rows(slice(None, None, math.ceil(len(weights) / TUNING_CHAINS))), density)
    for _ in range(ADJUSTMENTS):
        before = state.point.position
        state, moved = kernel.walk(state, STAGE, density, generator)
        kernel = replace(kernel, step_size=adjusted_step(kernel, float(moved.mean())))
    rate = -math.log(min(max(correlation(before, state.point.position), CORRELATIONS[0]), CORRELATIONS[1])) / STAGE
    return replace(kernel, walk_steps=min(MOST_WALK_STEPS, math.ceil(math.log(stay / staying) / rate / 2)))


def adjusted_step(kernel: MultipleTry, moving: float) -> float:
    """Return a better step size for the walk, of whose steps the fraction ``moving`` moved."""
    return min(kernel.step_size * math.exp(GAIN * (moving - MOVING[kernel.nearby > 1])), 1.0)


def correlation(before: Tensor, after: Tensor) -> float:
    """Return the largest rank correlation, over the columns, between two states of many chains."""
    first, second = (values.argsort(0).argsort(0).double() for values in (before, after))
    return float((1 - (first - second).var(0) / (2 * first.var(0))).max())


def _staying(weights: Tensor, fresh: Tensor, candidates: int) -> float:
    """Estimate the chance that a chain of high weight keeps its point, from the log weights of fresh candidates."""
    groups = fresh.nan_to_num(-math.inf, -math.inf, -math.inf).view(-1, candidates)
    total = groups.logsumexp(1, keepdim=True)
    chosen = (groups - total).exp().nan_to_num(0)
    moving = chosen / (1 - chosen + (weights.quantile(STICKY) - total).exp()).clamp(min=1)
    return 1 - float(moving.nan_to_num(0).sum(1).mean())
