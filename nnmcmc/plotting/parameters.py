"""What a report says and draws of a list of parameters, such as a user's own or the velocities of layers."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from nnmcmc.plotting import contents
from nnmcmc.plotting.contents import CORRELATIONS, POSTERIOR, Groups, Plot, Summary
from nnmcmc.plotting.words import counted, span, with_interval

SPELT_OUT = 5  # Parameters whose values are also given in words.


def values(summary: Summary) -> list[str]:
    """Give a few parameters' medians and intervals."""
    rows = summary["parameters"]
    if len(rows) > SPELT_OUT or any(row["median"] is None for row in rows):
        return [f"The table gives the median and the 90% interval of {counted(len(rows), 'parameter')}."]
    return [f"{row['name']} is {with_interval(row['median'], row['hpd_low'], row['hpd_high'])}." for row in rows]


def prior_ranges(summary: Summary, groups: Groups) -> list[str]:
    """Give the 90% range of a few parameters' priors, from the stored draws of it."""
    if (draws := groups["constant_data"].get("prior_draws")) is None:
        return []
    ranges = np.quantile(draws.to_numpy()[:, :SPELT_OUT], [0.05, 0.95], axis=0).T
    return [
        f"The prior of {row['name']} "
        + (f"has 90% of its weight from about {span(low, high, '', 2)}." if np.isfinite(low) else "is flat.")
        for row, (low, high) in zip(summary["parameters"], ranges, strict=False)
    ] + ["The figure of the prior, below, shows more of them."] * (draws.shape[1] > SPELT_OUT)


def strongest_correlation(summary: Summary, groups: Groups) -> list[str]:
    """Name the two parameters that are most correlated, among those that are drawn."""
    draws, rows = contents.first_parameters(summary, groups)
    if len(rows) == 1:
        return ["There is only one parameter."]
    matrix = np.triu(np.nan_to_num(_correlations(draws)), 1)
    first, second = np.unravel_index(np.abs(matrix).argmax(), matrix.shape)
    if not matrix.any():
        return []
    among = f" among the first {len(rows)} parameters" * (len(rows) < len(summary["parameters"]))
    return [
        f"The strongest{among} is {matrix[first, second]:+.2f}, of {rows[first]['name']} with {rows[second]['name']}."
    ]


def correlation_plot(draws: np.ndarray, rows: list[dict[str, Any]]) -> Plot:
    from nnmcmc.plotting.prior_figures import correlation_matrix

    def draw() -> Any:
        return correlation_matrix(_correlations(draws), rows) if len(rows) > 1 else None

    return "correlations", "Which parameters vary together", "The correlation of each pair.", draw, CORRELATIONS


def default_plots(summary: Summary, groups: Groups, prior: np.ndarray | None) -> Iterator[Plot]:
    """Yield the figures of a run whose parameters and data have no known meaning. ``prior`` holds its draws."""
    from nnmcmc.plotting import chain_figures, prior_figures

    draws, rows = contents.first_parameters(summary, groups)
    yield contents.densities(draws, rows, "")
    if "fitted" in (setup := groups["constant_data"]):
        caption = "The data in their order, and what the posterior median predicts."
        yield "fit", "Data fit", caption, lambda: chain_figures.plain_fit(setup), contents.FIT
    if prior is not None:
        caption = "Histograms of each, with their peaks drawn at one height. A prior without bounds has none."
        flat = draws.reshape(-1, len(rows))
        yield "prior", "What the data add", caption, lambda: prior_figures.histograms(prior, flat, rows), POSTERIOR
    yield correlation_plot(draws, rows)
    yield contents.surrogate_fit(summary, groups)
    yield contents.traces(summary, draws, rows, "")


def _correlations(draws: np.ndarray) -> np.ndarray:
    flat = draws.reshape(-1, draws.shape[-1]).astype(float)
    with np.errstate(all="ignore"):  # A parameter that never moved has none.
        scores = (flat - flat.mean(0)) / flat.std(0)
    return scores.T @ scores / len(flat)
