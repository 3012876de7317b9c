"""The parts that a sampler is composed of: a kernel that moves the chains, and an adaptation that tunes it.

A ``Sampler`` holds a method's settings, and puts the parts together as ``Chains``. None of them ever changes: each step
returns new ones, which is what lets a run be saved at any moment.
"""

from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import torch
from torch import Generator, Tensor, nn

from nnmcmc.approx.gaussian import Gaussian
from nnmcmc.problem.target import Point, Target
from nnmcmc.samplers.initialisation.start import Start
from nnmcmc.util.serialisation import storable

WARM_UP = "warm-up"
CHAINS = 4  # By default, as Vehtari et al. (2021) advise for R-hat.
CAP = 200_000  # Draws. Empirical.
SEARCH_SOLVES = 3  # For each parameter, what the mode search takes of the fine model. Empirical.
SEARCH_CHEAP_SOLVES = 30  # And what it takes besides of the cheapest model that there is. Empirical.


@storable("state")
class State(NamedTuple):
    """The state of a kernel that caches nothing. Any kernel's state is a named tuple whose first field is ``point``."""

    point: Point


class Info(Protocol):
    """What one step of a kernel did, a row for each chain. Each kernel has its own record, with at least these."""

    @property
    def proposal(self) -> Point:
        """What was proposed. Its density is zero where it was not solved."""

    @property
    def accepted(self) -> Tensor:
        """Whether the chain moved."""

    @property
    def acceptance_rate(self) -> Tensor:
        """The probability that it had of moving."""

    def statistics(self) -> dict[str, Tensor]:
        """Return the ``(chains,)`` values that are stored with the draw, under ArviZ's names where it has any.

        A kernel whose proposals are nearly independent gives ``log_weight``, whose tail the verdict checks: the log of
        the target's density over the proposal's at the proposed point, up to a constant, or NaN for any other step.
        """


class Move(NamedTuple):
    """The info of a step that has no test."""

    proposal: Point
    accepted: Tensor

    @property
    def acceptance_rate(self) -> Tensor:
        return self.accepted.double()

    def statistics(self) -> dict[str, Tensor]:
        return {}


@dataclass(frozen=True, kw_only=True)
class Kernel:
    """The base class of a Markov transition, which moves a batch of chains one step on a density that it is given.

    Subclasses are frozen dataclasses, whose fields are the tuned parameters. Most derive from ``MetropolisHastings``.

    Example:
        >>> state = kernel.init(start.point, target)
        >>> state, info = kernel.step(state, target, generator)
        >>> state.point.position.shape
        torch.Size([4, 2])
    """

    def init(self, point: Point, density: Any) -> Any:
        """Make the kernel's state at a point, with whatever it caches.

        Args:
            point: where the chains stand, with ``(chains, dim)`` positions in unbounded coordinates.
            density: the density that the point was evaluated on.

        Returns:
            A named tuple of ``point`` and any tensors with a row for each chain. By default it has only the point.
        """
        return State(point)

    def step(self, state: Any, density: Any, generator: Generator) -> tuple[Any, Info]:
        """Move every chain once. An exact kernel leaves the density invariant.

        Args:
            state: from ``init``, or from the last step.
            density: what to sample.
            generator: the only source of random numbers that may be used.

        Returns:
            The next state, and an info record with the ``proposal``, ``accepted``, ``acceptance_rate`` and
                ``statistics()``.
        """
        raise NotImplementedError

    def asymmetry(self, before: Any, after: Any, info: Any) -> Tensor:
        """Return log P(before -> after) - log P(after -> before) of a step, which delayed acceptance divides out.

        For a kernel that is reversible, it is the change in log density.
        """
        return (after.point.log_density - before.point.log_density).where(info.accepted, 0.0)

    def tuning_rate(self, info: Any) -> Tensor:
        """Return the acceptance probabilities that the step size is tuned by."""
        return info.acceptance_rate

    def retuned(self, **parameters: Any) -> Self:
        """Return the kernel with other values of some parameters, such as ``step_size``."""
        return replace(self, **parameters)

    def preconditioned_by(self, gaussian: Gaussian) -> Self:
        """Return the kernel whose moves have the shape of ``gaussian``. States must then be made anew."""
        return self.retuned(factor=gaussian.factor)


class Adaptation:
    """A stage of warm-up. Subclasses are frozen dataclasses that hold its progress."""

    @property
    def phase(self) -> str:
        """What the steps are charged to."""
        return WARM_UP

    @property
    def progress(self) -> float:
        """The fraction that is done. The stage ends when this reaches 1."""
        raise NotImplementedError

    def update(self, chains: "Chains", info: Info, generator: Generator) -> "Chains":
        """Learn from the step that the chains have just made, and return them with the next kernel and adaptation."""
        raise NotImplementedError


@storable("chains")
@dataclass(frozen=True)
class Chains:
    """Hold the state of a run between two steps: a kernel, its state, and how far warm-up has come.

    Args:
        start: what initialisation found.
        density: what the kernel steps on. Once draws are kept, it is the start's target.
        kernel: the ``Kernel`` that moves the chains.
        state: the kernel's state, with a row for each chain.
        adaptation: what tunes the kernel, or None once warm-up has ended. Draws are kept from then on.
        surrogate: a trained network, which the run saves as its filter.
        facts: what warm-up found, for the sampler's review.

    Example:
        >>> chains = samplers.Chains.of(start, kernel, samplers.Warmup(100))
        >>> chains, info = chains.step(generator)
        >>> info.accepted.shape
        torch.Size([4])
    """

    start: Start
    density: Target
    kernel: Any
    state: Any
    adaptation: Any = None
    surrogate: nn.Module | None = None
    facts: dict[str, Any] = field(default_factory=dict)

    @staticmethod
    def of(start: Start, kernel: Kernel, adaptation: Adaptation | None = None) -> "Chains":
        """Put a kernel at its start.

        Args:
            start: what an initialisation such as ``AroundModes`` returned.
            kernel: the ``Kernel`` that moves the chains.
            adaptation: a ``Warmup``, or None to keep draws from the first step.

        Returns:
            The chains, before their first step.
        """
        with start.target.context.phase(WARM_UP):
            return Chains(start, start.target, kernel, kernel.init(start.point, start.target), adaptation)

    def step(self, generator: Generator) -> tuple["Chains", Info]:
        """Move every chain once, and adapt nothing.

        Args:
            generator: the run's source of random numbers.

        Returns:
            The chains after the step, and the kernel's info record.
        """
        state, info = self.kernel.step(self.state, self.density, generator)
        moved = object.__new__(Chains)  # dataclasses.replace would cost as much as a cheap model's gradient.
        vars(moved).update(vars(self), state=state)
        return moved, info


class Cost(NamedTuple):
    """A rough forecast of a run's work, over all of its chains. A gradient is not counted among the solves."""

    solves: float = 0.0
    gradients: float = 0.0
    coarse_solves: float = 0.0

    def plus(self, other: "Cost") -> "Cost":
        return Cost(*(ours + theirs for ours, theirs in zip(self, other, strict=True)))


class Review(NamedTuple):
    """What a method adds to a run's summary: keys, warnings, and faults, which are warnings that deny convergence.

    A fault is one that more draws cannot mend: a run that goes on until it converges stops at it.
    ``doubt_in_tails`` says why the chains would not explore a heavy tail, if so. Such a tail is then a fault too.
    """

    facts: dict[str, Any] | None = None
    warnings: tuple[str, ...] = ()
    faults: tuple[str, ...] = ()
    doubt_in_tails: str = ""


class Sampler:
    """The base class of a sampling method. It holds the settings, and puts a kernel and its warm-up together.

    Subclasses are frozen dataclasses, and need only a ``name`` and ``init``. See docs/extending-samplers.md.

    Attributes:
        name: by which the method is chosen, and named in a summary.
        needs_gradient: whether the model must be differentiable.
        exact: whether its draws are those of the posterior. If not, ``bias`` says why.
        mixes: whether its chains are Markov chains. If not, each gives one draw, and ESS and R-hat have no meaning.
        cap: the most draws, over all chains, of a run that goes on until it converges.

    Example:
        >>> @dataclass(frozen=True)
        ... class Plain(samplers.Sampler):
        ...     name = "plain"
        ...
        ...     def init(self, target, chains, generator):
        ...         start = samplers.AroundModes()(target, chains, generator)
        ...         return samplers.Chains.of(start, Walk(step_size=0.02), samplers.Warmup(100))
        >>> result = nnmcmc.sample(posterior, Plain())
    """

    name: ClassVar[str]
    exact: ClassVar[bool] = True
    bias: ClassVar[str] = "it has no Metropolis test"
    needs_gradient: ClassVar[bool] = False
    mixes: ClassVar[bool] = True
    cap: ClassVar[int] = CAP

    def init(self, target: Target, chains: int, generator: Generator) -> Chains:
        """Initialise the chains, and choose their kernel and their first adaptation.

        Args:
            target: the posterior's density, in unbounded coordinates.
            chains: how many there are.
            generator: the run's source of random numbers.

        Returns:
            The ``Chains``, before their first step.
        """
        raise NotImplementedError

    def after_adaptation(self, chains: Chains, generator: Generator) -> Chains:
        """Return the chains with their next adaptation, once one has finished; or with None, to begin sampling."""
        return replace(chains, adaptation=None)

    def in_use(self, chains: Chains) -> "Sampler":
        """Return the method that these chains run: this one, unless it has chosen another."""
        return self

    def for_training(self) -> "Sampler":
        """Return the method that ``train`` runs: this one, unless it might choose a surrogate that cannot be saved."""
        return self

    def is_trained(self, chains: Chains) -> bool:
        """Say whether the surrogate is final, though warm-up goes on."""
        return False

    def tuned(self, chains: Chains) -> dict[str, Any]:
        """Return what warm-up chose, for the summary."""
        return {}

    def review(self, chains: Chains, counts: dict[str, int]) -> Review:
        """Return the method's part of a summary. ``counts`` has the ``draws``, and each boolean statistic's sum."""
        return Review()

    def cap_at(self, chains: Chains) -> int:
        """Return ``cap``, once warm-up has ended."""
        return self.cap

    def chains_for(self, starts: int) -> int:
        """Return the number of chains when the user gives none, for a posterior with so many starts."""
        return CHAINS

    def default_draws(self, chains: int) -> int | None:
        """Return the draws of each chain when the user gives none; None runs until convergence."""
        return None

    def splits(self, dim: int, gaussian_least_squares: bool) -> bool:
        """Say whether it would run as split HMC, given a gradient. The flag is ``is_gaussian_least_squares``."""
        return False

    def draws_per_sample(self, dim: int) -> float:
        """Forecast the draws that make one effective sample of a nearly Gaussian posterior."""
        return 5 * dim  # A well-shaped random walk's, empirical.

    def cost(self, dim: int, chains: int, coarse: bool, draws: int) -> Cost:
        """Forecast the work of a run of ``draws`` a chain, with or without a coarse model."""
        return search_cost(dim, coarse).plus(Cost(solves=chains * draws))


def search_cost(dim: int, coarse: bool) -> Cost:
    """Forecast the work of the mode search from several starts."""
    cheap = Cost(coarse_solves=SEARCH_CHEAP_SOLVES * dim) if coarse else Cost(solves=SEARCH_CHEAP_SOLVES * dim)
    return cheap.plus(Cost(solves=SEARCH_SOLVES * dim))


def select(keep: Tensor, new: Any, old: Any) -> Any:
    """Merge two states: ``new`` for the chains where ``keep`` is true, and ``old`` for the others."""
    if isinstance(new, Tensor):
        return new.where(keep if new.ndim == 1 else keep.view(-1, *[1] * (new.ndim - 1)), old)
    return type(new)(*[select(keep, ours, theirs) for ours, theirs in zip(new, old, strict=True)])


@cache
def everywhere(chains: int, device: torch.device) -> Tensor:
    """Return True for each chain. The tensor is shared, and must not be changed."""
    return torch.ones(chains, dtype=torch.bool, device=device)
