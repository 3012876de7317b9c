"""What the driver asks of a sampler."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from torch import Generator, Tensor, nn

from nnmcmc.problem.target import Point, Target
from nnmcmc.util.serialisation import storable

SAMPLING = "sampling"


@dataclass(frozen=True, kw_only=True)
class State:
    """The chains between two steps.

    Attributes:
        phase: what the next step is charged to. Draws are kept once it is ``SAMPLING``, and from then on
            nothing adapts.
        progress: the share of a warm-up phase that is done.
        filter: the trained filter, for storage.
    """

    target: Target
    point: Point
    phase: str = "warm-up"
    progress: float = 0.0
    filter: nn.Module | None = None


@storable("info")
class Info(NamedTuple):
    """One step, a row for each chain.

    Attributes:
        proposal: what was proposed. Its density is zero where it was not solved.
        solved: whether the proposal reached the model.
        probability: the chance that the last test gave it; zero where it was not solved. Only warm-up reads it.
        predicted: the filter's misfit for it; NaN where no filter was asked.
    """

    proposal: Point
    solved: Tensor
    accepted: Tensor
    probability: Tensor
    predicted: Tensor


class Sampler:
    """A method's settings. Subclasses are frozen dataclasses; all that changes is in the state."""

    name: ClassVar[str]
    exact: ClassVar[bool] = True
    bias: ClassVar[str] = "it has no Metropolis test"  # Why it is not exact.
    needs_gradient: ClassVar[bool] = False
    mixes: ClassVar[bool] = True  # If not, each chain gives one draw, and ESS and R-hat have no meaning.
    cap: ClassVar[int] = 200_000  # The most draws, over all chains, of a run that goes on until it converges.

    def init(self, target: Target, chains: int, generator: Generator) -> Any:
        """The first state."""
        raise NotImplementedError

    def step(self, state: Any, generator: Generator) -> tuple[Any, Info]:
        """One transition of every chain. If exact, it leaves the posterior invariant, and adapts nothing."""
        raise NotImplementedError

    def adapt(self, state: Any, info: Info, generator: Generator) -> Any:
        """Called after each step until the state's phase is ``SAMPLING``."""
        raise NotImplementedError

    def is_trained(self, state: Any) -> bool:
        """Whether the filter is final, though warm-up goes on."""
        return False

    def tuned(self, state: Any) -> dict[str, Any]:
        """What warm-up chose, for the summary."""
        return {}

    def review(self, state: Any) -> tuple[dict[str, Any], list[str]]:
        """The method's own keys of the summary, and its own warnings."""
        return {}, []

    def cap_at(self, state: Any) -> int:
        """``cap``, once warm-up has ended."""
        return self.cap

    def chains_for(self, starts: int) -> int:
        """Chains when the user gives no number, for a posterior with so many starts."""
        return 4

    def default_draws(self, chains: int) -> int | None:
        """Draws for each chain when the user gives none; None runs until convergence."""
        return None
