"""SVGD with the noise that makes its particles interacting Markov chains."""

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import torch
from torch import Generator, Tensor

from nnmcmc.approx.hessians.curvature import curvature_at, largest_eigenvalue
from nnmcmc.problem.target import Target
from nnmcmc.samplers.base import WARM_UP, Adaptation, Chains, Cost, Info, Move
from nnmcmc.samplers.langevin.unadjusted import STEP, UNSTABLE, floor_under
from nnmcmc.samplers.minibatch import gradient_noise
from nnmcmc.samplers.particles import svgd
from nnmcmc.samplers.particles.descent import COOLING, DESCENT, Descent, is_refit
from nnmcmc.samplers.particles.solves import InChunks, ParticleKernel, Particles
from nnmcmc.samplers.particles.stein import HESSIAN, TINY, VARIANCE, Metric, SteinDirection, stein_direction
from nnmcmc.util.errors import Diverged, require_count
from nnmcmc.util.factors import Diagonal, Factor
from nnmcmc.util.randomness import normal, quick_normal
from nnmcmc.util.serialisation import storable

# All are empirical.
COMMON_STEP = 0.4  # Times 1 / sigma_1(H): the longest step of the particles' common motion, which the kernel speeds up.
NOISE_WEIGHT = 4  # Of a minibatch's gradient variance, beside sigma_1(H), in that limit.
KERNEL_STEP = 0.15  # Times the bandwidth: a longer step jumps across the kernel, and its repulsion then adds variance.
PROBED = 4  # Particles at which the curvature is measured.
JITTER = 1e-8  # Added to the kernel's diagonal, which identical particles make singular.
RECENCY = 2  # Warm-up's averages weigh each step by about its number to this power.


@storable("noisy stein")
@dataclass(frozen=True, kw_only=True)
class NoisyStein(ParticleKernel):
    """Steps along the Stein direction, with noise that the kernel correlates, until a log density falls to ``floor``.

    Attributes:
        given: whether the user chose the ``step_size``.
    """

    step_size: float
    factor: Factor
    bandwidth: float
    floor: float
    given: bool

    def direction(self, state: Particles, bandwidth: float | None = None) -> SteinDirection:
        white = self.factor.whiten(state.point.position)
        return stein_direction(white, self.factor.pull(state.gradient), True, bandwidth)

    def step(self, state: Particles, density: Target, generator: Generator) -> tuple[Particles, Move]:
        direction, weights, _ = self.direction(state, self.bandwidth)
        weights.diagonal().add_(JITTER * len(weights))
        noise = torch.linalg.cholesky(weights).to(direction) @ quick_normal(generator, *direction.shape).to(direction)
        white = direction.mul_(self.step_size).add_(noise, alpha=math.sqrt(2 * self.step_size))
        after, info = self.moved(state, state.point.position + self.factor.colour(white), density, generator)
        if not float(after.point.log_density.min()) > self.floor:
            raise self.diverged(f"diverged, with step_size = {self.step_size:.3g}. Lower it", state, density)
        return after, info

    def diverged(self, what: str, state: Particles, density: Target) -> Diverged:
        message = f"stochastic-svgd {what}{', or leave it out' * self.given}."
        return Diverged(message, density.prior.to_parameters(state.point.position))


@storable("noisy warm-up")
@dataclass(frozen=True)
class NoisyWarmup(Adaptation):
    """The steps after the descent. They average the particles' ``variance`` and the bandwidth, and tune the step."""

    metric: Metric
    steps: int
    variance: Tensor
    done: int = 0

    @property
    def progress(self) -> float:
        return self.done / self.steps if self.steps else 1.0

    def update(self, chains: Chains, info: Info, generator: Generator) -> Chains:
        after, kernel = replace(self, done=self.done + 1), chains.kernel
        if after.done <= (1 - COOLING) * self.steps:
            weight = (RECENCY + 1) / (after.done + RECENCY)
            after = replace(after, variance=self.variance.lerp(chains.state.point.position.var(0), weight))
            change = kernel.direction(chains.state).bandwidth - kernel.bandwidth
            kernel = kernel.retuned(bandwidth=kernel.bandwidth + weight * change)
        chains = replace(chains, kernel=kernel, adaptation=after)
        return after.retune(chains, generator) if is_refit(after.done, self.steps) else chains

    def retune(self, chains: Chains, generator: Generator) -> Chains:
        """Choose the kernel's metric and bandwidth, and the step size that they allow."""
        target, kernel, state = chains.density, chains.kernel, chains.state
        widths = Diagonal(self.variance.sqrt().clamp(min=TINY))
        if self.metric.kind == VARIANCE:  # A new metric needs a new bandwidth.
            kernel = kernel.retuned(factor=widths, bandwidth=0.0)
        elif not self.done and not target.is_gaussian:
            kernel = kernel.retuned(factor=self.metric.fit(state.point, target, kernel.factor, generator))
        factor, some = kernel.factor, state.point.position[:PROBED]
        solver = InChunks(target, kernel.chunk)
        gradient = factor.pull(solver.gradients(some))
        product = curvature_at(solver, some, gradient, factor, factor if self.metric.kind == HESSIAN else widths)
        curvature = float(largest_eigenvalue(product, normal(generator, len(some), 1, target.dim)).max()) or 1.0
        _, weights, bandwidth = kernel.direction(state, kernel.bandwidth or None)
        speed_up = float(torch.linalg.eigvalsh(weights)[-1])
        step_size, limit = kernel.step_size, UNSTABLE / speed_up / curvature
        if not kernel.given:
            noise = gradient_noise(target, some, gradient, factor, kernel.batch, generator) if kernel.batch else 0.0
            common = COMMON_STEP / speed_up / (curvature + NOISE_WEIGHT * noise)
            step_size = min(STEP / curvature, common, KERNEL_STEP * bandwidth)
        elif step_size >= limit:
            unstable = f"would diverge: step_size = {step_size:.3g} is unstable. Use under {limit:.3g}"
            raise kernel.diverged(unstable, state, target)
        return replace(chains, kernel=kernel.retuned(step_size=step_size, bandwidth=bandwidth))


@dataclass(frozen=True, kw_only=True)
class StochasticSVGD(svgd.SVGD):
    """Sample with SVGD plus noise (Gallego and Rios Insua, 2018), whose variance does not collapse. Approximate.

    The particles first descend as in ``SVGD``, and then step to ``m' = m + tau n phi(m) + sqrt(2 tau) N(0, K)``. K
    holds the kernel between all n particles, so their noise is correlated. The kernel is frozen before any draw is
    kept. The only bias is that of the finite step.

    Args:
        kernel, iterations, batch, rank, chunk: as for ``SVGD``.
        step_size: tau; by default it follows from the posterior's largest curvature.
        warmup: noisy steps after the descent that are not kept.

    Example:
        >>> result = nnmcmc.sample(posterior, nnmcmc.StochasticSVGD(), chains=16, draws=1000)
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
    def descent_step(self) -> float:
        return svgd.STEP

    def after_adaptation(self, chains: Chains, generator: Generator) -> Chains:
        descent, point = chains.adaptation, chains.state.point
        if not isinstance(descent, Descent):
            return replace(chains, adaptation=None)
        kernel = NoisyStein(
            chunk=chains.kernel.chunk,
            batch=self.batch,
            step_size=float(self.step_size or 0),
            factor=chains.kernel.factor,
            bandwidth=0.0,
            floor=floor_under(chains.density, point),
            given=self.step_size is not None,
        )
        state = chains.state._replace(drift=None, squares=None)
        warmup = NoisyWarmup(descent.metric, self.warmup, point.position.var(0))
        chains = replace(chains, kernel=kernel, state=state, adaptation=warmup, facts={DESCENT: descent})
        with chains.density.context.phase(WARM_UP):
            return warmup.retune(chains, generator)

    def default_draws(self, chains: int) -> int | None:
        return None

    def tuned(self, chains: Chains) -> dict[str, Any]:
        return {"kernel": self.kernel, "step_size": chains.kernel.step_size, "bandwidth": chains.kernel.bandwidth}

    def draws_per_sample(self, dim: int) -> float:
        return 40  # Empirical.

    def cost(self, dim: int, chains: int, coarse: bool, draws: int) -> Cost:
        return super().cost(dim, chains, coarse, self.warmup + draws)
