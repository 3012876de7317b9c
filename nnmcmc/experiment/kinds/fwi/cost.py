"""What the samplers' work on a grid of velocities comes to, for the forecasts of time and memory."""

import math
from dataclasses import replace

import torch

from nnmcmc.approx.hessians.metric import most_rank
from nnmcmc.approx.hessians.spectrum import RANKS
from nnmcmc.experiment import forecast
from nnmcmc.experiment.kinds.fwi.inversion import Inversion
from nnmcmc.experiment.kinds.fwi.parameterisation import Parameterisation
from nnmcmc.problem.likelihoods import GaussianLikelihood
from nnmcmc.samplers.base import Cost
from nnmcmc.samplers.initialisation.preconditioning import DENSE, FEW, LAPLACE, RANK
from nnmcmc.samplers.mcmc.hmc import HMC
from nnmcmc.samplers.mcmc.split import TURNS
from nnmcmc.samplers.minibatch import Minibatched
from nnmcmc.samplers.particles.stein import HESSIAN
from nnmcmc.seismic.velocity_grid import VelocityGrid
from nnmcmc.util.memory import require

# All are empirical, from the built-in experiments.
DIRECTIONS = 30  # That the data inform, in a square of the shortest wavelength.
SPLIT_DRAWS = 5  # Of split HMC, for an effective sample of the slowest cells.
CELLS_A_STEP = 4000  # A trajectory takes a step for every so many.


class _Split(HMC):
    """Split HMC's work on a grid of velocities, for the forecast alone."""

    def draws_per_sample(self, dim: int) -> float:
        return SPLIT_DRAWS

    def evaluations_per_step(self, dim: int) -> float:
        return len(TURNS) * (self.leapfrog_steps or max(1, dim / CELLS_A_STEP))


def splits(experiment: Inversion) -> bool:
    """Say whether the run will be one of split HMC."""
    dim = experiment.forward.dim
    return experiment.sampler.splits(dim, dim > FEW and experiment.settings.prior.kind != "uniform")


def resolved(experiment: Inversion) -> int:
    """Estimate how many directions the data inform, from the section's area in squares of the shortest wavelength."""
    grid = experiment.grid
    area = float(((experiment.highest_frequency * grid.spacing / grid.free(grid.start)) ** 2).sum())
    return min(experiment.forward.dim, math.ceil(DIRECTIONS * area))


def rank_of(experiment: Inversion) -> int:
    """Return the rank of the preconditioner that the run fits; 0 if it fits none."""
    table = experiment.settings.sampler
    dim = experiment.forward.dim
    if splits(experiment):
        return min(table.rank or most_rank(dim), resolved(experiment))
    if table.kernel:
        return min(dim, table.rank or (RANK if dim > DENSE else dim)) * (table.kernel == HESSIAN)
    if table.preconditioner in ("none", "prior"):
        return 0
    if table.preconditioner in ("dense", None) or (table.preconditioner == "auto" and dim <= DENSE):
        return dim
    return min(dim, table.rank or (RANKS[-1] if table.preconditioner == LAPLACE else RANK))


def peak_memory(experiment: Inversion, working: float) -> float:
    """Estimate the peak bytes, from those that the solver or the preconditioner works in."""
    forward = experiment.forward
    stored = forward.dim * (8 * forecast.kept_draws(experiment) + 100 * experiment.settings.sampler.chains)
    return 0.7 * forecast.LIBRARIES + working + stored + 30 * math.prod(forward.data_shape)


def require_memory(experiment: Inversion, count: float) -> None:
    advice = "Raise solver.spacing or sampler.thin, or lower sampler.chains or sampler.rank."
    require(count, f"The run, of {experiment.forward.dim:,} cells,", advice, experiment.device)


def run_time(experiment: Inversion, gradient: float, before: dict[str, float]) -> str:
    """Forecast the time in words, from the seconds of a ``gradient`` and of what comes ``before`` the first step."""
    forward = experiment.forward
    sampler = experiment.sampler
    table = experiment.settings.sampler
    batch = sampler.batch_of(forward.data_shape[0]) if isinstance(sampler, Minibatched) else table.batch
    step = gradient
    if batch or not sampler.needs_gradient:
        step = solve_seconds(forward, experiment.grid, batch, sampler.needs_gradient)
    if splits(experiment):  # How many gradients a draw takes depends on the size of the grid.
        experiment = replace(experiment, sampler=_Split(leapfrog_steps=table.leapfrog_steps))
    return forecast.run_time(experiment, forward.dim, Cost(solves=step, gradients=step), before)


def solve_seconds(
    forward: VelocityGrid, grid: Parameterisation, batch: int | None = None, gradient: bool = True
) -> float:
    """Time the solve of one model. Of a single shot two are solved, which keeps two threads busy, as in a run."""
    device = forward._velocity.device
    count = 2 if batch == 1 else 1
    models = torch.tensor(grid.free(grid.start), dtype=torch.float32, device=device).repeat(count, 1)
    likelihood = GaussianLikelihood(forward, torch.zeros(forward.data_shape, device=device), 1.0)
    rows = torch.arange(batch or forward.data_shape[0], device=device)
    solve = likelihood.misfit_and_gradient if gradient else likelihood.by_rows
    return forecast.timed(lambda: solve(models, rows)) / count


def algebra_seconds(experiment: Inversion, products: float, rank: int) -> float:
    """Estimate a Hessian's time: so many operations of ``products`` in float32, and the eigensolver in float64."""
    matrix = torch.ones(1000, 1000, device=experiment.device)
    operations = products + 2 * rank**2 * (14 * experiment.forward.dim + 12 * rank)
    return 1.5 * operations / 2e9 * forecast.timed(lambda: float((matrix @ matrix)[0, 0]))
