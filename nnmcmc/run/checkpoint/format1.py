"""Upgrading checkpoints of format 1, which stored each value under the name of its class.

Small values are rebuilt as they are decoded. A sampler's state held its target, its kernel's parameters and its
warm-up all in one, so it is decoded as plain fields, and parted here into ``Chains``.
"""

from dataclasses import replace
from types import SimpleNamespace as Fields
from typing import TYPE_CHECKING, Any

import torch

from nnmcmc.approx.gaussian import Gaussian, Mode
from nnmcmc.problem.target import Target
from nnmcmc.run.storage import COMMON_STATISTICS
from nnmcmc.samplers import HMC, NNMCMC, AdaptiveMetropolis, ClassicNNMCMC, Metropolis
from nnmcmc.samplers.adaptation.step_size import DualAveraging
from nnmcmc.samplers.adaptation.warmup import Warmup
from nnmcmc.samplers.base import Chains, State
from nnmcmc.samplers.delayed.classic import TrainingSet
from nnmcmc.samplers.delayed.kernel import FIRST_STAGE_BOUND, DelayedAcceptance, DelayedState
from nnmcmc.samplers.delayed.learner import Round
from nnmcmc.samplers.delayed.nnmcmc import surrogate_kernel
from nnmcmc.samplers.delayed.resampling import Resampling
from nnmcmc.samplers.delayed.safeguards import DefensiveMixture
from nnmcmc.samplers.delayed.subsampled import SubsampledState
from nnmcmc.samplers.initialisation.start import Start
from nnmcmc.samplers.langevin.adam import Adam, AdamState
from nnmcmc.samplers.langevin.manifold import ManifoldState
from nnmcmc.samplers.langevin.ula import Langevin, LipschitzLangevin, LipschitzState
from nnmcmc.samplers.langevin.unadjusted import STEP, Unadjusted
from nnmcmc.samplers.mcmc.pcn import WhitenedState
from nnmcmc.samplers.mcmc.random_walk import ACCEPTANCE, RandomWalk
from nnmcmc.samplers.particles.descent import DESCENT, Descent, SteinDescent
from nnmcmc.samplers.particles.solves import ParticleKernel, Particles
from nnmcmc.samplers.particles.stein import Metric
from nnmcmc.samplers.particles.stochastic_svgd import NoisyStein, NoisyWarmup
from nnmcmc.samplers.preconditioned import GradientState
from nnmcmc.util.factors import Dense
from nnmcmc.util.serialisation import builder_of

if TYPE_CHECKING:
    from nnmcmc.run.checkpoint.section import Section

SAMPLING = "sampling"
# The classes whose fields have not changed, with the tags that they have now.
TAGS = {
    "Dense": "dense factor",
    "Diagonal": "diagonal factor",
    "Estimator": "scikit-learn regressor",
    "FirstOrderCoarse": "linear correction",
    "Identity": "identity factor",
    "LaplaceApproximation": "laplace approximation",
    "LevelledCoarse": "constant correction",
    "LowRank": "low-rank factor",
    "MapEstimate": "map estimate",
    "Perceptron": "perceptron",
    "PlainFilter": "classic surrogate",
    "PlainScreen": "classic surrogate misfit",
    "Point": "point",
    "QuadraticFilter": "quadratic surrogate",
    "ResidualFilter": "residual surrogate",
    "ShiftedCoarse": "offset correction",
    "Spectral": "spectral factor",
    "Stencil": "stencil",
    "StudentT": "student-t",
    "TransportMap": "transport map",
    "Waiting": "pending steps",
    "Witness": "reference evaluations",
}
# Fields that the earliest checkpoints lack.
DEFAULTS: dict[str, dict[str, Any]] = {
    "FilterChain": {"contrast": 0.0, "rivals": (), "transport": None},
    "WalkState": {"untuned": False},
}


def upgrade(name: str, fields: dict[str, Any]) -> Any:
    """Build a value from the fields of a class of format 1."""
    if name == "Mode":
        return Mode(fields["position"], Dense(fields["factor"]), fields["misfit"], fields["log_density"])
    return (
        builder_of(TAGS[name])(**fields) if name in TAGS else Fields(class_name=name, **DEFAULTS.get(name, {}) | fields)
    )


def read_snapshot(section: "Section", name: str, target: Target, sampler: Any) -> dict[str, Any]:
    """Read a run's snapshot, of any format, as the driver takes it now."""
    origin = target.prior
    prior = origin._copy()  # Format 1 refers to the prior before it says what its coordinates are.
    snapshot = section.get(name, prior.device, {"prior": prior, "target": (target := target.with_prior(prior))})
    if "chains" in snapshot:
        return snapshot
    old, learnt, store = snapshot.pop("state"), Fields(**snapshot["target"]), snapshot["store"]
    flags = {"declared coordinates": True, "widened": False, "coarse widened": True} | snapshot.pop("target")
    vars(prior).update(vars(prior.restored(origin, flags["widened"], flags["declared coordinates"])._copy()))

    modes = tuple(
        Mode(one.position, factor, learnt.models[0][0], one.log_mass - float(factor.log_determinant()))
        for one in learnt.optima
        if (factor := Dense(one.factor))
    )
    guess = modes[0] if modes else Gaussian(old.point.position[0], old.factor)
    start = Start(target, old.point, guess, guess, "dense", modes, learnt.several_optima, learnt.laplace)
    if old.class_name == "Swarm":
        chains = _particles(old, start, sampler, learnt)
    else:
        convert = {"WalkState": _walk, "Chains": _preconditioned, "FilterState": _nnmcmc}[old.class_name]
        chains = replace(convert(old, start, sampler), surrogate=old.filter)
    store |= {"names": list(COMMON_STATISTICS), "counts": {name: store.pop(name) for name in ("solved", "accepted")}}
    return snapshot | {
        "chains": replace(chains, adaptation=None) if old.phase == SAMPLING else chains,
        "models": [
            (*facts, index == 0 or flags["coarse widened"]) for index, facts in enumerate(learnt.models) if facts
        ],
        "warnings": learnt.cautions,
        "nan_solves": learnt.nan_solves,
    }


def _resumed(warmup: Warmup, done: int, step_size: float, visited: tuple[torch.Tensor, ...]) -> Warmup:
    """Advance a new warm-up to where the old one stood. Its step size is tuned on from the old one's."""
    windows = warmup.windows
    ends = tuple(end for end in windows.ends if end > done) if windows else ()
    windows = replace(windows, ends=ends, observed=visited) if windows and ends else None
    return replace(
        warmup, done=done, windows=windows, step_size=warmup.step_size and replace(warmup.step_size, first=step_size)
    )


def _walk(old: Fields, start: Start, sampler: Any) -> Chains:
    kernel: Any = RandomWalk(step_size=old.step_size, factor=Dense(old.factor))
    state: Any = State(old.point)
    if old.screen is not None:
        inner = kernel.retuned(bound=FIRST_STAGE_BOUND)
        kernel = DelayedAcceptance(inner=inner, surrogate=start.target.with_surrogate(old.screen))
        state = DelayedState(old.point, State(old.screened))
    count, dim = old.point.position.shape
    tuning = DualAveraging(old.step_size, ACCEPTANCE)
    if (
        isinstance(sampler, ClassicNNMCMC) and old.filter is None
    ):  # The history begins with the start, on the fine model.
        start = replace(start, point=old.history[0]) if old.model else start
        warmup: Warmup = TrainingSet(sampler.training_steps(count), tuning, tried=old.history[bool(old.model) :])
    elif isinstance(sampler, ClassicNNMCMC):
        tunes = old.untuned and old.steps < sampler.training_steps(count)
        warmup = Warmup(sampler.training_steps(count), tuning) if tunes else Warmup(sampler.discarded_steps(count))
    elif isinstance(sampler, Metropolis):
        warmup = Warmup(sampler.warmup_steps(dim), tuning if sampler.step_size is None else None)
    else:
        method = AdaptiveMetropolis() if isinstance(sampler, NNMCMC) else sampler
        warmup = method.start_from(replace(start, guess=Gaussian(start.guess.centre, Dense(old.factor)))).adaptation
    warmup = _resumed(warmup, old.steps, old.step_size, tuple(point.position for point in old.history))
    return Chains(start, start.target.with_surrogate(old.model) if old.model else start.target, kernel, state, warmup)


def _preconditioned(old: Fields, start: Start, sampler: Any) -> Chains:
    sampler = HMC() if isinstance(sampler, NNMCMC) else sampler
    guess, preconditioner = Gaussian(old.centre, old.shape), Gaussian(old.centre, old.factor)
    start = replace(start, guess=guess, preconditioner=preconditioner, preconditioner_name=old.kind)
    kernel = sampler.kernel(start, torch.Generator(old.force.device)).retuned(step_size=old.step_size)
    state: Any = (GradientState if sampler.needs_gradient else WhitenedState)(old.point, old.force)
    warmup = _resumed(sampler.warmup_from(start, old.step_size), old.tuning.done, old.step_size, old.tuning.visited)
    if sampler.name == "hmc":
        kernel = kernel.retuned(length=old.memory)
    elif sampler.name in ("manifold-mala", "stochastic-newton"):
        kernel = kernel.retuned(probes=old.memory.probes)
        state = ManifoldState(old.point, old.force, old.memory.directions, old.memory.values)
    elif sampler.name == "subsampled-two-stage":
        state = SubsampledState(old.point, old.force, old.memory)
    elif isinstance(sampler, Unadjusted) and (old.phase == SAMPLING or sampler.step_size is not None):
        kernel, state = _unadjusted(old, sampler)
    elif sampler.name == "adam-langevin" and old.tuning.done:
        warmup = replace(warmup, squares=old.memory[1])  # type: ignore[call-arg]
    return Chains(start, start.target, kernel, state, warmup)


def _unadjusted(old: Fields, sampler: Any) -> tuple[Any, Any]:
    message = sampler.divergence_message(old.kind)
    fields = {"step_size": old.step_size, "factor": old.factor, "floor": old.floor, "message": message}
    if sampler.name == "adam-langevin":
        return Adam(**fields, alpha=sampler.alpha, beta=sampler.beta), AdamState(old.point, old.force, *old.memory)
    if sampler.name == "lipschitz-ula":  # Before its first step it had no step size. That of ULA is safe.
        steps = old.memory or Fields(next=old.force.new_tensor(STEP * old.step_size), longest=torch.inf)
        return LipschitzLangevin(**fields, longest=steps.longest), LipschitzState(old.point, old.force, steps.next)
    batch = sampler.batch_of(old.target.likelihood.rows) if sampler.name == "sgld" else None
    return Langevin(**fields, batch=batch), GradientState(old.point, old.force)


def _nnmcmc(old: Fields, start: Start, sampler: Any) -> Chains:
    chain, target = old.chain, start.target
    resampling = Resampling(
        proposal=chain.envelope,
        step_size=chain.step_size,
        walk_steps=chain.walk_steps,
        antithetic=chain.contrast,
        secondary=tuple(student for student, _ in chain.rivals),
        transport=chain.transport,
    )
    density = DefensiveMixture(target.with_surrogate(chain.misfit), chain.envelope, chain.log_mass, chain.rivals)
    kernel = surrogate_kernel(start, resampling, density, old.plain_share)
    return Chains(start, target, kernel, kernel.init(old.point, target), Round(None, 0))


def _particles(old: Fields, start: Start, sampler: Any, learnt: Fields) -> Chains:
    count = len(old.gradient)
    failures = old.queue.new_tensor([learnt.failed.get(particle, 0) for particle in range(count)])
    state = Particles(old.point, old.gradient, old.queue, failures, learnt.failure)
    descent = Descent(Metric(sampler.kernel, sampler.rank), sampler.descent_step, old.misfits, old.end, old.levelled)
    fields = {"chunk": old.solves.chunk, "batch": sampler.batch, "factor": old.factor}
    if old.phase == DESCENT:
        kernel = SteinDescent(
            **fields, step_size=descent.cooled_step, narrow=sampler.mixes or count <= start.target.dim
        )
        return Chains(start, start.target, kernel, Particles(*state[:5], *old.memory or ()), descent)
    if not sampler.mixes:
        return Chains(start, start.target, ParticleKernel(chunk=old.solves.chunk), state, facts={DESCENT: descent})
    noise = old.memory
    fields |= {"step_size": noise.step_size, "bandwidth": noise.bandwidth, "floor": noise.floor}
    warmup = NoisyWarmup(descent.metric, sampler.warmup, noise.variance, noise.done)
    noisy = NoisyStein(**fields, given=sampler.step_size is not None)
    return Chains(start, start.target, noisy, state, warmup, facts={DESCENT: descent})
