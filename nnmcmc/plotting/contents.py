"""The figures that runs of any kind may have, with their captions. matplotlib is loaded once they are asked for."""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from xarray import Dataset

Draw = Callable[[], "Figure | None"]
# A name, a title, a caption, what draws the figure, and the part of the report that it is in: by default the answer.
Plot = tuple[str, str, str, Draw] | tuple[str, str, str, Draw, str]
Summary = dict[str, Any]
Groups = dict[str, "Dataset"]

# The parts of a report, in their order. Sentences on ``TRUST`` join the verdict, within the answer.
ANSWER = "answer"
TRUST = "trust"
DATA = "data"
PHYSICS = "physics"
NOISE = "noise"
PRIOR = "prior"
FIT = "fit"
POSTERIOR = "posterior"
CORRELATIONS = "correlations"
SAMPLER = "sampler"

MAX_PANELS = 40  # Parameters whose densities and traces are drawn, from the first.


def first_parameters(summary: Summary, groups: Groups) -> tuple[np.ndarray, list[dict[str, Any]]]:
    """Return the draws and the summary's rows of as many parameters as a figure has room for."""
    return groups["posterior"]["parameters"].to_numpy()[..., :MAX_PANELS], summary["parameters"][:MAX_PANELS]


def densities(draws: np.ndarray, rows: list[dict[str, Any]], label: str, part: str = ANSWER) -> Plot:
    from nnmcmc.plotting import chain_figures

    caption = "How probable each value is. The shaded part is the shortest interval that holds 90%."
    return "parameters", "Densities", caption, lambda: chain_figures.densities(draws, rows, label), part


def traces(summary: Summary, draws: np.ndarray, rows: list[dict[str, Any]], label: str) -> Plot:
    from nnmcmc.plotting import chain_figures

    caption = "One colour a chain, warm-up left out. Converged chains overlap and show no trend."
    return (
        "traces",
        "Traces",
        caption,
        lambda: chain_figures.traces(draws, rows, label, summary.get("thin", 1)),
        SAMPLER,
    )


def surrogate_fit(summary: Summary, groups: Groups) -> Plot:
    from nnmcmc.plotting import chain_figures

    return (
        "filter",
        "Predicted against true residual",
        "Proposals that reached the fine solver after the surrogate was frozen, so it was trained on none of them. "
        "Scatter costs speed, never exactness.",
        lambda: chain_figures.surrogate_fit(groups["sample_stats"], summary["misfit_name"]),
        SAMPLER,
    )


def descent(summary: Summary, stages: list[tuple[str, list[float]]]) -> Plot:
    """Plot the particles' misfit, after the label and the misfits of each of any earlier ``stages``."""
    from nnmcmc.plotting import particle_figures

    caption = "The particles' mean. With minibatches, it is that of the iteration's rows, so it scatters."
    return "descent", "Misfit against iteration", caption, lambda: particle_figures.descent(summary, stages), SAMPLER


def costs(phases: dict[str, dict[str, float]]) -> Plot:
    from nnmcmc.plotting import chain_figures

    title = "Where the time and the solves went"
    return "costs", title, "Every phase is counted.", lambda: chain_figures.costs(phases), SAMPLER


def common_plots(summary: Summary, groups: Groups) -> Iterator[Plot]:
    """Yield the figures that end every report."""
    from nnmcmc.plotting import chain_figures

    if "particles" in summary:
        yield descent(summary, [])
    if "laplace" in groups:
        caption = "Of the data's Hessian, in units of the prior. The rank is enough if the curve ends below the line."
        yield "spectrum", "The Hessian's spectrum", caption, lambda: chain_figures.spectrum(groups["laplace"]), SAMPLER
    yield costs(summary["phases"])
