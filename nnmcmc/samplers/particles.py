"""Where particles begin, and solving them in chunks, so that one that fails leaves the others alone."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Generator, Tensor

from nnmcmc.problem.forward import Separable
from nnmcmc.problem.likelihoods import ResidualLikelihood
from nnmcmc.problem.target import BATCH, Point, Target, concatenate
from nnmcmc.util.errors import InputError, ModelError, Unavailable, listed
from nnmcmc.util.memory import BUDGET
from nnmcmc.util.serialisation import storable

SCATTER = 0.1  # Particles that share a start are moved apart by this share of the prior's width.
AGREED = 1e-9  # A spread, as a share of the prior's, that is only rounding.
TRIES = 10  # To find a place for a particle that cannot be solved where it begins.
COPIES = 12  # About how many times a gradient holds a particle's parameters, or its data.
LISTED = 8


def failure_sentences(target: Target) -> list[str]:
    if not target.failed:
        return []
    names = sorted(target.failed)
    which = listed(names, LISTED)
    return [
        f"{sum(target.failed.values()):,} solves failed, of particle{'s' * (len(names) > 1)} {which}. Each stayed "
        f"where it last worked, or began beside another. {target.failure or 'The misfit or its gradient was NaN.'}"
    ]


@storable("solves")
@dataclass(frozen=True)
class Solves:
    """``errors`` holds the first that the model raised in this process."""

    target: Target
    chunk: int
    errors: list[ModelError] = field(default_factory=list)

    def stored(self) -> dict[str, Any]:
        return {"target": self.target, "chunk": self.chunk}

    def __call__(
        self, position: Tensor, rows: Tensor | None, names: Tensor | None = None
    ) -> tuple[Point, Tensor, Tensor]:
        """The points, their gradients, and which of them worked. ``names`` number the particles, if only some."""
        points, gradients = zip(*(self._some(part, rows) for part in position.split(self.chunk)), strict=True)
        point, gradient = concatenate(list(points)), torch.cat(gradients)
        worked = (point.log_density + gradient.sum(1)).isfinite()
        for index in (~worked).nonzero()[:, 0].tolist():
            name = index if names is None else int(names[index])
            self.target.failed[name] = self.target.failed.get(name, 0) + 1
        return point, gradient, worked

    def gradients(self, position: Tensor) -> Tensor:
        """For probes that are no particles: NaN where they fail."""
        return torch.cat([self._some(part, None)[1] for part in position.split(self.chunk)])

    def _some(self, position: Tensor, rows: Tensor | None) -> tuple[Point, Tensor]:
        try:
            return self.target.value_and_grad(position, rows)
        except Unavailable:
            raise
        except ModelError as error:
            self.errors[:], self.target.failure = self.errors or [error], self.target.failure or str(error)
        if len(position) == 1:
            never = position.new_full((1,), math.inf)
            return Point(position, never, -never), torch.full_like(position, math.nan)
        points, gradients = zip(*(self._some(half, rows) for half in position.chunk(2)), strict=True)
        return concatenate(list(points)), torch.cat(gradients)


@contextmanager
def probing() -> Iterator[None]:
    """Next to a particle, the model may fail."""
    try:
        yield
    except ModelError as error:
        if isinstance(error, Unavailable):
            raise


def chunk_for(target: Target) -> int:
    """A ``Separable`` model splits its own work further. Many workers each get a particle."""
    likelihood, numbers = target.likelihood, target.prior.dim
    if isinstance(likelihood, ResidualLikelihood) and not isinstance(likelihood.forward, Separable):
        numbers += likelihood.data.numel()
    return max(target.batch if target.batch > BATCH else 1, int(BUDGET / 4 / (8 * COPIES * numbers)))


def first_particles(solves: Solves, count: int, generator: Generator) -> tuple[Point, Tensor]:
    """The posterior's starts in turn, or else draws from the prior; solved on all the data."""
    prior, start = solves.target.prior, solves.target.start
    position, order = prior.draw(count, generator), torch.arange(count, device=prior.device)
    offsets = position - prior.gaussian(generator)[0]
    if start is not None:
        position = prior.to_free(start)[order % len(start)].nan_to_num(posinf=15, neginf=-15)  # Off a bound.
        _, group, copies = position.unique(dim=0, return_inverse=True, return_counts=True)
        shares = (position.std(0) / offsets.std(0)).nan_to_num(1).clamp(max=1)
        agreed = shares < AGREED
        offsets = offsets * shares.where(~agreed, 1)  # Where the starts differ, their spread is the better guide.
        position += SCATTER * offsets * ((copies[group] > 1)[:, None] | agreed)
    point, gradient, worked = solves(position, None)
    for tried in range(TRIES):
        if worked.all() or not worked.any():
            break
        lost, sound = order[~worked], order[worked]
        near = position[sound[(lost + tried) % len(sound)]] + SCATTER * offsets[lost] / (-2) ** tried
        found, gradient[lost], worked[lost] = solves(near, None, lost)
        for whole, part in zip(point, found, strict=True):
            whole[lost] = part
    if not worked.all():
        raise next(iter(solves.errors), None) or InputError(
            "The posterior or its gradient is not finite where the particles begin. Check the model there, or give "
            "the posterior a start."
        )
    return point, gradient
