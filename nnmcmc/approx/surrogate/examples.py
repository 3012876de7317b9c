"""The solves that a surrogate learns from."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from nnmcmc.problem.likelihoods import Function, ResidualLikelihood
from nnmcmc.problem.priors import Prior
from nnmcmc.problem.target import Point, Target, concatenate
from nnmcmc.util.arrays import TINY
from nnmcmc.util.memory import BUDGET

# All are empirical.
COMPONENTS = (96, 3)  # Of a compressed residual: at least so many, and so many for each parameter,
MINIMUM_VARIANCE = 1e-5  # each with this fraction of the first's. Below it, float32 leaves them far from orthogonal.
WHOLE_RESIDUALS = 2  # For each component, how many are kept whole before the compression is final.
FEWEST_RESIDUALS = 3  # For each parameter, how many must fit in memory for the residual to be learnt.
DEEPEST = 3.0  # The depth at which the tails end.
CENTRAL = 0.1  # A prior is near enough to uniform if its median is further than this fraction from each bound.
ROBUST_ITERATIONS = 8
MINIMUM_EIGENVALUE = 1e-14  # Of a correlation matrix, in float64.


class Examples(NamedTuple):
    """Solves, as a regression sees them. The misfit is ``unit * (y_0 + the sum of the other y squared)``.

    Attributes:
        inputs: ``(n, dim)``, in the surrogate's coordinates.
        outputs: ``(n, k)``: y, in units of chi-squared. Only a residual gives more than one column.
        gradients: ``(n, dim)``, of the only output; or None.
        depth: ``(n,)``: how far below the best example each lies, in units of ``bulk``.
        bulk: the rise in chi-squared across the posterior's bulk.
    """

    inputs: Tensor
    outputs: Tensor
    gradients: Tensor | None
    depth: Tensor
    bulk: float

    def rows(self, index: Tensor | slice) -> "Examples":
        gradients = None if self.gradients is None else self.gradients[index]
        return Examples(self.inputs[index], self.outputs[index], gradients, self.depth[index], self.bulk)

    def summed(self) -> "Examples":
        """Return the examples with the misfit as their only output."""
        return self._replace(outputs=chi_squared(self.outputs)[:, None])

    def less(self, function: Function | None) -> "Examples":
        """Return what a function of the inputs leaves unexplained."""
        if function is None:
            return self
        if self.gradients is None:
            return self._replace(outputs=self.outputs - function(self.inputs))
        values, gradients = torch.autograd.functional.vjp(function, self.inputs, torch.ones_like(self.outputs))
        return self._replace(outputs=self.outputs - values, gradients=self.gradients - gradients)

    @property
    def importance(self) -> Tensor:
        """How much an error in each output changes the misfit, as ``(k,)``."""
        sizes = 2 * self.outputs[self.depth <= self.depth.median()].square().mean(0).sqrt().clamp(min=1)
        return sizes.index_fill(0, sizes.new_zeros(1, dtype=torch.int64), 1.0)


def chi_squared(outputs: Tensor) -> Tensor:
    """Combine ``(n, k)`` outputs into the ``(n,)`` misfits that they stand for."""
    return outputs[:, 0] + torch.linalg.vecdot(outputs[:, 1:], outputs[:, 1:])


def depth_of(log_density: Tensor, bulk: float) -> Tensor:
    """Return how far each log density lies below the highest, in units of a rise of ``bulk`` in chi-squared."""
    return 2 * (log_density.max() - log_density) / bulk


def coordinates_for(prior: Prior) -> Prior | None:
    """Return the prior whose free coordinates a surrogate works in, or None for the user's own.

    Physics is smooth up to the walls of a box, whereas logits bend it. A prior that spans decades needs its logs.
    """
    if not (bounds := prior.bounds()):
        return prior
    draws = prior.transform(prior.draw(2**7, torch.Generator(prior.device).manual_seed(0)))
    place = (draws.median(0).values - bounds[0]) / (bounds[1] - bounds[0])
    return None if bool(((place > CENTRAL) & (place < 1 - CENTRAL)).all()) else prior


class Frame(NamedTuple):
    """The place and shape of some points: their centre, a matrix that whitens them, and their spread on each axis."""

    centre: Tensor
    whitening: Tensor
    spread: Tensor

    @staticmethod
    def of(points: Tensor) -> "Frame":
        """Measure ``(n, dim)`` points as a Student-t would fit them, so that heavy tails do not hide their core."""
        weights, dim = torch.ones_like(points[:, 0]), points.shape[1]
        for _ in range(ROBUST_ITERATIONS):
            centre = (weights := weights / weights.sum()) @ points
            spread = (weights @ (points - centre).square()).sqrt().clamp(min=TINY)
            scaled = (points - centre) / spread
            values, vectors = torch.linalg.eigh((scaled.T * weights) @ scaled)
            frame = Frame(centre, vectors * values.clamp(min=MINIMUM_EIGENVALUE).rsqrt() / spread[:, None], spread)
            weights = 1 / (dim + frame.whiten(points).square().sum(1))
        return frame

    def whiten(self, points: Tensor) -> Tensor:
        return (points - self.centre) @ self.whitening


@dataclass(frozen=True)
class Compression:
    """Residuals as their parts along orthonormal directions, and first the sum of squares that those leave out.

    The first direction is that of ``origin``, the best residual. Noise then adds nothing to what is left out.
    """

    origin: Tensor
    basis: Tensor | None

    @staticmethod
    def of(examples: Tensor, components: int) -> "Compression":
        """Find the principal components of ``(n, m)`` finite residuals."""
        origin = examples[examples.square().sum(1).argmin()].clone()
        if len(origin) <= components:
            return Compression(origin, None)
        first = (origin / origin.norm()).nan_to_num(0)[None]
        changes = examples - origin
        changes.addmm_(changes @ first.T, first, alpha=-1)
        values, vectors = (part[..., -components:] for part in torch.linalg.eigh((changes @ changes.T).double()))
        kept = values > MINIMUM_VARIANCE * values[-1]
        return Compression(origin, torch.cat([first, (vectors[:, kept] / values[kept].sqrt()).T.to(changes) @ changes]))

    def __call__(self, residuals: Tensor) -> Tensor:
        """Compress ``(n, m)`` residuals to ``(n, k)`` in float64, whose ``chi_squared`` is their sum of squares."""
        if self.basis is None:
            return torch.nn.functional.pad(residuals.double(), (1, 0))
        changes = residuals - self.origin
        parts = (changes @ self.basis.T).double()
        rest = changes.square().sum(1, dtype=torch.float64) - parts.square().sum(1)
        parts[:, 0] += self.origin.double().norm()
        return torch.cat([rest[:, None], parts], dim=1)


class TrainingSet:
    """Solves the fine model, and keeps what each solve can teach: its residual, or else its gradient, or its misfit.

    Attributes:
        point: every solve so far, failed ones too.
        solves: their cost, in which a gradient counts as two.
    """

    def __init__(self, target: Target, free: bool, with_gradients: bool) -> None:
        self.target = target
        self.free = free
        self.solves = 0
        self._components = max(COMPONENTS[0], COMPONENTS[1] * target.dim)
        likelihood = target.likelihood
        held = int(BUDGET / likelihood.data.nbytes) if isinstance(likelihood, ResidualLikelihood) else 0
        self._whole = min(held, WHOLE_RESIDUALS * self._components) if held >= FEWEST_RESIDUALS * target.dim else 0
        self.with_gradients = with_gradients and not self._whole
        self._points: list[Point] = []
        self._details: list[Tensor] = []  # For each batch: residuals, whole or compressed, or gradients.
        self._compression: Compression | None = None

    def __len__(self) -> int:
        return sum(len(point.misfit) for point in self._points)

    @property
    def has_residuals(self) -> bool:
        return self._whole > 0

    @property
    def point(self) -> Point:
        return concatenate(self._points)

    def add(self, position: Tensor) -> Point:
        """Solve at ``(n, dim)`` positions within the prior, and return the density there."""
        known = len(self._points)
        for part in position.split(self.target.batch):
            self._points.append(self._solve(part))
            self.solves += len(part) * (1 + self.with_gradients)
            if self._whole and not self._compression and int(self.point.misfit.isfinite().sum()) >= self._whole:
                self._compression = self._compressed()
                self._details = [self._compression(residuals) for residuals in self._details]
            self.target.context.progress((len(self._points) - known) * self.target.batch / len(position))
        return concatenate(self._points[known:])

    def examples(self, unit: float, bulk: float) -> Examples:
        """Return the solves at which the model worked, with this ``unit`` of misfit, and this ``bulk``."""
        point, prior = self.point, self.target.prior
        outputs, gradients = point.misfit[:, None] / unit, None
        if self._whole:
            parts = self._details if self._compression else list(map(self._compressed(), self._details))
            squared = torch.cat(parts)[:, 1:] / math.sqrt(unit)
            outputs = torch.cat([outputs - squared.square().sum(1, keepdim=True), squared], dim=1)
        elif self.with_gradients:
            gradients = torch.cat(self._details) / unit
        inputs = point.position if self.free else prior.transform(point.position)
        found = Examples(inputs, outputs, gradients, depth_of(point.log_density, bulk), bulk)
        return found.rows(point.log_density.isfinite())

    def _compressed(self) -> Compression:
        return Compression.of(torch.cat(self._details)[self.point.misfit.isfinite()], self._components)

    def _solve(self, position: Tensor) -> Point:
        target, fine = self.target, self.target.fine
        if not (self._whole or self.with_gradients):
            return target.evaluate(position)
        parameters, log_prior = target.prior.evaluate(position)
        if self.with_gradients:
            misfit, gradient = fine.value_and_grad(parameters)
            if self.free:
                gradient = torch.autograd.functional.vjp(target.prior.transform, position, gradient)[1]
            self._details.append(gradient)
            return target.point(position, log_prior, misfit)

        def solve() -> tuple[Tensor, Tensor]:
            residuals = fine.residual(parameters).reshape(len(parameters), -1)
            misfit = fine.likelihood.misfit_of(residuals).nan_to_num(math.inf, math.inf)  # type: ignore[attr-defined]
            return misfit, self._compression(residuals) if self._compression else residuals

        # A checkpoint holds what this gives, which is small once it is compressed.
        misfit, details = target.context.cached("compressed", (parameters,), solve) if self._compression else solve()
        self._details.append(details)
        return target.point(position, log_prior, misfit)
