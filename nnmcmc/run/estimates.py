"""What can be had without sampling: the MAP model, and the Laplace approximation."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from warnings import warn

import torch
from torch import Generator

from nnmcmc.approx.laplace import LaplaceApproximation
from nnmcmc.approx.mode.precision import widen_for_inputs
from nnmcmc.approx.optimisers.map_search import MapEstimate, checked_bands, fit_map
from nnmcmc.problem.evaluator import NoGradient
from nnmcmc.problem.posterior import Posterior
from nnmcmc.problem.target import Target
from nnmcmc.run.cluster import Workers
from nnmcmc.run.context import RunContext
from nnmcmc.run.job import recognise, require_posterior, supervised
from nnmcmc.samplers.preconditioning import LAPLACE, prepare
from nnmcmc.util.errors import InputError, require_count


def find_map(
    posterior: Posterior,
    *,
    bands: Sequence[Any] = (),
    iterations: int = 100,
    bounds: tuple[Any, Any] | None = None,
    progress: bool = True,
    checkpoint: str | Path | None = None,
    workers: int | Workers | None = None,
) -> MapEstimate:
    """The most probable model, by bounded L-BFGS from the posterior's ``start``, or the prior's centre.

    Args:
        bands: fitted in turn before all the data, for an ``AcousticGrid`` or a ``HelmholtzGrid``. Each is a highest
            frequency in Hz, or a ``(low, high)`` pair.
        iterations: the most for each band, and for all the data.
        bounds: ``(low, high)``, to keep to beside the prior's own.
        checkpoint, workers: as for ``sample``.
    """
    require_posterior(posterior, "find_map")
    with supervised(context := RunContext(progress), posterior, checkpoint, None, workers):
        facts = {"the method": "find_map", "bands": [list(band) for band in checked_bands(bands)]}
        with working_on(posterior, "find_map", recognise(context.journal, posterior, facts, 0), context) as job:
            return fit_map(job[0], bands, iterations, bounds, job[1])


def fit_laplace(
    posterior: Posterior,
    *,
    rank: int | None = None,
    search: bool = True,
    seed: int | None = None,
    progress: bool = True,
    checkpoint: str | Path | None = None,
    workers: int | Workers | None = None,
) -> LaplaceApproximation:
    """A Gaussian about the posterior's mode, from the prior and the data's Gauss-Newton Hessian. Approximate.

    It warns if the rank is too low, or if it is fitted on a bound.

    Args:
        rank: the directions in which it differs from the prior. By default 100, doubled up to 800 while that is too
            few.
        search: whether to climb to the mode. If not, it is fitted at the posterior's ``start``.
        seed: of the randomised eigensolver.
        checkpoint, workers: as for ``sample``.
    """
    if rank is not None:
        require_count("rank", rank)
    require_posterior(posterior, "fit_laplace")
    with supervised(context := RunContext(progress), posterior, checkpoint, None, workers):
        seed = recognise(context.journal, posterior, {"the method": "fit_laplace"}, seed)
        with working_on(posterior, "fit_laplace", seed, context) as (target, generator):
            prepare(target, LAPLACE, rank, bool(search), False, 0, generator)
    assert target.laplace is not None
    for warning in filter(None, [target.laplace._shortfall()]) if search else target.warnings:
        warn(warning, stacklevel=2)
    return target.laplace


@contextmanager
def working_on(posterior: Posterior, job: str, seed: int, context: RunContext) -> Iterator[tuple[Target, Generator]]:
    try:
        with context.showing(), torch.inference_mode(False), torch.no_grad():
            target, device = Target(posterior, context), posterior.space.device
            if context.journal.notes.get("job") and (section := context.journal.current):
                target.fine.known_by(section, device, check=True)
            widen_for_inputs(target)
            yield target, Generator(device).manual_seed(int(seed) % 2**64)
    except NoGradient as reason:
        raise InputError(
            f"{job} needs the model's gradient, and autograd cannot take it ({str(reason).rstrip('.')}). "
            "Write the model in torch."
        ) from reason.__cause__
