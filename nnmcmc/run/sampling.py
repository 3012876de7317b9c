"""``sample`` and ``train``: checking what they are asked, and keeping what there is when a run ends early."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import torch

from nnmcmc.approx.surrogate.saved import SavedFilter
from nnmcmc.problem import fingerprint
from nnmcmc.problem.evaluator import NoGradient
from nnmcmc.problem.posterior import Posterior
from nnmcmc.run.cluster import Workers
from nnmcmc.run.context import RunContext
from nnmcmc.run.driver import Driver, Request
from nnmcmc.run.job import python_job, require_posterior
from nnmcmc.run.recognition import recognise
from nnmcmc.run.result import Result
from nnmcmc.run.storage import DrawFile
from nnmcmc.run.summary import saved_filter, summarise
from nnmcmc.samplers import METHODS, by_name
from nnmcmc.samplers.base import Sampler
from nnmcmc.util.errors import InputError, ModelError, require_count
from nnmcmc.util.files import new_file
from nnmcmc.util.memory import require

MAIN = "run"  # Its section of a checkpoint.


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during a run. ``result`` holds the draws made until then, or is None."""

    result: Result | None = None


def sample(
    posterior: Posterior,
    method: str | Sampler = "nnmcmc",
    *,
    chains: int | None = None,
    draws: int | None = None,
    max_draws: int | None = None,
    seed: int | None = None,
    progress: bool = True,
    thin: int = 1,
    file: str | Path | None = None,
    checkpoint: str | Path | None = None,
    checkpoint_every: float | None = None,
    workers: int | Workers | None = None,
) -> Result:
    """Draw samples from a posterior, until they have converged or for a given number of draws.

    All randomness comes from ``seed``, and the global generators are left as they were.

    Args:
        posterior: the ``Posterior``.
        method: a method's name, for its defaults, or a sampler object with settings. See docs/samplers.md.
        chains: they go through the model together, as one batch. By default 4; for SVGD they are the particles.
        draws: made by each chain after warm-up. By default the run goes on until it converges, or shows a fault that
            more draws cannot mend. Converged means a bulk and a tail ESS of 400 and an R-hat of at most 1.01, with an
            allowance for chance above 20 parameters, and no sign of missed mass; see docs/results.md.
        max_draws: the cap on that, for each chain. By default 10,000 over all chains for ``nnmcmc``,
            40,000 for ``nuts`` and ``smc``, and 200,000 for the others, or fewer where they would take over 400 MB.
        seed: the same seed gives the same draws. By default a fresh one, which the summary records.
        progress: show progress bars on standard error.
        thin: keep only every ``thin``-th draw. The result's moments still cover them all.
        file: a new .npy file, which takes the kept draws as they come, as ``(draws, chains, dim)``. They then take
            no memory.
        checkpoint: a folder that the run is saved in as it goes. If it holds one already, the run goes on from there,
            to the same draws as if it had never stopped. More ``draws`` extend a finished run.
        checkpoint_every: seconds between saves; by default 10, or more where a save is slow.
        workers: a number of Ray workers, or ``Workers``, that the solves are spread over.

    Returns:
        A ``Result``, with the ``(chains, draws, dim)`` draws and their summary.

    Raises:
        InputError: an argument is wrong, or the checkpoint is of another problem.
        ModelError: the model raised, or an unadjusted chain diverged. Its ``result`` holds the draws made until then.
        OSError: a file cannot be written.
        KeyboardInterrupt: on Ctrl-C. Its ``result`` holds the draws made until then, or None.

    Example:
        >>> result = nnmcmc.sample(posterior, "hmc", seed=0)
        >>> result.summary["converged"]
        True
    """
    sampler, chains = _method_for(posterior, method, chains, "sample")
    require_count("thin", thin)
    path = None if file is None else Path(file).absolute()
    with python_job(posterior, progress, checkpoint, checkpoint_every, workers) as context:
        seed = _recognise(context, posterior, sampler, chains, int(thin), seed)
        ours = context.journal.notes.get("file") == (path and str(path.resolve()))
        if path and checkpoint is not None and not ours and not path.exists():  # First, or a kill would orphan it.
            context.journal.save(file=str(path.resolve()))
        request = Request(sampler, chains, seed, draws, max_draws, int(thin))
        return run(posterior, request, context, DrawFile(path, ours) if path else None)


def train(
    posterior: Posterior,
    file: str | Path,
    method: str | Sampler = "nnmcmc",
    *,
    seed: int | None = None,
    progress: bool = True,
    checkpoint: str | Path | None = None,
    workers: int | Workers | None = None,
) -> None:
    """Train a surrogate without sampling, and write it to a new .safetensors file, for ``NNMCMC(filter=file)``.

    Args:
        posterior: the ``Posterior``.
        file: where to write it. It must not exist yet.
        method: ``nnmcmc`` or ``nnmcmc-classic``, by name or as a sampler object.
        seed, progress, checkpoint, workers: as for ``sample``.

    Returns:
        Nothing. The surrogate is in the file; see docs/filters.md.

    Example:
        >>> nnmcmc.train(posterior, "filter.safetensors")
    """
    sampler, chains = _method_for(posterior, method, None, "train")
    check_trainable(sampler)
    with (
        new_file(Path(file), (".safetensors",), False, "file") as partial,
        python_job(posterior, progress, checkpoint, None, workers) as context,
    ):
        seed = _recognise(context, posterior, sampler, chains, 1, seed)
        trained_filter(posterior, Request(sampler, chains, seed), context).write(partial)


def run(
    posterior: Posterior, request: Request, context: RunContext, file: DrawFile | None = None, section: str = MAIN
) -> Result:
    """Sample within a job that is already running. Both ``sample`` and the command line come here."""
    sampler, chains, _, draws, max_draws, thin, _ = request
    try:
        for name, count in (("draws", draws), ("max_draws", max_draws)):
            if count is not None:
                require_count(name, count)
        if not sampler.mixes and (draws or 1, max_draws or 1, thin) != (1, 1, 1):
            raise InputError(
                f"{sampler.name} gives one draw from each chain, which is a particle, so it takes no draws, max_draws "
                "or thin. Set chains and iterations, or use stochastic-svgd."
            )
        if (draws := draws or sampler.default_draws(chains)) and file is None:
            needed = 16.0 * chains * posterior.dim * math.ceil(draws / thin)
            advice = "Set thin, or give a file for them."
            require(needed, f"Keeping {chains} x {draws:,} draws", advice, posterior.space.device)
        with _driving(posterior, request._replace(draws=draws), context, file, section) as driver:
            driver.warm_up()
            driver.draw()
        return summarise(driver)
    finally:
        if file:
            file.remove_if_empty()


def check_trainable(sampler: Sampler) -> None:
    """Refuse a method that trains no surrogate that can be saved."""
    if not hasattr(sampler, "filter"):
        raise InputError(f"{sampler.name} has no filter to train. Use nnmcmc or nnmcmc-classic.")
    if getattr(sampler, "regressor", None) is not None:
        raise InputError("A scikit-learn regressor cannot be saved without pickle. Leave out the regressor.")


def trained_filter(posterior: Posterior, request: Request, context: RunContext) -> SavedFilter:
    """Warm up until the surrogate is final, and return it. There is no summary, so warnings are shown at once."""
    with _driving(posterior, request._replace(sampler=request.sampler.for_training()), context, None, MAIN) as driver:
        driver.warm_up(until_trained=True)
    for sentence in driver.warnings:
        context.warn(sentence)
    saved = saved_filter(driver)
    assert saved is not None
    return saved


def so_far(posterior: Posterior, request: Request, context: RunContext, sentence: str) -> Result | None:
    """Return the result in the journal's snapshot, with no step taken; None before the first draw."""
    with _driving(posterior, request, context, None, MAIN) as driver:
        if not driver.store.kept and not request.sampler.mixes:
            driver.take_particles()
    return summarise(driver, sentence) if driver.store.kept else None


@contextmanager
def _driving(
    posterior: Posterior, request: Request, context: RunContext, file: DrawFile | None, name: str
) -> Iterator[Driver]:
    sampler, journal = request.sampler, context.journal
    with (
        context.showing(),
        context.collecting() as warnings,
        torch.inference_mode(False),
        torch.no_grad(),
        journal.section(name) as section,
    ):
        driver = Driver(posterior, request, context, file, warnings)
        try:
            driver.begin(section)
            yield driver
        except NoGradient as reason:
            others = ", ".join(name for name, other in METHODS.items() if not other.needs_gradient)
            raise InputError(
                f"{sampler.name} needs the model's gradient, and autograd cannot take it ({str(reason).rstrip('.')}). "
                f"Write the model in torch, give its NumPyModel a gradient, or use a method that needs none: {others}."
            ) from reason.__cause__
        except ModelError as error:
            journal.save_for(error)
            error.result = summarise(driver, f"The run stopped early. {error}") if _has_draws(driver) else None
            raise
        except KeyboardInterrupt:
            journal.save_for(interrupted := Interrupted())
            if _has_draws(driver) and not journal.signals.terminated:  # SIGKILL may follow within seconds.
                interrupted.result = summarise(driver, "The run was interrupted.")
            raise interrupted from None


def _has_draws(driver: Driver) -> bool:
    return hasattr(driver, "chains") and driver.store.kept > 0


def _recognise(
    context: RunContext, posterior: Posterior, sampler: Sampler, chains: int, thin: int, seed: int | None
) -> int:
    facts = {"the method": sampler.name, "chains": chains, "thin": thin} | fingerprint.of_settings(sampler)
    return int(recognise(context.journal, posterior, facts, seed))


def _method_for(posterior: Posterior, method: str | Sampler, chains: int | None, job: str) -> tuple[Sampler, int]:
    sampler = by_name(method)() if isinstance(method, str) else method
    if not isinstance(sampler, Sampler):
        raise InputError(f"method must be a name or a sampler object such as NNMCMC(), not {method!r}.")
    require_posterior(posterior, job)
    chains = sampler.chains_for(0 if posterior.start is None else len(posterior.start)) if chains is None else chains
    require_count("chains", chains)
    return sampler, int(chains)
