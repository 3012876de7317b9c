"""The learning loop of ``nnmcmc``: temper on the surrogate, solve where it is unsure, refit, and repeat."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor

from nnmcmc.approx.gaussian import Mode
from nnmcmc.approx.mode import ModeSearch
from nnmcmc.approx.proposals.mixture import Mixture
from nnmcmc.approx.surrogate.correction import corrected_coarse
from nnmcmc.approx.surrogate.experts import Experts
from nnmcmc.approx.surrogate.learner import COARSE, Learner
from nnmcmc.approx.surrogate.network import monomial_count
from nnmcmc.problem.likelihoods import Function
from nnmcmc.problem.target import Point, Target
from nnmcmc.samplers.base import Cost
from nnmcmc.samplers.particles.tempering import Population, on_islands, refitted, temper
from nnmcmc.util.errors import InputError
from nnmcmc.util.randomness import distinct

SOLVING, TRAINING = "training set", "training"
# All are empirical.
FIRST_SOLVES = (3, 24)  # In each region: for each parameter, and at least.
FIRST_ATTEMPTS = 20  # That round is repeated up to so many times, where the model fails at most points.
GROWTH = 0.4  # Each later round adds this fraction of the solves so far,
LARGEST_ROUND = 512  # up to this many points.
MOST_SOLVES = (3000, 40)  # In all, and for each parameter if that is more.
COARSE_POINTS = (16, 600, 1500)  # In a round: for each coefficient of a quadratic, and their limits,
COARSE_ROUNDS = 3  # in at most so many rounds,
COARSE_ENOUGH = 1.0  # which end once under this many draws are wasted for each effective one.
PARTICLES = (1024, 32)  # On the surrogate: at least, and for each parameter.
EXPLORATIONS = 3  # Passes of tempering on a saved surrogate.
TYPICAL_ROUNDS = 6  # For a forecast: the loop's solves, over its first round's.
MOVES = 4  # Of the particles in each stage, at least.
OVERDISPERSION = 1.2  # The particles' variance is 1 + OVERDISPERSION / sqrt(dim) times the posterior's.
UNSURE_QUANTILE = 0.95  # A particle's claim to be solved grows with its distance from the examples, up to this one's.
DRAWS = (520, 130)  # That a run makes with a perfect surrogate, before it converges: at least, and for each chain.
TAIL_WASTE = 2.5  # The draws wasted in the worst tail, which decides when a run ends, over those wasted on average.
LONGEST_STAY = 50  # Steps. One solve cannot show how much mass would hold a chain for longer.
IMPROVEMENT = 0.3  # The waste that is believed to remain after a round, at best, over that before it.
UNTRUSTED = 2.0  # So many of the run's draws may be due beyond the examples' reach when the loop ends.
MOST_RESTORED = 5.0  # Of the log density that a particle lost there, in reckoning that.
NEW_MASS = (0.03, 1.5)  # So much of the mass may be where the last, unchecked refit added this to the log density.
HOPELESS = (5, 2.0, 0.7)  # After so many rounds, a median error above this, and above this much of what it was.


class Check(NamedTuple):
    """How a surrogate did on solves that it had not seen.

    Attributes:
        autocorrelation: the forecast draws that make one effective sample, when it makes the proposals.
        acceptance: the forecast fraction of those proposals that are accepted.
        error: the median error of its log density.
        log_weights: of the ``solves``, under the posterior.
    """

    autocorrelation: float
    acceptance: float
    error: float
    solves: Point
    log_weights: Tensor


class Learnt(NamedTuple):
    """A surrogate, with particles a little wider than its posterior, and its last check."""

    surrogate: torch.nn.Module
    population: Population
    check: Check
    facts: dict[str, Any]


def learn(found: ModeSearch, regressor: Any, points: int | None, generator: Generator) -> Learnt:
    """Train a surrogate in rounds, for as long as that saves more solves than it costs.

    Each round's solves first test the surrogate, and then join its examples. The loop ends once it has spent what the
    remaining errors would waste in sampling, and the surrogate's tails close within reach of its examples. If it
    gives up before that, it returns the surrogate that did best.

    Args:
        points: the solves of one round, of the coarse model if there is one.
    """
    target, context = found.target, found.target.context
    mixture, first = Mixture.at_modes(found.modes), first_round(target.dim)
    with context.phase(SOLVING):
        coarse = corrected_coarse(target, found.modes[0], "linear") if target.coarse else None
        learner = Learner(target, found.modes, regressor, _should_use_gradients(target, mixture.centres[:1]), generator)
    coarse_points, fine_points = (points or _coarse_points(target.dim), None) if coarse else (0, points)
    if coarse:
        _learn_coarse(learner, coarse, _around(target, learner.regions[0].modes, coarse_points, generator))
    with context.phase(SOLVING):
        for region in learner.regions:
            if region.best != COARSE:
                _solve_around(learner, region.modes, max(fine_points or 0, first), generator)
    surrogate, population = _refit(learner, mixture, generator)

    checks: list[Check] = []
    best, draws = None, max(DRAWS[0], DRAWS[1] * target.chains)
    while learner.fine.solves < max(MOST_SOLVES[0], MOST_SOLVES[1] * target.dim) or not checks:
        count = fine_points or max(first, min(math.ceil(GROWTH * len(learner.fine)), LARGEST_ROUND))
        position, log_chance = _unsure(learner, surrogate, population, count, generator)
        with context.phase(SOLVING):
            solves = learner.fine.add(position)
        checks.append(check := _check(target, surrogate, solves, log_chance))
        checked = surrogate
        if best is None or check.acceptance >= best.check.acceptance:
            best = Learnt(surrogate, population, check, _facts(learner, checks))
        if _is_hopeless(checks):
            break
        learner.judge(solves)
        waste = _waste(checks)
        # Fine residuals teach so much more than coarse misfits that they soon overtake a network trained further.
        rests_on_coarse = learner.regions[0].best == COARSE and not learner.fine.has_residuals
        if coarse and rests_on_coarse and waste > COARSE_ENOUGH and len(checks) < COARSE_ROUNDS:
            _learn_coarse(learner, coarse, population.point.position[:coarse_points])
        surrogate, population = _refit(learner, population.mixture, generator)
        if (
            learner.fine.solves >= draws * TAIL_WASTE * waste
            and _untrusted(learner, surrogate, population.point) <= UNTRUSTED / draws
            and _new_mass(target, checked, population.point) <= max(NEW_MASS[0], (1 - check.acceptance) / 2)
        ):
            return Learnt(surrogate, population, check, _facts(learner, checks))
    assert best is not None
    return best


def examine(found: ModeSearch, surrogate: torch.nn.Module, count: int, generator: Generator) -> Learnt:
    """Explore a surrogate that was trained before, and check it on ``count`` solves."""
    target, mixture = found.target, Mixture.at_modes(found.modes)
    for _ in range(EXPLORATIONS):
        mixture = (population := _explore(target, surrogate, mixture, generator)).mixture
    point = population.point.rows(distinct(0 * population.point.log_density, count, generator))
    solves = target.evaluate_many(point.position)
    return Learnt(
        surrogate, population, _check(target, surrogate, solves, power_for(target.dim) * point.log_density), {}
    )


def first_round(dim: int) -> int:
    """Return the points of the first round, in each region."""
    return max(FIRST_SOLVES[0] * (dim + 1), FIRST_SOLVES[1])


def learning_cost(dim: int, coarse: bool, points: int | None) -> Cost:
    """Forecast the loop's work on a nearly Gaussian posterior."""
    if coarse:
        return Cost(solves=2 * first_round(dim), coarse_solves=points or _coarse_points(dim))
    return Cost(solves=TYPICAL_ROUNDS * (points or first_round(dim)))


def _explore(target: Target, surrogate: Function, mixture: Mixture, generator: Generator) -> Population:
    """Temper particles from a mixture to a little beyond the surrogate's posterior. It takes no solves."""
    count = on_islands(max(PARTICLES[0], PARTICLES[1] * target.dim))
    density, power = target.with_surrogate(surrogate), power_for(target.dim)
    found = temper(mixture, mixture.draw(count, generator), density, mixture, generator, None, power, MOVES)
    return refitted(found, generator, power)


def _check(target: Target, surrogate: Function, solves: Point, log_chance: Tensor) -> Check:
    """Forecast an independence sampler from the surrogate, given solves drawn with these unnormalised log densities.

    A chain at x stays for 1 / a(x) steps, where a(x) is its chance to accept. The mean of 2 / a - 1 over the posterior
    is then about the autocorrelation time (Pitt and others, 2012), and it shows a tail that the chain would stick in.
    """
    predicted = target.with_surrogate(surrogate).evaluate(solves.position).log_density
    errors = (solves.log_density - predicted).nan_to_num(-math.inf, -math.inf, -math.inf)
    worked, log_weights = errors > -math.inf, solves.log_density - log_chance
    if not worked.any():
        return Check(math.inf, 0.0, math.inf, solves, log_weights)
    accepted = (errors - errors[worked, None]).clamp(max=0).exp() @ (predicted - log_chance).softmax(0)
    accepted, weights = accepted.nan_to_num(0), log_weights[worked].softmax(0)
    autocorrelation = float(weights @ (2 / accepted.clamp(min=1 / LONGEST_STAY) - 1))
    error = float((errors[worked] - errors[worked].median()).abs().median())
    return Check(autocorrelation, float(weights @ accepted), error, solves, log_weights)


def posterior_weights(particles: Point) -> Tensor:
    """Return the log weights that turn the particles into draws of the surrogate's posterior itself."""
    return (1 - power_for(particles.position.shape[1])) * particles.log_density


def power_for(dim: int) -> float:
    """Return the power of the posterior that is learnt. A chain sticks in tails that were not."""
    return 1 / (1 + OVERDISPERSION / math.sqrt(dim))


def _coarse_points(dim: int) -> int:
    """Return the coarse solves of one round."""
    return min(max(COARSE_POINTS[0] * monomial_count(dim), COARSE_POINTS[1]), COARSE_POINTS[2])


def _should_use_gradients(target: Target, position: Tensor) -> bool:
    """Say whether to solve with gradients. A residual teaches more, for half the cost, and so does a coarse model."""
    return not (target.coarse or hasattr(target.likelihood, "residual") or target.lacks_gradient(position))


def _around(target: Target, modes: list[Mode], count: int, generator: Generator) -> Tensor:
    """Draw up to ``count`` positions within the prior, evenly from a Student-t at each mode."""
    mixture = Mixture.at_modes(modes)
    even = replace(mixture, log_weights=0 * mixture.log_weights, freedom=max(mixture.freedom, target.dim))
    position = even.draw(2 * count, generator)
    return position[target.prior.evaluate(position)[1] > -math.inf][:count]


def _solve_around(learner: Learner, modes: list[Mode], count: int, generator: Generator) -> None:
    """Solve the first round of a region, and go on until the model has worked at half as many points."""
    worked = 0
    for _ in range(FIRST_ATTEMPTS):
        if 2 * worked < count and len(position := _around(learner.target, modes, count, generator)):
            worked += int(learner.fine.add(position).log_density.isfinite().sum())


def _learn_coarse(learner: Learner, coarse: Function, position: Tensor) -> None:
    with learner.target.context.phase(SOLVING):
        solves = learner.target.with_surrogate(coarse).evaluate_many(position)
    with learner.target.context.phase(TRAINING):
        learner.learn_coarse(solves)


def _refit(learner: Learner, mixture: Mixture, generator: Generator) -> tuple[Experts, Population]:
    with learner.target.context.phase(TRAINING):
        if (surrogate := learner.fit()) is None:
            raise InputError(
                "The model gave a finite likelihood at too few points near its best fit to train on. Raise "
                "training_points, or narrow the prior to where the model works."
            )
        modes = [mode for region in learner.regions for mode in region.modes]
        mixture = mixture.covering(modes) if len(modes) > 1 else mixture  # Particles lose a mode only to another.
        population = _explore(learner.target, surrogate, mixture, generator)
        learner.note_tails(population.point.log_density, posterior_weights(population.point))
    return surrogate, population


def _unsure(
    learner: Learner, surrogate: Experts, population: Population, count: int, generator: Generator
) -> tuple[Tensor, Tensor]:
    """Choose particles: half by their posterior weight, and half by their distance from every example.

    Also return the log density of that choice.
    """
    point = population.point
    distances = surrogate.bounds(learner.inputs(point.position)).distance
    distances = distances.clamp(0, float(distances.quantile(UNSURE_QUANTILE)))
    claims = (posterior_weights(point).softmax(0) + (distances / distances.sum()).nan_to_num(0)).log()
    rows = distinct(claims, min(count, len(claims)), generator)
    return point.position[rows], (power_for(learner.target.dim) * point.log_density + claims)[rows]


def _untrusted(learner: Learner, surrogate: Experts, particles: Point) -> float:
    """Return the fraction of the surrogate's posterior that would lie outside its trust regions, were they no limit."""
    lowered = surrogate.bounds(learner.inputs(particles.position)).lowering
    weights = posterior_weights(particles) + lowered.clamp(max=MOST_RESTORED)
    return float(weights.softmax(0)[lowered > 0].sum())


def _new_mass(target: Target, before: Experts, particles: Point) -> float:
    """Return the fraction of the surrogate's posterior that lies where the one ``before`` it found far less."""
    rise = particles.log_density - target.with_surrogate(before).evaluate(particles.position).log_density
    return float(posterior_weights(particles).softmax(0)[rise > NEW_MASS[1]].sum())


def _facts(learner: Learner, checks: list[Check]) -> dict[str, Any]:
    expert = learner.regions[0].best
    learning = {"rounds": len(checks), "regions": len(learner.regions), "expert": expert}
    return {"filter": "residual" if learner.fine.has_residuals and expert != COARSE else "misfit", "learning": learning}


def _waste(checks: list[Check]) -> float:
    """Return the draws wasted for each effective one. One check is noisy, so the one before it counts in part."""
    return max(IMPROVEMENT**age * (one.autocorrelation - 1) for age, one in enumerate(reversed(checks[-2:])))


def _is_hopeless(checks: list[Check]) -> bool:
    """Say whether the error is large, and the last two rounds have both failed to reduce it."""
    errors = [one.error for one in checks]
    return len(errors) >= HOPELESS[0] and min(errors[-2:]) > max(HOPELESS[1], HOPELESS[2] * min(errors[-4:-2]))
