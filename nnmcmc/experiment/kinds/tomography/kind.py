"""The kind ``tomography``: its report, its exports and its simulated picks."""

import math
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from nnmcmc.experiment.folder import PREDICTIONS
from nnmcmc.experiment.kind import Exports, Kind
from nnmcmc.experiment.kinds.tomography.describe import check_memory, describe
from nnmcmc.experiment.kinds.tomography.problem import build_problem
from nnmcmc.experiment.kinds.tomography.resolve import Experiment, complete
from nnmcmc.experiment.kinds.tomography.settings import Settings
from nnmcmc.experiment.kinds.tomography.statements import findings, section_of, statements
from nnmcmc.experiment.parts import reports, sections
from nnmcmc.experiment.parts.tables import table_exports
from nnmcmc.io.picks import write_picks
from nnmcmc.plotting import contents, tables
from nnmcmc.plotting.contents import DATA, FIT, SAMPLER, Groups, Plot, Summary
from nnmcmc.plotting.words import speed_unit


class Tomography(Kind):
    settings = Settings
    subject = "Velocities from travel-time tomography"
    simulates = (".csv",)
    resolve = staticmethod(complete)
    check = staticmethod(check_memory)
    build = staticmethod(build_problem)
    describe = staticmethod(describe)
    findings = staticmethod(findings)
    statements = staticmethod(statements)
    _section = staticmethod(section_of)

    def table(self, summary: Summary) -> tables.Table:
        unit, scale = speed_unit(1 / (summary["points"][0]["median"] or 1.0))
        rows = [_as_velocity(row) for row in summary["points"]]
        return tables.parameters(summary | {"points": rows}, f"Velocity at the chosen points, {unit}", "cell", scale)

    def figures(self, summary: Summary, groups: Groups) -> Iterator[Plot]:
        from nnmcmc.plotting import grid_figures

        maps, setup = groups["maps"], groups["constant_data"]
        unit, scale = tables.slowness_unit(float(maps["mean"].median()))
        yield from sections.section_plots(section_of(summary, groups), "velocity")
        caption = "A straight line joins the source and the receiver of each pick, or of a sample of them."
        yield "rays", "The survey", caption, lambda: grid_figures.rays(maps, setup), DATA
        caption = "From all draws, before thinning. With straight rays the exact posterior has no skewness."
        yield "moments", "Moments of the slowness", caption, lambda: grid_figures.moments(maps), SAMPLER
        yield reports.point_marginals(summary, groups, f"slowness, {unit}", scale)
        if "fitted" in setup:
            caption = (
                "The times of the mean model, against the picks and their stated errors. Where the rays constrain "
                "many cells, it fits part of the noise, so an RMS under 1 is to be expected."
            )
            yield "time_fit", "Data fit", caption, lambda: grid_figures.time_fit(setup), FIT
        yield contents.traces(summary, scale * reports.point_draws(groups), summary["points"], f"slowness, {unit}")

    def exports(self, summary: Summary, groups: Groups) -> Exports:
        mean, sd = (groups["maps"][name].to_numpy() for name in ("mean", "sd"))
        velocity = np.divide(1, mean, np.zeros_like(mean), where=mean > 0)
        segy = reports.grid_exports(groups, {"mean": velocity, "sd": sd * velocity**2})
        return {**segy, **sections.section_exports(section_of(summary, groups)), **table_exports(groups, PREDICTIONS)}

    def simulate(self, settings: Settings, resolve: Callable[[Settings], Experiment], file: Path) -> str:
        settings.data.file = None
        picks = resolve(settings).picks
        write_picks(file, picks)
        return f"{len(picks.times):,} travel times"


def _as_velocity(row: Summary) -> Summary:
    """Turn a row of slownesses into one of velocities. One that is not above zero becomes NaN."""
    keys = {"median": "median", "hpd_low": "hpd_high", "hpd_high": "hpd_low", "truth": "truth"}
    return row | {key: 1 / row[old] if row[old] > 0 else math.nan for key, old in keys.items() if old in row}


KIND = Tomography()
