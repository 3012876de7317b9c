"""Figures of SVGD's particles."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter


def descent(summary: dict[str, Any], stages: list[tuple[str, list[float]]]) -> Figure:
    """Draw the misfit at each iteration, after the label and the misfits of each earlier stage."""
    figure = Figure((8, 3.4), layout="constrained")
    first = 0
    axes = figure.subplots()
    for index, (label, misfits) in enumerate([*stages, ("", summary["particles"]["misfit"])]):
        axes.plot(
            first + np.arange(len(misfits)), misfits, label=f"stage {index + 1}, {label}" if label else "last stage"
        )
        first += len(misfits) - 1
    if axes.dataLim.ymin > 0 and axes.dataLim.ymax > 5 * axes.dataLim.ymin:
        axes.set_yscale("log")
        axes.yaxis.set_minor_formatter(LogFormatter())
        axes.yaxis.set_major_formatter("{x:g}")
    axes.set(xlabel="iteration", ylabel=summary["misfit_name"])
    if stages:
        axes.legend(frameon=False)
    return figure
