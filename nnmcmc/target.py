"""A posterior as one run sees it: in free coordinates, with every solve counted and guarded."""

import math
import time
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from nnmcmc.approximation import LaplaceApproximation
from nnmcmc.errors import InputError, ModelError
from nnmcmc.ledger import Ledger
from nnmcmc.likelihoods import Function, GaussianLikelihood, Likelihood, ResidualLikelihood
from nnmcmc.posterior import Posterior

BATCH = 8  # Models in one call during set-up: enough to thread over, few enough to bound memory.


class Point(NamedTuple):
    """A row for each chain. ``log_density`` is in free coordinates, and -inf where the model failed."""

    position: Tensor
    misfit: Tensor
    log_density: Tensor

    def where(self, keep: Tensor, other: "Point") -> "Point":
        """This point in the rows where ``keep`` is true, and ``other`` elsewhere."""
        return Point(
            self.position.where(keep[:, None], other.position),
            self.misfit.where(keep, other.misfit),
            self.log_density.where(keep, other.log_density),
        )


class Optimum(NamedTuple):
    """A mode in free coordinates, whose covariance is ``factor @ factor.T``."""

    position: Tensor
    factor: Tensor
    log_mass: float


class NoGradient(Exception):
    """The model works, but autograd cannot see through it."""


class Model:
    """The fine or the coarse likelihood. All methods take ``(n, dim)`` parameters in the user's units."""

    def __init__(self, likelihood: Likelihood, level: str, names: list[str], ledger: Ledger) -> None:
        self.likelihood = likelihood
        self.level = level
        self.least_misfit = math.inf
        self.calls = 0
        self.differentiable = False
        self._rows = likelihood.rows or 1
        self._names = names
        self._ledger = ledger

    def misfit(self, parameters: Tensor) -> Tensor:
        """``(n,)`` misfits; +inf where the model gave NaN."""
        with torch.no_grad():
            return self._screen(self._call(self.likelihood.misfit, parameters))

    def residual(self, parameters: Tensor) -> Tensor:
        """``(n, *data_shape)`` residuals, which may hold NaN."""
        assert isinstance(self.likelihood, ResidualLikelihood)
        with torch.no_grad():
            residual = self._call(self.likelihood.residual, parameters)
        if self.level == "fine":
            self._screen(self.likelihood.misfit_of(residual))
        return residual

    def by_rows(self, parameters: Tensor, rows: Tensor) -> Tensor:
        """The ``(n, len(rows))`` misfits of some rows of the data, charged by their share; +inf for NaN."""
        with torch.no_grad():
            misfits = self._call(lambda some: self.likelihood.by_rows(some, rows), parameters, len(rows) / self._rows)
        return misfits.where(self._screen(misfits.sum(1), whole=False).isfinite()[:, None], math.inf)

    def slope(self, parameters: Tensor, rows: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Misfits and their ``(n, dim)`` gradients; with ``rows``, those of a minibatch, charged by its share."""
        began, solves = time.perf_counter(), parameters.shape[0] * (1 if rows is None else len(rows) / self._rows)
        self.calls += 1
        try:
            misfit, gradient = self.likelihood.misfit_and_gradient(parameters, rows)
        except InputError:
            raise
        except Exception as error:
            self._ledger.charge(self.level, solves, time.perf_counter() - began)
            if not self.differentiable:
                self.misfit(parameters)  # A fault of the model itself shows here.
                raise NoGradient(f"{type(error).__name__}: {error}") from error
            raise self._failure(error, parameters) from error
        self.differentiable = True
        self._ledger.charge(self.level, 2 * solves, time.perf_counter() - began)
        return self._screen(misfit, whole=rows is None), gradient

    def _call(self, function: Function, parameters: Tensor, share: float = 1.0) -> Tensor:
        try:
            return self._charged(function, parameters, share)
        except InputError:
            raise
        except Exception as error:
            raise self._failure(error, self._culprits(function, parameters)) from error

    def _failure(self, error: Exception, culprits: Tensor) -> ModelError:
        described = "; or ".join(self._describe(row) for row in culprits[:4])
        message = f"The {self.level} model raised {type(error).__name__}: {error}. Parameters: {described}."
        return ModelError(message, culprits)

    def _charged(self, function: Function, parameters: Tensor, share: float = 1.0) -> Tensor:
        began = time.perf_counter()
        self.calls += 1
        try:
            return function(parameters.clone())  # A model may write to its argument.
        finally:
            self._ledger.charge(self.level, share * len(parameters), time.perf_counter() - began)

    def _culprits(self, function: Function, parameters: Tensor) -> Tensor:
        """The first row that fails on its own, or the whole batch if none does."""
        if len(parameters) > 1:
            for row in parameters.split(1):
                try:
                    self._charged(function, row)
                except Exception:
                    return row
        return parameters

    def _describe(self, row: Tensor) -> str:
        shown = [f"{name}={value:.9g}" for name, value in zip(self._names[:20], row.tolist(), strict=False)]
        return ", ".join(shown) + (", ..." if len(row) > 20 else "")

    def _screen(self, misfit: Tensor, whole: bool = True) -> Tensor:
        if not (least := float(misfit.min())) > -math.inf:
            failed = ~(misfit > -math.inf)
            misfit = misfit.masked_fill(failed, math.inf)
            least = float(misfit.min())
            self._ledger.nan_solves += int(failed.sum()) if self.level == "fine" else 0
        if self.level == "fine" and whole:
            self.least_misfit = min(self.least_misfit, least)
        return misfit


class Target:
    """What a sampler is given."""

    def __init__(self, posterior: Posterior, ledger: Ledger, chains: int = 1) -> None:
        self.chains = chains
        self.prior = posterior.space
        self.likelihood = posterior.likelihood
        self.start = posterior.start
        self.dim = self.prior.free_dim
        self.ledger = ledger
        self.fine = Model(posterior.likelihood, "fine", posterior.names, ledger)
        self.coarse = None if posterior.coarse is None else Model(posterior.coarse, "coarse", posterior.names, ledger)
        self.cautions: list[str] = []  # Warnings for the summary.
        # Set by the mode search: whether its starts ended in several places, and those that hold real mass.
        self.several_optima = False
        self.optima: list[Optimum] = []
        self.laplace: LaplaceApproximation | None = None  # Set where one preconditions the chains.

    def variant(self, likelihood: Likelihood) -> Model:
        """Another likelihood of the fine model, whose solves count alike."""
        return Model(likelihood, "fine", self.fine._names, self.ledger)

    @property
    def coarse_matches(self) -> bool:
        """Whether the coarse model predicts the same data as the fine one, so that it can be corrected."""
        fine, coarse = self.likelihood, self.coarse and self.coarse.likelihood
        return (
            isinstance(fine, ResidualLikelihood)
            and isinstance(coarse, ResidualLikelihood)
            and type(fine) is type(coarse)
            and fine.data.shape == coarse.data.shape
        )

    @property
    def is_gaussian(self) -> bool:
        """Whether the posterior is known to be one."""
        likelihood = self.likelihood
        return isinstance(likelihood, GaussianLikelihood) and likelihood.linear and bool(self.prior.exact_gaussian())

    def evaluate(
        self,
        position: Tensor,
        misfit_of: Callable[[Tensor], Tensor] | None = None,
        rows: Tensor | None = None,
    ) -> Point:
        """The posterior at ``(n, dim)`` free coordinates.

        Args:
            misfit_of: stands in for the fine model.
            rows: a mask of the rows to solve. The rest, like rows outside the prior, cost nothing and
                get zero density.
        """
        parameters, log_prior = self.prior.evaluate(position)
        solve = log_prior > -math.inf
        if rows is not None:
            solve &= rows
        misfit = torch.full_like(log_prior, math.inf)
        if solve.any():
            misfit[solve] = (misfit_of or self.fine.misfit)(parameters[solve])
        return Point(position, misfit, log_prior + self.likelihood.from_misfit(misfit))

    def evaluate_many(self, position: Tensor, misfit_of: Callable[[Tensor], Tensor] | None = None) -> Point:
        """``evaluate`` in batches of bounded size."""
        return concatenate([self.evaluate(part, misfit_of) for part in position.split(BATCH)])

    def slope(self, position: Tensor, rows: Tensor | None = None) -> tuple[Point, Tensor]:
        """``evaluate``, and the log density's gradient, which may be NaN. ``rows`` are a minibatch of the data."""
        parameters, log_prior, chain_rule = self.prior.linearise(position)
        if float(log_prior.min()) > -math.inf:
            misfit, gradient = self.fine.slope(parameters, rows)
        else:
            solve = log_prior > -math.inf
            log_prior, misfit = log_prior.where(solve, -math.inf), torch.full_like(log_prior, math.inf)
            gradient = torch.full_like(parameters, math.nan, dtype=torch.float64)
            if solve.any():
                misfit[solve], gradient[solve] = self.fine.slope(parameters[solve], rows)
        point = Point(position, misfit, log_prior + self.likelihood.from_misfit(misfit))
        return point, chain_rule(gradient, self.likelihood.slope(misfit))

    def gradients(self, position: Tensor) -> Tensor:
        """``slope``'s gradients, in batches of bounded size."""
        return torch.cat([self.slope(part)[1] for part in position.split(max(BATCH, self.chains))])

    def lacks_gradient(self, position: Tensor) -> NoGradient | None:
        """Why autograd fails at ``(1, dim)``, if it does."""
        try:
            if not self.fine.differentiable:
                self.slope(position)
        except NoGradient as reason:
            return reason
        return None


def concatenate(points: list[Point]) -> Point:
    return Point(*(torch.cat(parts) for parts in zip(*points, strict=True)))
