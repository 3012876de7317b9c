"""The kind ``checkshot``: what it says of an experiment, and of a run."""

from collections.abc import Iterator

import numpy as np

from nnmcmc.experiment import base
from nnmcmc.experiment.forecast import LIBRARIES
from nnmcmc.experiment.kind import Kind
from nnmcmc.experiment.kinds.checkshot import inferred, uniform
from nnmcmc.experiment.kinds.checkshot.resolve import InferredExperiment, UniformExperiment, complete
from nnmcmc.experiment.kinds.checkshot.settings import Settings
from nnmcmc.experiment.kinds.checkshot.statements import findings, statements
from nnmcmc.experiment.parts import reports
from nnmcmc.experiment.parts.tables import DRAWS
from nnmcmc.experiment.parts.wells.figures import well_plots
from nnmcmc.experiment.parts.wells.tables import well_exports
from nnmcmc.plotting.contents import FIT, Groups, Plot, Summary
from nnmcmc.plotting.words import counted
from nnmcmc.run.context import RunContext
from nnmcmc.seismic.pick_errors import MODES
from nnmcmc.seismic.wells.terms import CELLS
from nnmcmc.util.context import BATCH
from nnmcmc.util.memory import require

Experiment = InferredExperiment | UniformExperiment


class CheckShot(Kind):
    settings = Settings
    subject = "Velocities and times from check shots"
    starts_from = ("vsp",)
    resolve = staticmethod(complete)
    table = staticmethod(reports.layer_table)
    findings = staticmethod(findings)
    statements = staticmethod(statements)
    exports = staticmethod(well_exports)

    def build(self, experiment: Experiment, context: RunContext) -> base.Problem:
        if isinstance(experiment, InferredExperiment):
            return inferred.build_problem(experiment, context)
        return uniform.build_problem(experiment, context)

    def check(self, experiment: Experiment) -> None:
        advice = "Use fewer picks, or lower model.layers or sampler.chains."
        require(_memory(experiment), "The run", advice, experiment.device)

    def describe(self, experiment: Experiment) -> dict[str, str]:
        picks = experiment.picks
        levels = picks.arrivals.levels
        offset = picks.offsets.max()
        if isinstance(experiment, InferredExperiment):
            model = {"model": "a profile of thin cells, whose roughness is inferred"}
            tops = [] if experiment.tops is None else [picks.arrivals.source_depth[0], *experiment.tops]
            model["time zero"] = str(experiment.settings.data.time_zero)
        else:
            start = experiment.start
            model = {
                "model": f"{counted(len(start), 'layer')}, {start.min():.0f} to {start.max():.0f} m/s at the start"
            }
            model |= experiment.described()
            tops = experiment.edges[:-1].tolist()
        return {
            "data": f"{len(picks.depths):,} picks at {len(levels):,} levels, from {levels[0]:g} to {levels[-1]:g} m "
            f"below {picks.geometry.frame.datum}; columns {' and '.join(picks.shots.columns)}",
            "rays": f"bent, with offsets up to {offset:.4g} m" if offset else "vertical",
            "pick error": "to be inferred"
            if picks.errors is None
            else f"{1e3 * np.median(picks.errors):.3g} ms, one-way",
            **model,
            "tops": ", ".join(f"{top:.6g}" for top in tops) or "to be inferred",
            "method": experiment.method,
            "estimated memory": f"{_memory(experiment) / 1e9:.1f} GB",
        }

    def figures(self, summary: Summary, groups: Groups) -> Iterator[Plot]:
        from nnmcmc.plotting import field_figures

        caption = (
            "The picks against the median model. Lines mark the tops. Roughness is what the rock's variation within "
            "the layers adds to the times."
        )
        setup = groups["constant_data"]
        fit = "pick_fit", "Data fit", caption, lambda: field_figures.pick_fit(setup), FIT
        return reports.field_plots(summary, groups, [*well_plots(groups), *[fit] * ("roughness" in setup)])


def _memory(experiment: Experiment) -> float:
    """Estimate the peak bytes: the draws of the times, and the model's terms or a batch's rays."""
    count = len(experiment.picks.arrivals.time)
    if isinstance(experiment, InferredExperiment):
        return 0.7 * LIBRARIES + 8 * count * (5 * DRAWS + 30 * CELLS)
    rays = max(BATCH, experiment.settings.sampler.chains) * experiment.picks.offsets.any()
    return 0.7 * LIBRARIES + 8 * count * (5 * DRAWS + len(experiment.start) * (4 * MODES + 12 * rays))


KIND = CheckShot()
