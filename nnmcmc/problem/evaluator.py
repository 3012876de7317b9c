"""Evaluating a likelihood, with counting, caching, workers and error handling."""

import math
import sysconfig
import time
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from nnmcmc.problem.likelihoods import Likelihood, ResidualLikelihood
from nnmcmc.util.context import Context
from nnmcmc.util.errors import InputError, ModelError, Unavailable
from nnmcmc.util.serialisation import storable

FINE = "fine"
# How far a log-likelihood may differ from one machine to another. Both are empirical.
ABSOLUTE_TOLERANCE = 0.01
RELATIVE_TOLERANCE = 1e-4


class NoGradient(Exception):
    """The model works, but autograd cannot see through it."""


@storable("reference evaluations")
class ReferenceEvaluations(NamedTuple):
    """Two solves that a model is recognised by: an early one, and the best. ``parameters`` are ``(2, dim)``."""

    parameters: Tensor
    misfits: Tensor


class _Raised(Exception):
    """The model itself raised, and not the work around it. The model's error is the ``__cause__``."""


class Evaluator:
    """Evaluates one level's likelihood at ``(n, dim)`` parameters in the user's units, and keeps a record of that.

    Attributes:
        minimum_misfit: the lowest so far.
        calls: of the likelihood, each for a batch.
        differentiable: whether a gradient has been taken.
        dtype: set if the model cannot take the dtype that the run has moved to.
        on_reference: is given each new ``reference``, for a checkpoint.
    """

    def __init__(self, likelihood: Likelihood, level: str, names: list[str], context: Context) -> None:
        self.likelihood = likelihood
        self.level = level
        self.minimum_misfit = math.inf
        self.calls = 0
        self.differentiable = False
        self.dtype: torch.dtype | None = None
        self.reference: ReferenceEvaluations | None = None
        self.on_reference: Callable[[ReferenceEvaluations], None] | None = None
        self._rows = likelihood.rows or 1
        self._names = names
        self._context = context

    def variant(self, likelihood: Likelihood) -> "Evaluator":
        """Return the evaluator of another likelihood of the same model, whose solves count alike."""
        other = Evaluator(likelihood, self.level, self._names, self._context)
        other.dtype = self.dtype
        return other

    def misfit(self, parameters: Tensor) -> Tensor:
        """Return ``(n,)`` misfits, which are +inf where the model gave NaN."""
        return self._checked(self._guarded("misfit", parameters), parameters)

    def residual(self, parameters: Tensor) -> Tensor:
        """Return ``(n, *data_shape)`` residuals, which may hold NaN."""
        assert isinstance(self.likelihood, ResidualLikelihood)
        residual = self._guarded("residual", parameters).contiguous()
        if self.level == FINE or self.reference is None:
            self._checked(self.likelihood.misfit_of(residual), parameters)
        return residual

    def by_rows(self, parameters: Tensor, rows: Tensor) -> Tensor:
        """Return the ``(n, len(rows))`` misfits of some rows of the data, at that fraction of a solve's cost."""
        misfits = self._guarded("by_rows", parameters, rows)
        return misfits.where(self._checked(misfits.sum(1), None).isfinite()[:, None], math.inf)

    def value_and_grad(self, parameters: Tensor, rows: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Return the misfits and their ``(n, dim)`` gradients; with ``rows``, those of a minibatch."""
        try:
            misfit, gradient = self._recorded("misfit_and_gradient", parameters, rows)
        except _Raised as raised:
            error = raised.__cause__
            if not self.differentiable:
                self.misfit(parameters)  # A fault of the model itself shows here.
                raise NoGradient(f"{type(error).__name__}: {error}") from error
            raise self._failure(error, parameters) from error
        self.differentiable = True
        return self._checked(misfit, parameters if rows is None else None), gradient

    def attempt(self, parameters: Tensor) -> Tensor | None:
        """Return the misfits, or None if the model raises. The solves are counted, and leave no other trace."""
        try:
            return self._recorded("misfit", parameters)
        except _Raised:
            return None

    def forget_best(self) -> None:
        """Drop the minimum misfit and the reference, which were solved in a dtype that the run has left."""
        self.minimum_misfit = math.inf
        self.reference = None

    def set_reference(self, reference: ReferenceEvaluations) -> None:
        self.reference = reference
        if self.on_reference is not None:
            self.on_reference(reference)

    def agrees_with(self, reference: ReferenceEvaluations) -> bool:
        """Solve the reference evaluations again, and say whether the model still gives their misfits."""
        try:
            misfits = self._charged("misfit", reference.parameters)
        except _Raised as raised:
            raise self._failure(raised.__cause__, reference.parameters) from raised.__cause__
        now, before = map(self.likelihood.from_misfit, (misfits, reference.misfits))
        return bool(((now - before).abs() <= ABSOLUTE_TOLERANCE + RELATIVE_TOLERANCE * before.abs()).all())

    def _guarded(self, job: str, parameters: Tensor, *rows: Tensor) -> Tensor:
        try:
            return self._recorded(job, parameters, *rows)
        except _Raised as raised:
            raise self._failure(raised.__cause__, self._culprits(job, parameters, *rows)) from raised.__cause__

    def _recorded(self, job: str, parameters: Tensor, *rows: Tensor | None) -> Any:
        self.calls += 1
        return self._context.cached(
            f"{self.level} {job}", (parameters, *rows), lambda: self._charged(job, parameters, *rows)
        )

    def _charged(self, job: str, parameters: Tensor, *rows: Tensor | None) -> Any:
        began = time.perf_counter()
        pool = self._context.pool
        gradient = job == "misfit_and_gradient"
        solves = len(parameters) * (len(rows[0]) / self._rows if rows and rows[0] is not None else 1)
        parameters = parameters.to(self.dtype or parameters.dtype)
        try:
            if pool:
                result = pool.solve(self.likelihood, job, parameters, *rows)
            elif gradient:
                result = self.likelihood.misfit_and_gradient(parameters, *rows)
            else:
                with torch.no_grad():  # On a copy, since a model may write to its argument.
                    result = getattr(self.likelihood, job)(parameters.clone(), *rows)
            if parameters.is_cuda:  # For the clock. The misfits are about to be read anyway.
                torch.cuda.synchronize(parameters.device)
            solves *= 1 + gradient
            return result
        except (InputError, Unavailable):
            raise
        except Exception as error:
            raise _Raised from error
        finally:
            self._context.count(self.level, solves, time.perf_counter() - began)

    def _failure(self, error: BaseException | None, culprits: Tensor) -> ModelError:
        described = "; or ".join(self._describe(row) for row in culprits[:4])
        message = f"The {self.level} model raised {type(error).__name__}: {error}. Parameters: {described}."
        own = [
            frame
            for frame in traceback.extract_tb(getattr(error, "__traceback__", None))
            if not _is_library(frame.filename)
        ]
        message += f" It was at {own[-1].filename}, line {own[-1].lineno}." if own else ""
        return ModelError(message, culprits)

    def _culprits(self, job: str, parameters: Tensor, *rows: Tensor) -> Tensor:
        """Find the first row that fails on its own, or the whole batch if none does."""
        if len(parameters) > 1:
            for row in parameters.split(1):
                try:
                    self._charged(job, row, *rows)
                except (_Raised, InputError):
                    return row
        return parameters

    def _describe(self, row: Tensor) -> str:
        shown = [f"{name}={value:.9g}" for name, value in zip(self._names[:20], row.tolist(), strict=False)]
        return ", ".join(shown) + (", ..." if len(row) > 20 else "")

    def _checked(self, misfit: Tensor, parameters: Tensor | None) -> Tensor:
        """Turn NaN into +inf, and note the best solve. ``parameters`` are None if only some data were solved."""
        if not (lowest := float(misfit.min())) > -math.inf:
            failed = ~(misfit > -math.inf)
            misfit = misfit.masked_fill(failed, math.inf)
            lowest = float(misfit.min())
            self._context.nan_solves += int(failed.sum()) if self.level == FINE else 0
        if parameters is not None and lowest < self.minimum_misfit:
            self.minimum_misfit = lowest
            rows = torch.stack([misfit.nan_to_num(posinf=-math.inf).argmax(), misfit.argmin()])
            reference = ReferenceEvaluations(parameters[rows].detach().to(self.dtype or parameters.dtype), misfit[rows])
            if self.reference is not None:
                reference.parameters[0], reference.misfits[0] = self.reference.parameters[0], self.reference.misfits[0]
            self.set_reference(reference)
        return misfit


def _is_library(file: str) -> bool:
    return file.startswith((str(Path(__file__).parents[1]), *map(sysconfig.get_path, ("stdlib", "purelib"))))
