"""Langevin steps with Adam's moving averages."""

import math
from dataclasses import dataclass, replace
from numbers import Real

import torch
from torch import Generator

from nnmcmc.samplers.preconditioned import Chains
from nnmcmc.samplers.protocol import Info
from nnmcmc.samplers.unadjusted import STEP, Unadjusted
from nnmcmc.util.errors import InputError
from nnmcmc.util.randomness import quick_normal

GUARD = 1e-6
FLOOR = 0.1  # Times the median. At a mode, a gradient that is zero by chance would throw its parameter far away.
RECENT = 0.98  # The decay of the squared gradients' average during MALA's warm-up, which is short.


@dataclass(frozen=True, kw_only=True)
class AdamLangevin(Unadjusted):
    """Algorithm 1 of Izzatullah, van Leeuwen and Peter (2021), on the whitened gradient g. Approximate.

        mu = alpha mu + (1 - alpha) g
        gamma = beta gamma + (1 - beta) g^2
        S = 1 / (1e-6 + sqrt(gamma))
        m' = m + lambda S mu + sqrt(2 lambda S) N(0, I)

    lambda is the ``step_size``. mu lags, which widens the posterior, so by default lambda S is at most 1 - alpha
    times ``ula``'s step. The averages never stop moving. Unlike in the paper, the first step counts no g as under a
    tenth of their median. For the other settings, see docs/settings.md.
    """

    name = "adam-langevin"
    alpha: float = 0.9
    beta: float = 0.999

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, value in (("alpha", self.alpha), ("beta", self.beta)):
            if not isinstance(value, Real) or not 0 <= float(value) < 1:
                raise InputError(f"{name} must be at least 0 and below 1, not {value!r}.")

    def begin(self, state: Chains, generator: Generator) -> Chains:
        return replace(state, memory=(torch.zeros_like(state.force), torch.zeros_like(state.force)))

    def advance(self, state: Chains, generator: Generator) -> Chains:
        drift = state.force.lerp(state.memory[0], self.alpha)
        squares = state.force.square().lerp(state.memory[1], self.beta)
        if not state.memory[1][0, 0]:  # The first step.
            squares = squares.maximum(FLOOR**2 * squares.median(1, keepdim=True).values)
        steps = state.step_size / (GUARD + squares.sqrt())
        white = torch.addcmul(steps * drift, steps.sqrt(), quick_normal(generator, *drift.shape), value=math.sqrt(2))
        return self.moved(replace(state, memory=(drift, squares)), state.point.position + state.factor.colour(white))

    def adapt(self, state: Chains, info: Info, generator: Generator) -> Chains:
        if self.step_size is None:
            weight = min(RECENT, state.tuning.done / (state.tuning.done + 1))
            state = replace(state, memory=(state.force, state.force.square().lerp(state.memory[1], weight)))
        return super().adapt(state, info, generator)

    def with_safe_step(self, state: Chains, safe: float, generator: Generator) -> Chains:
        squares = state.memory[1].mean(0) if state.tuning.total else torch.full_like(state.force[0], STEP / safe)
        step_size = (1 - self.alpha) * safe * (GUARD + float(squares.min().sqrt()))
        return replace(state, step_size=step_size, memory=(state.memory[0], squares.expand_as(state.force)))
