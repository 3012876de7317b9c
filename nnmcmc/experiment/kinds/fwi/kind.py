"""The kind ``fwi``: its report and its exports."""

import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from nnmcmc.experiment import base
from nnmcmc.experiment.folder import SECTIONS
from nnmcmc.experiment.kind import Exports, Kind
from nnmcmc.experiment.kinds.fwi import describe, problem, resolve
from nnmcmc.experiment.kinds.fwi.best_fit import write_map
from nnmcmc.experiment.kinds.fwi.cost import require_memory
from nnmcmc.experiment.kinds.fwi.record import against_start, change
from nnmcmc.experiment.kinds.fwi.recorded import describe as describe_recorded
from nnmcmc.experiment.kinds.fwi.recorded import problem as recorded_problem
from nnmcmc.experiment.kinds.fwi.recorded import resolve as recorded
from nnmcmc.experiment.kinds.fwi.settings import Settings
from nnmcmc.experiment.kinds.fwi.simulation import write_simulated
from nnmcmc.experiment.parts import reports
from nnmcmc.plotting import contents, tables
from nnmcmc.plotting.contents import Groups, Plot, Summary
from nnmcmc.run.context import RunContext

Either = resolve.Experiment | recorded.Experiment


class FullWaveform(Kind):
    settings = Settings
    starts_from = ("tomography", "refraction")
    simulates = (".sgy", ".segy")
    simulate = staticmethod(write_simulated)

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
        unit, scale = ("m/ns", 1e-9) if (summary["points"][0]["median"] or 0) > 1e6 else ("m/s", 1.0)
        return tables.parameters(summary, f"Velocity at the chosen points, {unit}", "cell", scale)

    def findings(self, summary: Summary) -> list[str]:
        scores = summary["fwi"]
        misfit = scores["misfit"]
        sentences = (describe_recorded.findings(summary["shots"]) if "shots" in summary else []) + _assumptions(scores)
        if "prior_draws" in misfit and "draws" in misfit:
            fall = 1 - misfit["draws"] / misfit["prior_draws"]
            sentences.append(
                f"Against draws from the prior, the draws' mean misfit is {change(fall)}. "
                f"Their RMS residual is {math.sqrt(misfit['draws']):.3f} times the noise."
            )
        for name, cut in scores["upper_error_cut"].items():
            if name in misfit:
                sentences.append(against_start(name.replace("map", "MAP"), misfit[name], misfit["start"], cut))
        for name, deviations in scores["sd_by_depth"].items():
            subject = "Laplace approximation gives" if name == "laplace" else "draws give"
            by_depth = ", ".join(f"{sd:.3g}" for sd in deviations)
            sentence = f"The {subject} standard deviations of {by_depth} m/s from top to bottom"
            if name in scores["coverage"]:
                sentence += f", and 90% intervals that hold the truth in {scores['coverage'][name]:.0%} of the cells"
            sentences.append(f"{sentence}.")
        if ratios := scores.get("sd_over_prior_by_depth"):
            listed = ", ".join(f"{ratio:.2f}" for ratio in ratios)
            sentences.append(f"From top to bottom, the draws' standard deviations are {listed} of the prior's.")
        if subsets := scores.get("subsets"):
            sentences.append(
                f"Random subsets of {subsets['shots']} in {subsets['of']} shots miss the MAP model's log density by "
                f"{subsets['log_ratio_rms']:,.4g} (RMS)."
            )
        return sentences

    def figures(self, summary: Summary, groups: Groups) -> Iterator[Plot]:
        from nnmcmc.experiment.kinds.fwi import figures

        maps, setup = groups["maps"], groups["constant_data"]
        rows = summary["points"]
        caption = "The data were simulated from the true one. It is used for nothing else but scores."
        yield "sections", "The models", caption * ("truth" in maps), lambda: figures.models(maps, setup)
        caption = "From all draws, before thinning."
        yield "velocity_moments", "Moments of the velocity", caption, lambda: figures.moments(maps)
        if "prior_sd" in maps:
            caption = "A ratio near 1 means that the data add little to the prior in that cell."
            yield (
                "resolution",
                "What the data add, and the ESS",
                caption,
                lambda: figures.resolution(maps),
            )
            caption = "Of each cell with the circled one. Chance alone gives about 1 over the root of the ESS."
            yield "correlations", "Correlations", caption, lambda: figures.correlations(maps, setup, rows)
        if "truth" in maps:
            caption = "Where the standard deviations are right, nine cells in ten have an error of under 1.64 of them."
            yield "errors", "Uncertainty against error", caption, lambda: figures.errors(maps)
        caption = "Those of the draws are the shortest that hold 90% of them."
        yield "columns", "90% intervals down the model", caption, lambda: figures.columns(maps, setup)
        if "particles" in summary:
            draws = groups["posterior"]["parameters"].to_numpy()
            caption = "Each depth's histogram of the draws, and those at the chosen points."
            yield "line", "Marginals down a line", caption, lambda: figures.line(draws, rows, maps, setup)
        yield reports.point_marginals(summary, groups, reports.VELOCITY, 1)
        if "shots" in summary:
            yield from _shot_figures(summary["shots"], groups)
        elif "fitted" in setup and "time" in setup:
            caption = "One source's gather. A mean of several modes may fit worse than any draw."
            yield "gathers", "Data fit", caption, lambda: figures.gathers(setup)
        elif "fitted" in setup:
            yield "spectra", "Data fit", "The real part of one source's data.", lambda: figures.spectra(setup)
        if "map_misfit" in setup or summary["draws"] > 1:
            caption = "Noise alone gives 1. A method that takes subsets shows the score of its subset."
            yield "misfits", "Misfit", caption, lambda: figures.misfits(setup, groups["sample_stats"])
        if subsets := summary["fwi"].get("subsets"):
            caption = (
                "The MAP model's density on 100 random subsets. A Metropolis test sees the right-hand figure, and is "
                "sound only where that is within about 1 of zero."
            )
            yield "subsets", "Subsets of the shots against all", caption, lambda: figures.subsets(setup, subsets)
        yield contents.traces(summary, reports.point_draws(groups), rows, reports.VELOCITY)
        if stages := summary.get("stages"):
            yield contents.descent(summary, [(f"{stage['frequency']:g} Hz", stage["misfit"]) for stage in stages])

    def exports(self, summary: Summary, groups: Groups) -> Exports:
        maps = groups["maps"]
        return reports.grid_exports(groups, {name: maps[name].to_numpy() for name in SECTIONS if name in maps})


def _shot_figures(shots: Summary, groups: Groups) -> Iterator[Plot]:
    from nnmcmc.experiment.kinds.fwi.recorded import figures

    setup = groups["constant_data"]
    caption = "The data's spectrum, and the errors that were inferred at each fitted frequency."
    yield "band", "The band and the errors", caption, lambda: figures.band(setup, shots)
    caption = "The real part of one shot's spectra. Each model has its own best wavelet."
    yield "spectra", "Data fit", caption, lambda: figures.spectra(setup)
    caption = "Pale is a good fit, and speckle is noise. Smooth dark bands mean that a model skips cycles."
    yield "phases", "Phases of all traces", caption, lambda: figures.phases(setup)


def _assumptions(scores: Summary) -> list[str]:
    """Say what the run found of its prior and of its modelling error, if anything."""
    sentences = []
    if prior := scores.get("prior"):
        names = " and ".join({"log_sd": "spread", "length": "lengths"}[key] for key in prior["inferred"])
        sentences.append(
            "The prior lets the velocity vary by {:.1%} at the top and {:.1%} at the bottom, over {:.3g} m down and "
            "{:.3g} m across.".format(*prior["log_sd"], *prior["length"])
            + f" The data chose its {names}." * bool(names)
        )
    if error := scores.get("modelling_error"):
        sentences.append(
            f"The solver's grid has a mean error of {error['mean_rms']:.2g} times the noise, which was taken from the "
            f"data. The rest, up to {max(error['sd']):.2g} times the noise, was added to it."
        )
    return sentences


KIND = FullWaveform()
