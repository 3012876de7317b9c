"""What the methods without a Metropolis test share: finding a step size, and stopping a chain that diverges."""

import math
from dataclasses import dataclass, replace

from torch import Generator

from nnmcmc.problem.target import Point, Target
from nnmcmc.samplers.mala import adjusted_step
from nnmcmc.samplers.preconditioned import HESSIAN, Chains, Preconditioned, constants, stiffness
from nnmcmc.samplers.protocol import SAMPLING, Info
from nnmcmc.util.errors import Diverged

STEP = 0.1  # Times 1 / sigma_1(H). On a Gaussian, ULA's variance is then at most 5% too large.
SHARE_OF_MALA = 0.2  # MALA's step also feels curvature that changes from place to place.
FALL = 1000.0  # A chain has diverged when its log density falls by this many times dim + |log L| at the start.


@dataclass(frozen=True, kw_only=True)
class Unadjusted(Preconditioned):
    """Without a ``step_size``, warm-up is MALA's, since only an acceptance rate shows when a step is too long."""

    exact = False

    def init(self, target: Target, chains: int, generator: Generator) -> Chains:
        state = super().init(target, chains, generator)
        if self.takes_hessian_step and self.step_size is not None:
            self._judge_step(state, 1.0 if self.step_size == HESSIAN else state.step_size * stiffness(state, generator))
        return replace(state, floor=floor_under(target, state.point))

    def step(self, state: Chains, generator: Generator) -> tuple[Chains, Info]:
        if self.step_size is None and state.phase != SAMPLING:
            return adjusted_step(self, state, generator)
        before, state = state, self.advance(state, generator)
        # The sum is NaN if any gradient is, and then the comparison fails too.
        if not float(state.point.log_density.min() + 0 * state.force.sum()) > state.floor:
            raise Diverged(self._divergence(state), state.target.prior.to_parameters(before.point.position))
        moved, certain, unknown = constants(len(state.force), state.force.device)
        return state, Info(state.point, moved, moved, certain, unknown)

    @property
    def _longest_tuned(self) -> float:
        """Warm-up tunes MALA's step, which has no limit."""
        return math.inf

    def advance(self, state: Chains, generator: Generator) -> Chains:
        """One step of the method itself."""
        raise NotImplementedError

    def settle(self, state: Chains, generator: Generator) -> Chains:
        if self.step_size is None:
            safe = min(STEP / stiffness(state, generator), SHARE_OF_MALA * state.step_size)
            state = self.with_safe_step(state, safe, generator)
        return super().settle(state, generator)

    def with_safe_step(self, state: Chains, safe: float, generator: Generator) -> Chains:
        """``safe`` is a step size that suits ULA."""
        return replace(state, step_size=safe)

    def _judge_step(self, state: Chains, share: float) -> None:
        """``share`` is tau sigma_1(H). Within bounds an unstable chain swings for ever, and never falls far."""
        if share >= 2:
            raise Diverged(
                f"A chain of {self.name} would diverge: step_size = {state.step_size:.3g} is unstable where it starts. "
                f"Use under {2 * state.step_size / share:.3g}, and far less for a small bias, or leave it out.",
                state.target.prior.to_parameters(state.point.position),
            )
        if share > 2 * STEP:
            state.target.warnings.append(
                f"With step_size = {state.step_size:.3g}, the variance in the posterior's narrowest direction is "
                f"about {1 / (1 - share / 2):.2g} times too large."
            )

    def _divergence(self, state: Chains) -> str:
        cause = "left the region where the model works" if state.target.context.nan_solves else "diverged"
        return (
            f"A chain of {self.name} {cause}, with step_size = {state.step_size:.3g} and the preconditioner "
            f"{state.kind}. Lower step_size{'' if self.step_size is None else ' or leave it out'}, or use mala, which "
            "rejects such moves."
        )


def floor_under(target: Target, start: Point) -> float:
    """The log density below which chains from ``start`` have diverged."""
    fall = FALL * (target.dim + 10 + float(target.likelihood.from_misfit(start.misfit).abs().max()))
    return float(start.log_density.min()) - fall
