"""Carrying a population of particles from one density to another, by adaptive tempering.

This is the sequential Monte Carlo sampler of Del Moral, Doucet and Jasra (2006). Each stage raises the power of the
final density as far as the weights allow, resamples, and moves the particles until they have forgotten their origins.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import torch
from torch import Generator, Tensor

from nnmcmc.approx.proposals.fitting import fit_mixture
from nnmcmc.approx.proposals.mixture import Mixture
from nnmcmc.problem.target import Point, Target, concatenate
from nnmcmc.samplers.base import Kernel
from nnmcmc.samplers.mcmc.multiple_try import GAIN, MultipleTry, adjusted_step, correlation
from nnmcmc.util.errors import InputError
from nnmcmc.util.randomness import resample

KEPT = 0.5  # The fraction of the particles that a stage leaves effective, as in Jasra and others (2011).
# The rest are empirical.
ISLANDS = 8  # Groups that are resampled apart. Their scatter gives the error of the evidence.
FORGOTTEN = 0.15  # The correlation with their origins at which the particles have moved enough,
MOST_MOVES = 12  # and the most steps that they take for it.
MOST_STAGES = 1000
PASS_MOVES = (6, 6, 12, 24, 24, 48, 48, 48, 48, 48)  # The fewest steps in a stage, for each pass in turn.
AGREEMENT = 2.0  # Two passes agree if their log evidence differs by less than so many standard errors.
EMPHASIS = 0.5  # The power of a particle's importance weight, when the mixture is refitted.
MOST_SHORTFALL = 4.0  # That weight is truncated at e to this times the median one, or a few would take the whole fit.
LOST_MASS = 0.3  # A pass has lost mass if its log evidence is this far below an earlier one's, beyond chance.
SMALLEST_RISE = 1e-300
BISECTIONS = 16  # Of the log of the rise.
ACCEPTANCE = (0.3, 0.65)  # That a kernel's step size is tuned to, without and with gradients.
BATCH = 2048  # Particles in one call of the model,
BATCH_BYTES = 50e6  # or fewer if their predicted data would take more than this.


class NoParticleWorks(InputError):
    """The model failed wherever tempering began."""


class Reference(Protocol):
    """A density that tempering starts from. The evidence is measured against its integral."""

    def log_prob(self, position: Tensor) -> Tensor: ...


@dataclass(frozen=True)
class Bridge:
    """The density ``first ** (1 - beta) * last ** (beta * power)``. Its points hold the misfits of ``last``."""

    first: Reference
    last: Target
    beta: float
    power: float = 1.0

    def evaluate(self, position: Tensor, only: Tensor | None = None) -> Point:
        return self.at(self.last.evaluate_many(position) if only is None else self.last.evaluate(position, only))

    def value_and_grad(self, position: Tensor, rows: Tensor | None = None) -> tuple[Point, Tensor]:
        points, gradients = zip(*map(self.last.value_and_grad, position.split(self.last.batch)), strict=True)
        with torch.enable_grad():
            leaf = position.detach().requires_grad_()
            first = torch.autograd.grad(self.first.log_prob(leaf).sum(), leaf)[0]
        return self.at(concatenate(points)), (1 - self.beta) * first + self.beta * self.power * torch.cat(gradients)

    def at(self, end: Point) -> Point:
        """Convert a point of ``last``, with no solve."""
        log_density = self.beta * self.power * end.log_density
        if self.beta < 1:
            log_density = log_density + (1 - self.beta) * self.first.log_prob(end.position)
        return end._replace(log_density=log_density.nan_to_num(-math.inf, -math.inf, -math.inf))

    def end_of(self, point: Point) -> Point:
        """Undo ``at``."""
        return self.last.point(point.position, self.last.prior.evaluate(point.position)[1], point.misfit)

    def log_ratio(self, end: Point) -> Tensor:
        """Return the log of the density at a beta of 1 over that at 0, for a point of ``last``."""
        ratio = self.power * end.log_density - self.first.log_prob(end.position)
        return ratio.nan_to_num(-math.inf, -math.inf, -math.inf)


class Population(NamedTuple):
    """Where tempering ended.

    Attributes:
        point: equally weighted draws, with the values of the target itself, whatever the power.
        mixture: fitted to them.
        log_evidence: the log of the final density's integral over the first's, with its standard ``error``.
        settled: whether an independent pass found the same evidence.
    """

    point: Point
    mixture: Mixture
    log_evidence: float
    error: float
    stages: int
    settled: bool = False


def temper(
    first: Reference,
    position: Tensor,
    target: Target,
    guess: Mixture,
    generator: Generator,
    kernel: Kernel | None = None,
    power: float = 1.0,
    moves: int = 1,
) -> Population:
    """Carry draws of ``first`` to ``target`` raised to ``power``.

    Args:
        position: ``(n, dim)`` draws, for an n that ``on_islands`` gave.
        guess: a mixture that roughly fits them.
        kernel: any exact one. By default, Metropolis-Hastings from the mixture that is fitted in each stage.
        moves: the fewest steps in a stage. With zero, the particles are not moved after the last resampling.
    """
    bridge = Bridge(first, in_large_batches(target), 0.0, power)
    kernel = kernel or MultipleTry(proposal=guess, walk_steps=1)
    end = bridge.last.evaluate_many(position)
    if not (end.log_density > -math.inf).any():
        raise NoParticleWorks(
            f"The likelihood is NaN or zero at all {len(position):,} particles. Check the model, or narrow the prior "
            "to where it works."
        )
    mixture, islands, log_evidence, variance = guess, position.new_zeros(ISLANDS), 0.0, 0.0
    stages = 0
    while bridge.beta < 1:
        if (stages := stages + 1) > MOST_STAGES:
            raise InputError(
                f"Tempering had not reached the posterior after {MOST_STAGES:,} stages. The likelihood may be "
                "unbounded, or the posterior improper. Check both, and narrow the prior."
            )
        ratio = bridge.log_ratio(end)
        rise = _rise(ratio, 1 - bridge.beta)
        bridge = replace(bridge, beta=1.0 if rise == 1 - bridge.beta else bridge.beta + rise)
        weights = rise * ratio
        log_evidence += float(weights.logsumexp(0)) - math.log(len(weights))
        variance += 1 / effective_count(weights) - 1 / len(weights)
        islands += (weights.view(ISLANDS, -1).logsumexp(1) - weights.logsumexp(0)).nan_to_num(0, 0, 0)
        mixture = fit_mixture(end.position, weights, mixture, generator)
        end = end.rows(_survivors(weights, generator))
        if moves or bridge.beta < 1:
            end, kernel = _moved(end, _shaped(kernel, mixture), bridge, moves, generator)
        target.context.progress(bridge.beta, f"stage {stages}")
    error = math.sqrt(max(variance, float(islands.var()) / ISLANDS))
    return Population(end, mixture, log_evidence, error, stages)


def settle(
    mixture: Mixture, target: Target, count: int, generator: Generator, kernel: Kernel | None = None, power: float = 1.0
) -> Population:
    """Temper fresh particles from a mixture, refit it to them, and repeat until two passes agree on the evidence.

    Particles can lag behind a density that changes abruptly, or miss the end of a long tail. A pass that finds more of
    the mass finds a larger evidence, so agreement shows that there is no more within reach.
    """
    last, change, highest = None, 0.0, -math.inf
    for moves in PASS_MOVES:
        found = temper(mixture, mixture.draw(count, generator), target, mixture, generator, kernel, power, moves)
        mixture = (found := refitted(found, generator, power)).mixture
        if last is not None:
            change = abs(found.log_evidence - last.log_evidence)
            if change < AGREEMENT * math.hypot(found.error, last.error) and found.log_evidence > highest - LOST_MASS:
                return found._replace(error=max(found.error, change / math.sqrt(2)), settled=True)
        last, highest = found, max(highest, found.log_evidence - AGREEMENT * found.error)
    return found._replace(error=max(found.error, change))


def refitted(found: Population, generator: Generator, power: float = 1.0) -> Population:
    """Refit the mixture. Particles count for more where it falls short of the density, which extends its tails."""
    shortfall = power * found.point.log_density - found.mixture.log_prob(found.point.position)
    shortfall = shortfall.clamp(max=shortfall.median() + MOST_SHORTFALL)
    return found._replace(mixture=fit_mixture(found.point.position, EMPHASIS * shortfall, found.mixture, generator))


def in_large_batches(target: Target) -> Target:
    """Return the target with the batch size that suits a population."""
    data = getattr(target.likelihood, "data", None) if target.surrogate is None else None
    rows = BATCH if data is None else min(BATCH, int(BATCH_BYTES / data.nbytes))
    return replace(target, batch=max(target.batch, rows))


def on_islands(count: int) -> int:
    """Round a number of particles up, so that the islands are equal."""
    return ISLANDS * math.ceil(count / ISLANDS)


def effective_count(log_weights: Tensor) -> float:
    """Return Kish's effective number of weighted draws."""
    return float(1 / log_weights.softmax(0).square().sum())


def _rise(ratio: Tensor, most: float) -> float:
    """Find how far beta can rise and keep the fraction ``KEPT`` of the particles at which the model works."""
    ratio = ratio[ratio > -math.inf]
    wanted = KEPT * len(ratio)
    if effective_count(most * ratio) >= wanted:
        return most
    low, high = math.log(SMALLEST_RISE), math.log(most)
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        low, high = (middle, high) if effective_count(math.exp(middle) * ratio) >= wanted else (low, middle)
    return math.exp(low)


def _survivors(log_weights: Tensor, generator: Generator) -> Tensor:
    """Resample each island from itself, or from all of them if none of its own particles has any weight."""
    own = log_weights.view(ISLANDS, -1)
    size = own.shape[1]
    rows = resample(own, size, generator) + size * torch.arange(ISLANDS, device=own.device)[:, None]
    return rows.where(own.amax(1, keepdim=True) > -math.inf, resample(log_weights[None], size, generator)).flatten()


def _shaped(kernel: Any, mixture: Mixture) -> Any:
    if isinstance(kernel, MultipleTry):
        return replace(kernel, proposal=mixture)
    return kernel.preconditioned_by(mixture.heaviest)


def _moved(end: Point, kernel: Any, bridge: Bridge, moves: int, generator: Generator) -> tuple[Point, Any]:
    """Step until the particles forget their origins. The step size is tuned on the way."""
    state = kernel.init(bridge.at(end), bridge)
    origin = torch.cat([end.position, state.point.log_density[:, None]], dim=1)
    for done in range(1, max(moves, MOST_MOVES) + 1):
        state, info = kernel.step(state, bridge, generator)
        rate = float(kernel.tuning_rate(info).mean())
        if isinstance(kernel, MultipleTry):
            kernel = replace(kernel, step_size=adjusted_step(kernel, rate))
        else:
            wanted = ACCEPTANCE[hasattr(state, "gradient")]
            kernel = kernel.retuned(step_size=kernel.step_size * math.exp(GAIN * (rate - wanted)))
        now = torch.cat([state.point.position, state.point.log_density[:, None]], dim=1)
        if done >= moves and correlation(origin, now) < FORGOTTEN:
            break
    return bridge.end_of(state.point), kernel
