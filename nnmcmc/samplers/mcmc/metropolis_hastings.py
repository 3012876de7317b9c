"""The Metropolis-Hastings test, which makes a kernel of any proposal."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Generator, Tensor

from nnmcmc.problem.target import Point
from nnmcmc.samplers.base import Kernel, select
from nnmcmc.util.randomness import accept


class MetropolisInfo(NamedTuple):
    """What a Metropolis-Hastings step did. ``correction`` is its proposal's log q(m | m') - log q(m' | m)."""

    proposal: Point
    accepted: Tensor
    acceptance_rate: Tensor
    correction: Tensor | float

    def statistics(self) -> dict[str, Tensor]:
        return {"acceptance_rate": self.acceptance_rate}


class IndependenceInfo(NamedTuple):
    """A ``MetropolisInfo`` with the proposal's log importance weight, which is NaN unless it was drawn afresh."""

    proposal: Point
    accepted: Tensor
    acceptance_rate: Tensor
    correction: Tensor | float
    log_weight: Tensor

    def statistics(self) -> dict[str, Tensor]:
        return {"acceptance_rate": self.acceptance_rate, "log_weight": self.log_weight}


@dataclass(frozen=True, kw_only=True)
class MetropolisHastings(Kernel):
    """The base class of a kernel that accepts or rejects a proposal. A subclass writes ``propose``.

    A proposal is accepted with probability ``min(1, p(m') q(m | m') / (p(m) q(m' | m)))``.

    Args:
        bound: for the first stage of delayed acceptance only. The log of that ratio is kept within plus or minus this,
            and is zero where the density has no answer, so that a wrong surrogate cannot wall off a region (Banterle,
            Grazian, Lee and Robert, 2019). The kernel is then not exact on its own.

    Example:
        >>> @dataclass(frozen=True, kw_only=True)
        ... class Uniform(samplers.MetropolisHastings):
        ...     step_size: float
        ...
        ...     def propose(self, state, density, generator):
        ...         step = torch.empty_like(state.point.position).uniform_(-1, 1, generator=generator)
        ...         return self.init(density.evaluate(state.point.position + self.step_size * step), density), 0.0
        >>> chains, info = samplers.Chains.of(start, Uniform(step_size=0.02)).step(generator)
    """

    bound: float | None = None

    def propose(self, state: Any, density: Any, generator: Generator) -> tuple[Any, Tensor | float]:
        """Propose a move for every chain.

        Args:
            state: where the chains stand, at m.
            density: what to evaluate the proposal on.
            generator: the only source of random numbers that may be used.

        Returns:
            The state at the proposal m', and ``log q(m | m') - log q(m' | m)``, as ``(chains,)`` or a number.
        """
        raise NotImplementedError

    def step(self, state: Any, density: Any, generator: Generator) -> tuple[Any, Any]:
        return self.test(state, *self.propose(state, density, generator), generator)

    def test(
        self, state: Any, proposed: Any, correction: Tensor | float, generator: Generator, only: Tensor | None = None
    ) -> tuple[Any, MetropolisInfo]:
        """Accept or reject each chain's proposal. Those that are false in ``only`` are rejected."""
        log_ratio = self._log_ratio(state.point, proposed.point, correction)
        accepted = accept(log_ratio, generator)
        probability = log_ratio.clamp(max=0).exp_().nan_to_num_(0)
        if only is not None:
            accepted &= only
            probability *= only
        return select(accepted, proposed, state), MetropolisInfo(proposed.point, accepted, probability, correction)

    def asymmetry(self, before: Any, after: Any, info: Any) -> Tensor:
        if self.bound is None:
            return super().asymmetry(before, after, info)
        log_ratio = self._log_ratio(before.point, info.proposal, info.correction)
        return (log_ratio - info.correction).where(info.accepted, 0.0)

    def _log_ratio(self, current: Point, proposal: Point, correction: Tensor | float) -> Tensor:
        """Exactness needs only that this changes sign when the two ends swap, which the bound keeps."""
        log_ratio = proposal.log_density - current.log_density + correction
        return log_ratio if self.bound is None else log_ratio.nan_to_num(0, 0, 0).clamp(-self.bound, self.bound)
