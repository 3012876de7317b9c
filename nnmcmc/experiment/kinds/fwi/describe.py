"""What ``nnmcmc check`` says of a full-waveform experiment on simulated data."""

from nnmcmc.approx.hessians.spectrum import peak_bytes
from nnmcmc.approx.optimisers.lbfgs import ITERATIONS
from nnmcmc.approx.optimisers.map_search import checked_bands
from nnmcmc.experiment.kinds.fwi import cost
from nnmcmc.experiment.kinds.fwi.calibration import needs_calibration
from nnmcmc.experiment.kinds.fwi.prior import prior_in_words
from nnmcmc.experiment.kinds.fwi.resolve import Experiment
from nnmcmc.samplers.adaptation.metric import AVERAGED
from nnmcmc.samplers.initialisation.preconditioning import LAPLACE
from nnmcmc.seismic.helmholtz_grid import HelmholtzGrid
from nnmcmc.seismic.solvers.born import costs
from nnmcmc.seismic.survey import BANDWIDTH
from nnmcmc.util.memory import BUDGET

EVALUATIONS = 1.1  # In an iteration of L-BFGS.
CALIBRATION = 3  # Mode searches and Hessians, for a prior's scales or the modelling error. Empirical.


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
    forward = experiment.forward
    rank = cost.rank_of(experiment)
    solving = BUDGET
    fitting = peak_bytes(rank, forward.dim)
    if isinstance(forward, HelmholtzGrid):
        solving = max(BUDGET, 1.5 * forward._solver.gradient_bytes())
        fitting += bool(rank) * 8.0 * len(forward._solver.cells) * sum(map(sum, _field_counts(experiment)))
    return cost.peak_memory(experiment, max(solving, fitting))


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
        "prior": prior_in_words(settings.prior, grid),
        **{
            f"stage {number}": f"{stage.frequency:g} Hz at {stage.grid.spacing:g} m; {stage.forward.dim:,} unknown"
            for number, stage in enumerate(experiment.stages, 1)
        },
        "method": experiment.method,
        "estimated time": _run_time(experiment),
        "estimated memory": f"{memory(experiment) / 1e9:.1f} GB",
    }


def _run_time(experiment: Experiment) -> str:
    """Time a step, and what comes before the sampler's steps."""
    settings = experiment.settings
    forward = experiment.forward
    table = settings.sampler
    rank = cost.rank_of(experiment)
    gradient = cost.solve_seconds(forward, experiment.grid)
    bands = 1.0 + len(settings.map.bands)
    fitting = min(2 * rank, forward.dim) * gradient
    hessians = CALIBRATION * needs_calibration(experiment) + (1 + AVERAGED) * cost.splits(experiment)
    if isinstance(forward, HelmholtzGrid):
        counts = [forward.band(*band)[0].data_shape[2] for band in checked_bands(settings.map.bands)]
        bands = 1 + sum(counts) / len(forward.frequencies)
        if table.preconditioner == LAPLACE or cost.splits(experiment):
            nodes = len(forward._solver.cells) * forward.dim // experiment.grid.start.size
            products = 2 * min(costs(nodes, _field_counts(experiment), rank))
            fitting = 4 * gradient + cost.algebra_seconds(experiment, products, rank)
    staged = sum(
        stage.sampler.cost(stage.forward.dim, table.chains, False, 0).gradients
        * cost.solve_seconds(stage.forward, stage.grid, stage.sampler.batch)
        for stage in experiment.stages
    )
    before = {
        "MAP": EVALUATIONS * settings.map.iterations * bands * gradient,
        "stages": staged,
        "mode search": bool(table.search) * ITERATIONS * 1.5 * gradient,
        "Hessian": fitting * (max(hessians / 2, 1) if cost.splits(experiment) else 1),
    }
    before["mode search"] += CALIBRATION * needs_calibration(experiment) * ITERATIONS * gradient
    return cost.run_time(experiment, gradient, before)
