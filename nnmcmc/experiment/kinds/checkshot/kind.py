"""The kind ``checkshot``: what it says of an experiment, and of a run."""

from collections.abc import Iterator

import numpy as np

from nnmcmc.experiment.forecast import LIBRARIES
from nnmcmc.experiment.kind import Kind
from nnmcmc.experiment.kinds.checkshot.problem import build_problem
from nnmcmc.experiment.kinds.checkshot.resolve import Experiment, complete
from nnmcmc.experiment.kinds.checkshot.settings import Settings
from nnmcmc.experiment.parts import reports
from nnmcmc.plotting.contents import Groups, Plot, Summary
from nnmcmc.seismic.pick_errors import MODES
from nnmcmc.util.context import BATCH
from nnmcmc.util.memory import require


class CheckShot(Kind):
    settings = Settings
    starts_from = ("vsp",)
    resolve = staticmethod(complete)
    build = staticmethod(build_problem)
    table = staticmethod(reports.layer_table)
    exports = staticmethod(reports.layer_exports)

    def check(self, experiment: Experiment) -> None:
        advice = "Lower model.layers or sampler.chains, or use fewer picks."
        require(_memory(experiment), "The run", advice, experiment.device)

    def describe(self, experiment: Experiment) -> dict[str, str]:
        shots = experiment.shots
        errors = experiment.errors
        start = experiment.start
        offset = experiment.offsets.max()
        return {
            "data": f"{len(shots.times):,} picks at {len(shots.levels):,} levels, from {shots.depths[0]:g} to "
            f"{shots.depths[-1]:g} m; columns {' and '.join(shots.columns)}",
            "rays": f"bent, with offsets up to {offset:g} m" if offset else "vertical",
            "pick error": "to be inferred" if errors is None else f"{1e3 * np.median(errors):.3g} ms, one-way",
            "model": f"{len(start)} layers, {start.min():.0f} to {start.max():.0f} m/s at the start",
            "tops": ", ".join(f"{top:.6g}" for top in experiment.edges[:-1]),
            **experiment.described(),
            "method": experiment.method,
            "estimated memory": f"{_memory(experiment) / 1e9:.1f} GB",
        }

    def findings(self, summary: Summary) -> list[str]:
        if not (picks := summary.get("picks")):
            return []
        rough = f"; roughness within the layers adds {1e3 * picks['roughness']:.2g} ms" * bool(picks["roughness"])
        return [
            f"The median model misses {picks['count']:,} picks by {1e3 * picks['rms_residual']:.2g} ms (RMS). Their "
            f"error is {'inferred' if picks['error_inferred'] else 'given'} as {1e3 * picks['error']:.2g} ms{rough}."
        ]

    def figures(self, summary: Summary, groups: Groups) -> Iterator[Plot]:
        from nnmcmc.plotting import field_figures

        caption = (
            "The picks against the median model. Lines mark the tops. Roughness is what the rock's variation within "
            "the layers adds to the times."
        )
        fit = "pick_fit", "Data fit", caption, lambda: field_figures.pick_fit(groups["constant_data"])
        return reports.field_plots(summary, groups, [fit])


def _memory(experiment: Experiment) -> float:
    """Estimate the peak bytes: the terms of the layers' roughness, and a batch's rays."""
    rays = max(BATCH, experiment.settings.sampler.chains) * experiment.offsets.any()
    return 0.7 * LIBRARIES + 8 * len(experiment.offsets) * len(experiment.start) * (4 * MODES + 12 * rays)


KIND = CheckShot()
