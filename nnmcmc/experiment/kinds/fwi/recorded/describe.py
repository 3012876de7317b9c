"""What ``nnmcmc check`` says of recorded shots."""

import math

from nnmcmc.approx.hessians.metric import most_rank
from nnmcmc.approx.hessians.spectrum import peak_bytes
from nnmcmc.approx.optimisers.lbfgs import ITERATIONS
from nnmcmc.experiment.kinds.fwi import cost
from nnmcmc.experiment.kinds.fwi.prior import prior_in_words
from nnmcmc.experiment.kinds.fwi.recorded.fitting import SEARCHES
from nnmcmc.experiment.kinds.fwi.recorded.resolve import Experiment
from nnmcmc.io.units import hertz
from nnmcmc.plotting.words import counted
from nnmcmc.samplers.adaptation.metric import AVERAGED
from nnmcmc.util.memory import BUDGET

FITS = 6  # Of the Hessian, each with a search for the mode, until the errors and the prior's scales settle. Empirical.


def _first_rank(experiment: Experiment) -> int:
    """Estimate the rank of the metric with which the errors are found."""
    return min(most_rank(experiment.forward.dim), cost.resolved(experiment))


def memory(experiment: Experiment) -> float:
    """Estimate the peak bytes: the solver's or the Hessian's, with the data, their errors and the kept draws."""
    forward = experiment.forward
    fields = 40.0 * len(forward.solver.cells) * forward.solver.receivers.count
    fitting = peak_bytes(max(cost.rank_of(experiment), _first_rank(experiment)), forward.dim) + fields
    return cost.peak_memory(experiment, max(BUDGET, fitting) + 150 * math.prod(forward.data_shape))


def describe(experiment: Experiment) -> dict[str, str]:
    settings = experiment.settings
    grid = experiment.grid
    traces = experiment.traces
    spread = experiment.fitted.spread
    band = traces.band
    distances = spread.distances[spread.live]
    surface = {None: "inferred", True: "free", False: "absorbing"}[settings.solver.free_surface]
    held_out = f"; {len(experiment.held_out.plain):,} more are held out" if experiment.held_out else ""
    highest = experiment.highest_frequency
    return {
        "data": f"{traces.file.path.name}: {spread.live.sum():,} of {traces.file.count:,} traces, in "
        f"{counted(len(spread.sources), 'shot')}{held_out}",
        "offsets": f"{distances.min():.4g} to {distances.max():.4g} m",
        "band": f"strong from {hertz(band.rise, band.fall)}, with its peak at {hertz(band.peak)}",
        "frequencies": hertz(*experiment.frequencies, joint=", ") + ", added in turn",
        "start": f"{experiment.start_name}, {grid.start.min():.4g} to {grid.start.max():.4g} m/s",
        "grid": "{} x {} nodes at {:g} m, from x = {:.10g} m and depth {:g} m; {:,} are unknown".format(
            *grid.shape, grid.spacing, *grid.origin[::-1], experiment.forward.dim
        ),
        "resolution": f"{grid.start.min() / highest / grid.spacing:.1f} points a wavelength at {hertz(highest)}",
        "physics": f"surface {surface}, Q {settings.model.q or 'inferred'}, "
        + (f"correction from 3-D {settings.data.correction or 'inferred'}" if settings.data.amplitudes else "balanced"),
        "prior": prior_in_words(settings.prior, grid),
        "method": experiment.method,
        "estimated time": _run_time(experiment),
        "estimated memory": f"{memory(experiment) / 1e9:.1f} GB",
    }


def _run_time(experiment: Experiment) -> str:
    forward = experiment.forward
    gradient = cost.solve_seconds(forward, experiment.grid)

    def hessian(rank: int) -> float:
        return 20 * gradient + cost.algebra_seconds(
            experiment, 4.0 * math.prod(forward.data_shape) * forward.dim * rank, rank
        )

    rank = cost.rank_of(experiment)
    before = {
        "frequency stages": SEARCHES * ITERATIONS * gradient * (len(experiment.frequencies) + 1) / 2,
        "errors and prior": FITS * (hessian(_first_rank(experiment)) + ITERATIONS * gradient),
        "MAP": experiment.settings.map.iterations * gradient,
        "Hessian": bool(rank) * hessian(rank) * (1 + AVERAGED / 2 * cost.splits(experiment)),
    }
    return cost.run_time(experiment, gradient, before)
