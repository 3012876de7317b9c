"""What can be had without sampling: the MAP model, the Laplace approximation, and a prior's scales."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from warnings import warn

import torch
from torch import Generator

from nnmcmc.approx.evidence import infer_scales
from nnmcmc.approx.flat_scales import with_flat_scales
from nnmcmc.approx.laplace import LaplaceApproximation
from nnmcmc.approx.mode.precision import precise_for_inputs
from nnmcmc.approx.optimisers.map_search import MapEstimate, checked_bands, fit_map
from nnmcmc.problem.evaluator import NoGradient
from nnmcmc.problem.likelihoods import ResidualLikelihood
from nnmcmc.problem.posterior import Posterior
from nnmcmc.problem.priors.grids import LogMaternPrior
from nnmcmc.problem.target import Target
from nnmcmc.run.cluster import Workers
from nnmcmc.run.context import RunContext
from nnmcmc.run.job import python_job, require_posterior
from nnmcmc.run.recognition import recognise, recognise_model
from nnmcmc.samplers.initialisation.preconditioning import LAPLACE, Preconditioning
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
    """Find the most probable model, by bounded L-BFGS from the posterior's ``start``, or the prior's centre.

    Args:
        posterior: the ``Posterior``.
        bands: fitted in turn before all the data, for an ``AcousticGrid`` or a ``HelmholtzGrid``. Each is a highest
            frequency in Hz, or a ``(low, high)`` pair.
        iterations: the most for each band, and for all the data.
        bounds: ``(low, high)``, to keep to beside the prior's own.
        progress, checkpoint, workers: as for ``sample``.

    Returns:
        A record with the best model as ``parameters``, of shape ``(dim,)``; ``start``, the same moved just inside the
            bounds; the ``misfits`` at each evaluation, for each band; and whether it ``converged``.

    Example:
        >>> best = nnmcmc.find_map(posterior, iterations=50).parameters
    """
    require_posterior(posterior, "find_map")
    with python_job(posterior, progress, checkpoint, None, workers) as context:
        facts = {"the method": "find_map", "bands": [list(band) for band in checked_bands(bands)]}
        seed = recognise(context.journal, posterior, facts, 0)
        with working_on(posterior, "find_map", seed, context) as (target, generator):
            return fit_map(target, bands, iterations, bounds, generator)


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
    """Fit a Gaussian about the posterior's mode, from the prior and the data's Gauss-Newton Hessian. Approximate.

    It warns if the rank is too low, or if it is fitted on a bound.

    Args:
        posterior: the ``Posterior``.
        rank: the directions in which it differs from the prior. By default 100, doubled up to 800 while that is too
            few.
        search: whether to search for the mode. If not, it is fitted at the posterior's ``start``.
        seed: of the randomised eigensolver.
        progress, checkpoint, workers: as for ``sample``.

    Returns:
        The approximation, as a torch distribution of the ``(dim,)`` parameters. Its ``icdf`` gives each one's quantile,
            and its ``(rank,)`` ``eigenvalues`` say how much more the data know of each direction than the prior does.

    Example:
        >>> low = nnmcmc.fit_laplace(posterior, rank=20).icdf(0.05)
    """
    if rank is not None:
        require_count("rank", rank)
    require_posterior(posterior, "fit_laplace")
    with python_job(posterior, progress, checkpoint, None, workers) as context, context.collecting() as warnings:
        seed = recognise(context.journal, posterior, {"the method": "fit_laplace"}, seed)
        with working_on(posterior, "fit_laplace", seed, context) as (target, generator):
            laplace = Preconditioning(LAPLACE, rank, bool(search)).laplace(target, generator)
    for sentence in (*posterior.space.warnings, *warnings):
        warn(sentence, stacklevel=2)
    return laplace


def fit_prior(
    posterior: Posterior,
    *,
    seed: int | None = None,
    progress: bool = True,
    checkpoint: str | Path | None = None,
    workers: int | Workers | None = None,
) -> Posterior:
    """Infer a ``LogMaternPrior``'s scales from the data, as those that make the data most probable (empirical Bayes).

    The scales are ``log_sd`` at the top and at the bottom, and both lengths. The posterior's own prior is the first
    guess, and should be right within a factor of about five. The model is linearised at the mode for this.

    Args:
        posterior: a ``Posterior`` whose prior is a ``LogMaternPrior``.
        seed: of the randomised eigensolver.
        progress, checkpoint, workers: as for ``sample``.

    Returns:
        The posterior with the fitted ``prior``, and the mode as its ``start``.

    Example:
        >>> prior = nnmcmc.LogMaternPrior((8, 8), median=1.0, log_sd=0.3, length=2)
        >>> likelihood = nnmcmc.GaussianLikelihood(lambda m: m[:, ::2], torch.linspace(0.8, 1.2, 32), sigma=0.02)
        >>> down, across = nnmcmc.fit_prior(nnmcmc.Posterior(prior, likelihood)).prior.length
    """
    require_posterior(posterior, "fit_prior")
    if not isinstance(posterior.prior, LogMaternPrior):
        raise InputError(f"fit_prior needs a LogMaternPrior, not a {type(posterior.prior).__name__}.")
    if not isinstance(posterior.likelihood, ResidualLikelihood):
        raise InputError("fit_prior needs a forward model and data, as a GaussianLikelihood, not a log-likelihood.")
    with python_job(posterior, progress, checkpoint, None, workers) as context:
        seed = recognise(context.journal, posterior, {"the method": "fit_prior"}, seed)
        with working_on(posterior, "fit_prior", seed, context) as (target, generator):
            start = posterior.prior.median if posterior.start is None else posterior.start[0]
            scales, mode = infer_scales(target, start.log(), generator)
    prior = scales.applied_to(posterior.prior)
    return Posterior(prior, posterior.likelihood, posterior.coarse_levels, names=posterior.names, start=mode.exp())


@contextmanager
def working_on(posterior: Posterior, job: str, seed: int, context: RunContext) -> Iterator[tuple[Target, Generator]]:
    """Give a job that does not sample its target and its generator."""
    try:
        with context.showing(), torch.inference_mode(False), torch.no_grad():
            target, device = Target.of(posterior, context), posterior.space.device
            if context.journal.notes.get("job") and (section := context.journal.current):
                recognise_model(target.fine, section, device, check=True)
            yield with_flat_scales(precise_for_inputs(target)), Generator(device).manual_seed(int(seed) % 2**64)
    except NoGradient as reason:
        raise InputError(
            f"{job} needs the model's gradient, and autograd cannot take it ({str(reason).rstrip('.')}). "
            "Write the model in torch."
        ) from reason.__cause__
