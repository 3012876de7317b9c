"""Stein variational gradient descent: particles that move together towards the posterior."""

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import torch
from torch import Generator, Tensor

from nnmcmc.approx.hessians.spectrum import laplace_at
from nnmcmc.problem.priors import median_and_width
from nnmcmc.problem.target import Target
from nnmcmc.samplers.descent import COOLING, is_level, is_refit, judge_spread, spread_of
from nnmcmc.samplers.gradient_check import WRONG_GRADIENT, gradient_is_wrong
from nnmcmc.samplers.minibatch import require_rows
from nnmcmc.samplers.particles import Solves, chunk_for, failure_sentences, first_particles, probing
from nnmcmc.samplers.preconditioned import constants
from nnmcmc.samplers.preconditioning import DENSE, RANK
from nnmcmc.samplers.protocol import SAMPLING, Info, Sampler, State
from nnmcmc.samplers.stein import stein_pull
from nnmcmc.util.errors import InputError, ModelError, require_choice, require_count, require_positive
from nnmcmc.util.factors import Diagonal, Factor, Identity
from nnmcmc.util.serialisation import storable

VARIANCE, RBF, HESSIAN = KERNELS = "variance", "rbf", "hessian"
DESCENT = "descent"
STEP = 0.1
MOMENTUM, MEMORY = 0.8, 0.85  # The decays of the direction's mean and mean square.
FITS = 3  # Particles at which a Hessian is tried, the likeliest first.


@storable("swarm")
@dataclass(frozen=True, kw_only=True)
class Swarm(State):
    """The particles between two iterations.

    Attributes:
        gradient: of the log density, on the rows that were last solved.
        factor: of the kernel's Q^-1.
        queue: the rows that this pass through the data has not yet used.
        misfits: the particles' mean at the start, and after each iteration.
        end: the iteration at which the descent stops.
        memory: what the steps carry along.
    """

    solves: Solves
    gradient: Tensor
    factor: Factor
    queue: Tensor
    misfits: tuple[float, ...]
    end: int
    levelled: bool = False
    memory: Any = None


@dataclass(frozen=True, kw_only=True)
class SVGD(Sampler):
    """Liu and Wang (2016), with the matrix kernel of Zhang and Curtis (2021). Approximate. See docs/svgd.md.

    Each chain is a particle, and gives one draw. They begin at the posterior's starts, or as draws from the prior.
    With fewer particles than parameters, their variance is far too small.

    Args:
        kernel: ``"variance"`` has Q^-1 = diag(var), ``"rbf"`` Q = I, and ``"hessian"`` the posterior's curvature.
        iterations: the most. It stops sooner if the mean misfit levels off.
        step_size: a typical step, as a share of the particles' standard deviation; by default 0.1.
        batch: rows of the data, such as shots, in each iteration; by default all.
        rank: of the Hessian; by default full up to 2,000 parameters, and 100 beyond.
        chunk: the most particles in one call of the model; by default as many as fit in memory.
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
        if self._descent_step > 1:
            raise InputError(f"step_size of svgd is a share of the particles' spread, at most 1; not {self.step_size}.")

    def chains_for(self, starts: int) -> int:
        return starts if starts > 1 else self.default_chains

    def check_sizes(self, particles: int, rows: int | None) -> None:
        if particles < 2:
            raise InputError(f"Each chain is a particle of {self.name}, which needs 2 or more. Raise chains.")
        if self.batch is not None:
            require_rows(f"A batch of {self.name}", rows, self.batch, "Leave batch out.")

    def init(self, target: Target, chains: int, generator: Generator) -> Swarm:
        self.check_sizes(chains, target.likelihood.rows)
        solves = Solves(target, self.chunk or chunk_for(target))
        with target.context.phase(DESCENT):
            point, gradient = first_particles(solves, chains, generator)
            with probing():
                if gradient_is_wrong(target, point.position[0], Diagonal(_deviations(point.position)), generator):
                    target.warnings.append(WRONG_GRADIENT + "The posterior is then wrong.")
            state = Swarm(
                target=target,
                point=point,
                phase=DESCENT,
                solves=solves,
                gradient=gradient,
                factor=Identity(),
                queue=torch.zeros(0, dtype=torch.int64, device=gradient.device),
                misfits=(float(point.misfit.mean()),),
                end=self.iterations,
            )
            return self.with_metric(state, generator)

    def step(self, state: Swarm, generator: Generator) -> tuple[Swarm, Info]:
        if state.phase == DESCENT:
            return self._descend(state, generator)
        return self.moved(state, state.point.position, None, generator)

    def adapt(self, state: Swarm, info: Info, generator: Generator) -> Swarm:
        misfits, end = (*state.misfits, float(state.point.misfit.mean())), state.end
        done, rows = len(misfits) - 1, state.target.likelihood.rows or 1
        state.target.context.progress(note=f"fit {state.target.likelihood.score(state.point.misfit.mean()):.4g}")
        scatter = median_and_width(state.point.misfit)[1]
        if not state.levelled and is_level(misfits, rows // (self.batch or rows), float(scatter)):
            state, end = replace(state, levelled=True), min(end, math.ceil(done / (1 - COOLING)))
        state = replace(state, misfits=misfits, end=end, progress=done / end)
        if done >= end:
            return self.after_descent(state, generator)
        due = is_refit(done, end) and not state.target.is_gaussian
        return self.with_metric(state, generator) if self.kernel == VARIANCE or due else state

    def after_descent(self, state: Swarm, generator: Generator) -> Swarm:
        return replace(state, phase=SAMPLING)

    def default_draws(self, chains: int) -> int | None:
        return 1

    def tuned(self, state: Swarm) -> dict[str, Any]:
        return {"kernel": self.kernel, "step_size": self._descent_step}

    def review(self, state: Swarm) -> tuple[dict[str, Any], list[str]]:
        count, dim = state.point.position.shape
        facts = {
            "iterations": len(state.misfits) - 1,
            "levelled": state.levelled,
            "misfit": state.target.likelihood.score(state.gradient.new_tensor(state.misfits)).tolist(),
            "failed": sorted(state.target.failed),
        }
        sentences = failure_sentences(state.target)
        if not self.mixes:
            facts["spread"] = spread = spread_of(state.point.position, state.gradient)
            sentences += judge_spread(spread, count, dim)
            if not state.levelled:
                sentences.append(f"The mean misfit had not levelled off after {self.iterations:,} iterations.")
        return {"particles": facts}, sentences

    def with_metric(self, state: Swarm, generator: Generator) -> Swarm:
        target, position = state.target, state.point.position
        if self.kernel != HESSIAN:
            return replace(state, factor=Diagonal(_deviations(position))) if self.kernel == VARIANCE else state
        rank, prior = self.rank or (RANK if target.dim > DENSE else DENSE), target.prior.gaussian(generator)[1]
        for best in position[state.point.log_density.argsort(descending=True)[:FITS]]:
            with probing():
                factor = laplace_at(target, best, prior, min(rank, target.dim), generator)._factor
                return replace(state, factor=factor, memory=None if state.phase == DESCENT else state.memory)
        return replace(state, factor=prior) if isinstance(state.factor, Identity) else state

    def moved(self, state: Swarm, position: Tensor, batch: int | None, generator: Generator) -> tuple[Swarm, Info]:
        """A particle that cannot be solved stays where it was."""
        rows, queue = None, state.queue
        if batch and batch < (count := state.target.likelihood.rows or 0):
            if len(queue) < batch:
                queue = torch.randperm(count, generator=generator, device=generator.device)
            rows, queue = queue[:batch], queue[batch:]
        point, gradient, worked = state.solves(position, rows)
        if not worked.any() and not state.solves(state.point.position[:1], rows)[2].any():
            raise next(iter(state.solves.errors), None) or ModelError(
                f"No particle of {self.name} can be solved any more, even where it was before. Check the model.",
                state.target.prior.to_parameters(position),
            )
        solved, certain, unknown = constants(len(position), position.device)
        kept = point.where(worked, state.point), gradient.where(worked[:, None], state.gradient)
        return replace(state, point=kept[0], gradient=kept[1], queue=queue), Info(
            point, solved, worked, certain, unknown
        )

    @property
    def _descent_step(self) -> float:
        return self.step_size or STEP

    def _descend(self, state: Swarm, generator: Generator) -> tuple[Swarm, Info]:
        """Adam's steps (Kingma and Ba, 2015). The particles share the mean square, which keeps their proportions."""
        position, factor = state.point.position, state.factor
        white = factor.whiten(position)
        direction, weights, _ = stein_pull(
            white, factor.pull(state.gradient), self.mixes or len(white) <= white.shape[1]
        )
        # Or a straggler, which feels only its own gradient, never catches up.
        direction /= weights.sum(1, keepdim=True)
        square = direction.square().mean(0)
        drift, squares = state.memory or (torch.zeros_like(direction), square)
        drift, squares = direction.lerp_(drift, MOMENTUM), square.lerp(squares, MEMORY)
        share = self._descent_step * min(1.0, (state.end - len(state.misfits) + 1) / (COOLING * state.end))
        step = factor.colour(drift * (share * _deviations(white) / squares.sqrt().clamp(min=1e-150)))
        state, info = self.moved(state, position + step, self.batch, generator)
        return replace(state, memory=(drift.mul_(info.accepted[:, None]), squares)), info


def _deviations(position: Tensor) -> Tensor:
    """Never zero, even where the particles agree."""
    return position.std(0).maximum(1e-12 * position[0].abs()).clamp(min=1e-30)
