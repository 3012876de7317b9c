"""What ``nnmcmc check`` says of a VSP experiment."""

import math
from collections.abc import Sequence

from nnmcmc.experiment.base import duration
from nnmcmc.experiment.kinds.vsp import estimate
from nnmcmc.experiment.kinds.vsp.acquisition import points_per_wavelength
from nnmcmc.experiment.kinds.vsp.problem import forward_models
from nnmcmc.experiment.kinds.vsp.resolve import Experiment, Waves
from nnmcmc.seismic.grid import MIN_POINTS
from nnmcmc.seismic.layers import Layers
from nnmcmc.seismic.solvers.choice import kind_on
from nnmcmc.seismic.solvers.plan import Plan
from nnmcmc.seismic.solvers.stencils import courant_limit
from nnmcmc.util.memory import require


def check_memory(experiment: Experiment) -> None:
    require(
        estimate.memory(experiment),
        "The run",
        f"Its grid has {estimate.cells(experiment):.3g} cells (set by model.width, model.thickness, solver.spacing and "
        f"solver.border), and its record {experiment.survey.samples * experiment.fine.substeps:.3g} time steps (set "
        "by survey.duration, survey.frequency, survey.sample_interval, prior.high and solver.time_step). Change one, "
        "or lower sampler.chains, survey.sources or survey.receivers.",
        experiment.device,
        slack=1.5,  # The estimate is rough.
    )


def describe(experiment: Experiment) -> dict[str, str]:
    survey, plans = experiment.survey, [forward.plan for forward in forward_models(experiment)]
    text = (
        f"{len(survey.source_x)} sources, {len(survey.receiver_depths)} receivers, {survey.frequency:g} Hz, "
        f"{survey.samples} samples of {1e3 * survey.sample_interval:.3g} ms"
    )
    costs = estimate.seconds_per_solve(experiment), estimate.solves(experiment), estimate.memory(experiment)
    return {"survey": text} | describe_waves(experiment, experiment.earth.layers, plans, *costs)


def describe_waves(
    experiment: Waves,
    layers: Layers,
    plans: Sequence[Plan],
    times: Sequence[float],
    counts: Sequence[int],
    memory: float,
) -> dict[str, str]:
    """``plans``, ``times`` in seconds a solve, and ``counts`` of solves are fine and then coarse."""
    settings, (fine_plan, coarse_plan), velocities = experiment.settings, plans, layers.velocities
    points = points_per_wavelength(layers, fine_plan.frequency, fine_plan.spacing)
    seconds = estimate.OVERHEAD + counts[0] * times[0] + counts[1] * times[1]
    coarse = f"{kind_on('auto', experiment.device)}, order {coarse_plan.order}"
    if settings.coarse.kind == "upscaling":
        coarse = f"upscaling, blocks of {settings.coarse.block}"
    return {
        "model": f"{len(velocities)} layers from {experiment.edges[0]:g} to {experiment.edges[-1]:g} m, "
        f"{velocities.min():.0f} to {velocities.max():.0f} m/s",
        **experiment.described(),
        "fine grid": f"{_grid(fine_plan)}; {kind_on(settings.solver.kind, experiment.device)}, order {fine_plan.order}",
        "coarse grid": f"{_grid(coarse_plan)}; {coarse}",
        "stability": f"fine {_stability(fine_plan)}; coarse {_stability(coarse_plan)}",
        "sampling": f"{points:.1f} points per wavelength in the slowest layer ({MIN_POINTS[fine_plan.order]:g} needed)",
        "likelihood": settings.likelihood.kind,
        "method": experiment.method,
        "estimated time": f"{duration(seconds)}: about {counts[0]:,} fine solves of {times[0]:.2g} s and "
        f"{counts[1]:,} coarse of {times[1]:.2g} s",
        "estimated memory": f"{memory / 1e9:.1f} GB",
    }


def _grid(plan: Plan) -> str:
    surface = ", under a free surface" if plan.free_surface else ""
    return f"{plan.shape[0]} x {plan.shape[1]} nodes at {plan.spacing:g} m, and a border of {plan.border}{surface}"


def _stability(plan: Plan) -> str:
    courant = math.sqrt(2) * plan.max_velocity * plan.time_step / plan.spacing
    return f"step {1e3 * plan.time_step:.3g} ms, {courant / courant_limit(plan.order):.0%} of the limit"
