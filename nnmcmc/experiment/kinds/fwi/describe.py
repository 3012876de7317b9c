"""What ``nnmcmc check`` says of a full-waveform experiment, and whether it fits in memory."""

import math
from dataclasses import replace

import torch

from nnmcmc.approx.hessians.metric import most_rank
from nnmcmc.approx.hessians.spectrum import RANKS, peak_bytes
from nnmcmc.approx.optimisers.lbfgs import ITERATIONS
from nnmcmc.approx.optimisers.map_search import checked_bands
from nnmcmc.experiment import forecast
from nnmcmc.experiment.kinds.fwi.calibration import needs_calibration
from nnmcmc.experiment.kinds.fwi.forward import Forward
from nnmcmc.experiment.kinds.fwi.parameterisation import Parameterisation
from nnmcmc.experiment.kinds.fwi.resolve import Experiment
from nnmcmc.problem.likelihoods import GaussianLikelihood
from nnmcmc.samplers.adaptation.metric import AVERAGED
from nnmcmc.samplers.base import Cost
from nnmcmc.samplers.initialisation.preconditioning import DENSE, FEW, LAPLACE, RANK
from nnmcmc.samplers.mcmc.hmc import HMC
from nnmcmc.samplers.mcmc.split import TURNS
from nnmcmc.samplers.minibatch import Minibatched
from nnmcmc.samplers.particles.stein import HESSIAN
from nnmcmc.seismic.helmholtz_grid import HelmholtzGrid
from nnmcmc.seismic.solvers.born import costs
from nnmcmc.seismic.survey import BANDWIDTH
from nnmcmc.util.memory import BUDGET, require

EVALUATIONS = 1.1  # In an iteration of L-BFGS.
# These are empirical, from the built-in experiments.
DIRECTIONS = 30  # That the data inform, in a square of the shortest wavelength.
CALIBRATION = 3  # Mode searches and Hessians, for a prior's scales or the modelling error.
SPLIT_DRAWS = 5  # Of split HMC, for an effective sample of the slowest cells.
CELLS_A_STEP = 4000  # A trajectory takes a step for every so many.


class _Split(HMC):
    """Split HMC's work on a grid of velocities, for the forecast alone."""

    def draws_per_sample(self, dim: int) -> float:
        return SPLIT_DRAWS

    def evaluations_per_step(self, dim: int) -> float:
        return len(TURNS) * (self.leapfrog_steps or max(1, dim / CELLS_A_STEP))


def _splits(experiment: Experiment) -> bool:
    """Say whether the run will be one of split HMC."""
    dim = experiment.forward.dim
    return experiment.sampler.splits(dim, dim > FEW and experiment.settings.prior.kind != "uniform")


def _resolved(experiment: Experiment) -> int:
    """Estimate how many directions the data inform, from the section's area in squares of the shortest wavelength."""
    survey, grid = experiment.survey, experiment.grid
    highest = max(survey.frequencies) if survey.frequencies else BANDWIDTH * (survey.frequency or 0)
    area = float(((highest * grid.spacing / grid.free(grid.start)) ** 2).sum())
    return min(experiment.forward.dim, math.ceil(DIRECTIONS * area))


def _rank(experiment: Experiment) -> int:
    """Return the rank of the preconditioner that the run fits; 0 if it fits none."""
    table = experiment.settings.sampler
    dim = experiment.forward.dim
    if _splits(experiment):
        return min(table.rank or most_rank(dim), _resolved(experiment))
    if table.kernel:
        return min(dim, table.rank or (RANK if dim > DENSE else dim)) * (table.kernel == HESSIAN)
    if table.preconditioner in ("none", "prior"):
        return 0
    if table.preconditioner in ("dense", None) or (table.preconditioner == "auto" and dim <= DENSE):
        return dim
    return min(dim, table.rank or (RANKS[-1] if table.preconditioner == LAPLACE else RANK))


def _field_counts(experiment: Experiment) -> list[tuple[int, int]]:
    """Estimate how many independent source and receiver fields each frequency has."""
    sources, receivers, *_ = experiment.forward.data_shape
    grid = experiment.grid
    counts = [
        int(25 + 2.4 * grid.size[1] * f / grid.start[0].min()) for f in experiment.settings.survey.frequencies or ()
    ]
    return [(min(sources, count), min(receivers, count)) for count in counts]


def memory(experiment: Experiment) -> float:
    """Estimate the peak bytes: the larger of a gradient and the preconditioner, with the data and the kept draws."""
    table = experiment.settings.sampler
    forward = experiment.forward
    rank = _rank(experiment)
    solving = BUDGET
    fitting = peak_bytes(rank, forward.dim)
    if isinstance(forward, HelmholtzGrid):
        solving = max(BUDGET, 1.5 * forward._solver.gradient_bytes())
        fitting += bool(rank) * 8.0 * len(forward._solver.cells) * sum(map(sum, _field_counts(experiment)))
    stored = forward.dim * (8 * forecast.kept_draws(experiment) + 100 * table.chains)
    return 0.7 * forecast.LIBRARIES + max(solving, fitting) + stored + 30 * math.prod(forward.data_shape)


def check_memory(experiment: Experiment) -> None:
    advice = "Raise solver.spacing or sampler.thin, or lower sampler.chains or sampler.rank."
    require(memory(experiment), f"The run, of {experiment.forward.dim:,} cells,", advice, experiment.device)


def describe(experiment: Experiment) -> dict[str, str]:
    settings = experiment.settings
    grid = experiment.grid
    forward = experiment.forward
    if isinstance(forward, HelmholtzGrid):
        lowest, highest = float(forward.frequencies.min()), float(forward.frequencies.max())
        record = f"{len(forward.frequencies)} frequencies from {lowest:g} to {highest:g} Hz"
        stability = "a direct solve has no time step"
    else:
        highest = BANDWIDTH * (settings.survey.frequency or 0)
        plan = forward._solver.plan
        record = f"{len(forward.times):,} samples of a {settings.survey.frequency:g} Hz wavelet"
        stability = f"the time step is made for up to {plan.max_velocity:g} m/s"
    slowest = grid.start.min()
    nz, nx = grid.shape
    others = {"data's grid": settings.data.spacing, "coarse grid": settings.coarse.spacing}
    return {
        "model": experiment.source.name,
        "grid": f"{nz} x {nx} nodes at {grid.spacing:g} m; {forward.dim:,} are unknown",
        **{name: f"{spacing:g} m" for name, spacing in others.items() if spacing},
        "survey": "{} sources, {} receivers, ".format(*forward.data_shape) + record,
        "noise": f"{100 * settings.data.noise:g}% of the data's {settings.data.noise_of.replace('rms', 'RMS')}",
        "solver": f"{settings.solver.kind}; {stability}",
        "resolution": f"{slowest / highest / grid.spacing:.1f} points a wavelength at {highest:g} Hz",
        "prior": _prior_in_words(experiment),
        **{
            f"stage {number}": f"{stage.frequency:g} Hz at {stage.grid.spacing:g} m; {stage.forward.dim:,} unknown"
            for number, stage in enumerate(experiment.stages, 1)
        },
        "method": experiment.method,
        "estimated time": _run_time(experiment),
        "estimated memory": f"{memory(experiment) / 1e9:.1f} GB",
    }


def _prior_in_words(experiment: Experiment) -> str:
    table, grid = experiment.settings.prior, experiment.grid
    if table.kind == "uniform":
        return f"uniform, {grid.low.min():g} to {grid.high.max():g} m/s"
    if table.kind == "gaussian":
        return f"gaussian, {table.sd:g} m/s about the start"
    scales = ", ".join(f"{key} {getattr(table, key) or 'inferred'}" for key in ("log_sd", "length", "smoothness"))
    return f"matern, of log velocity about the start: {scales}"


def _run_time(experiment: Experiment) -> str:
    """Time a step, and what comes before the sampler's steps."""
    settings = experiment.settings
    forward = experiment.forward
    sampler = experiment.sampler
    table = settings.sampler
    rank = _rank(experiment)
    batch = sampler.batch_of(forward.data_shape[0]) if isinstance(sampler, Minibatched) else table.batch
    step = gradient = _solve_seconds(forward, experiment.grid)
    if batch or not sampler.needs_gradient:
        step = _solve_seconds(forward, experiment.grid, batch, sampler.needs_gradient)
    bands = 1.0 + len(settings.map.bands)
    fitting = min(2 * rank, forward.dim) * gradient
    hessians = CALIBRATION * needs_calibration(experiment) + (1 + AVERAGED) * _splits(experiment)
    if isinstance(forward, HelmholtzGrid):
        counts = [forward.band(*band)[0].data_shape[2] for band in checked_bands(settings.map.bands)]
        bands = 1 + sum(counts) / len(forward.frequencies)
        if table.preconditioner == LAPLACE or _splits(experiment):
            fitting = 4 * gradient + _algebra_seconds(experiment, rank)
    staged = sum(
        stage.sampler.cost(stage.forward.dim, table.chains, False, 0).gradients
        * _solve_seconds(stage.forward, stage.grid, stage.sampler.batch)
        for stage in experiment.stages
    )
    before = {
        "MAP": EVALUATIONS * settings.map.iterations * bands * gradient,
        "stages": staged,
        "mode search": bool(table.search) * ITERATIONS * 1.5 * gradient,
        "Hessian": fitting * (max(hessians / 2, 1) if _splits(experiment) else 1),
    }
    before["mode search"] += CALIBRATION * needs_calibration(experiment) * ITERATIONS * gradient
    if _splits(experiment):  # How many gradients a draw takes depends on the size of the grid.
        experiment = replace(experiment, sampler=_Split(leapfrog_steps=table.leapfrog_steps))
    return forecast.run_time(experiment, forward.dim, Cost(solves=step, gradients=step), before)


def _solve_seconds(forward: Forward, grid: Parameterisation, batch: int | None = None, gradient: bool = True) -> float:
    """Time the solve of one model. Of a single shot two are solved, which keeps two threads busy, as in a run."""
    device = forward._velocity.device
    count = 2 if batch == 1 else 1
    models = torch.tensor(grid.free(grid.start), dtype=torch.float32, device=device).repeat(count, 1)
    likelihood = GaussianLikelihood(forward, torch.zeros(forward.data_shape, device=device), 1.0)
    rows = torch.arange(batch or forward.data_shape[0], device=device)
    solve = likelihood.misfit_and_gradient if gradient else likelihood.by_rows
    return forecast.timed(lambda: solve(models, rows)) / count


def _algebra_seconds(experiment: Experiment, rank: int) -> float:
    """Estimate the Hessian's time: two passes of products in float32, and the eigensolver in float64."""
    forward = experiment.forward
    matrix = torch.ones(1000, 1000, device=experiment.device)
    assert isinstance(forward, HelmholtzGrid)
    nodes = len(forward._solver.cells) * forward.dim // experiment.grid.start.size
    operations = 2 * min(costs(nodes, _field_counts(experiment), rank)) + 2 * rank**2 * (14 * forward.dim + 12 * rank)
    return 1.5 * operations / 2e9 * forecast.timed(lambda: float((matrix @ matrix)[0, 0]))
