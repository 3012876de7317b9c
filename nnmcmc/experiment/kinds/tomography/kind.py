"""The kind ``tomography``: its report, its exports and its simulated picks."""

from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from nnmcmc.experiment.folder import PREDICTIONS
from nnmcmc.experiment.kind import Exports, Kind
from nnmcmc.experiment.kinds.tomography.describe import check_memory, describe
from nnmcmc.experiment.kinds.tomography.problem import build_problem
from nnmcmc.experiment.kinds.tomography.resolve import Experiment, complete
from nnmcmc.experiment.kinds.tomography.settings import Settings
from nnmcmc.experiment.parts import reports
from nnmcmc.experiment.parts.tables import table_exports
from nnmcmc.io.picks import write_picks
from nnmcmc.plotting import contents, tables
from nnmcmc.plotting.contents import Groups, Plot, Summary


class Tomography(Kind):
    settings = Settings
    simulates = (".csv",)
    resolve = staticmethod(complete)
    check = staticmethod(check_memory)
    build = staticmethod(build_problem)
    describe = staticmethod(describe)

    def table(self, summary: Summary) -> tables.Table:
        unit, scale = tables.slowness_unit(summary["points"][0]["median"])
        return tables.parameters(summary, f"Slowness at the chosen points, {unit}", "cell", scale)

    def findings(self, summary: Summary) -> list[str]:
        sentences = []
        if "rms_residual" in summary:
            sentences.append(f"The mean model's RMS residual is {summary['rms_residual']:.2f} times the stated errors.")
        if exact := summary.get("closed_form"):
            sentences.append(
                f"Against the closed form, means are off by {exact['mean_error_rms']:.2g} standard deviations (RMS), "
                f"and standard deviations by {exact['sd_error_median']:.1%} at the median cell."
            )
        return sentences

    def figures(self, summary: Summary, groups: Groups) -> Iterator[Plot]:
        from nnmcmc.plotting import grid_figures

        maps, setup = groups["maps"], groups["constant_data"]
        unit, scale = tables.slowness_unit(float(maps["mean"].median()))
        caption = "The velocity is one over the posterior's mean slowness."
        yield "velocity", "Velocity and its uncertainty", caption, lambda: grid_figures.velocity(maps, setup)
        caption = "From all draws, before thinning. With straight rays the exact posterior has no skewness."
        yield "moments", "Moments of the slowness", caption, lambda: grid_figures.moments(maps)
        yield reports.point_marginals(summary, groups, f"slowness, {unit}", scale)
        if "fitted" in setup:
            caption = (
                "The times of the mean model, against the picks and their stated errors. Where the rays constrain "
                "many cells, it fits part of the noise, so an RMS under 1 is to be expected."
            )
            yield "time_fit", "Data fit", caption, lambda: grid_figures.time_fit(setup)
        yield contents.traces(summary, scale * reports.point_draws(groups), summary["points"], f"slowness, {unit}")

    def exports(self, summary: Summary, groups: Groups) -> Exports:
        mean, sd = (groups["maps"][name].to_numpy() for name in ("mean", "sd"))
        velocity = np.divide(1, mean, np.zeros_like(mean), where=mean > 0)
        sections = reports.grid_exports(groups, {"mean": velocity, "sd": sd * velocity**2})
        return {**sections, **table_exports(groups, PREDICTIONS)}

    def simulate(self, settings: Settings, resolve: Callable[[Settings], Experiment], file: Path) -> str:
        settings.data.file = None
        picks = resolve(settings).picks
        write_picks(file, picks)
        return f"{len(picks.times):,} travel times"


KIND = Tomography()
