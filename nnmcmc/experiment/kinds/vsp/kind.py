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
from nnmcmc.experiment.parts import reports
from nnmcmc.experiment.parts.wells.findings import well_findings, well_plots
from nnmcmc.experiment.parts.wells.tables import well_exports
from nnmcmc.plotting import contents
from nnmcmc.plotting.contents import Groups, Plot, Summary
from nnmcmc.run.context import RunContext

LEAST_LOSS = 1 / 300  # A smaller 1 / Q is within what scattering and the window do. Empirical.


class VerticalProfile(Kind):
    settings = Settings
    starts_from = ("checkshot",)
    simulates = (".sgy", ".segy", ".npy")
    table = staticmethod(reports.layer_table)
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

    def findings(self, summary: Summary) -> list[str]:
        if "relative_residual" not in (waves := summary.get("waveforms", {})):
            return []
        if waves.get("fit") == "direct":
            loss = f"Q near {1 / waves['inverse_q']:.0f}" if waves["inverse_q"] > LEAST_LOSS else "no clear attenuation"
            return [
                f"The direct waves of {waves['traces']:,} of {waves['live_traces']:,} traces are fitted, near "
                f"{waves['frequency']:.3g} Hz. One wavelet a shot, with {loss}, leaves a residual of "
                f"{waves['relative_residual']:.0%}.",
                *well_findings(summary),
            ]
        rough = f", and the rock varies by {waves['roughness']:.1%} within the layers" * bool(waves["roughness"])
        worth = f", worth {waves['independent_data']:,.0f} independent data" * bool(waves["noise"])
        return [
            f"The median model leaves a residual of {waves['relative_residual']:.1%} of {waves['traces']:,} traces, "
            f"from {waves['band'][0]:g} to {waves['band'][1]:g} Hz{worth}. They are taken as "
            f"{'vertical motion' if waves['sensor'] == 'vertical' else 'pressure'} that spreads in "
            f"{waves['spreading'][0]}-D{rough}.",
            *well_findings(summary),
        ]

    def figures(self, summary: Summary, groups: Groups) -> Iterator[Plot]:
        from nnmcmc.plotting import earth_figures, field_figures, well_figures

        setup = groups["constant_data"]
        caption = "One source's gather, and what the posterior median predicts."
        fit = "data_fit", "Data fit", caption, lambda: earth_figures.data_fit(setup) if "fitted" in setup else None
        if "aligned" in setup:
            caption = "One shot's traces, each shifted by its time and scaled. A mark at the left shows a bad trace."
            waves = "data_fit", "The direct waves", caption, lambda: well_figures.aligned_waves(setup)
            yield from reports.field_plots(summary, groups, [*well_plots(groups), waves])
        elif setup.attrs.get("kind") == recorded_problem.STORED_KIND:
            caption = (
                "The source that fits the median model, as a line source within the band; and the spectra of all "
                "traces."
            )
            wavelet = "wavelet", "The wavelet and the noise", caption, lambda: field_figures.wavelet_and_noise(setup)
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
    yield "log", "The log and its blocking", caption, lambda: earth_figures.blocked_log(layers)
    yield "survey", "The survey", "Sources and receivers over the true model.", lambda: earth_figures.survey(layers)
    if "layer" in setup.dims:
        label = "velocity v, m/s; depth z of a layer's top, m"
        caption = "Each depth's histogram of the draws. The interfaces are sought too."
        yield "depth_density", "Velocity against depth", caption, lambda: interface_figures.density(setup, draws)
        yield contents.densities(draws, rows, label)
    else:
        label = reports.VELOCITY
        median, low, high = (np.array([row[key] for row in rows]) for key in ("median", "hpd_low", "hpd_high"))
        caption = "The interfaces are known; the velocities are sought."
        yield "models", "Start, true and median models", caption, lambda: earth_figures.models(setup, median)
        yield reports.layer_densities(draws, rows)
        title = "90% HPD intervals by layer"
        caption = "The shortest intervals that hold 90% of the draws."
        yield "intervals", title, caption, lambda: earth_figures.intervals(setup, median, low, high)
    yield contents.surrogate_fit(summary, groups)
    yield contents.traces(summary, draws, rows, label)


KIND = VerticalProfile()
