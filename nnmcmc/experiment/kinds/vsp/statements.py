"""What the report of a VSP says: of simulated traces, of recorded direct waves, or of whole recorded traces."""

from nnmcmc.experiment.parts import statements as shared
from nnmcmc.experiment.parts.wells import statements as wells
from nnmcmc.experiment.stored_settings import Keys
from nnmcmc.plotting import contents
from nnmcmc.plotting.contents import Groups, Summary
from nnmcmc.plotting.words import counted
from nnmcmc.seismic.wells.waves import DISPERSION

LEAST_LOSS = 1 / 300  # A smaller 1 / Q is within what scattering and the window do. Empirical.
NOISES = {
    "unknown": "Its spectrum is that of the best fit's residual, and its level is inferred.",
    "before": "It is measured before the first arrivals.",
    "sigma": "Its level is given, by likelihood.sigma.",
}
WAVELETS = {"unknown": "estimated from the data", "ricker": "a Ricker wavelet", "file": "given in a file"}


def findings(summary: Summary) -> list[str]:
    if "relative_residual" not in (waves := summary.get("waveforms", {})):
        return []
    if waves.get("fit") == "direct":
        return [f"{_fitted(waves)} {_direct_residual(waves)}", *wells.well_findings(summary)]
    return [f"{_whole_residual(waves)} {_sensors(waves)}", *wells.well_findings(summary)]


def statements(summary: Summary, groups: Groups, settings: Keys) -> dict[str, list[str]]:
    waves = summary.get("waveforms")
    own = _simulated if not waves else _direct if waves.get("fit") == "direct" else _whole
    said = own(summary, groups, settings)
    if groups["constant_data"].attrs["likelihood"] == "relative-residual":
        said[contents.NOISE] = [shared.NOISES["relative-residual"]]
    return said | wells.well_statements(summary, groups)


def _simulated(summary: Summary, groups: Groups, settings: Keys) -> dict[str, list[str]]:
    setup = groups["constant_data"]
    rows = summary["parameters"]
    held = sum(row["hpd_low"] <= row["truth"] <= row["hpd_high"] for row in rows)
    said = {
        contents.TRUST: [shared.SIMULATED, f"The intervals hold {held} of the {len(rows)} true values."],
        contents.DATA: [
            f"The data are simulated traces of {counted(setup['source_x'].size, 'source')}, at "
            f"{counted(setup['receiver_depth'].size, 'receiver')} in a well from "
            f"{shared.extent(setup['receiver_depth'])} deep. The true layers are those of {setup.attrs['log_name']}. "
            "Every trace is fitted."
        ],
        contents.PHYSICS: [*_waves(settings), "The wavelet is known. The solver that fits the data also made them."],
    }
    if settings:
        added = settings.get("data.noise")
        said[contents.DATA].append(
            f"White noise of {added:.1%} of their RMS was added." if added else "They have no noise."
        )
        said[contents.NOISE] = [
            f"The noise is white and Gaussian, at {settings['likelihood.sigma']:.1%} of the data's RMS."
        ]
    return said


def _direct(summary: Summary, groups: Groups, settings: Keys) -> dict[str, list[str]]:
    waves = summary["waveforms"]
    rows = groups["predictions"]
    unsuited = waves["live_traces"] - rows.sizes["row"]
    return {
        contents.DATA: [
            f"The data are the traces of {shared.source(groups, settings)}, from "
            f"{shared.extent(rows['depth_m'])} deep.",
            _fitted(waves),
            f"{unsuited:,} traces are not used: their rays are too flat or too short, or they are beyond the number "
            "that is needed." * bool(unsuited),
            *shared.left_out(groups, "trace", "trace"),
            wells.log_use(groups),
        ],
        contents.PHYSICS: [
            wells.FLAT_LAYERS,
            "Only the direct P wave is fitted. In each trace it is the shot's own wavelet, delayed, attenuated and "
            "scaled. The delays follow rays that bend, with terms for the near field, the ghost, and reflections "
            "that overlap the wave.",
        ],
        contents.NOISE: [
            "The delays have Gaussian errors, partly shared between neighbouring levels, whose sizes are inferred.",
            f"Dispersion, which the data cannot show, adds an error of {DISPERSION[0]:.1%} to all velocities together.",
            "Bad traces and the paths of the rays were found first, and then fixed.",
        ],
        contents.FIT: [_direct_residual(waves), wells.held_out(summary)],
    }


def _whole(summary: Summary, groups: Groups, settings: Keys) -> dict[str, list[str]]:
    waves = summary["waveforms"]
    shared_noise = f"It is alike from trace to trace, so {waves['redundancy']:.2g} traces count as one."
    return {
        contents.TRUST: [shared.UNCHECKED * ("fit" not in summary)],
        contents.DATA: [
            f"The data are {counted(waves['traces'], 'trace')} of {shared.source(groups, settings)}, from "
            f"{waves['band'][0]:g} to {waves['band'][1]:g} Hz. Dead traces, any below the model or very near their "
            "source, and what is outside that band or the time window are left out.",
            wells.log_use(groups),
        ],
        contents.PHYSICS: [
            *_waves(settings),
            f"The wavelet is {WAVELETS[waves['wavelet']]}{', and fitted to each shot' * waves['per_shot']}.",
            f"The traces are fitted whole. {_sensors(waves)}",
        ],
        contents.NOISE: [
            "The noise is Gaussian.",
            NOISES.get(waves["noise"], ""),
            shared_noise * (waves["redundancy"] > 1.05),
        ],
        contents.FIT: [_whole_residual(waves) if "relative_residual" in waves else ""],
    }


def _waves(settings: Keys) -> list[str]:
    sentences = [wells.FLAT_LAYERS, "The waves are acoustic, in two dimensions, with one density and no attenuation."]
    if settings:
        top = "reflects them" if settings.get("solver.free_surface") else "absorbs them"
        sentences.append(
            f"The top of the model {top}, and they are computed on a grid of {settings['solver.spacing']:g} m."
        )
    return sentences


def _fitted(waves: Summary) -> str:
    return (
        f"The direct waves of {waves['traces']:,} of {waves['live_traces']:,} traces are fitted, near "
        f"{waves['frequency']:.3g} Hz."
    )


def _direct_residual(waves: Summary) -> str:
    loss = f"Q near {1 / waves['inverse_q']:.0f}" if waves["inverse_q"] > LEAST_LOSS else "no clear attenuation"
    return f"One wavelet a shot, with {loss}, leaves a residual of {waves['relative_residual']:.0%}."


def _whole_residual(waves: Summary) -> str:
    worth = f", worth {waves['independent_data']:,.0f} independent data" * bool(waves["noise"])
    return (
        f"The median model leaves a residual of {waves['relative_residual']:.1%} of {waves['traces']:,} traces, "
        f"from {waves['band'][0]:g} to {waves['band'][1]:g} Hz{worth}."
    )


def _sensors(waves: Summary) -> str:
    rough = f", and the rock varies by {waves['roughness']:.1%} within the layers" * bool(waves["roughness"])
    sensed = "vertical motion" if waves["sensor"] == "vertical" else "pressure"
    return f"They are taken as {sensed} that spreads in {waves['spreading'][0]}-D{rough}."
