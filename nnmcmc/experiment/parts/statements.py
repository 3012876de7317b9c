"""Sentences that the reports of several kinds share."""

from pathlib import PurePath
from typing import Any

import numpy as np

from nnmcmc.experiment.stored_settings import Keys
from nnmcmc.plotting import contents, parameters
from nnmcmc.plotting.contents import Groups, Summary
from nnmcmc.plotting.words import counted, figures, span, time_unit
from nnmcmc.util.errors import listed

NAMED = 20  # Lines of a file, in a sentence.
SIMULATED = "The data are simulated, so this is a test of the method, and no survey of real ground."
NOISES = {  # By the kind of likelihood.
    "gaussian": "The data have independent Gaussian errors.",
    "relative-residual": "No level of noise is assumed. The misfit is the residual over the size of the data.",
    "own": "The model's own likelihood holds what is assumed of the noise.",
}
UNCHECKED = "The automatic check of the fit catches only a gross misfit, so look at the fit below."


def plain_statements(summary: Summary, groups: Groups) -> dict[str, list[str]]:
    """Return what can be said of a run whose parameters and data have no known meaning."""
    setup = groups["constant_data"]
    said = {
        contents.ANSWER: parameters.values(summary),
        contents.DATA: ["The model gives its own likelihood, so the data are within it."],
        contents.PHYSICS: [f"The forward model is that of the kind {setup.attrs['kind']}, and is taken to be exact."],
        contents.NOISE: [NOISES[setup.attrs["likelihood"]]],
        contents.PRIOR: parameters.prior_ranges(summary, groups),
        contents.FIT: ["No predicted data are stored, so the fit is not shown."],
        contents.CORRELATIONS: parameters.strongest_correlation(summary, groups),
    }
    if "observed" in setup:
        file = f" of {name}" if (name := setup.attrs.get("data_name")) else ""
        said[contents.DATA] = [f"The data are {counted(setup['observed'].size, 'value')}{file}, and all are fitted."]
        said[contents.TRUST] = [UNCHECKED * ("fit" not in summary)]
    else:
        said[contents.TRUST] = ["How well the model fits the data has not been checked."]
    if "fitted" in setup:
        rms = float(np.sqrt(((setup["observed"] - setup["fitted"]) ** 2).mean()))
        said[contents.FIT] = [f"The median parameters miss the data by {figures(rms, 2)} (RMS), in the data's units."]
    return said


def source(groups: Groups, settings: Keys) -> str:
    """Return the name of the data's file, without its folder."""
    return groups["constant_data"].attrs.get("data_name") or PurePath(settings.get("data.file", "the file")).name


def left_out(groups: Groups, noun: str, place: str = "line") -> list[str]:
    """Say which rows of a run's predictions were not fitted, and why. ``place`` is the column that numbers them."""
    if (rows := groups.get("predictions")) is None:
        return []
    unused = rows["used"].to_numpy() == 0
    outliers = rows["outlier"].to_numpy() > 0 if "outlier" in rows else np.zeros_like(unused)
    why = "the file marks them as not valid, or gives no usable time or position"
    if place == "trace":
        why = "they are reversed, or unlike the others of their shot"
    groups_left_out = {
        f"Left out, because {why}": unused,
        "Outliers, which are far from the rest and do not count": outliers,
    }
    sentences = []
    for text, chosen in groups_left_out.items():
        if count := int(chosen.sum()):
            numbers = listed(np.sort(rows[place].to_numpy()[chosen]).astype(int).tolist(), NAMED)
            sentences.append(f"{text}: {counted(count, noun)} ({place}{'s' * (count > 1)} {numbers} of the file).")
    return sentences or [f"No {noun} was left out."] * (place == "line")


def held_out_scores(groups: Groups, rows: np.ndarray | None = None) -> dict[str, Any] | None:
    """Score the predictions of the picks that were not fitted, or of some ``rows``: in s, and as a fraction held."""
    if (table := groups.get("predictions")) is None or "line" not in table:
        return None
    time, predicted, low, high = (table[f"{name}_s"].to_numpy() for name in ("time", "predicted", "low", "high"))
    rows = (table["used"].to_numpy() == 0 if rows is None else rows) & (time > 0) & np.isfinite(predicted)
    if not rows.any():
        return None
    return {
        "rows": rows,
        "rms": float(np.sqrt(np.mean((time - predicted)[rows] ** 2))),
        "held": float(np.mean(((low <= time) & (time <= high))[rows])),
        "width": float(np.median((high - low)[rows])),
        "unit": time_unit(float(time[rows].max())),
    }


def held_out_fit(groups: Groups) -> str:
    """Say how well the picks that were not fitted are predicted, if there are any."""
    if (scores := held_out_scores(groups)) is None:
        return ""
    unit, scale = scores["unit"]
    return (
        f"It misses the {counted(scores['rows'].sum(), 'pick')} that it was not fitted to by "
        f"{figures(scale * scores['rms'], 2)} {unit} (RMS), and its 90% band holds {scores['held']:.0%} of them."
    )


def correlation_lengths(length: Any) -> str:
    """Write one correlation length, or one down and one across."""
    down, across = (figures(each) for each in np.broadcast_to(length, 2))
    return f"{down} m" if down == across else f"{down} m down and {across} m across"


def matern(length: Any, smoothness: float) -> str:
    """Say how a Matern prior ties neighbouring cells together."""
    return (
        f"Nearby cells are alike, over about {correlation_lengths(length)} (a Mat\N{LATIN SMALL LETTER E WITH ACUTE}rn "
        f"correlation of smoothness {smoothness:g})."
    )


def extent(values: Any, unit: str = "m") -> str:
    """Write the range of some values."""
    return span(float(np.min(values)), float(np.max(values)), unit, 4)
