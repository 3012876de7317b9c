"""SVGD with the noise that makes its particles interacting Markov chains."""

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Generator

from nnmcmc.approx.hessians.curvature import curvature_at, largest_eigenvalue
from nnmcmc.samplers import svgd
from nnmcmc.samplers.descent import COOLING, is_refit
from nnmcmc.samplers.minibatch import gradient_noise
from nnmcmc.samplers.protocol import SAMPLING, Info
from nnmcmc.samplers.stein import Pull, stein_pull
from nnmcmc.samplers.svgd import DESCENT, HESSIAN, SVGD, VARIANCE, Swarm
from nnmcmc.samplers.unadjusted import STEP, floor_under
from nnmcmc.util.errors import Diverged, require_count
from nnmcmc.util.factors import Diagonal
from nnmcmc.util.randomness import normal, quick_normal
from nnmcmc.util.serialisation import storable

TOGETHER = 0.4  # Times 1 / sigma_1(H): the longest step of the particles' common motion, which the kernel speeds up.
WITHIN = 0.15  # Times the bandwidth: a longer step jumps across the kernel, and its repulsion then adds variance.
PROBED = 4  # Particles at which the curvature is measured.
JITTER = 1e-8  # Added to the kernel's diagonal, which identical particles make singular.


@storable("noise")
class Noise(NamedTuple):
    """``variance`` and ``bandwidth`` are averages over the recent steps of warm-up."""

    step_size: float
    floor: float
    variance: torch.Tensor
    bandwidth: float = 0.0
    done: int = 0


@dataclass(frozen=True, kw_only=True)
class StochasticSVGD(SVGD):
    """Gallego and Rios Insua (2018). Approximate, by its finite step, but its variance does not collapse.

        m' = m + tau n phi(m) + sqrt(2 tau) N(0, K)

    K holds the kernel between all n particles, so their noise is correlated. They first descend as in ``SVGD``, whose
    other settings it takes. The kernel is frozen before any draw is kept.

    Args:
        step_size: tau; by default it follows from the posterior's largest curvature.
        warmup: noisy steps after the descent that are not kept.
    """

    name = "stochastic-svgd"
    bias = "it has no Metropolis test"
    default_chains = 16
    mixes: ClassVar[bool] = True
    kernel: str = HESSIAN
    warmup: int = 300

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("warmup", self.warmup, 0)

    @property
    def _descent_step(self) -> float:
        return svgd.STEP

    def default_draws(self, chains: int) -> int | None:
        return None

    def tuned(self, state: Swarm) -> dict[str, Any]:
        return {"kernel": self.kernel, "step_size": state.memory.step_size, "bandwidth": state.memory.bandwidth}

    def after_descent(self, state: Swarm, generator: Generator) -> Swarm:
        noise = Noise(0.0, floor_under(state.target, state.point), state.point.position.var(0))
        state = self._retuned(replace(state, phase="warm-up", memory=noise), generator)
        return state if self.warmup else replace(state, phase=SAMPLING)

    def step(self, state: Swarm, generator: Generator) -> tuple[Swarm, Info]:
        if state.phase == DESCENT:
            return super().step(state, generator)
        position, factor, noise = state.point.position, state.factor, state.memory
        direction, weights, _ = _pull(state, noise.bandwidth)
        weights.diagonal().add_(JITTER * len(weights))
        kicks = torch.linalg.cholesky(weights).to(direction) @ quick_normal(generator, *position.shape).to(direction)
        white = direction.mul_(noise.step_size).add_(kicks, alpha=math.sqrt(2 * noise.step_size))
        after, info = self.moved(state, position + factor.colour(white), self.batch, generator)
        if not float(after.point.log_density.min()) > noise.floor:
            raise self._diverged(state, f"diverged, with step_size = {noise.step_size:.3g}. Lower it")
        return after, info

    def adapt(self, state: Swarm, info: Info, generator: Generator) -> Swarm:
        if state.phase == DESCENT:
            return super().adapt(state, info, generator)
        done = state.memory.done + 1
        noise, weight = state.memory._replace(done=done), 3 / (done + 2)
        if done <= (1 - COOLING) * self.warmup:
            noise = noise._replace(
                variance=noise.variance.lerp(state.point.position.var(0), weight),
                bandwidth=noise.bandwidth + weight * (_pull(state).bandwidth - noise.bandwidth),
            )
        state = replace(state, memory=noise, progress=done / self.warmup)
        if done == self.warmup:
            return replace(state, phase=SAMPLING)
        return self._retuned(state, generator) if is_refit(done, self.warmup) else state

    def _retuned(self, state: Swarm, generator: Generator) -> Swarm:
        target, ruler = state.target, Diagonal(state.memory.variance.sqrt().clamp(min=1e-30))
        if self.kernel == VARIANCE:
            state = replace(state, factor=ruler)
        elif not state.memory.done and not target.is_gaussian:
            state = self.with_metric(state, generator)
        factor, some = state.factor, state.point.position[:PROBED]
        force = factor.pull(state.solves.gradients(some))
        product = curvature_at(state.solves, some, force, factor, factor if self.kernel == HESSIAN else ruler)
        stiffness = float(largest_eigenvalue(product, normal(generator, len(some), 1, target.dim)).max()) or 1.0
        kept = None if self.kernel == VARIANCE else state.memory.bandwidth or None  # A new metric has a new one.
        _, weights, bandwidth = _pull(state, kept)
        together = float(torch.linalg.eigvalsh(weights)[-1])
        if self.step_size is None:
            noise = gradient_noise(target, some, force, factor, self.batch, generator) if self.batch else 0.0
            step_size = min(STEP / stiffness, TOGETHER / together / (stiffness + 4 * noise), WITHIN * bandwidth)
        elif (step_size := self.step_size) * together * stiffness >= 2:
            limit = 2 / together / stiffness
            raise self._diverged(
                state, f"would diverge: step_size = {step_size:.3g} is unstable. Use under {limit:.3g}"
            )
        return replace(state, memory=state.memory._replace(step_size=step_size, bandwidth=bandwidth))

    def _diverged(self, state: Swarm, what: str) -> Diverged:
        advice = "" if self.step_size is None else ", or leave it out"
        return Diverged(f"{self.name} {what}{advice}.", state.target.prior.to_parameters(state.point.position))


def _pull(state: Swarm, bandwidth: float | None = None) -> Pull:
    return stein_pull(state.factor.whiten(state.point.position), state.factor.pull(state.gradient), True, bandwidth)
