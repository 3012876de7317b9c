"""Where particles begin, and solving them in chunks, so that one that fails leaves the others alone."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from nnmcmc.problem.forward import Separable
from nnmcmc.problem.likelihoods import ResidualLikelihood
from nnmcmc.problem.target import Point, Target, concatenate
from nnmcmc.samplers.base import Kernel, Move
from nnmcmc.util.context import BATCH
from nnmcmc.util.errors import InputError, ModelError, Unavailable, listed
from nnmcmc.util.memory import BUDGET
from nnmcmc.util.serialisation import storable

# All are empirical.
SCATTER = 0.1  # Particles that share a start are moved apart by this fraction of the prior's width.
ROUNDING = 1e-9  # A spread, as a fraction of the prior's, that is only rounding.
OFF_A_BOUND = 15  # The logit that a start on a bound is given.
ATTEMPTS = 10  # To find a place for a particle that cannot be solved where it begins.
CHUNK_BYTES = BUDGET / 4
COPIES = 12  # About how many times a gradient holds a particle's parameters, or its data.
LISTED = 8  # Particles that a warning names.


@storable("particles")
class Particles(NamedTuple):
    """The particles between two iterations.

    Attributes:
        gradient: of the log density, on the rows of the data that were last solved.
        queue: the rows that this pass through the data has not yet used.
        failures: how many of each particle's solves have failed, and ``failure`` the first error's message.
        drift, squares: the descent's moving averages of its direction, and of that direction's square.
    """

    point: Point
    gradient: Tensor
    queue: Tensor
    failures: Tensor
    failure: str | None = None
    drift: Tensor | None = None
    squares: Tensor | None = None

    def failure_warnings(self) -> list[str]:
        if not (failed := self.failures.nonzero()[:, 0].tolist()):
            return []
        return [
            f"{int(self.failures.sum()):,} solves failed, of particle{'s' * (len(failed) > 1)} "
            f"{listed(failed, LISTED)}. Each stayed where it last worked, or began beside another. "
            f"{self.failure or 'The misfit or its gradient was NaN, or the model raised.'}"
        ]


class Solved(NamedTuple):
    """Some particles' points and gradients, which of them ``worked``, and the first error that the model raised."""

    point: Point
    gradient: Tensor
    worked: Tensor
    error: ModelError | None


@dataclass(frozen=True)
class InChunks:
    """Solves a target for at most ``chunk`` particles at a time. A chunk that raises is halved, to find the culprit."""

    target: Target
    chunk: int

    def solve(self, position: Tensor, rows: Tensor | None = None) -> Solved:
        return _joined([self._some(part, rows) for part in position.split(self.chunk)])

    def gradients(self, position: Tensor) -> Tensor:
        """Return the gradients alone, which are NaN where the model fails."""
        return self.solve(position).gradient

    def _some(self, position: Tensor, rows: Tensor | None) -> Solved:
        try:
            point, gradient = self.target.value_and_grad(position, rows)
            return Solved(point, gradient, (point.log_density + gradient.sum(1)).isfinite(), None)
        except Unavailable:
            raise
        except ModelError as error:
            if len(position) > 1:
                return _joined([self._some(half, rows) for half in position.chunk(2)])._replace(error=error)
            never = position.new_full((1,), math.inf)
            return Solved(Point(position, never, -never), torch.full_like(position, math.nan), never < 0, error)


def _joined(parts: list[Solved]) -> Solved:
    points, gradients, worked, errors = zip(*parts, strict=True)
    return Solved(concatenate(points), torch.cat(gradients), torch.cat(worked), next(filter(None, errors), None))


@storable("particle kernel")
@dataclass(frozen=True, kw_only=True)
class ParticleKernel(Kernel):
    """Solves the particles where they stand. Subclasses move them first.

    Attributes:
        batch: rows of the data in each step, or None for all.
    """

    chunk: int
    batch: int | None = None

    def step(self, state: Particles, density: Target, generator: Generator) -> tuple[Particles, Move]:
        return self.moved(state, state.point.position, density, generator)

    def moved(
        self, state: Particles, position: Tensor, density: Target, generator: Generator
    ) -> tuple[Particles, Move]:
        """Solve at new positions. A particle that cannot be solved stays where it was."""
        rows, queue = None, state.queue
        if self.batch and self.batch < (count := density.likelihood.rows or 0):
            if len(queue) < self.batch:
                queue = torch.randperm(count, generator=generator, device=generator.device)
            rows, queue = queue[: self.batch], queue[self.batch :]
        solver = InChunks(density, self.chunk)
        point, gradient, worked, error = solver.solve(position, rows)
        if not worked.any() and not solver.solve(state.point.position[:1], rows).worked.any():
            raise error or ModelError(
                "No particle can be solved any more, even where it was before. Check the model.",
                density.prior.to_parameters(position),
            )
        after = state._replace(
            point=point.where(worked, state.point),
            gradient=gradient.where(worked[:, None], state.gradient),
            queue=queue,
            failures=state.failures + ~worked,
            failure=state.failure or (str(error) if error else None),
        )
        return after, Move(point, worked)


@contextmanager
def probing() -> Iterator[None]:
    """Ignore a failure of the model, which may fail next to a particle."""
    try:
        yield
    except ModelError as error:
        if isinstance(error, Unavailable):
            raise


def chunk_for(target: Target) -> int:
    """Choose how many particles to solve at once. A ``Separable`` model splits its own work further."""
    likelihood, numbers = target.likelihood, target.prior.dim
    if isinstance(likelihood, ResidualLikelihood) and not isinstance(likelihood.forward, Separable):
        numbers += likelihood.data.numel()
    one_for_each_worker = target.batch if target.batch > BATCH else 1
    return max(one_for_each_worker, int(CHUNK_BYTES / (8 * COPIES * numbers)))


def first_particles(solver: InChunks, count: int, generator: Generator) -> Particles:
    """Place particles at the posterior's starts in turn, or else at draws from the prior, and solve them."""
    prior, start = solver.target.prior, solver.target.start
    order = torch.arange(count, device=prior.device)
    position = prior.draw(count, generator)
    offsets = position - prior.gaussian(generator)[0]
    if start is not None:
        position = prior.to_free(start)[order % len(start)].nan_to_num(posinf=OFF_A_BOUND, neginf=-OFF_A_BOUND)
        _, group, copies = position.unique(dim=0, return_inverse=True, return_counts=True)
        fractions = (position.std(0) / offsets.std(0)).nan_to_num(1).clamp(max=1)
        agreed = fractions < ROUNDING
        offsets = offsets * fractions.where(~agreed, 1)  # Where the starts differ, their spread is the better guide.
        position += SCATTER * offsets * ((copies[group] > 1)[:, None] | agreed)
    point, gradient, worked, error = solver.solve(position)
    failures = (~worked).long()
    for attempt in range(ATTEMPTS):
        if worked.all() or not worked.any():
            break
        lost, sound = order[~worked], order[worked]
        near = position[sound[(lost + attempt) % len(sound)]] + SCATTER * offsets[lost] / (-2) ** attempt
        found, gradient[lost], worked[lost], later = solver.solve(near)
        failures += ~worked
        error = error or later
        for whole, part in zip(point, found, strict=True):
            whole[lost] = part
    if not worked.all():
        raise error or InputError(
            "The posterior or its gradient is not finite where the particles begin. Check the model there, or give "
            "the posterior a start."
        )
    return Particles(point, gradient, order[:0], failures, str(error) if error else None)
