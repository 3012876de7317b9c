"""What ``nnmcmc check`` says of a check-shot experiment, and whether it fits in memory."""

import numpy as np

from nnmcmc.experiment import base
from nnmcmc.experiment.kinds.checkshot.resolve import Experiment
from nnmcmc.problem.target import BATCH
from nnmcmc.seismic.pick_errors import MODES
from nnmcmc.util.memory import require


def memory(experiment: Experiment) -> float:
    """Peak bytes: the terms of the layers' roughness, and a batch's rays."""
    picks, layers = len(experiment.offsets), len(experiment.start)
    rays = max(BATCH, experiment.settings.sampler.chains) * experiment.offsets.any()
    return 0.7 * base.LIBRARIES + 8 * picks * layers * (4 * MODES + 12 * rays)


def check_memory(experiment: Experiment) -> None:
    require(
        memory(experiment), "The run", "Lower model.layers or sampler.chains, or use fewer picks.", experiment.device
    )


def describe(experiment: Experiment) -> dict[str, str]:
    shots, table, errors, start = experiment.shots, experiment.settings.sampler, experiment.errors, experiment.start
    offset = experiment.offsets.max()
    return {
        "data": f"{len(shots.times):,} picks at {len(shots.levels):,} levels, from {shots.depths[0]:g} to "
        f"{shots.depths[-1]:g} m; columns {' and '.join(shots.columns)}",
        "rays": f"bent, with offsets up to {offset:g} m" if offset else "vertical",
        "pick error": "to be inferred" if errors is None else f"{1e3 * np.median(errors):.3g} ms, one-way",
        "model": f"{len(start)} layers, {start.min():.0f} to {start.max():.0f} m/s at the start",
        "tops": ", ".join(f"{top:.6g}" for top in experiment.edges[:-1]),
        **experiment.described(),
        "method": f"{table.method}, {table.chains} chains, on {experiment.device}",
        "estimated memory": f"{memory(experiment) / 1e9:.1f} GB",
    }
