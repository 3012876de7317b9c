"""Proposals from the Laplace approximation, scored on a random subset of the sources."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor

from nnmcmc.problem.target import Point, Target
from nnmcmc.samplers.base import Info, Kernel, select
from nnmcmc.samplers.delayed.kernel import DelayedAcceptance, DelayedState, Wrapper
from nnmcmc.samplers.initialisation.preconditioning import LAPLACE
from nnmcmc.samplers.initialisation.start import Start
from nnmcmc.samplers.mcmc.pcn import INDEPENDENT, LaplaceMH, WhitenedState
from nnmcmc.samplers.minibatch import Minibatched, some_rows
from nnmcmc.util.errors import InputError
from nnmcmc.util.serialisation import storable


@dataclass(frozen=True)
class _ByRows:
    """A density for one step. It solves ``rows`` of the data into ``misfits``, and scales up the ``scored`` ones."""

    target: Target
    misfits: Tensor
    rows: Tensor
    scored: Tensor | slice

    @staticmethod
    def fresh(target: Target, chains: int, rows: Tensor) -> "_ByRows":
        shape = chains, target.likelihood.rows or 0
        return _ByRows(target, torch.full(shape, math.inf, dtype=torch.float64, device=rows.device), rows, rows)

    def evaluate(self, position: Tensor, only: Tensor | None = None) -> Point:
        parameters, log_prior = self.target.prior.evaluate(position)
        solve = log_prior > -math.inf if only is None else only & (log_prior > -math.inf)
        self.misfits[~solve] = math.inf
        if solve.any() and len(self.rows):
            self.misfits[solve.nonzero(), self.rows] = self.target.fine.by_rows(parameters[solve], self.rows)
        return self.score(position, log_prior, self.misfits)

    def score(self, position: Tensor, log_prior: Tensor, misfits: Tensor) -> Point:
        misfit = misfits[:, self.scored].mean(1) * misfits.shape[1] + self.target.likelihood.remainder
        return self.target.point(position, log_prior, misfit)


@dataclass(frozen=True)
class _FreshSubsets:
    """A noisy density: each evaluation scores a fresh subset of ``batch`` rows."""

    target: Target
    batch: int
    generator: Generator

    def evaluate(self, position: Tensor, only: Tensor | None = None) -> Point:
        rows = some_rows(self.target, self.batch, self.generator)
        return _ByRows.fresh(self.target, len(position), rows).evaluate(position, only)


@storable("on subsets")
@dataclass(frozen=True, kw_only=True)
class OnSubsets(Wrapper):
    """Takes each step of the inner kernel on a fresh subset of ``batch`` rows. It is not exact."""

    batch: int

    def init(self, point: Point, density: Target) -> Any:
        return self.inner.init(point, density)

    def step(self, state: Any, density: Target, generator: Generator) -> tuple[Any, Info]:
        return self.inner.step(state, _FreshSubsets(density, self.batch, generator), generator)


@storable("subsampled state")
class SubsampledState(NamedTuple):
    """A point, its whitened position, and the misfit of each row of the data there."""

    point: Point
    white: Tensor
    misfits: Tensor


@storable("subset first")
@dataclass(frozen=True, kw_only=True)
class SubsetFirst(Wrapper):
    """Delayed acceptance of a Crank-Nicolson kernel, whose surrogate is a fresh subset of ``batch`` rows each step."""

    batch: int

    def init(self, point: Point, density: Target) -> SubsampledState:
        every = torch.arange(density.likelihood.rows or 0, device=point.position.device)
        whole = _ByRows.fresh(density, len(point.position), every)
        point, white = self.inner.init(whole.evaluate(point.position), density)
        return SubsampledState(point, white, whole.misfits)

    def step(self, state: SubsampledState, density: Target, generator: Generator) -> tuple[SubsampledState, Info]:
        position = state.point.position
        subset = _ByRows.fresh(density, len(position), some_rows(density, self.batch, generator))
        others = torch.ones_like(subset.misfits[0], dtype=torch.bool).index_fill_(0, subset.rows, False).nonzero()[:, 0]
        whole = _ByRows(density, subset.misfits, others, slice(None))
        inner = WhitenedState(subset.score(position, density.prior.evaluate(position)[1], state.misfits), state.white)
        kernel = DelayedAcceptance(inner=self.inner, surrogate=subset)
        after, info = kernel.step(DelayedState(state.point, inner), whole, generator)
        return SubsampledState(
            after.point, after.inner.white, select(info.accepted, whole.misfits, state.misfits)
        ), info


@dataclass(frozen=True, kw_only=True)
class SubsampledMH(Minibatched, LaplaceMH):
    """Sample as ``LaplaceMH`` does, but score each proposal on a fresh subset of the data. Approximate.

    It is the method of Fang, Herrmann and Da Silva (2014), and needs a ``Separable`` model. The subset's misfit is
    scaled up to all rows. A chain keeps the score that it accepted, so it sticks where a subset understated the misfit.

    Args:
        step_size, proposal: as for ``LaplaceMH``. A Crank-Nicolson step cannot be tuned, and must be given.
        preconditioner, rank, warmup, search: as for ``MALA``.
        batch: rows in a subset, which the chains share; by default a tenth of them.

    Example:
        >>> result = nnmcmc.sample(posterior, nnmcmc.SubsampledMH(batch=5), draws=1000)
    """

    name = "subsampled-mh"
    exact = False
    whole_data_method = "laplace-mh"
    bias = "it accepts on random subsets of the data"
    preconditioner: Any = LAPLACE  # A dataclass would take Minibatched's default.
    proposal: str = INDEPENDENT

    def kernel(self, start: Start, generator: Generator) -> Kernel:
        rows = start.target.likelihood.rows or 0
        if self.given_step is None and self.batch_of(rows) < rows:
            raise InputError(
                "subsampled-mh cannot tune a step: the subsets' noise causes its rejections, so the step would shrink "
                "to nothing. Give a step_size, or use subsampled-two-stage."
            )
        return OnSubsets(inner=super().kernel(start, generator), batch=self.batch_of(rows))


@dataclass(frozen=True, kw_only=True)
class SubsampledTwoStage(Minibatched, LaplaceMH):
    """Sample as ``LaplaceMH`` does, but test each proposal on a subset of the data first. Exact.

    This is delayed acceptance (Christen and Fox, 2005), and needs a ``Separable`` model. One subset S scores both the
    current and the proposed model, which gives the ratio r_S. A proposal that passes min(1, r_S) is solved for the
    other rows, and accepted with min(1, r / r_S). The chains keep each row's misfit, so the current model costs
    nothing.

    Args:
        step_size, proposal: as for ``LaplaceMH``.
        preconditioner, rank, warmup, search: as for ``MALA``.
        batch: rows in a subset, which the chains share; by default a tenth of them.

    Example:
        >>> result = nnmcmc.sample(posterior, nnmcmc.SubsampledTwoStage(batch=5))
    """

    name = "subsampled-two-stage"
    whole_data_method = "laplace-mh"
    preconditioner: Any = LAPLACE

    def kernel(self, start: Start, generator: Generator) -> Kernel:
        return SubsetFirst(inner=super().kernel(start, generator), batch=self.batch_of(start.target.likelihood.rows))
