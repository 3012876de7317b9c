"""The initialisation of the preconditioned methods: a Gaussian to shape their moves, and starts around the mode."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Generator, Tensor

from nnmcmc.approx.gaussian import Gaussian
from nnmcmc.approx.hessians.curvature import curvature_in, curvature_of, dense_covariance, low_rank_covariance
from nnmcmc.approx.hessians.spectrum import laplace_at, laplace_of
from nnmcmc.approx.laplace import LaplaceApproximation
from nnmcmc.approx.mode import ModeSearch, find_modes
from nnmcmc.approx.optimisers.lbfgs import maximise
from nnmcmc.problem.forward import Separable
from nnmcmc.problem.target import Target
from nnmcmc.samplers.initialisation.start import Start, scatter, start_around
from nnmcmc.util.arrays import numbers
from nnmcmc.util.errors import InputError, require_choice
from nnmcmc.util.factors import Dense, Diagonal, Factor, Identity
from nnmcmc.util.randomness import normal

LAPLACE = "laplace"
FITTED = ("dense", "diagonal", "low-rank", LAPLACE)
KINDS = ("auto", *FITTED, "prior", "none")
# These are empirical.
SEARCHED = 100  # Up to this many parameters, the mode search is that of the other methods, from many starts,
FEW = 50  # or up to this many for a model of shots or rays, whose descents are long.
DENSE = 2000  # Up to this many, "auto" is dense.
RANK = 100  # Of a low-rank preconditioner, by default.
FITS = 3  # The most times that the curvature is fitted, each time nearer to the mode.
VARIANCE_DRAWS = 400  # From a low-rank covariance, to find its diagonal.
ASYMMETRY = 1e-5  # Of a given covariance, relative to its norm, that is taken for rounding.
ON_A_BOUND = 6.0  # A logit that is within 0.25% of a bound.


def check_kind(kind: Any, others: tuple[str, ...] = ()) -> None:
    if isinstance(kind, str):
        require_choice("preconditioner", kind, KINDS + others)


def warn_if_on_bounds(target: Target, start: Tensor) -> None:
    """Warn if a ``(dim,)`` position at which a Gaussian is to be fitted, with no search, lies on the prior's bounds."""
    if count := int((start.abs() > ON_A_BOUND).sum()) if target.prior.bounds() else 0:
        target.context.warn(
            f"The start lies on a bound in {count:,} parameter{'s' * (count > 1)}. A Gaussian that is fitted there is "
            "far too narrow in them. Set search to true."
        )


def warn_of_one_start(target: Target, why: str) -> None:
    """Warn that the search cannot find a second mode, unless there can be none. ``why`` begins the sentence."""
    if not target.is_gaussian:
        target.context.warn(
            f"{why} all chains start near one best fit, so any other mode would go unnoticed: that is, a very "
            "different model that also fits the data. To check, run again from another start."
        )


@dataclass(frozen=True)
class Preconditioning:
    """The initialisation that finds a preconditioner.

    Attributes:
        kind: one of ``KINDS``, a covariance or a Laplace approximation.
        search: whether to look for the mode. If not, the chains begin at the posterior's start.
    """

    kind: Any = "auto"
    rank: int | None = None
    search: bool = True
    needs_gradient: bool = True

    def __call__(self, target: Target, chains: int, generator: Generator) -> Start:
        ready = self.kind if isinstance(self.kind, LaplaceApproximation) else None
        given = None if isinstance(self.kind, str) else _given(self.kind, target)
        prior = Gaussian(*target.prior.gaussian(generator))
        starts = _starts(target, prior)
        several = self._searches_widely(target) and not ready
        with target.context.phase("mode search"):
            lack = target.lacks_gradient(starts[:1]) if self.needs_gradient or not (several or ready) else None
        if lack and self.needs_gradient:
            raise lack
        kind = LAPLACE if ready else "given" if given else self.kind
        if kind == "auto":
            kind = "prior" if lack else "dense" if target.dim <= DENSE else "low-rank"
        if kind in FITTED and not ready and lack:
            raise InputError(
                f"A {kind} preconditioner needs the model's gradient here. Without one, it needs the mode search and "
                f'at most {most_searched(target)} parameters. Use the preconditioner "prior".'
            )
        if self.search and not several:
            why = "With a given approximation" if ready else f"With over {most_searched(target)} parameters"
            warn_of_one_start(target, why)

        if several:
            found = find_modes(target, generator)
            start = start_around(found, chains, generator)
            laplace = self._laplace_of(found, prior) if kind == LAPLACE else None
        else:
            guess, laplace = ready._gaussian if ready else Gaussian(starts[0], given or prior.factor), ready
            if not ready and not lack:
                guess, laplace = self._fit(target, kind, guess, prior, generator)
            if self.search and not lack:
                peaks = target.evaluate(guess.centre[None]).log_density.expand(chains)
                shape, centres = guess.factor, guess.centre.expand(chains, -1)
                point = scatter(target, centres, peaks, lambda: shape.colour(normal(generator, *centres.shape)))
            else:
                with target.context.phase("warm-up"):
                    point = target.evaluate(starts[torch.arange(chains, device=starts.device) % len(starts)])
            start = Start(target, point, guess, guess, kind)
        if laplace and (shortfall := laplace._shortfall()):
            target.context.warn(shortfall)
        factor = laplace._factor if laplace else given or self._factor(kind, start.guess.factor, prior, generator)
        preconditioner = prior if kind == "prior" else Gaussian(start.guess.centre, factor)
        return replace(start, preconditioner=preconditioner, preconditioner_name=kind, laplace=laplace)

    def laplace(self, target: Target, generator: Generator) -> LaplaceApproximation:
        """Fit the Laplace approximation alone, and start no chains."""
        prior = Gaussian(*target.prior.gaussian(generator))
        if self._searches_widely(target):
            laplace: LaplaceApproximation | None = self._laplace_of(find_modes(target, generator), prior)
        else:
            first = _starts(target, prior)[0]
            with target.context.phase("mode search"):
                if lack := target.lacks_gradient(first[None]):
                    raise lack
            laplace = self._fit(target, LAPLACE, Gaussian(first, prior.factor), prior, generator)[1]
        assert laplace is not None
        if shortfall := laplace._shortfall():
            target.context.warn(shortfall)
        return laplace

    def _searches_widely(self, target: Target) -> bool:
        return self.search and target.dim <= most_searched(target) and not target.is_gaussian

    def _laplace_of(self, found: ModeSearch, prior: Gaussian) -> LaplaceApproximation:
        return laplace_of(found.target, found.modes[0].centre, prior.factor, found.modes[0].factor, self.rank)

    def _fit(
        self, target: Target, kind: str, guess: Gaussian, prior: Gaussian, generator: Generator
    ) -> tuple[Gaussian, LaplaceApproximation | None]:
        """Maximise from one start, if that is asked for, and fit the curvature there, if ``kind`` needs it."""
        peak, shape, laplace = guess.centre, guess.factor, None
        if kind in FITTED and not self.search:
            warn_if_on_bounds(target, peak)
        with target.context.phase("mode search"):
            for _ in range(FITS):
                peak = maximise(target, peak, shape)[0] if self.search else peak
                if kind not in FITTED:
                    break
                shape, laplace = prior.factor, None  # The last fit's memory is needed.
                if kind == LAPLACE:
                    laplace = laplace_at(target, peak, prior.factor, self.rank, generator)
                    shape = laplace._factor
                elif kind == "low-rank" or (kind == "diagonal" and target.dim > DENSE):
                    product = curvature_in(target, peak, prior.factor)
                    shape = low_rank_covariance(product, prior.factor, target.dim, self.rank or RANK, generator)
                else:
                    shape = dense_covariance(curvature_in(target, peak, shape), shape, target.dim, peak.device)
                peak, gained = maximise(target, peak, shape) if self.search else (peak, 0.0)
                if gained < target.dim:  # It was fitted within the posterior's bulk.
                    break
            if laplace and self.search:
                laplace = laplace._centred_at(peak)
        return Gaussian(peak, shape), laplace

    def _factor(self, kind: str, shape: Factor, prior: Gaussian, generator: Generator) -> Factor:
        """Reduce the best guess at the posterior's covariance to the kind that was asked for."""
        dim = len(prior.centre)
        if kind == "diagonal" and isinstance(shape, Dense):
            return Diagonal(shape.variances().sqrt())
        if kind == "diagonal":
            return Diagonal(shape.colour(normal(generator, VARIANCE_DRAWS, dim)).square().mean(0).sqrt())
        if kind == "low-rank" and isinstance(shape, Dense):
            product = curvature_of(shape, prior.factor)
            return low_rank_covariance(product, prior.factor, dim, self.rank or RANK, generator)
        return Identity() if kind == "none" else shape


def most_searched(target: Target) -> int:
    """Return the number of parameters up to which the mode is sought from many starts."""
    return FEW if isinstance(getattr(target.likelihood, "forward", None), Separable) else SEARCHED


def _starts(target: Target, prior: Gaussian) -> Tensor:
    return prior.centre[None] if target.start is None else target.prior.to_free(target.start)


def _given(covariance: Any, target: Target) -> Factor:
    if isinstance(covariance, LaplaceApproximation):
        if not covariance._prior.has_coordinates_of(target.prior):
            raise InputError("This Laplace approximation was fitted under a prior of another size, bounds or device.")
        return covariance._factor
    values, dim = numbers("preconditioner", covariance).detach().to(target.prior.device, torch.float64), target.dim
    if values.shape == (dim,) and ((values > 0) & (values < math.inf)).all():
        return Diagonal(values.sqrt())
    if values.shape == (dim, dim) and (values - values.T).norm() <= ASYMMETRY * values.norm():
        matrix, failed = torch.linalg.cholesky_ex(values)
        if not failed:
            return Dense(matrix)
    raise InputError(
        f"A preconditioner must be {dim} variances above zero, or a symmetric, positive definite {dim} x {dim} "
        f"covariance. This one, of shape {tuple(values.shape)}, is neither."
    )
