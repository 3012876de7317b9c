"""What the report of a user's own model says of it, and its prior for the report's figure."""

from pathlib import PurePath

import numpy as np
from scipy.special import ndtri

from nnmcmc.experiment.parts import statements as shared
from nnmcmc.experiment.stored_settings import Keys
from nnmcmc.plotting import contents
from nnmcmc.plotting.contents import MAX_PANELS, Summary
from nnmcmc.plotting.words import figures

LISTED = 10  # Parameters whose priors are each spelt out.
QUANTILES = 10_000
FORMS = {
    "uniform": "equally likely from {} to {}",
    "gaussian": "Gaussian, with a mean of {} and a standard deviation of {}",
    "lognormal": "log-normal: its logarithm has a mean of {} and a standard deviation of {}",
}


def assumptions(summary: Summary, settings: Keys) -> dict[str, list[str]]:
    model = "a model on an UM-Bridge server"
    if function := settings.get("model.function"):
        model = f"the function {function}" + f" of {PurePath(settings.get('model.file', '')).name}" * (
            "model.file" in settings
        )
    kind = settings["likelihood.kind"]
    gives = "The likelihood is given by" if kind == "own" else "The data are predicted by"
    noise = shared.NOISES[kind]
    if kind == "gaussian":
        noise += f" Their standard deviation is given as {shared.extent(settings['likelihood.sigma'], '')}."
    names = [row["name"] for row in summary["parameters"]]
    forms = [
        FORMS[settings["prior.kind"]].format(*(figures(each, 6) for each in pair)) for pair in _pairs(settings, summary)
    ]
    prior = [f"Each is {forms[0]}."]
    if len(set(forms)) > 1:
        prior = [f"{name} is {form}." for name, form in zip(names, forms[:LISTED], strict=False)]
        prior += ["Those of the others are in experiment.toml."] * (len(names) > LISTED)
    return {
        contents.PHYSICS: [f"{gives} {model}, which is taken to be exact."],
        contents.NOISE: [noise],
        contents.PRIOR: ["The parameters are independent.", *prior],
    }


def prior_quantiles(summary: Summary, settings: Keys) -> np.ndarray:
    """Return evenly spaced quantiles of the first parameters' priors, which stand for draws."""
    first, second = _pairs(settings, summary)[:MAX_PANELS].T
    chances = (np.arange(QUANTILES)[:, None] + 0.5) / QUANTILES
    if settings["prior.kind"] == "uniform":
        return first + (second - first) * chances
    normal = first + second * ndtri(chances)
    with np.errstate(over="ignore"):
        return normal if settings["prior.kind"] == "gaussian" else np.exp(normal)


def _pairs(settings: Keys, summary: Summary) -> np.ndarray:
    """Return the two numbers that define each parameter's prior."""
    keys = ("low", "high") if settings["prior.kind"] == "uniform" else ("mean", "sd")
    return np.column_stack([np.broadcast_to(settings[f"prior.{key}"], len(summary["parameters"])) for key in keys])
