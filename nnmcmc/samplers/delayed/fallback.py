"""What ``nnmcmc`` turns to when its surrogate does not pay: the plain method that does best in a short trial."""

from contextlib import suppress
from dataclasses import replace

from torch import Generator

from nnmcmc.samplers.base import Chains, Sampler
from nnmcmc.samplers.mcmc.hmc import HMC, Hamiltonian
from nnmcmc.samplers.mcmc.random_walk import AdaptiveMetropolis, RandomWalk
from nnmcmc.samplers.mcmc.split import SplitHamiltonian
from nnmcmc.util.errors import InputError

# All are empirical.
WALK_TRIAL = 80  # Steps. They are the start of the winner's warm-up.
HMC_TRIAL = 24
GRADIENT_COST = 3.0  # In solves. A clock would make the draws depend on the machine.


def fallback_of(chains: Chains) -> Sampler | None:
    """Return the plain method that the chains have fallen back to, if they have."""
    return {RandomWalk: AdaptiveMetropolis(), Hamiltonian: HMC(), SplitHamiltonian: HMC()}.get(type(chains.kernel))


def fall_back(chains: Chains, acceptance: float, generator: Generator) -> Chains | None:
    """Return the chains of a plain method that gives more effective samples a solve than the surrogate, if one does."""
    start = replace(chains.start, point=chains.state.point)
    trials = [_trial(AdaptiveMetropolis().start_from(start), WALK_TRIAL, 1.0, generator)]
    if not start.target.lacks_gradient(start.point.position[:1]):
        with suppress(InputError):  # The gradient is not finite.
            trials.append(_trial(HMC().start_from(start, generator), HMC_TRIAL, GRADIENT_COST, generator))
    rate, best = max(trials, key=lambda trial: trial[0])
    # Rejections of independent proposals come in long runs, which leaves about the acceptance squared.
    if acceptance**2 > rate:
        return None
    method = fallback_of(best)
    assert method is not None
    if isinstance(method, HMC):
        method.check_gradient(best, generator)
    start.target.context.warn(
        f"The surrogate did not pay: {acceptance:.0%} of its proposals were accepted in warm-up. The run fell back to "
        f"{method.name}, which is exact too. Ask for {method.name} next time, to save the training."
    )
    return replace(best, surrogate=chains.surrogate)


def _trial(chains: Chains, steps: int, cost: float, generator: Generator) -> tuple[float, Chains]:
    """Run some steps of warm-up. Return the effective samples a solve of their second half, and the chains."""
    target = chains.density
    jumps = solves = 0.0
    for step in range(steps):
        before, calls = chains.state.point.position, target.fine.calls
        chains, info = chains.step(generator)
        if step >= steps // 2:
            jumps += float(chains.start.guess.factor.whiten(chains.state.point.position - before).square().sum())
            solves += len(before) * max(1, target.fine.calls - calls)
        chains = chains.adaptation.update(chains, info, generator)
    # A slow chain's squared jump, in standard deviations, is four times its effective samples a draw.
    return jumps / (4 * target.dim) / (cost * solves), chains
