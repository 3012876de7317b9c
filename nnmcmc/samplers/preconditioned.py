"""What the Langevin family, HMC and pCN share: their settings, and the outline of their warm-up.

Each moves in the whitened coordinates of a preconditioner F F^T, in which a well-preconditioned posterior is N(0, I).
"""

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Generator, Tensor

from nnmcmc.approx.hessians.curvature import curvature_at, largest_eigenvalue
from nnmcmc.problem.target import Point, Target
from nnmcmc.samplers.adaptation.covariance import CovarianceWindows
from nnmcmc.samplers.adaptation.step_size import DualAveraging
from nnmcmc.samplers.adaptation.warmup import Warmup
from nnmcmc.samplers.base import WARM_UP, Chains, Cost, Kernel, Sampler, search_cost
from nnmcmc.samplers.initialisation.gradient_check import check_gradient
from nnmcmc.samplers.initialisation.preconditioning import FEW, Preconditioning, check_kind
from nnmcmc.samplers.initialisation.start import Start
from nnmcmc.util.errors import InputError, require_count, require_positive
from nnmcmc.util.factors import Factor
from nnmcmc.util.randomness import normal, uniform
from nnmcmc.util.serialisation import storable

HESSIAN = "hessian"
# On a Gaussian, MALA's best step is MALA_SCALE / dim^(1/3), with this acceptance (Roberts and Rosenthal, 1998).
MALA_SCALE = 1.36
MALA_ACCEPTANCE = 0.574
# These are empirical.
WARMUP = 200  # Steps, by default.
EFFICIENCY = 0.3  # A draw is taken to be worth EFFICIENCY / dim^(1/3) effective samples.
PROBED_CHAINS = 3  # At which the curvature is measured.
SHORTENED = 0.25  # The fraction of steps that ``varied_steps`` shortens,
SHORTEST = 1e-6  # and the factor that it goes down to.


@storable("gradient state")
class GradientState(NamedTuple):
    """A point, with the log density's gradient there in whitened coordinates."""

    point: Point
    gradient: Tensor


@dataclass(frozen=True, kw_only=True)
class GradientKernel(Kernel):
    """A kernel that follows the gradient, in the whitened coordinates of ``factor``."""

    step_size: float
    factor: Factor

    def init(self, point: Point, density: Target) -> Any:
        return self.at(point.position, density)

    def at(self, position: Tensor, density: Target) -> GradientState:
        """Evaluate the density and its whitened gradient. Where only the gradient is not finite, take it as zero.

        A test keeps the kernel exact with any function of position for a gradient. A NaN would wall the region off.
        """
        point, gradient = density.value_and_grad(position)
        if not math.isfinite(gradient.sum()):
            gradient = gradient.nan_to_num(0, 0, 0).where(point.log_density.isfinite()[:, None], math.nan)
        return GradientState(point, self.factor.pull(gradient))


@dataclass(frozen=True, kw_only=True)
class Preconditioned(Sampler):
    """The settings that all of these methods take. A subclass writes ``kernel``.

    Args:
        step_size: by default, warm-up finds it.
        preconditioner: ``"dense"``, ``"diagonal"``, ``"low-rank"`` or ``"laplace"`` for one that the run finds,
            ``"auto"`` to choose by size, ``"prior"``, ``"none"``, what ``fit_laplace`` returns, or a ``(dim,)`` or
            ``(dim, dim)`` covariance in free coordinates.
        rank: of a low-rank preconditioner; by default 100. That of ``"laplace"`` grows up to 800.
        warmup: steps of each chain that are not kept; by default 200. ``HMC`` says where it differs in these two.
        search: whether to start around the mode. If not, the chains begin at the posterior's ``start``.
    """

    needs_gradient = True
    acceptance: ClassVar[float] = MALA_ACCEPTANCE  # What warm-up aims for.
    longest_step: ClassVar[float] = math.inf
    tunes_own_step: ClassVar[bool] = True  # If not, warm-up tunes MALA's, which has no limit.
    takes_hessian_step: ClassVar[bool] = False
    own_preconditioners: ClassVar[tuple[str, ...]] = ()
    step_size: Any = None
    preconditioner: Any = "auto"
    rank: int | None = None
    warmup: int | None = None
    search: bool = True

    def __post_init__(self) -> None:
        if self.step_size is not None and not (self.takes_hessian_step and self.step_size == HESSIAN):
            require_positive(f"step_size of {self.name}", self.step_size)
            if self.step_size > self.longest_step:
                raise InputError(f"step_size of {self.name} is at most {self.longest_step:g}, not {self.step_size:g}.")
        check_kind(self.preconditioner, self.own_preconditioners)
        for name, minimum in (("rank", 1), ("warmup", 0)):
            if getattr(self, name) is not None:
                require_count(name, getattr(self, name), minimum)
        if not isinstance(self.search, bool):
            raise InputError(f"search must be True or False, not {self.search!r}.")

    @property
    def given_step(self) -> Any:
        """The step size that the settings fix, or None if warm-up is to find it."""
        return self.step_size

    @property
    def warmup_steps(self) -> int:
        return WARMUP if self.warmup is None else self.warmup

    def init(self, target: Target, chains: int, generator: Generator) -> Chains:
        initialise = Preconditioning(self.preconditioner, self.rank, self.search, self.needs_gradient)
        started = self.start_from(initialise(target, chains, generator), generator)
        self.check_gradient(started, generator)
        return started

    def start_from(self, start: Start, generator: Generator) -> Chains:
        """Make the kernel, choose its first step size, and plan its warm-up."""
        chains = Chains.of(start, self.kernel(start, generator))
        with start.target.context.phase(WARM_UP):
            self._check_start(start)
            if self.given_step is None:
                step_size = self.first_step_size(chains, generator)
            else:
                step_size = 1 / largest_curvature(chains, generator) if self.step_size == HESSIAN else self.given_step
        warmup = self.warmup_from(start, float(step_size))
        step_size = warmup.step_size.current if warmup.step_size else float(step_size)
        return replace(chains, kernel=chains.kernel.retuned(step_size=step_size), adaptation=warmup)

    def _check_start(self, start: Start) -> None:
        finite = start.point.log_density.isfinite().all()
        if not finite or (self.needs_gradient and not start.target.gradients(start.point.position).isfinite().all()):
            raise InputError(
                f"The posterior or its gradient is not finite where {self.name} starts. Check the model there, or "
                "give another start."
            )

    def kernel(self, start: Start, generator: Generator) -> Kernel:
        """Make the method's kernel, with any step size."""
        raise NotImplementedError

    def first_step_size(self, chains: Chains, generator: Generator) -> float:
        """Guess the step size that warm-up starts from."""
        return MALA_SCALE / chains.density.dim ** (1 / 3) / largest_curvature(chains, generator)

    def warmup_from(self, start: Start, step_size: float) -> Warmup:
        """Plan the warm-up. It refines a dense or diagonal preconditioner, unless that would upset a given step."""
        chains, dim = start.point.position.shape
        tuning = windows = None
        if self.given_step is None:
            longest = self.longest_step if self.tunes_own_step else math.inf
            tuning = DualAveraging(min(step_size, longest), self.acceptance, longest)
        if (self.exact or self.step_size is None) and start.preconditioner_name in ("dense", "diagonal"):
            efficiency = EFFICIENCY / dim ** (1 / 3)
            windows = CovarianceWindows.shrinking(start.preconditioner, efficiency, chains, self.warmup_steps)
        return Warmup(self.warmup_steps, tuning, windows)

    def check_gradient(self, chains: Chains, generator: Generator) -> None:
        """Warn if the method follows a gradient that is wrong."""
        if self.needs_gradient:
            position = chains.state.point.position[0]
            with chains.density.context.phase(WARM_UP):
                check_gradient(chains.density, position, chains.start.guess.factor, self.exact, generator)

    def tuned(self, chains: Chains) -> dict[str, Any]:
        return {"step_size": chains.kernel.step_size, "preconditioner": chains.start.preconditioner_name}

    def draws_per_sample(self, dim: int) -> float:
        return 6  # Empirical.

    def evaluations_per_step(self, dim: int) -> float:
        """Forecast the gradients that one chain's step takes, or its solves if the method needs no gradient."""
        return 1

    def cost(self, dim: int, chains: int, coarse: bool, draws: int) -> Cost:
        """Forecast the steps, and the search among a few parameters. Fitting a preconditioner to more is left out."""
        evaluations = chains * (self.warmup_steps + draws) * self.evaluations_per_step(dim)
        steps = Cost(gradients=evaluations) if self.needs_gradient else Cost(solves=evaluations)
        return steps.plus(search_cost(dim, coarse)) if self.search and dim <= FEW else steps


def largest_curvature(chains: Chains, generator: Generator) -> float:
    """Return sigma_1(H), the largest eigenvalue of the whitened Hessian, as its median over a few chains."""
    position = chains.state.point.position[:PROBED_CHAINS]
    gradient = chains.state.gradient[:PROBED_CHAINS]
    product = curvature_at(chains.density, position, gradient, chains.kernel.factor, chains.start.guess.factor)
    largest = float(largest_eigenvalue(product, normal(generator, len(position), 1, position.shape[1])).median())
    return largest if 0 < largest < math.inf else 1.0


def varied_steps(step_size: float, varied: bool, chains: int, generator: Generator) -> Tensor:
    """Return each chain's step size, ``(chains, 1)``. If ``varied``, some are shortened at random.

    A proposal that jumps to a Gaussian's centre sticks in any tail that is heavier than the Gaussian's.
    """
    fraction = uniform(generator, chains, 1) / SHORTENED
    return step_size * (fraction.clamp(SHORTEST, 1) if varied else torch.ones_like(fraction))
