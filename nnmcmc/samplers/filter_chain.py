"""A Markov chain on the filter's posterior, whose end points are the proposals of ``nnmcmc``."""

import math
from dataclasses import dataclass, replace
from functools import reduce

import torch
from torch import Generator, Tensor

from nnmcmc.approx.proposals.student import StudentT
from nnmcmc.approx.proposals.transport import TransportMap
from nnmcmc.problem.likelihoods import Function
from nnmcmc.problem.target import Target
from nnmcmc.util.randomness import accept, uniform
from nnmcmc.util.serialisation import storable

CANDIDATES, MAPPED = 256, 1024  # In resampling: from the envelope, and from a transport map.
NEARBY = 24  # Candidates in a step of the walk.
SAFETY = 0.01  # The Student-t's share of the filter's posterior.

Sources = tuple[StudentT | TransportMap, ...]


@storable("filter chain")
@dataclass(frozen=True)
class FilterChain:
    """Moves that are reversible for p_F, which is all that the second stage needs to be exact.

    p_F is prior x filter, plus a little of the heavy-tailed ``envelope``. That part puts a floor under p_F,
    so a chain cannot be trapped where the filter wrongly says that the density is tiny.

    Attributes:
        log_mass: an estimate of the log integral of prior x filter, which sets the two parts' shares.
        walk_steps: steps of the walk on each side of the resampling; none where resampling is enough.
        contrast: how much resampling favours the far side of the envelope's centre; see ``cross``.
        rivals: a Student-t at each other mode, with the log of its mass over the filter's. They are part of p_F.
        transport: draws the candidates of resampling, where it fits p_F better than the envelope.
    """

    target: Target
    misfit: Function
    envelope: StudentT
    log_mass: float
    step_size: float
    walk_steps: int = 0
    contrast: float = 0.0
    rivals: tuple[tuple[StudentT, float], ...] = ()
    transport: TransportMap | None = None

    @property
    def candidates(self) -> int:
        return MAPPED if self.transport else CANDIDATES

    def log_density(self, position: Tensor) -> Tensor:
        """log p_F, up to a constant."""
        return self._densities(position)[0]

    def move(self, position: Tensor, generator: Generator) -> Tensor:
        """Walk, resample, walk. Each part is reversible and the order is a palindrome, so the whole is."""
        if self.contrast:
            return self.cross(position, generator)
        position = self.walk(position, self.walk_steps, generator)[0]
        position = self.resample(position, self.candidates, generator)
        return self.walk(position, self.walk_steps, generator)[0]

    def resample(self, position: Tensor, candidates: int, generator: Generator) -> Tensor:
        """Choose among the current point and fresh draws from the envelope or the map, by importance weight.

        This is iterated sampling-importance-resampling. It does the work of hundreds of random-walk steps
        in one batched call of the filter. With rivals, each has an equal share of the draws.
        """
        parts, count = (
            (self.transport or self.envelope, *(rival for rival, _ in self.rivals)),
            len(position) * candidates,
        )
        fresh = parts[0].draw(count, generator)
        for number, part in enumerate(parts[1:], 2):
            fresh = part.draw(count, generator).where(uniform(generator, count, 1) < 1 / number, fresh)
        return self._chosen(position, fresh.reshape(len(position), candidates, -1), generator, parts)[0]

    def cross(self, position: Tensor, generator: Generator) -> Tensor:
        """Resampling that leans to the far side of the centre, so that successive errors of a mean partly cancel.

        In the pool, i proposes j with probability w_j h_ij / Z_i, where h_ij = exp(-contrast cos(their angle)) is
        symmetric. Accepting with min(1, Z_i / Z_j) then balances the weights w. Distances from the centre stay
        independent, so variances are estimated nearly as well as without it.
        """
        rows = torch.arange(len(position), device=position.device)
        fresh = self.envelope.draw(len(position) * CANDIDATES, generator).reshape(len(position), CANDIDATES, -1)
        pool = torch.cat([position[:, None], fresh], dim=1)
        log_weights = self.log_weight(pool.flatten(0, 1)).reshape(len(pool), -1)
        directions = torch.nn.functional.normalize(self.envelope.whiten(pool), dim=2)

        def seen_from(index: Tensor) -> Tensor:
            cosines = (directions @ directions[rows, index, :, None])[..., 0]
            return (log_weights - self.contrast * cosines).scatter(1, index[:, None], -math.inf)

        onward = seen_from(torch.zeros_like(rows))
        choice = _pick(onward, generator)
        moved = accept(onward.logsumexp(1) - seen_from(choice).logsumexp(1), generator)
        return pool[rows, choice].where(moved[:, None], position)

    def walk(self, position: Tensor, steps: int, generator: Generator) -> tuple[Tensor, Tensor]:
        """The same among nearby points: the end points, and each chain's number of moves.

        The candidates and the current point are all one step from a common pivot, which makes them exchangeable
        (Tjelmeland, 2004). Sizes vary, since a narrow tail needs shorter steps than the bulk.
        """
        moves = torch.zeros_like(position[:, 0])
        for size in min(self.step_size, 1.0) * (1 - uniform(generator, steps, len(position), 1, 1) ** 2 * 0.9):
            pivot = self.envelope.near(position, 1, size, generator)[:, 0]
            position, moved = self._chosen(position, self.envelope.near(pivot, NEARBY, size, generator), generator)
            moves = moves + moved
        return position, moves

    def _chosen(
        self, position: Tensor, candidates: Tensor, generator: Generator, sources: Sources = ()
    ) -> tuple[Tensor, Tensor]:
        pool = torch.cat([position[:, None], candidates], dim=1)
        choice = _pick(self.log_weight(pool.flatten(0, 1), sources).reshape(len(pool), -1), generator)
        return pool[torch.arange(len(pool), device=pool.device), choice], choice > 0

    def log_weight(self, position: Tensor, sources: Sources = ()) -> Tensor:
        """For draws from an even mixture of ``sources``; by default, from the envelope."""
        density, _, envelope = self._densities(position)
        proposed = [envelope if source is self.envelope else source.log_prob(position) for source in sources]
        return density - reduce(torch.logaddexp, proposed or [envelope])

    def measure_mass(self, generator: Generator) -> "FilterChain":
        _, learnt, envelope = self._densities(self.envelope.draw(2048, generator))
        log_mass = float((learnt - envelope).logsumexp(0)) - math.log(2048)
        return replace(self, log_mass=log_mass) if math.isfinite(log_mass) else self

    def _densities(self, position: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The logs of p_F, of prior x filter, and of the envelope."""
        parameters, log_prior = self.target.prior.evaluate(position)
        learnt = log_prior + self.target.likelihood.from_misfit(self.misfit(parameters))
        learnt = learnt.nan_to_num(-math.inf, -math.inf, -math.inf)
        envelope = self.envelope.log_prob(position)
        density = (learnt - self.log_mass).logaddexp(envelope + math.log(SAFETY))
        for rival, log_share in self.rivals:
            density = density.logaddexp(rival.log_prob(position) + log_share)
        return density.where(log_prior > -math.inf, -math.inf), learnt, envelope


def _pick(log_weights: Tensor, generator: Generator) -> Tensor:
    """A column for each row, by Gumbel's trick."""
    return (log_weights - (-uniform(generator, *log_weights.shape).log()).log()).argmax(1)
