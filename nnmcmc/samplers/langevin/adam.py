"""Langevin steps with Adam's moving averages."""

import math
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor

from nnmcmc.problem.target import Point, Target
from nnmcmc.samplers.adaptation.warmup import Warmup
from nnmcmc.samplers.base import Chains, Info
from nnmcmc.samplers.initialisation.start import Start
from nnmcmc.samplers.langevin.unadjusted import STEP, Unadjusted, UnadjustedKernel
from nnmcmc.util.errors import InputError
from nnmcmc.util.randomness import quick_normal
from nnmcmc.util.serialisation import storable

GUARD = 1e-6  # Against dividing by zero, from the paper's Algorithm 1.
# These are empirical.
FLOOR = 0.1  # Times the median. At a mode, a gradient that is zero by chance would throw its parameter far away.
WARMUP_DECAY = 0.98  # Of the squared gradients' average during MALA's warm-up, which is short.


@storable("adam state")
class AdamState(NamedTuple):
    """A point, its whitened gradient, and the moving averages of that gradient and of its square."""

    point: Point
    gradient: Tensor
    drift: Tensor
    squares: Tensor


@storable("adam-langevin")
@dataclass(frozen=True, kw_only=True)
class Adam(UnadjustedKernel):
    """Takes Langevin steps along the averaged gradient, each scaled by the root of its averaged square."""

    alpha: float
    beta: float

    def advance(self, state: AdamState, density: Target, generator: Generator) -> AdamState:
        drift = state.gradient.lerp(state.drift, self.alpha)
        squares = state.gradient.square().lerp(state.squares, self.beta)
        if not state.squares[0, 0]:  # The first step.
            squares = squares.maximum(FLOOR**2 * squares.median(1, keepdim=True).values)
        steps = self.step_size / (GUARD + squares.sqrt())
        white = torch.addcmul(steps * drift, steps.sqrt(), quick_normal(generator, *drift.shape), value=math.sqrt(2))
        return AdamState(*self.at(state.point.position + self.factor.colour(white), density), drift, squares)


@storable("adam warm-up")
@dataclass(frozen=True)
class AdamWarmup(Warmup):
    """MALA's warm-up, which also averages the squared gradients."""

    squares: Tensor | None = None

    def update(self, chains: Chains, info: Info, generator: Generator) -> Chains:
        squares = chains.state.gradient.square()
        if self.squares is not None:
            squares = squares.lerp(self.squares, min(WARMUP_DECAY, self.done / (self.done + 1)))
        return Warmup.update(replace(self, squares=squares), chains, info, generator)


@dataclass(frozen=True, kw_only=True)
class AdamLangevin(Unadjusted):
    """Sample with Langevin steps that are scaled by Adam's moving averages. Approximate.

    It is Algorithm 1 of Izzatullah, van Leeuwen and Peter (2021), on the whitened gradient g:

        mu = alpha mu + (1 - alpha) g
        gamma = beta gamma + (1 - beta) g^2
        S = 1 / (1e-6 + sqrt(gamma))
        m' = m + lambda S mu + sqrt(2 lambda S) N(0, I)

    The averages never stop moving. Unlike in the paper, the first step counts no g as under a tenth of their median.

    Args:
        step_size: lambda. mu lags, which widens the posterior, so by default lambda S is at most 1 - alpha times the
            step of ``ULA``.
        preconditioner, rank, warmup, search: as for ``MALA``.
        alpha, beta: the decays of the two averages.

    Example:
        >>> result = nnmcmc.sample(posterior, nnmcmc.AdamLangevin(alpha=0.5), draws=5000)
    """

    name = "adam-langevin"
    alpha: float = 0.9
    beta: float = 0.999

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, value in (("alpha", self.alpha), ("beta", self.beta)):
            if not isinstance(value, Real) or not 0 <= float(value) < 1:
                raise InputError(f"{name} must be at least 0 and below 1, not {value!r}.")

    def warmup_from(self, start: Start, step_size: float) -> Warmup:
        warmup = super().warmup_from(start, step_size)
        return AdamWarmup(**vars(warmup)) if self.step_size is None else warmup

    def unadjusted(self, chains: Chains, fields: dict[str, Any], generator: Generator) -> tuple[Adam, AdamState]:
        kernel = Adam(**fields, alpha=float(self.alpha), beta=float(self.beta))
        point, gradient = chains.state
        zeros = torch.zeros_like(gradient)
        if self.step_size is not None:
            return kernel, AdamState(point, gradient, zeros, zeros)
        seen = chains.adaptation.squares
        squares = zeros[0] + STEP / kernel.step_size if seen is None else seen.mean(0)
        step_size = (1 - kernel.alpha) * kernel.step_size * (GUARD + float(squares.min().sqrt()))
        return kernel.retuned(step_size=step_size), AdamState(point, gradient, gradient, squares.expand_as(gradient))
