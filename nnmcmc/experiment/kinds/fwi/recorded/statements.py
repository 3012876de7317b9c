"""What the report of recorded shots says of their data, physics, errors and fit."""

import numpy as np

from nnmcmc.experiment.parts import statements as shared
from nnmcmc.experiment.stored_settings import Keys
from nnmcmc.io.units import hertz
from nnmcmc.plotting import contents
from nnmcmc.plotting.contents import Groups, Summary
from nnmcmc.plotting.words import counted, figures
from nnmcmc.util.errors import listed

MUTES = {"data.mute": "Early times", "data.end_mute": "Late times"}
CORRECTED = {
    "none": "a line source",
    "distance": "a point source, corrected by the root of distance",
    "time": "a point source, corrected by the root of time",
}


def findings(shots: Summary) -> list[str]:
    """Say what a run took the physics to be, how large it found the errors, and how well it fits."""
    return [f"{_fitted(shots)} {_physics(shots)}", _errors(shots), *_fit(shots)]


def statements(summary: Summary, groups: Groups, settings: Keys) -> dict[str, list[str]]:
    shots = summary["shots"]
    data = [f"The data are the {counted(shots['of'], 'trace')} of {shared.source(groups, settings)}.", _fitted(shots)]
    if held := shots.get("held_out"):
        data.append(f"Shots that are kept out, to test the model on: {listed(held['shots'], shared.NAMED)}.")
    if shots["traces"] < shots["of"]:
        offsets = settings.get("data.offsets")
        reach = f"outside offsets of {shared.extent(offsets)}" if offsets else "too near their source"
        data.append(f"Traces that are dead, {reach}, or of shots that were not chosen are left out.")
    if outliers := shots["outliers"]:
        data.append(
            f"These traces fit far worse than the others, and count for less: {listed(outliers, shared.NAMED)}."
        )
    data += [f"{words} are muted." for key, words in MUTES.items() if key in settings]
    return {
        contents.DATA: data,
        contents.PHYSICS: [
            "The waves are scalar and in two dimensions, with one density, so there are no shear or surface waves.",
            "Each shot's wavelet is unknown, and is fitted to every model.",
            _physics(shots),
        ],
        contents.NOISE: [
            "The errors are Gaussian: noise, and a modelling error for what the waves above lack.",
            _errors(shots),
            "The errors and the physics were fitted first and then fixed, so doubt about them is not in the intervals.",
        ],
        contents.FIT: _fit(shots),
    }


def _fitted(shots: Summary) -> str:
    frequencies = shots["frequencies"]
    return (
        f"{shots['traces']:,} traces of {counted(shots['count'], 'shot')} are fitted at {len(frequencies)} "
        f"frequencies, from {hertz(frequencies[0], frequencies[-1])}."
    )


def _physics(shots: Summary) -> str:
    surface = "a free surface" if shots["free_surface"] else "an absorbing top"
    loss = f"Q = {shots['q']:.3g}" if shots["q"] else "no attenuation"
    source = CORRECTED[shots["correction"]] if shots["amplitudes"] else "balanced amplitudes"
    names = {"free_surface": "the surface", "q": "Q", "correction": "the kind of source"}
    chosen = f" Chosen by the data: {', '.join(names[key] for key in shots['inferred'])}." * bool(shots["inferred"])
    return f"The model has {surface}, {loss}, and {source}.{chosen}"


def _errors(shots: Summary) -> str:
    noise, error = ("{:.1%} to {:.1%}".format(*np.quantile(shots[key], [0, 1])) for key in ("noise", "modelling_error"))
    factor = figures(max(shots["inflation"]), 2)
    alike = f" Their variance is multiplied by up to {factor}, since neighbouring traces err alike." * (factor != "1")
    return f"From one frequency to another, the noise is {noise} of the signal, and the modelling error {error}.{alike}"


def _fit(shots: Summary) -> list[str]:
    def left(fractions: list[float]) -> str:
        return f"{figures(100 * float(np.mean(fractions)), 2)}%"

    start, mode = (left(shots["unexplained"][name]) for name in ("start", "mode"))
    sentences = [f"The start leaves {start} of the data's power unexplained, and the most probable model {mode}."]
    if held := shots.get("held_out"):
        sentences.append(
            f"Of the {counted(len(held['shots']), 'shot')} kept out of the fit, the start leaves "
            f"{left(held['start'])}, and the mean model {left(held['mean'])}."
        )
    return sentences
