"""The kind ``fwi``: its report and its exports."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from nnmcmc.experiment import base
from nnmcmc.experiment.folder import SECTIONS
from nnmcmc.experiment.kind import Exports, Kind
from nnmcmc.experiment.kinds.fwi import describe, problem, resolve
from nnmcmc.experiment.kinds.fwi.best_fit import write_map
from nnmcmc.experiment.kinds.fwi.cost import require_memory
from nnmcmc.experiment.kinds.fwi.recorded import describe as describe_recorded
from nnmcmc.experiment.kinds.fwi.recorded import problem as recorded_problem
from nnmcmc.experiment.kinds.fwi.recorded import resolve as recorded
from nnmcmc.experiment.kinds.fwi.settings import Settings
from nnmcmc.experiment.kinds.fwi.simulation import write_simulated
from nnmcmc.experiment.kinds.fwi.statements import findings, section_of, statements
from nnmcmc.experiment.parts import reports, sections
from nnmcmc.plotting import contents, tables
from nnmcmc.plotting.contents import DATA, FIT, POSTERIOR, SAMPLER, Groups, Plot, Summary
from nnmcmc.plotting.words import speed_unit
from nnmcmc.run.context import RunContext

Either = resolve.Experiment | recorded.Experiment


class FullWaveform(Kind):
    settings = Settings
    subject = "Velocities from full-waveform inversion"
    starts_from = ("tomography", "refraction")
    simulates = (".sgy", ".segy")
    simulate = staticmethod(write_simulated)
    findings = staticmethod(findings)
    statements = staticmethod(statements)
    _section = staticmethod(section_of)

    def resolve(self, experiment: base.Experiment, /) -> Either:
        return (recorded.complete if experiment.settings._value("data.file") else resolve.complete)(experiment)

    def check(self, experiment: Either) -> None:
        if isinstance(experiment, recorded.Experiment):
            require_memory(experiment, describe_recorded.memory(experiment))
        else:
            require_memory(experiment, describe.memory(experiment))

    def describe(self, experiment: Either) -> dict[str, str]:
        if isinstance(experiment, recorded.Experiment):
            return describe_recorded.describe(experiment)
        return describe.describe(experiment)

    def build(self, experiment: Either, context: RunContext) -> problem.Problem | recorded_problem.Problem:
        if isinstance(experiment, recorded.Experiment):
            return recorded_problem.build_problem(experiment, context)
        return problem.build_problem(experiment, context)

    def _write_map(self, experiment: Either, out: Path, overwrite: bool, resume: bool, context: RunContext) -> str:
        whole = replace(experiment, stages=[]) if isinstance(experiment, resolve.Experiment) else experiment
        return write_map(experiment, lambda: self.build(whole, context).fits, out, overwrite, resume, context)

    def table(self, summary: Summary) -> tables.Table:
        unit, scale = speed_unit(summary["points"][0]["median"] or 0)
        return tables.parameters(summary, f"Velocity at the chosen points, {unit}", "cell", scale)

    def figures(self, summary: Summary, groups: Groups) -> Iterator[Plot]:
        from nnmcmc.experiment.kinds.fwi import figures

        maps, setup = groups["maps"], groups["constant_data"]
        rows = summary["points"]
        yield from sections.section_plots(section_of(summary, groups))
        caption = "The band of the draws is the shortest that holds 90% of them."
        yield "columns", "90% intervals down the model", caption, lambda: figures.columns(maps, setup)
        caption = "The data were simulated from the true one. It is used for nothing else but scores."
        caption = "MAP is the most probable model." * ("map" in maps) + f" {caption}" * ("truth" in maps)
        yield "sections", "The models", caption, lambda: figures.models(maps, setup), POSTERIOR
        if "truth" in maps:
            caption = "Where the standard deviations are right, nine cells in ten have an error of under 1.64 of them."
            yield "errors", "Uncertainty against error", caption, lambda: figures.errors(maps), POSTERIOR
        if "particles" in summary:
            draws = groups["posterior"]["parameters"].to_numpy()
            caption = "Each depth's histogram of the draws, and those at the chosen points."
            yield "line", "Marginals down a line", caption, lambda: figures.line(draws, rows, maps, setup), POSTERIOR
        yield reports.point_marginals(summary, groups, reports.VELOCITY, 1)
        caption = "From all draws, before thinning. ESS is the lesser of the bulk and the tail ESS."
        yield "velocity_moments", "Moments of the velocity", caption, lambda: figures.moments(maps), SAMPLER
        if "shots" in summary:
            yield from _shot_figures(summary["shots"], groups)
        elif "fitted" in setup and "time" in setup:
            caption = "One source's gather. A mean of several modes may fit worse than any draw."
            yield "gathers", "Data fit", caption, lambda: figures.gathers(setup), FIT
        elif "fitted" in setup:
            yield "spectra", "Data fit", "The real part of one source's data.", lambda: figures.spectra(setup), FIT
        if "map_misfit" in setup or summary["draws"] > 1:
            caption = "Noise alone gives 1. A method that takes subsets shows the score of its subset."
            yield "misfits", "Misfit", caption, lambda: figures.misfits(setup, groups["sample_stats"]), SAMPLER
        if subsets := summary["fwi"].get("subsets"):
            caption = (
                "The MAP model's density on 100 random subsets. A Metropolis test sees the right-hand figure, and is "
                "sound only where that is within about 1 of zero."
            )
            yield (
                "subsets",
                "Subsets of the shots against all",
                caption,
                lambda: figures.subsets(setup, subsets),
                SAMPLER,
            )
        yield contents.traces(summary, reports.point_draws(groups), rows, reports.VELOCITY)
        if stages := summary.get("stages"):
            yield contents.descent(summary, [(f"{stage['frequency']:g} Hz", stage["misfit"]) for stage in stages])

    def exports(self, summary: Summary, groups: Groups) -> Exports:
        maps = groups["maps"]
        segy = reports.grid_exports(groups, {name: maps[name].to_numpy() for name in SECTIONS if name in maps})
        return {**segy, **sections.section_exports(section_of(summary, groups))}


def _shot_figures(shots: Summary, groups: Groups) -> Iterator[Plot]:
    from nnmcmc.experiment.kinds.fwi.recorded import figures

    setup = groups["constant_data"]
    caption = "The data's spectrum, and the errors that were inferred at each fitted frequency."
    yield "band", "The band and the errors", caption, lambda: figures.band(setup, shots), DATA
    caption = "The real part of one shot's spectra. Each model has its own best wavelet."
    yield "spectra", "Data fit", caption, lambda: figures.spectra(setup), FIT
    caption = "Pale is a good fit, and speckle is noise. Smooth dark bands mean that a model skips cycles."
    yield "phases", "Phases of all traces", caption, lambda: figures.phases(setup), FIT


KIND = FullWaveform()
