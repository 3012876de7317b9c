"""Evaluating a likelihood, with counting, caching, workers and error handling."""

import math
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from nnmcmc.problem.failures import PartlySolved, is_breakdown, model_error, partly_solved
from nnmcmc.problem.likelihoods import Likelihood, ResidualLikelihood
from nnmcmc.util.context import Context
from nnmcmc.util.errors import InputError, ModelError, Unavailable
from nnmcmc.util.serialisation import storable

FINE = "fine"
GRADIENT = "misfit_and_gradient"
# How far a log-likelihood may differ from one machine to another. Both are empirical.
ABSOLUTE_TOLERANCE = 0.01
RELATIVE_TOLERANCE = 1e-4
# Before a model is said to fail everywhere it is tried at so many points, or for so many seconds. All are empirical.
CANDIDATES = 200
FEWEST_CANDIDATES = 4
PATIENCE = 20.0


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

    Args:
        candidates: gives about so many points, among which to seek one that works if the model's first call raises.

    Attributes:
        minimum_misfit: the lowest so far.
        calls: of the likelihood, each for a batch.
        differentiable: whether a gradient has been taken.
        dtype: set if the model cannot take the dtype that the run has moved to.
        on_reference: is given each new ``reference``, for a checkpoint.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        level: str,
        names: list[str],
        context: Context,
        candidates: Callable[[int], Tensor] | None = None,
    ) -> None:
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
        self._candidates = candidates
        self._working: Tensor | None = None

    def variant(self, likelihood: Likelihood) -> "Evaluator":
        """Return the evaluator of another likelihood of the same model, whose solves count alike."""
        other = Evaluator(likelihood, self.level, self._names, self._context, self._candidates)
        other.dtype = self.dtype
        return other

    def misfit(self, parameters: Tensor) -> Tensor:
        """Return ``(n,)`` misfits, which are +inf where the model gave NaN or raised."""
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
        if self.differentiable:
            misfit, gradient = self._guarded(GRADIENT, parameters, rows)
        else:
            misfit, gradient = self._first_gradient(parameters, rows)
        self.differentiable = True
        return self._checked(misfit, parameters if rows is None else None), gradient

    def attempt(self, parameters: Tensor) -> Tensor | None:
        """Return the misfits, or None if the model raises. The solves are counted, and leave no other trace."""
        try:
            return self._recorded(self._charged, "misfit", parameters)
        except _Raised:
            return None

    def successes(self, parameters: Tensor) -> int:
        """Solve, whatever a checkpoint holds, and count the rows that worked. It is for timing the model."""
        try:
            return int(self._charged("misfit", parameters).isfinite().sum())
        except _Raised:
            return 0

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

    def _first_gradient(self, parameters: Tensor, rows: Tensor | None) -> tuple[Tensor, Tensor]:
        """Take gradients of a model that may have none. An error is the model's own if the values raise too."""
        try:
            return self._recorded(self._charged, GRADIENT, parameters, rows)
        except _Raised as raised:
            error = raised.__cause__
        if not self.misfit(parameters).isfinite().all():
            try:
                return self._guarded(GRADIENT, parameters, rows)
            except Unavailable:
                raise
            except ModelError as failure:
                error = failure.__cause__
        raise NoGradient(f"{type(error).__name__}: {error}") from error

    def _guarded(self, job: str, parameters: Tensor, *rows: Tensor | None) -> Any:
        """Do a job, with NaN in the rows at which the model raises."""
        result = self._recorded(self._tolerant, job, parameters, *rows)
        if not isinstance(result, PartlySolved):
            return result
        self._context.note_failures(self.level, result.failed, result.cause)
        return result.result

    def _recorded(self, solve: Callable[..., Any], job: str, parameters: Tensor, *rows: Tensor | None) -> Any:
        self.calls += 1
        return self._context.cached(f"{self.level} {job}", (parameters, *rows), lambda: solve(job, parameters, *rows))

    def _tolerant(self, job: str, parameters: Tensor, *rows: Tensor | None) -> Any:
        """Do a job. If the model raises, solve each row alone, and reject those that raise again.

        That is sound only if failing is a function of the parameters. So the error must come again, and the model must
        afterwards work at some other point. Otherwise the run stops.
        """
        try:
            return self._charged(job, parameters, *rows)
        except _Raised as raised:
            error = raised.__cause__
        if is_breakdown(error) and len(parameters) == 1:
            raise self._failure(error, parameters) from error
        outcomes = []
        for row, outcome in zip(parameters.split(1), self._one_by_one(job, parameters, *rows), strict=True):
            if isinstance(outcome, BaseException) and (is_breakdown(outcome) or is_breakdown(error)):
                error = error if is_breakdown(error) else outcome
                raise self._failure(error, row) from error
            outcomes.append(outcome)
        failed = [index for index, outcome in enumerate(outcomes) if isinstance(outcome, BaseException)]
        if not failed:
            why = "No error came when each point was solved again alone, so the parameters are not its cause."
            raise self._failure(error, parameters, why) from error
        example = outcomes[-1]
        if isinstance(example, BaseException):
            example = self._control(outcomes[failed[0]], parameters[failed[0], None], job, *rows)
        return partly_solved(outcomes, example)

    def _control(self, error: BaseException, culprit: Tensor, job: str, *rows: Tensor | None) -> Any:
        """Return the job's result at a point that has worked or, if none has yet, at the first that is found to."""
        if (known := self._working if self.reference is None else self.reference.parameters[1:]) is not None:
            (outcome,) = self._one_by_one(job, known, *rows)
            if not isinstance(outcome, BaseException):
                return outcome
            why = "It now fails at a point that it solved before, so it has broken down."
            raise self._failure(error, culprit, why) from error
        began = time.perf_counter()
        tried = 0
        for point in self._candidates(CANDIDATES).to(culprit.dtype).split(1) if self._candidates else ():
            (outcome,) = self._one_by_one(job, point, *rows)
            if not isinstance(outcome, BaseException):
                self._working = point
                return outcome
            tried += 1
            if tried >= FEWEST_CANDIDATES and time.perf_counter() > began + PATIENCE:
                break
        self._candidates = None  # A caller that goes on need not wait for them again.
        why = f"It also failed at all {tried} other points tried. Mend it, or give a start where it works."
        raise self._failure(error, culprit, why if tried else "") from error

    def _one_by_one(self, job: str, parameters: Tensor, *rows: Tensor | None) -> Iterator[Any]:
        """Solve each row alone, and yield its result or the model's error. Workers take all rows at once."""
        if (pool := self._context.pool) and len(parameters) > 1:
            began = time.perf_counter()
            outcomes = pool.solve_each(self.likelihood, job, parameters.to(self.dtype or parameters.dtype), *rows)
            solves = sum(1 + (job == GRADIENT and not isinstance(outcome, BaseException)) for outcome in outcomes)
            self._context.count(self.level, solves * self._fraction(*rows), time.perf_counter() - began)
            yield from outcomes
            return
        for row in parameters.split(1):
            try:
                outcome = self._charged(job, row, *rows)
            except _Raised as raised:
                outcome = raised.__cause__
            yield outcome

    def _fraction(self, rows: Tensor | None = None) -> float:
        """Return the cost of some rows of the data, in solves."""
        return 1 if rows is None else len(rows) / self._rows

    def _charged(self, job: str, parameters: Tensor, *rows: Tensor | None) -> Any:
        """Do a job and count its solves: one a row, and two if it gave a gradient."""
        began = time.perf_counter()
        pool = self._context.pool
        gradient = job == GRADIENT
        solves = len(parameters) * self._fraction(*rows)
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

    def _failure(self, error: BaseException | None, culprits: Tensor, why: str = "") -> ModelError:
        return model_error(self.level, error, culprits, self._names, why)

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
