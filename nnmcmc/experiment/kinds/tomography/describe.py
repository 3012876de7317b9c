"""What ``nnmcmc check`` says of a tomography experiment, and whether it fits in memory."""

import torch

from nnmcmc.experiment import forecast
from nnmcmc.experiment.kinds.tomography.problem import CLOSED_FORM, build_problem
from nnmcmc.experiment.kinds.tomography.resolve import Experiment
from nnmcmc.problem.target import Target
from nnmcmc.run.context import RunContext
from nnmcmc.samplers.base import Cost
from nnmcmc.samplers.initialisation.preconditioning import DENSE, RANK
from nnmcmc.seismic.rays import StraightRays
from nnmcmc.util.memory import require


def _dense(experiment: Experiment) -> bool:
    kind = experiment.settings.sampler.preconditioner
    return kind in ("dense", None) or (kind == "auto" and experiment.rays.dim <= DENSE)


def memory(experiment: Experiment) -> float:
    """Estimate the peak bytes: the preconditioner or the closed form, and the kept draws as they are written out."""
    table = experiment.settings.sampler
    dim = experiment.rays.dim
    width = dim if _dense(experiment) or dim <= CLOSED_FORM else table.rank or RANK
    return 0.7 * forecast.LIBRARIES + 8 * dim * (8 * width + 2 * forecast.kept_draws(experiment))


def check_memory(experiment: Experiment) -> None:
    advice = "Raise model.cell or sampler.thin, lower sampler.chains, or use a low-rank preconditioner."
    require(memory(experiment), f"The run, of {experiment.rays.dim:,} cells,", advice, experiment.device)


def describe(experiment: Experiment) -> dict[str, str]:
    settings = experiment.settings
    picks = experiment.picks
    nz, nx = experiment.rays.shape
    prior = settings.prior
    apparent = picks.distances / picks.times
    straight = experiment.rays_of(picks, False) if experiment.is_bent else experiment.rays
    assert isinstance(straight, StraightRays)
    crossed = len(straight.matrix.col_indices().unique())
    shape = f", length {prior.length} m, smoothness {prior.smoothness:g}" if prior.kind == "matern" else ""
    seconds = _seconds_per_gradient(experiment)
    return {
        "data": f"{len(picks.times):,} {'picked' if settings.data.file else 'simulated'} times from "
        f"{picks.times.min():.3g} to {picks.times.max():.3g} s, with errors up to {picks.errors.max():.3g} s",
        "apparent velocity": f"{apparent.min():.4g} to {apparent.max():.4g} m/s",
        "grid": f"{nz} x {nx} cells of {experiment.cell[0]:.3g} x {experiment.cell[1]:.3g} m, from depth "
        f"{experiment.corner[0]:g} m and x {experiment.corner[1]:g} m; rays cross {crossed / (nz * nx):.0%} of them",
        "rays": "bent" if experiment.is_bent else "straight",
        "prior": f"{prior.kind}, {prior.velocity:g} m/s, spread {prior.spread:.0%}{shape}",
        "method": experiment.method,
        "estimated time": forecast.run_time(experiment, nz * nx, Cost(solves=seconds, gradients=seconds)),
        "estimated memory": f"{memory(experiment) / 1e9:.1f} GB",
    }


def _seconds_per_gradient(experiment: Experiment) -> float:
    """Time a gradient and a preconditioner's product, and allow as much again for the step around them."""
    posterior = build_problem(experiment, RunContext()).posterior
    target = Target.of(posterior, RunContext())
    position = posterior.prior.mean.repeat(experiment.settings.sampler.chains, 1)
    matrix = position.new_zeros(posterior.dim, posterior.dim if _dense(experiment) else 1)
    with torch.no_grad():
        return 2 * forecast.timed(lambda: target.value_and_grad(position)[1] @ matrix) / len(position)
