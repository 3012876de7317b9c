"""What the Langevin family, HMC and pCN share: their settings, their state, and the outline of their warm-up.

Each moves in the white space of a preconditioner F F^T, in which a well-preconditioned posterior is N(0, I).
"""

import math
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, ClassVar

import torch
from torch import Generator, Tensor

from nnmcmc.approx.hessians.curvature import curvature_at, largest_eigenvalue
from nnmcmc.problem.target import Point, Target
from nnmcmc.samplers.gradient_check import WRONG_GRADIENT, gradient_is_wrong
from nnmcmc.samplers.preconditioner_adaptation import Tuning, refine, tune_step_size
from nnmcmc.samplers.preconditioning import Outset, check_kind, prepare
from nnmcmc.samplers.protocol import SAMPLING, Info, Sampler, State
from nnmcmc.util.errors import InputError, require_count, require_positive
from nnmcmc.util.factors import Factor
from nnmcmc.util.randomness import accept, normal, uniform
from nnmcmc.util.serialisation import storable

WARMUP = 200
SHORT = 0.25  # The share of steps that ``varied_step`` shortens.
HESSIAN = "hessian"


@storable("preconditioned state")
@dataclass(frozen=True, kw_only=True)
class Chains(State):
    """The state of a preconditioned method.

    Attributes:
        force: the whitened gradient of the log density. ``pcn`` keeps the whitened position here.
        centre, shape: the best guess at the posterior's mean and covariance.
        floor: the log density below which an unadjusted chain has diverged.
        memory: what else the method carries from step to step.
    """

    force: Tensor
    factor: Factor
    kind: str
    centre: Tensor
    shape: Factor
    step_size: float
    tuning: Tuning
    floor: float = -math.inf
    memory: Any = None

    def at(self, point: Point, force: Tensor) -> "Chains":
        """``replace``, without its checks, which cost as much as a cheap model's gradient."""
        other = object.__new__(Chains)
        vars(other).update(vars(self), point=point, force=force)
        return other


@dataclass(frozen=True, kw_only=True)
class Preconditioned(Sampler):
    """Settings that all of these methods take.

    Args:
        step_size: by default, warm-up finds it.
        preconditioner: ``"dense"``, ``"diagonal"``, ``"low-rank"`` or ``"laplace"`` for one that the run finds,
            ``"auto"`` to choose by size, ``"prior"``, ``"none"``, what ``fit_laplace`` returns, or a ``(dim,)`` or
            ``(dim, dim)`` covariance in free coordinates.
        rank: of a low-rank preconditioner; by default 100. That of ``"laplace"`` grows up to 800.
        warmup: steps of each chain that are not kept; by default 200.
        search: whether to start around the mode. If not, the chains begin at the posterior's ``start``.
    """

    needs_gradient = True
    acceptance: ClassVar[float] = 0.574  # What warm-up aims for.
    longest_step: ClassVar[float] = math.inf
    takes_hessian_step: ClassVar[bool] = False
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
        check_kind(self.preconditioner)
        for name, least in (("rank", 1), ("warmup", 0)):
            if getattr(self, name) is not None:
                require_count(name, getattr(self, name), least)
        if not isinstance(self.search, bool):
            raise InputError(f"search must be True or False, not {self.search!r}.")

    def init(self, target: Target, chains: int, generator: Generator) -> Chains:
        outset = prepare(target, self.preconditioner, self.rank, self.search, self.needs_gradient, chains, generator)
        return self.start_from(target, outset, generator)

    def start_from(self, target: Target, outset: Outset, generator: Generator) -> Chains:
        shapes: dict[str, Any] = dict(zip(Outset._fields[1:], outset[1:], strict=True))
        tuning = Tuning(WARMUP if self.warmup is None else self.warmup)
        with target.context.phase("warm-up"):
            position = self.first_position(target, outset, generator)
            unknown = Point(position, position[:, 0], position[:, 0])
            state = Chains(target=target, point=unknown, force=position, step_size=0, tuning=tuning, **shapes)
            state = self.moved(self.begin(state, generator), position)
            if not (state.point.log_density.isfinite().all() and state.force.isfinite().all()):
                raise InputError(
                    f"The posterior or its gradient is not finite where {self.name} starts. Check the model there, "
                    "or give another start."
                )
            if self.needs_gradient and gradient_is_wrong(target, position[0], state.shape, generator):
                target.warnings.append(
                    WRONG_GRADIENT + ("That slows the chains." if self.exact else "The posterior is then wrong.")
                )
            if self.given_step is None:
                step_size = min(self.first_step_size(state, generator), self._longest_tuned)
            else:
                step_size = 1 / stiffness(state, generator) if self.step_size == HESSIAN else float(self.given_step)
            state = replace(state, step_size=step_size)
            return state if tuning.total else self.settle(state, generator)

    def adapt(self, state: Chains, info: Info, generator: Generator) -> Chains:
        tuning = state.tuning
        if self.given_step is None:
            step_size, tuning = tune_step_size(state.step_size, tuning, info, self.acceptance, self._longest_tuned)
            state = replace(state, step_size=step_size)
        if (self.exact or self.step_size is None) and state.kind in ("dense", "diagonal"):
            tuning, better = refine(tuning, state.point.position, state.centre, state.factor)
            if better is not None:
                state = self.moved(replace(state, centre=better[0], factor=better[1]), state.point.position)
        state = replace(state, tuning=tuning._replace(done=tuning.done + 1), progress=tuning.done / tuning.total)
        return state if state.tuning.done < tuning.total else self.settle(state, generator)

    @property
    def given_step(self) -> Any:
        """None if warm-up is to find it."""
        return self.step_size

    @property
    def _longest_tuned(self) -> float:
        return self.longest_step

    def varied_step(self, state: Chains, generator: Generator) -> Tensor:
        """Each chain's step size, ``(chains, 1)``. A tuned one is sometimes shortened at random.

        A proposal that jumps to a Gaussian's centre sticks in any tail that is heavier than the Gaussian's.
        """
        share = uniform(generator, len(state.force), 1) / SHORT
        return state.step_size * (share.clamp(1e-6, 1) if self.given_step is None else torch.ones_like(share))

    def tuned(self, state: Chains) -> dict[str, Any]:
        return {"step_size": state.step_size, "preconditioner": state.kind}

    def first_position(self, target: Target, outset: Outset, generator: Generator) -> Tensor:
        return outset.position

    def begin(self, state: Chains, generator: Generator) -> Chains:
        """Sets up ``memory``, before the chains have been evaluated."""
        return state

    def moved(self, state: Chains, position: Tensor) -> Chains:
        """The state at a position, with all that it caches."""
        point, gradient = state.target.value_and_grad(position)
        return state.at(point, state.factor.pull(gradient))

    def first_step_size(self, state: Chains, generator: Generator) -> float:
        """MALA's best on a Gaussian (Roberts and Rosenthal, 1998)."""
        return 1.36 / state.target.dim ** (1 / 3) / stiffness(state, generator)

    def settle(self, state: Chains, generator: Generator) -> Chains:
        """Ends the warm-up."""
        return replace(state, phase=SAMPLING)


def stiffness(state: Chains, generator: Generator) -> float:
    """The largest whitened curvature, sigma_1(H): its median over up to three chains."""
    position, force = state.point.position[:3], state.force[:3]
    product = curvature_at(state.target, position, force, state.factor, state.shape)
    largest = float(largest_eigenvalue(product, normal(generator, len(position), 1, state.target.dim)).median())
    return largest if 0 < largest < math.inf else 1.0


@cache
def constants(chains: int, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """True, 1 and NaN for each chain."""
    ones = torch.ones(chains, dtype=torch.float64, device=device)
    return ones > 0, ones, ones * math.nan


def metropolis_test(state: Chains, proposed: Chains, correction: Tensor, generator: Generator) -> tuple[Chains, Info]:
    """Accepts with probability min(1, p(m') q(m | m') / (p(m) q(m' | m))). ``correction`` is the log of the q ratio."""
    log_ratio = proposed.point.log_density - state.point.log_density + correction
    accepted, (solved, _, unknown) = accept(log_ratio, generator), constants(log_ratio.shape[0], log_ratio.device)
    point, force = proposed.point.where(accepted, state.point), proposed.force.where(accepted[:, None], state.force)
    probability = unknown if state.phase == SAMPLING else log_ratio.clamp(max=0).exp().nan_to_num(0)
    return state.at(point, force), Info(proposed.point, solved, accepted, probability, unknown)
