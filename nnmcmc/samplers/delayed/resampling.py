"""The first stage that ``nnmcmc`` had in release 0.1.0. A run that it stopped goes on with it, to the same draws."""

import math
from dataclasses import dataclass
from functools import reduce

import torch
from torch import Generator, Tensor

from nnmcmc.approx.proposals.student import StudentT
from nnmcmc.approx.proposals.transport import TransportMap
from nnmcmc.problem.target import Density
from nnmcmc.samplers.base import Kernel, Move, State
from nnmcmc.util.randomness import accept, choose, uniform
from nnmcmc.util.serialisation import storable

# All are empirical.
CANDIDATES = 256  # In resampling, from the Student-t proposal,
MAPPED_CANDIDATES = 1024  # or from a transport map.
NEARBY_CANDIDATES = 24  # In a step of the local walk,
SIZE_RANGE = 0.9  # whose size is shortened at random by up to this fraction.

Proposals = tuple[StudentT | TransportMap, ...]


@storable("importance resampling")
@dataclass(frozen=True, kw_only=True)
class Resampling(Kernel):
    """Chooses among the current point and many fresh candidates, by importance weight (Andrieu, Doucet and Holenstein,
    2010). That does the work of hundreds of random-walk steps in one batched call of a cheap density.

    Attributes:
        proposal: draws the candidates, unless a ``transport`` map fits the density better.
        secondary: proposals at other modes. Each draws as many candidates as the first.
        walk_steps: steps of a local walk on each side of the resampling, of up to ``step_size``.
        antithetic: how strongly the far side of the proposal's centre is favoured; see ``antithetic_move``.
    """

    proposal: StudentT
    step_size: float
    walk_steps: int = 0
    antithetic: float = 0.0
    secondary: tuple[StudentT, ...] = ()
    transport: TransportMap | None = None

    @property
    def candidates(self) -> int:
        return MAPPED_CANDIDATES if self.transport else CANDIDATES

    def step(self, state: State, density: Density, generator: Generator) -> tuple[State, Move]:
        position = state.point.position
        if self.antithetic:
            position = self.antithetic_move(position, density, generator)
        else:  # Each part is reversible and the order is a palindrome, so the whole is reversible.
            position = self.walk(position, self.walk_steps, density, generator)[0]
            position = self.resample(position, self.candidates, density, generator)
            position = self.walk(position, self.walk_steps, density, generator)[0]
        point = density.evaluate(position)
        return State(point), Move(point, (position != state.point.position).any(1))

    def resample(self, position: Tensor, candidates: int, density: Density, generator: Generator) -> Tensor:
        """Take one step of i-SIR from each position."""
        proposals = (self.transport or self.proposal, *self.secondary)
        count = len(position) * candidates
        fresh = proposals[0].draw(count, generator)
        for number, other in enumerate(proposals[1:], 2):
            fresh = other.draw(count, generator).where(uniform(generator, count, 1) < 1 / number, fresh)
        return _choose(position, fresh.reshape(len(position), candidates, -1), density, proposals, generator)[0]

    def antithetic_move(self, position: Tensor, density: Density, generator: Generator) -> Tensor:
        """Resample with a preference for the far side of the centre, so that successive errors of a mean partly cancel.

        In the pool, i proposes j with probability w_j h_ij / Z_i, where h_ij = exp(-antithetic cos(their angle)) is
        symmetric. Accepting with min(1, Z_i / Z_j) then balances the weights w. Distances from the centre stay
        independent, so variances are estimated nearly as well as without it.
        """
        rows = torch.arange(len(position), device=position.device)
        fresh = self.proposal.draw(len(position) * CANDIDATES, generator).reshape(len(position), CANDIDATES, -1)
        pool = torch.cat([position[:, None], fresh], dim=1)
        weights = log_weights(pool.flatten(0, 1), density, (self.proposal,)).reshape(len(pool), -1)
        directions = torch.nn.functional.normalize(self.proposal.whiten(pool), dim=2)

        def seen_from(index: Tensor) -> Tensor:
            cosines = (directions @ directions[rows, index, :, None])[..., 0]
            return (weights - self.antithetic * cosines).scatter(1, index[:, None], -math.inf)

        onward = seen_from(torch.zeros_like(rows))
        choice = choose(onward, generator)
        moved = accept(onward.logsumexp(1) - seen_from(choice).logsumexp(1), generator)
        return pool[rows, choice].where(moved[:, None], position)

    def walk(self, position: Tensor, steps: int, density: Density, generator: Generator) -> tuple[Tensor, Tensor]:
        """Resample among nearby points. Return the end points, and each chain's number of moves.

        The candidates and the current point are all one step from a common pivot, which makes them exchangeable
        (Tjelmeland, 2004). Sizes vary, since a narrow tail needs shorter steps than the bulk.
        """
        moves = torch.zeros_like(position[:, 0])
        for size in min(self.step_size, 1.0) * (1 - uniform(generator, steps, len(position), 1, 1) ** 2 * SIZE_RANGE):
            pivot = self.proposal.near(position, 1, size, generator)[:, 0]
            nearby = self.proposal.near(pivot, NEARBY_CANDIDATES, size, generator)
            position, moved = _choose(position, nearby, density, (self.proposal,), generator)
            moves = moves + moved
        return position, moves


def log_weights(position: Tensor, density: Density, proposals: Proposals) -> Tensor:
    """Return the log importance weights of draws from an even mixture of ``proposals``."""
    proposed = reduce(torch.logaddexp, [proposal.log_prob(position) for proposal in proposals])
    return density.evaluate(position).log_density - proposed


def _choose(
    position: Tensor, candidates: Tensor, density: Density, proposals: Proposals, generator: Generator
) -> tuple[Tensor, Tensor]:
    """Choose for each chain among its position and its candidates. Also say whether it took a candidate."""
    pool = torch.cat([position[:, None], candidates], dim=1)
    choice = choose(log_weights(pool.flatten(0, 1), density, proposals).reshape(len(pool), -1), generator)
    return pool[torch.arange(len(pool), device=pool.device), choice], choice > 0
