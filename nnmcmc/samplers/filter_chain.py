"""A Markov chain on the filter's posterior, whose end points are the proposals of ``nnmcmc``."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Generator, Tensor

from nnmcmc.codec import storable
from nnmcmc.likelihoods import Function
from nnmcmc.randomness import accept, normal, uniform
from nnmcmc.samplers.student import StudentT
from nnmcmc.samplers.walk_adaptation import blend
from nnmcmc.target import Target

CANDIDATES = 256
NEARBY = 24  # Candidates in a step of the walk.
MOVING = 0.8  # The share of those steps that should move.
STAGE = 4  # Steps between two adjustments of the walk.
MOST_STEPS, STAYING = 25, 0.03  # The walk is long enough to leave about this correlation with its start,
MARGIN = 1.5  # times this, for the tails.
SAFETY = 0.01  # The Student-t's share of the filter's posterior.
WALKERS = 512
CONTRARY = 0.2  # About how strongly a resampled point is anticorrelated with the one before.


@storable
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
    """

    target: Target
    misfit: Function
    envelope: StudentT
    log_mass: float
    step_size: float
    walk_steps: int = 0
    contrast: float = 0.0
    rivals: tuple[tuple[StudentT, float], ...] = ()

    def log_density(self, position: Tensor) -> Tensor:
        """log p_F, up to a constant."""
        return self._densities(position)[0]

    def move(self, position: Tensor, generator: Generator) -> Tensor:
        """Walk, resample, walk. Each part is reversible and the order is a palindrome, so the whole is."""
        if self.contrast:
            return self.cross(position, generator)
        position = self.walk(position, self.walk_steps, generator)[0]
        position = self.resample(position, CANDIDATES, generator)
        return self.walk(position, self.walk_steps, generator)[0]

    def resample(self, position: Tensor, candidates: int, generator: Generator) -> Tensor:
        """Choose among the current point and fresh draws from the envelope, by importance weight.

        This is iterated sampling-importance-resampling. It does the work of hundreds of random-walk steps
        in one batched call of the filter. With rivals, each draw is from one of all the Student-ts, at random.
        """
        parts, count = (self.envelope, *(rival for rival, _ in self.rivals)), len(position) * candidates
        fresh = self.envelope.draw(count, generator)
        for number, part in enumerate(parts[1:], 2):
            fresh = part.draw(count, generator).where(uniform(generator, count, 1) < 1 / number, fresh)
        return self._chosen(position, fresh.reshape(len(position), candidates, -1), generator, parts[1:])[0]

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
        self, position: Tensor, candidates: Tensor, generator: Generator, others: tuple[StudentT, ...] = ()
    ) -> tuple[Tensor, Tensor]:
        pool = torch.cat([position[:, None], candidates], dim=1)
        choice = _pick(self.log_weight(pool.flatten(0, 1), others).reshape(len(pool), -1), generator)
        return pool[torch.arange(len(pool), device=pool.device), choice], choice > 0

    def log_weight(self, position: Tensor, others: tuple[StudentT, ...] = ()) -> Tensor:
        """For draws from the envelope, or from an even mixture of it and ``others``."""
        density, _, envelope = self._densities(position)
        for other in others:
            envelope = envelope.logaddexp(other.log_prob(position))
        return density - envelope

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


def tune_filter_chain(
    target: Target,
    misfit: Function,
    guess: StudentT,
    generator: Generator,
    start: Tensor | None = None,
    for_sampling: bool = True,
) -> tuple[FilterChain, Tensor]:
    """Fit the envelope and the walk to the filter's posterior, with no solves. Also returns draws from it."""
    chain = FilterChain(target, misfit, guess, 0.0, 0.5)
    if start is None:
        start = guess.centre + normal(generator, WALKERS, target.dim) @ guess.factor.T
    walkers = start[torch.arange(max(WALKERS, len(start)), device=start.device) % len(start)]
    for _ in range(4):
        chain = chain.measure_mass(generator)
        walkers, moves = chain.walk(chain.resample(walkers, 16, generator), STAGE, generator)
        step_size = min(chain.step_size * math.exp(2 * (float(moves.mean()) / STAGE - MOVING)), 1.0)
        bulk = _bulk(chain, walkers)
        factor = blend(chain.envelope.factor, bulk, len(bulk) / (len(bulk) + 5 * target.dim))
        chain = replace(chain, envelope=StudentT(bulk.mean(0), factor), step_size=step_size)
    chain = chain.measure_mass(generator)
    if for_sampling:
        steps = _steps_needed(chain, walkers, generator)
        contrast = min(CONTRARY * target.dim, 0.7 * math.sqrt(target.dim))  # More would leave few useful candidates.
        chain = replace(chain, walk_steps=steps, contrast=0.0 if steps else contrast)
    return chain, _bulk(chain, walkers)


def _steps_needed(chain: FilterChain, walkers: Tensor, generator: Generator) -> int:
    """Where the envelope fits badly, resampling often keeps the current point, and the walk must do the rest."""
    rivals = chain.log_weight(chain.envelope.draw(WALKERS * 16, generator)).reshape(-1, CANDIDATES).logsumexp(1)
    stay = float(torch.sigmoid(chain.log_weight(walkers)[:, None] - rivals).nanmean().nan_to_num(1.0))
    if stay < STAYING:
        return 0
    moved = chain.walk(walkers, STAGE, generator)[0]
    memory = 1 - (moved - walkers).var(0) / (moved.var(0) + walkers.var(0))  # Each coordinate's correlation.
    rate = -math.log(float(memory.max().nan_to_num(0.99).clamp(0.05, 0.99))) / STAGE
    return min(MOST_STEPS, math.ceil(MARGIN * math.log(stay / STAYING) / rate / 2) + 1)


def _bulk(chain: FilterChain, walkers: Tensor) -> Tensor:
    """The walkers without the lowest 2%, where the heavy-tailed part would distort a covariance."""
    return walkers[chain.log_density(walkers).argsort(descending=True)[: int(0.98 * len(walkers))]]
