"""The kind ``vsp``. Its waveforms are simulated, or with ``data.file`` they are recorded."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from nnmcmc.experiment import base
from nnmcmc.experiment.kind import Kind
from nnmcmc.experiment.kinds.vsp import describe, problem, resolve
from nnmcmc.experiment.kinds.vsp.direct import problem as direct_problem
from nnmcmc.experiment.kinds.vsp.direct import resolve as direct_resolve
from nnmcmc.experiment.kinds.vsp.recorded import describe as recorded_describe
from nnmcmc.experiment.kinds.vsp.recorded import problem as recorded_problem
from nnmcmc.experiment.kinds.vsp.recorded import resolve as recorded_resolve
from nnmcmc.experiment.kinds.vsp.settings import Settings
from nnmcmc.experiment.kinds.vsp.simulation import write_simulated
from nnmcmc.experiment.kinds.vsp.statements import findings, statements
from nnmcmc.experiment.parts import reports
from nnmcmc.experiment.parts.wells.figures import well_plots
from nnmcmc.experiment.parts.wells.tables import well_exports
from nnmcmc.plotting import contents, parameters
from nnmcmc.plotting.contents import DATA, FIT, POSTERIOR, Groups, Plot, Summary
from nnmcmc.run.context import RunContext


class VerticalProfile(Kind):
    settings = Settings
    subject = "Velocities from a vertical seismic profile"
    starts_from = ("checkshot",)
    simulates = (".sgy", ".segy", ".npy")
    table = staticmethod(reports.layer_table)
    findings = staticmethod(findings)
    statements = staticmethod(statements)
    exports = staticmethod(well_exports)
    simulate = staticmethod(write_simulated)

    def resolve(self, experiment: Any) -> base.Experiment:
        if not experiment.settings.data.file:
            return resolve.complete(experiment)
        return direct_resolve.complete(experiment) or recorded_resolve.complete(experiment)

    def check(self, experiment: Any) -> None:
        if not isinstance(experiment, direct_resolve.Experiment):
            (recorded_describe if experiment.settings.data.file else describe).check_memory(experiment)

    def describe(self, experiment: Any) -> dict[str, str]:
        if isinstance(experiment, direct_resolve.Experiment):
            return direct_problem.describe(experiment)
        return (recorded_describe if experiment.settings.data.file else describe).describe(experiment)

    def build(self, experiment: Any, context: RunContext) -> base.Problem:
        if isinstance(experiment, direct_resolve.Experiment):
            return direct_problem.build_problem(experiment, context)
        return (recorded_problem if experiment.settings.data.file else problem).build_problem(experiment, context)

    def figures(self, summary: Summary, groups: Groups) -> Iterator[Plot]:
        from nnmcmc.plotting import earth_figures, field_figures, well_figures

        setup = groups["constant_data"]
        caption = "One source's gather, and what the posterior median predicts."
        fit = "data_fit", "Data fit", caption, lambda: earth_figures.data_fit(setup) if "fitted" in setup else None, FIT
        if "aligned" in setup:
            caption = "One shot's traces, each shifted by its time and scaled. A mark at the left shows a bad trace."
            waves = "data_fit", "The direct waves", caption, lambda: well_figures.aligned_waves(setup), FIT
            yield from reports.field_plots(summary, groups, [*well_plots(groups), waves])
        elif setup.attrs.get("kind") == recorded_problem.STORED_KIND:
            caption = (
                "The source that fits the median model, as a line source within the band; and the spectra of all "
                "traces."
            )
            wavelet = (
                "wavelet",
                "The wavelet and the noise",
                caption,
                lambda: field_figures.wavelet_and_noise(setup),
                FIT,
            )
            yield from reports.field_plots(
                summary, groups, [*well_plots(groups), *[fit, wavelet] * ("fitted" in setup)]
            )
        else:
            yield from _against_truth(summary, groups)
            yield fit


def _against_truth(summary: Summary, groups: Groups) -> Iterator[Plot]:
    from nnmcmc.plotting import earth_figures, interface_figures

    setup = groups["constant_data"]
    rows = summary["parameters"]
    draws = groups["posterior"]["parameters"].to_numpy()
    layers = setup.isel(parameter=slice(setup["layer_top"].size))
    caption = "The layers are the truth that the data were simulated from."
    yield "log", "The log and its blocking", caption, lambda: earth_figures.blocked_log(layers), DATA
    caption = "Sources and receivers over the true model."
    yield "survey", "The survey", caption, lambda: earth_figures.survey(layers), DATA
    yield reports.layer_prior(summary, groups)
    if "layer" in setup.dims:
        label = "velocity v, m/s; depth z of a layer's top, m"
        caption = "Each depth's histogram of the draws. The interfaces are sought too."
        yield "depth_density", "Velocity against depth", caption, lambda: interface_figures.density(setup, draws)
        yield contents.densities(draws, rows, label, POSTERIOR)
    else:
        label = reports.VELOCITY
        median, low, high = (np.array([row[key] for row in rows]) for key in ("median", "hpd_low", "hpd_high"))
        caption = "The interfaces are known; the velocities are sought."
        yield "models", "Start, true and median models", caption, lambda: earth_figures.models(setup, median), POSTERIOR
        yield reports.layer_densities(draws, rows)
        title = "Velocities and their 90% intervals"
        caption = "The shortest intervals that hold 90% of the draws."
        yield "intervals", title, caption, lambda: earth_figures.intervals(setup, median, low, high)
    yield parameters.correlation_plot(*contents.first_parameters(summary, groups))
    yield contents.surrogate_fit(summary, groups)
    yield contents.traces(summary, draws, rows, label)


KIND = VerticalProfile()
