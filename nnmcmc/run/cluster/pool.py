"""A batch of solves as Ray tasks. Ray runs a task again if its worker or its node is lost."""

import copy
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor

from nnmcmc.problem.forward import Separable
from nnmcmc.problem.likelihoods import Likelihood, ResidualLikelihood
from nnmcmc.run.cluster import Workers, worker
from nnmcmc.run.cluster.failure import Failure
from nnmcmc.run.cluster.joining import joined
from nnmcmc.util.errors import InputError, Unavailable

RETRIES = 5
TASKS = 4  # For each worker in a large batch, so that slow solves even out.


class RayPool:
    """Solves a likelihood on Ray's workers."""

    def __init__(self, ray: Any, workers: Workers) -> None:
        self.count = workers.count
        self._ray = ray
        self._threads = workers.threads
        self._task = ray.remote(num_cpus=workers.threads, max_retries=RETRIES)(worker.solve)
        self._sent: dict[int, tuple[Likelihood, str, Any]] = {}

    def solve(self, likelihood: Likelihood, job: str, *arguments: Any) -> Any:
        """Return ``getattr(likelihood, job)(*arguments)``, whose first argument is ``(n, dim)``."""
        parameters, *rest = arguments
        if 2 * len(parameters) <= self.count and job != "residual" and _splits_rows(likelihood):
            spread: Any = copy.copy(likelihood)
            spread.parts = partial(self._parts, likelihood)
            with torch.no_grad():
                return getattr(spread, job)(*arguments)
        batches = parameters.tensor_split(min(len(parameters), TASKS * self.count))
        results = self._run(likelihood, job, [(batch, *rest) for batch in batches])
        if isinstance(results[0], Tensor):
            return torch.cat(results)
        return tuple(map(torch.cat, zip(*results, strict=True)))

    def solve_each(self, likelihood: Likelihood, job: str, *arguments: Any) -> list[Any]:
        """Do the same for each row of the first argument alone. An error of the model takes its result's place."""
        parameters, *rest = arguments
        return self._run(likelihood, job, [(row, *rest) for row in parameters.split(1)], keep_errors=True)

    def _parts(
        self, likelihood: Any, parameters: Tensor, rows: Tensor | None, gradient: bool
    ) -> tuple[Tensor, Tensor | None]:
        """Spread each model's shots over spare workers too, and sum them in their order."""
        chosen = torch.arange(len(likelihood.data), device=parameters.device) if rows is None else rows
        groups = chosen.tensor_split(min(len(chosen), self.count // len(parameters)))
        tasks = [(model, group, gradient) for model in parameters.split(1) for group in groups]
        misfits, gradients = zip(*self._run(likelihood, worker.ROW_BY_ROW, tasks), strict=True)
        shape = (len(parameters), len(chosen))
        total = None
        if gradient:
            total = torch.zeros_like(parameters, dtype=torch.float64)
            for own in torch.cat(gradients).unflatten(0, shape).unbind(1):
                total += own
        return torch.cat(misfits).view(shape), total

    def _run(
        self, likelihood: Likelihood, job: str, tasks: list[tuple[Any, ...]], keep_errors: bool = False
    ) -> list[Any]:
        running: dict[Any, int] = {}
        try:
            return self._gather(likelihood, job, tasks, running, keep_errors)
        finally:
            for task in running:
                self._ray.cancel(task)

    def _gather(
        self, likelihood: Likelihood, job: str, tasks: list[Any], running: dict[Any, int], keep_errors: bool
    ) -> list[Any]:
        key, shipped = self._ship(likelihood)
        results: list[Any] = [None] * len(tasks)
        waiting = list(enumerate(tasks))[::-1]
        while waiting or running:
            while waiting and len(running) < self.count:
                index, arguments = waiting.pop()
                # In a list, the likelihood is fetched only by a worker that lacks it.
                running[self._task.remote(key, [shipped], self._threads, job, worker.packed(arguments))] = index
            for done in self._ray.wait(list(running), timeout=1)[0]:
                index = running.pop(done)
                results[index] = result = self._result(done, tasks[index][0])
                if isinstance(result, InputError | Unavailable) or (isinstance(result, Exception) and not keep_errors):
                    raise result
        return results

    def _result(self, task: Any, parameters: Tensor) -> Any:
        """Fetch the result of a finished task on ``parameters``, or the model's error."""
        errors = self._ray.exceptions
        try:
            result = self._ray.get(task)
        except (errors.WorkerCrashedError, errors.NodeDiedError, errors.OutOfMemoryError) as error:
            raise Unavailable(
                f"A solve lost its worker on every try ({type(error).__name__}). The model may crash on these "
                "parameters, or run out of memory.",
                parameters,
            ) from error
        except errors.RayError as error:
            raise Unavailable(f"Ray could not run a solve ({type(error).__name__}): {error}", parameters) from error
        return result.error() if isinstance(result, Failure) else worker.unpacked(result)

    def _ship(self, likelihood: Likelihood) -> tuple[str, Any]:
        """Put a likelihood in Ray's store, once. Return the key that workers hold it under, and its reference."""
        if id(likelihood) not in self._sent:
            try:
                shipment = worker.Shipment.of(self._ray.cloudpickle.dumps(likelihood))
                self._sent[id(likelihood)] = likelihood, uuid.uuid4().hex, self._ray.put(shipment)
            except Exception as error:
                raise InputError(
                    f"The model cannot be sent to the workers: {str(error.__cause__ or error).splitlines()[0]}. Open "
                    "files, locks and connections within its call, not before."
                ) from error
            if len(self._sent) > worker.KEPT:
                del self._sent[next(iter(self._sent))]
        return self._sent[id(likelihood)][1:]


def _splits_rows(likelihood: Likelihood) -> bool:
    model = likelihood.forward if isinstance(likelihood, ResidualLikelihood) else None
    return isinstance(model, Separable) and not model._rows_share_work and bool(model.rows_at_once(False))


@contextmanager
def pool_of(workers: Workers, device: torch.device, warn: Callable[[str], None]) -> Iterator[RayPool]:
    if device.type != "cpu":
        raise InputError(f"Workers solve on CPUs, and this run is on {device}. Leave out one or the other.")
    with joined(workers) as ray:
        room = sum(int(node["Resources"].get("CPU", 0)) // workers.threads for node in ray.nodes() if node["Alive"])
        if room < workers.count:
            warn(
                f"The cluster has cores for {room} of the {workers.count} workers, at {workers.threads} each. "
                + ("The solves take turns." if room else "The run waits for a node to join.")
            )
        yield RayPool(ray, workers)
