"""What the methods without a Metropolis test share: finding a step size, and stopping a chain that diverges."""

from dataclasses import dataclass, replace
from typing import Any

from torch import Generator, Tensor

from nnmcmc.problem.target import Point, Target
from nnmcmc.samplers.base import WARM_UP, Chains, Move, everywhere
from nnmcmc.samplers.initialisation.start import Start
from nnmcmc.samplers.langevin.mala import AdjustedLangevin
from nnmcmc.samplers.preconditioned import HESSIAN, GradientKernel, GradientState, Preconditioned, largest_curvature
from nnmcmc.util.errors import Diverged

STEP = 0.1  # Times 1 / sigma_1(H). On a Gaussian, ULA's variance is then at most 5% too large.
BIASED = 0.2  # Times 1 / sigma_1(H), the step from which that is over 10%, and a given one is warned of.
UNSTABLE = 2  # Times 1 / sigma_1(H), the step at which ULA diverges on a Gaussian.
# These are empirical.
FALL = 1000.0  # A chain has diverged when its log density falls by this many times dim + MARGIN + |log L| at the start.
MARGIN = 10


@dataclass(frozen=True, kw_only=True)
class UnadjustedKernel(GradientKernel):
    """A kernel that takes every step of its ``advance``, until the log density falls to ``floor``.

    Attributes:
        message: what it then says, with fields for the ``cause`` and the ``step_size``.
    """

    floor: float
    message: str

    def at(self, position: Tensor, density: Target, rows: Tensor | None = None) -> GradientState:
        """Evaluate, with ``rows`` on a minibatch. With no test to correct for it, a NaN gradient must stop the run."""
        point, gradient = density.value_and_grad(position, rows)
        return GradientState(point, self.factor.pull(gradient))

    def advance(self, state: Any, density: Target, generator: Generator) -> Any:
        """Return the state after one step."""
        raise NotImplementedError

    def step(self, state: Any, density: Target, generator: Generator) -> tuple[Any, Move]:
        after = self.advance(state, density, generator)
        # The sum is NaN if any gradient is, and then the comparison fails too.
        if not float(after.point.log_density.min() + 0 * after.gradient.sum()) > self.floor:
            cause = "left the region where the model works" if density.context.nan_solves else "diverged"
            message = self.message.format(cause=cause, step_size=self.step_size)
            raise Diverged(message, density.prior.to_parameters(state.point.position))
        return after, Move(after.point, everywhere(len(after.gradient), after.gradient.device))


@dataclass(frozen=True, kw_only=True)
class Unadjusted(Preconditioned):
    """A method without a test. A subclass writes ``unadjusted``.

    Without a ``step_size``, warm-up is MALA's, which brings the chains safely to where the curvature is measured.
    """

    exact = False
    tunes_own_step = False

    def kernel(self, start: Start, generator: Generator) -> AdjustedLangevin:
        return AdjustedLangevin(step_size=1.0, factor=start.preconditioner.factor)

    def unadjusted(self, chains: Chains, fields: dict[str, Any], generator: Generator) -> tuple[UnadjustedKernel, Any]:
        """Return the method's own kernel and state, in place of MALA's.

        ``fields`` are those of every such kernel. Their step size is the one given, or else one that suits ULA.
        """
        raise NotImplementedError

    def start_from(self, start: Start, generator: Generator) -> Chains:
        chains = super().start_from(start, generator)
        if self.step_size is None:
            return chains
        with start.target.context.phase(WARM_UP):
            if self.takes_hessian_step:
                self._check_step(chains, generator)
            return self._switched(chains, chains.kernel.step_size, generator)

    def after_adaptation(self, chains: Chains, generator: Generator) -> Chains:
        if self.step_size is None:
            chains = self._switched(chains, STEP / largest_curvature(chains, generator), generator)
        return replace(chains, adaptation=None)

    def draws_per_sample(self, dim: int) -> float:
        return 40  # Empirical.

    def divergence_message(self, kind: str) -> str:
        return (
            f"A chain of {self.name} {{cause}}, with step_size = {{step_size:.3g}} and the preconditioner {kind}. "
            f"Lower step_size{'' if self.step_size is None else ' or leave it out'}, or use mala, which rejects such "
            "moves."
        )

    def _switched(self, chains: Chains, step_size: float, generator: Generator) -> Chains:
        fields = {
            "step_size": step_size,
            "factor": chains.kernel.factor,
            "floor": floor_under(chains.density, chains.start.point),
            "message": self.divergence_message(chains.start.preconditioner_name),
        }
        kernel, state = self.unadjusted(chains, fields, generator)
        return replace(chains, kernel=kernel, state=state)

    def _check_step(self, chains: Chains, generator: Generator) -> None:
        """Refuse a step that is unstable, since within bounds such a chain swings for ever, and never falls far."""
        step_size = chains.kernel.step_size
        relative = 1.0 if self.step_size == HESSIAN else step_size * largest_curvature(chains, generator)
        if relative >= UNSTABLE:
            raise Diverged(
                f"A chain of {self.name} would diverge: step_size = {step_size:.3g} is unstable where it starts. "
                f"Use under {UNSTABLE * step_size / relative:.3g}, and far less for a small bias, or leave it out.",
                chains.density.prior.to_parameters(chains.state.point.position),
            )
        if relative > BIASED:
            chains.density.context.warn(
                f"With step_size = {step_size:.3g}, the variance in the posterior's narrowest direction is "
                f"about {1 / (1 - relative / 2):.2g} times too large."
            )


def floor_under(target: Target, start: Point) -> float:
    """Return the log density below which chains from ``start`` have diverged."""
    fall = FALL * (target.dim + MARGIN + float(target.likelihood.from_misfit(start.misfit).abs().max()))
    return float(start.log_density.min()) - fall
