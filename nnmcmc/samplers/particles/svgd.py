"""Stein variational gradient descent: particles that move together towards the posterior."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

from torch import Generator

from nnmcmc.approx.gaussian import Gaussian
from nnmcmc.problem.target import Target
from nnmcmc.samplers.base import Chains, Cost, Review, Sampler
from nnmcmc.samplers.initialisation.gradient_check import check_gradient
from nnmcmc.samplers.initialisation.start import Start
from nnmcmc.samplers.minibatch import require_rows
from nnmcmc.samplers.particles.descent import DESCENT, Descent, SteinDescent
from nnmcmc.samplers.particles.solves import InChunks, ParticleKernel, Particles, chunk_for, first_particles, probing
from nnmcmc.samplers.particles.stein import KERNELS, VARIANCE, Metric, spreads
from nnmcmc.util.errors import InputError, require_choice, require_count, require_positive
from nnmcmc.util.factors import Diagonal, Identity

STEP = 0.1  # As a fraction of the particles' standard deviation. Empirical.
SOUND_SPREAD = (0.8, 1.5)  # By Stein's identity, for which true draws give 1. Others are warned of. Empirical.


@dataclass(frozen=True, kw_only=True)
class SVGD(Sampler):
    """Move particles by Stein variational gradient descent (Liu and Wang, 2016; Zhang and Curtis, 2021). Approximate.

    Each chain is a particle, and gives one draw. They begin at the posterior's starts, or as draws from the prior.
    With fewer particles than parameters, their variance is far too small. See docs/svgd.md.

    Args:
        kernel: ``"variance"`` has Q^-1 = diag(var), ``"rbf"`` Q = I, and ``"hessian"`` the posterior's curvature.
        iterations: the most. It stops sooner if the mean misfit levels off.
        step_size: a typical step, as a fraction of the particles' standard deviation; by default 0.1.
        batch: rows of the data, such as shots, in each iteration; by default all.
        rank: of the Hessian; by default full up to 2,000 parameters, and 100 beyond.
        chunk: the most particles in one call of the model; by default as many as fit in memory.

    Example:
        >>> result = nnmcmc.sample(posterior, nnmcmc.SVGD(iterations=300), chains=100)
    """

    name = "svgd"
    exact = False
    bias = "it moves a finite set of particles, which stay too close together"
    needs_gradient = True
    default_chains: ClassVar[int] = 64
    mixes: ClassVar[bool] = False
    kernel: str = VARIANCE
    iterations: int = 1000
    step_size: Any = None
    batch: int | None = None
    rank: int | None = None
    chunk: int | None = None

    def __post_init__(self) -> None:
        require_choice("kernel", self.kernel, KERNELS)
        require_count("iterations", self.iterations)
        for name in ("batch", "rank", "chunk"):
            if getattr(self, name) is not None:
                require_count(name, getattr(self, name))
        if self.step_size is not None:
            require_positive(f"step_size of {self.name}", self.step_size)
        if self.descent_step > 1:
            raise InputError(
                f"step_size of svgd is a fraction of the particles' spread, at most 1; not {self.step_size}."
            )

    @property
    def descent_step(self) -> float:
        return float(self.step_size or STEP)

    def chains_for(self, starts: int) -> int:
        return starts if starts > 1 else self.default_chains

    def check_sizes(self, particles: int, rows: int | None) -> None:
        """Refuse too few particles, or a batch that data of so many rows cannot give."""
        if particles < 2:
            raise InputError(f"Each chain is a particle of {self.name}, which needs 2 or more. Raise chains.")
        if self.batch is not None:
            require_rows(f"A batch of {self.name}", rows, self.batch, "Leave batch out.")

    def init(self, target: Target, chains: int, generator: Generator) -> Chains:
        self.check_sizes(chains, target.likelihood.rows)
        chunk = self.chunk or chunk_for(target)
        with target.context.phase(DESCENT):
            state = first_particles(InChunks(target, chunk), chains, generator)
            point = state.point
            guess = Gaussian(point.position.mean(0), Diagonal(spreads(point.position)))
            with probing():
                check_gradient(target, point.position[0], guess.factor, self.exact, generator)
            metric = Metric(self.kernel, self.rank)
            factor = metric.fit(point, target, Identity(), generator)
        descent = Descent(metric, self.descent_step, (float(point.misfit.mean()),), self.iterations)
        narrow = self.mixes or chains <= target.dim
        kernel = SteinDescent(
            chunk=chunk, batch=self.batch, step_size=descent.cooled_step, factor=factor, narrow=narrow
        )
        return Chains(Start(target, point, guess, guess, self.kernel), target, kernel, state, descent)

    def after_adaptation(self, chains: Chains, generator: Generator) -> Chains:
        """The one draw is a solve of all the data, where the descent has left the particles."""
        kernel = ParticleKernel(chunk=chains.kernel.chunk)
        return replace(chains, kernel=kernel, adaptation=None, facts={DESCENT: chains.adaptation})

    def default_draws(self, chains: int) -> int | None:
        return 1

    def tuned(self, chains: Chains) -> dict[str, Any]:
        return {"kernel": self.kernel, "step_size": self.descent_step}

    def review(self, chains: Chains, counts: dict[str, int]) -> Review:
        state: Particles = chains.state
        descent: Descent = chains.facts.get(DESCENT, chains.adaptation)
        facts = {
            "iterations": descent.done,
            "levelled": descent.levelled,
            "misfit": chains.density.likelihood.score(state.gradient.new_tensor(descent.misfits)).tolist(),
            "failed": state.failures.nonzero()[:, 0].tolist(),
        }
        warnings = state.failure_warnings()
        if not self.mixes:
            facts["spread"] = spread = _stein_spread(state)
            warnings += _spread_warnings(spread, *state.gradient.shape)
            if not descent.levelled:
                warnings.append(f"The mean misfit had not levelled off after {self.iterations:,} iterations.")
        return Review({"particles": facts}, tuple(warnings))

    def cost(self, dim: int, chains: int, coarse: bool, draws: int) -> Cost:
        return Cost(gradients=chains * (self.iterations + draws))


def _stein_spread(state: Particles) -> float:
    """Return minus the mean covariance of a coordinate with its gradient. Stein's identity makes it 1 for true draws.

    On a Gaussian it is the particles' variance as a fraction of the true one, averaged over the principal directions.
    """
    position = state.point.position
    return -float(((position - position.mean(0)) * state.gradient).sum()) / position.numel()


def _spread_warnings(spread: float, count: int, dim: int) -> list[str]:
    instead = "For error bars, use stochastic-svgd or an exact method."
    warnings = []
    if count <= dim:
        warnings.append(
            f"There are {count:,} particles for {dim:,} parameters. SVGD then underestimates the variance badly, and "
            f"more so the longer it runs. {instead}"
        )
    if 0 <= spread < SOUND_SPREAD[0]:
        warnings.append(
            f"By their own gradients, the particles hold about {100 * spread:.2g}% of the posterior's variance, "
            "averaged over all directions, so the intervals are too narrow."
            f"{f' Raise chains. {instead}' * (count > dim)}"
        )
    elif not SOUND_SPREAD[0] <= spread <= SOUND_SPREAD[1]:
        warnings.append(
            f"The particles have not settled: Stein's identity gives {spread:.3g}, where true draws give 1. Part of "
            "their spread is left from where they began."
        )
    return warnings
