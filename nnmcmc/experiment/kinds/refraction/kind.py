"""The kind ``refraction``: what it says of an experiment, and of a run."""

from collections.abc import Iterator

import numpy as np
import torch

from nnmcmc.experiment import forecast
from nnmcmc.experiment.folder import HORIZONS, PREDICTIONS
from nnmcmc.experiment.kind import Exports, Kind
from nnmcmc.experiment.kinds.refraction.problem import build_problem
from nnmcmc.experiment.kinds.refraction.resolve import Experiment, complete
from nnmcmc.experiment.kinds.refraction.settings import Settings
from nnmcmc.experiment.kinds.refraction.statements import findings, section_of, statements
from nnmcmc.experiment.parts import reports, sections
from nnmcmc.experiment.parts.tables import DRAWS, table_exports
from nnmcmc.plotting import contents, tables
from nnmcmc.plotting.contents import FIT, Groups, Plot, Summary
from nnmcmc.plotting.words import counted
from nnmcmc.util.memory import require

# Both are empirical.
GRADIENTS = 120_000  # That the chains take to converge.
AROUND = 2.0  # The time of a step of hmc, over that of its solves.


class Refraction(Kind):
    settings = Settings
    subject = "Velocities under a refraction line"
    resolve = staticmethod(complete)
    build = staticmethod(build_problem)
    findings = staticmethod(findings)
    statements = staticmethod(statements)
    _section = staticmethod(section_of)

    def check(self, experiment: Experiment) -> None:
        advice = "Raise model.cell or sampler.thin, or lower sampler.chains."
        require(_memory(experiment), f"The run, of {experiment.rays.dim:,} cells,", advice, experiment.device)

    def describe(self, experiment: Experiment) -> dict[str, str]:
        settings = experiment.settings
        picks = experiment.line.picks
        section = experiment.section
        apparent = picks.distances / picks.times
        slowness = torch.linspace(apparent.min(), apparent.max(), section.shape[0], device=experiment.device) ** -1
        slowness = slowness.repeat_interleave(section.shape[1])[None].requires_grad_()
        with torch.enable_grad():
            seconds = forecast.timed(lambda: experiment.rays(slowness).sum().backward())
        pairs = experiment.line.reciprocity()
        return {
            "data": f"{len(picks.times):,} picks of {counted(len(np.unique(picks.sources, axis=0)), 'shot')}, from "
            f"{1e3 * picks.times.min():.3g} to {1e3 * picks.times.max():.3g} ms",
            "apparent velocity": f"{apparent.min():.4g} to {apparent.max():.4g} m/s",
            "reciprocal picks": f"{pairs['pairs']:,} pairs, RMS {1e3 * pairs['rms']:.2g} ms apart" if pairs else "none",
            "pick error": f"{1e3 * settings.data.error:.3g} ms" if settings.data.error else "to be inferred",
            "section": f"{section.shape[0]} x {section.shape[1]} cells, {section.width:g} m wide and "
            f"{section.heights[0]:.2g} to {section.heights[-1]:.2g} m high, from x = {section.left:g} m, down to "
            f"{section.levels[-1]:g} m below a ground with {np.ptp(section.ground):.2g} m of relief",
            "prior": f"log velocity within {settings.prior.log_sd:g} of a trend, length {settings.prior.length} m",
            "method": experiment.method,
            "estimated time": f"{forecast.duration(AROUND * GRADIENTS * seconds)} for hmc to converge: about "
            f"{GRADIENTS:,} gradients of {seconds:.2g} s",
            "estimated memory": f"{_memory(experiment) / 1e9:.1f} GB",
        }

    def table(self, summary: Summary) -> tables.Table:
        return tables.parameters(summary, "Velocity at the chosen points, m/s; z is below the ground", "cell")

    def figures(self, summary: Summary, groups: Groups) -> Iterator[Plot]:
        from nnmcmc.plotting import line_figures

        setup, rows = groups["constant_data"], groups[PREDICTIONS]
        yield from sections.section_plots(section_of(summary, groups))
        caption = (
            "Where the velocity is first reached, with its 90% band, as in horizons.csv. A band that runs to the base "
            "means that it may not be reached at all."
        )
        yield "horizons", "Depth to a velocity", caption, lambda: line_figures.horizons(groups[HORIZONS], setup)
        caption = "The predictions include each shot's delay, and their band the pick error, as in predictions.csv."
        delays = summary["picks"].get("delays", [])
        yield "pick_fit", "Picks against predictions", caption, lambda: line_figures.predictions(rows, delays), FIT
        yield contents.traces(summary, reports.point_draws(groups), summary["points"], reports.VELOCITY)

    def exports(self, summary: Summary, groups: Groups) -> Exports:
        return {**table_exports(groups, PREDICTIONS, HORIZONS), **sections.section_exports(section_of(summary, groups))}


def _memory(experiment: Experiment) -> float:
    """Estimate the peak bytes: the first fit's matrices, the kept draws, and the draws of the times."""
    cells, picks = experiment.rays.dim, experiment.rays.data_shape[0]
    draws = cells * 2 * forecast.kept_draws(experiment) + 5 * DRAWS * (cells + picks)
    return 0.7 * forecast.LIBRARIES + 8 * max(draws, 8 * cells * (cells + picks))


KIND = Refraction()
