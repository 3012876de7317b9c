"""The way of every solve: recorded or replayed, sent to the workers, counted, and guarded."""

import math
import sysconfig
import time
import traceback
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from nnmcmc.problem.likelihoods import Likelihood, ResidualLikelihood
from nnmcmc.run.checkpoint.section import Section
from nnmcmc.run.context import RunContext
from nnmcmc.util.errors import InputError, ModelError, Unavailable
from nnmcmc.util.serialisation import storable

# How far a log-likelihood may differ from one machine to another: by so much, and by this share of itself.
SLIGHT, ROUNDING = 0.01, 1e-4


class NoGradient(Exception):
    """The model works, but autograd cannot see through it."""


@storable("reference evaluations")
class ReferenceEvaluations(NamedTuple):
    """Two solves by which a model is known again: an early one, and the best. ``parameters`` are ``(2, dim)``."""

    parameters: Tensor
    misfits: Tensor


class _Raised(Exception):
    """By the model itself, and not by the work around it. The model's error is the ``__cause__``."""


class Evaluator:
    """The fine or the coarse likelihood. All methods take ``(n, dim)`` parameters in the user's units."""

    def __init__(self, likelihood: Likelihood, level: str, names: list[str], context: RunContext) -> None:
        self.likelihood = likelihood
        self.level = level
        self.minimum_misfit = math.inf
        self.calls = 0
        self.differentiable = False
        self.dtype: torch.dtype | None = None  # Set if it cannot take the dtype that the run has moved to.
        self._witness: ReferenceEvaluations | None = None
        self._section: Section | None = None
        self._rows = likelihood.rows or 1
        self._names = names
        self._context = context

    def misfit(self, parameters: Tensor) -> Tensor:
        """``(n,)`` misfits; +inf where the model gave NaN."""
        return self._screen(self._guarded("misfit", parameters), parameters)

    def residual(self, parameters: Tensor) -> Tensor:
        """``(n, *data_shape)`` residuals, which may hold NaN."""
        assert isinstance(self.likelihood, ResidualLikelihood)
        residual = self._guarded("residual", parameters).contiguous()
        if self.level == "fine" or self.witness is None:
            self._screen(self.likelihood.misfit_of(residual), parameters)
        return residual

    def by_rows(self, parameters: Tensor, rows: Tensor) -> Tensor:
        """The ``(n, len(rows))`` misfits of some rows of the data, charged by their share; +inf for NaN."""
        misfits = self._guarded("by_rows", parameters, rows)
        return misfits.where(self._screen(misfits.sum(1), None).isfinite()[:, None], math.inf)

    def value_and_grad(self, parameters: Tensor, rows: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Misfits and their ``(n, dim)`` gradients; with ``rows``, those of a minibatch, charged by its share."""
        try:
            misfit, gradient = self._recorded("misfit_and_gradient", parameters, rows)
        except _Raised as raised:
            error = raised.__cause__
            if not self.differentiable:
                self.misfit(parameters)  # A fault of the model itself shows here.
                raise NoGradient(f"{type(error).__name__}: {error}") from error
            raise self._failure(error, parameters) from error
        self.differentiable = True
        return self._screen(misfit, parameters if rows is None else None), gradient

    def attempt(self, parameters: Tensor) -> Tensor | None:
        """Return the misfits, or None if the model raises. The solves are counted, and leave no other trace."""
        try:
            return self._recorded("misfit", parameters)
        except _Raised:
            return None

    def forget_best(self) -> None:
        """Drop the least misfit and the witness, which were solved in a dtype that the run has left."""
        self.minimum_misfit = math.inf
        self._witness = None

    def known_by(self, section: Section, device: torch.device, check: bool) -> None:
        """Its witness goes into a run's checkpoint. If that has one already, the model must not have changed."""
        self._section, self._witness = section, section.get(f"{self.level} witness", device)
        if check and self._witness is not None and not self.agrees_with(self._witness):
            raise InputError(
                f"The {self.level} model has changed since the checkpoint in {section.folder.path}: it gives another "
                "misfit for the same parameters. Undo the change, or start a new run in another folder."
            )

    @property
    def witness(self) -> ReferenceEvaluations | None:
        return self._witness

    @witness.setter
    def witness(self, witness: ReferenceEvaluations) -> None:
        self._witness = witness
        if self._section is not None:
            self._section.put(f"{self.level} witness", witness)

    def agrees_with(self, witness: ReferenceEvaluations) -> bool:
        """Solves them again."""
        try:
            misfits = self._charged("misfit", witness.parameters)
        except _Raised as raised:
            raise self._failure(raised.__cause__, witness.parameters) from raised.__cause__
        now, before = map(self.likelihood.from_misfit, (misfits, witness.misfits))
        return bool(((now - before).abs() <= SLIGHT + ROUNDING * before.abs()).all())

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
        began, pool, gradient = time.perf_counter(), self._context.pool, job == "misfit_and_gradient"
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
        """The first row that fails on its own, or the whole batch if none does."""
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

    def _screen(self, misfit: Tensor, parameters: Tensor | None) -> Tensor:
        """``parameters`` are None for the misfits of only some of the data."""
        if not (least := float(misfit.min())) > -math.inf:
            failed = ~(misfit > -math.inf)
            misfit = misfit.masked_fill(failed, math.inf)
            least = float(misfit.min())
            self._context.nan_solves += int(failed.sum()) if self.level == "fine" else 0
        if parameters is not None and least < self.minimum_misfit:
            self.minimum_misfit = least
            rows = torch.stack([misfit.nan_to_num(posinf=-math.inf).argmax(), misfit.argmin()])
            witness = ReferenceEvaluations(parameters[rows].detach().to(self.dtype or parameters.dtype), misfit[rows])
            if self.witness is not None:
                witness.parameters[0], witness.misfits[0] = self.witness.parameters[0], self.witness.misfits[0]
            self.witness = witness
        return misfit


def _is_library(file: str) -> bool:
    return file.startswith((str(Path(__file__).parents[1]), *map(sysconfig.get_path, ("stdlib", "purelib"))))
