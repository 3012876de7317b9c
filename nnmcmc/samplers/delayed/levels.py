"""The densities of multilevel MCMC: each level with its error model, and the solves which that is learnt from."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from nnmcmc.approx.surrogate.error_model import CorrectedLikelihood, DataError, LikelihoodError
from nnmcmc.problem.evaluator import Evaluator
from nnmcmc.problem.target import Point, Target
from nnmcmc.samplers.delayed.kernel import DelayedState
from nnmcmc.util.serialisation import storable

# Both are empirical.
MOST_ROWS = 2000  # Error models are fitted to the latest so many solves,
MOST_NUMBERS = 4_000_000  # or to fewer if those would hold more numbers than this.


@storable("solved point")
class Solved(NamedTuple):
    """A ``Point`` with the model's ``(n, k)`` uncorrected output, which is NaN where it was not solved."""

    position: Tensor
    misfit: Tensor
    log_density: Tensor
    output: Tensor


@storable("level")
@dataclass(frozen=True)
class Level:
    """One level's density, corrected by its ``error`` if it has one.

    Attributes:
        predicts_data: whether its output is its flattened residual, which can be compared with the fine one's.
            If not, it is the misfit.
        keeps_output: whether ``evaluate`` returns ``Solved`` points, as it does while errors are being learnt.
    """

    target: Target
    predicts_data: bool
    keeps_output: bool
    error: DataError | LikelihoodError | None = None

    @staticmethod
    def all_of(target: Target, used: Sequence[int]) -> tuple["Level", ...]:
        """Return the fine level, and the coarse ones of these numbers. The last keeps no outputs: it makes too many."""
        fine, *coarse = (target.levels[number] for number in (0, *used))
        matches = [replace(fine, models=(fine.fine, level.fine)).coarse_matches for level in coarse]
        levels = [Level(level, match, level is not coarse[-1]) for level, match in zip(coarse, matches, strict=True)]
        return Level(fine, any(matches), True), *levels

    @property
    def fine(self) -> Evaluator:
        """The evaluator of this level's own, uncorrected likelihood."""
        return self.target.fine

    def evaluate(self, position: Tensor, only: Tensor | None = None) -> Point | Solved:
        if not self.keeps_output:
            return self._corrected.evaluate(position, only)
        log_prior, output = self._solve(position, only)
        misfit = self._misfit(output) if self.error is None else -2 * self.log_likelihood(position, output)
        misfit = misfit.nan_to_num(math.inf, math.inf, math.inf)
        return Solved(*self._corrected.point(position, log_prior, misfit), output)

    def value_and_grad(self, position: Tensor, rows: Tensor | None = None) -> tuple[Point, Tensor]:
        return self._corrected.value_and_grad(position, rows)

    def log_likelihood(self, position: Tensor, output: Tensor) -> Tensor:
        """Return the corrected log-likelihood of outputs that are already known."""
        if self.error is None:
            return self.fine.likelihood.from_misfit(self._misfit(output))
        return self.error.log_likelihood(self.fine.likelihood, position, output)

    def output_at(self, point: Point | Solved, only: Tensor) -> Tensor:
        """Return the output at some rows of one of its points. It is solved again only if it was not kept."""
        return (point.output if isinstance(point, Solved) else self._solve(point.position, only)[1])[only]

    def fitted(self, position: Tensor, output: Tensor, fine: "Level", fine_output: Tensor) -> "Level":
        """Return the level with the error that is learnt from its outputs and the fine ones, where it has an answer."""
        usable = output.square().sum(1).isfinite()
        if not usable.any():
            return self
        position, output, fine_output = position[usable], output[usable], fine_output[usable]
        likelihood = self.fine.likelihood
        if self.predicts_data:
            weight = likelihood.weight(float(fine._misfit(fine_output).min()), self.target.dim)
            return replace(self, error=DataError.fitted(position, output, fine_output, weight))
        errors = fine.log_likelihood(position, fine_output) - likelihood.from_misfit(output[:, 0])
        return replace(self, error=LikelihoodError.fitted(position, errors))

    def _solve(self, position: Tensor, only: Tensor | None) -> tuple[Tensor, Tensor]:
        """Return the log prior and the output."""
        parameters, log_prior = self.target.prior.evaluate(position)
        solve = log_prior > -math.inf if only is None else (log_prior > -math.inf) & only
        size = self.fine.likelihood.data.numel() if self.predicts_data else 1  # type: ignore[attr-defined]
        output = position.new_full((len(position), size), math.nan)
        if solve.any():
            job = self.fine.residual if self.predicts_data else self.fine.misfit
            output[solve] = job(parameters[solve]).reshape(-1, size).double()
        return log_prior, output

    def _misfit(self, output: Tensor) -> Tensor:
        return output.square().sum(1) + self.fine.likelihood.remainder if self.predicts_data else output[:, 0]

    @cached_property
    def _corrected(self) -> Target:
        if self.error is None:
            return self.target
        likelihood = CorrectedLikelihood(self.fine.likelihood, self.error, self.target.prior.transform)
        return replace(self.target, models=(self.fine.variant(likelihood),))


@storable("level solves")
@dataclass(frozen=True)
class Solves:
    """The latest positions at which every level was solved. Each block has those, and then each level's outputs."""

    blocks: tuple[tuple[Tensor, ...], ...] = ()

    def plus(self, levels: Sequence[Level], state: DelayedState, rows: Tensor) -> "Solves":
        """Add some rows of a nested state."""
        if not rows.any():
            return self
        block = [state.point.position[rows]]
        for level in levels:
            block.append(level.output_at(state.point, rows))
            state = getattr(state, "inner", state)
        room = min(MOST_ROWS, MOST_NUMBERS // sum(part.shape[1] for part in block))
        blocks = [*self.blocks, tuple(block)]
        while len(blocks) > 1 and sum(len(kept[0]) for kept in blocks) > room:
            del blocks[0]
        return Solves(tuple(blocks))

    def fit(self, levels: Sequence[Level]) -> list[Level]:
        """Return the coarse levels with new error models. Each is fitted to the fine level, which comes first."""
        position, fine, *outputs = (torch.cat(parts) for parts in zip(*self.blocks, strict=True))
        pairs = zip(levels[1:], outputs, strict=True)
        return [level.fitted(position, output, levels[0], fine) for level, output in pairs]

    def worst(self, levels: Sequence[Level]) -> int:
        """Return the index of the coarse level whose error would reject the most moves between these positions."""
        position, *outputs = (torch.cat(parts) for parts in zip(*self.blocks, strict=True))
        values = torch.stack([level.log_likelihood(position, own) for level, own in zip(levels, outputs, strict=True)])
        changes = (values[1:] - values[0]).diff().abs()
        return int((-changes).sigmoid().nan_to_num(0).sum(1).argmin())
