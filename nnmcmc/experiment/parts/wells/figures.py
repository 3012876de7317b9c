"""The figures that the reports of wells share."""

from collections.abc import Iterator

from nnmcmc.plotting.contents import FIT, Groups, Plot


def well_plots(groups: Groups) -> Iterator[Plot]:
    """Yield the figures of whichever tables the run has."""
    from nnmcmc.plotting import well_figures

    if (table := groups.get("time_depth")) is not None:
        caption = "Medians and 90% bands, as in time_depth.csv. A gap between the levels widens the bands."
        yield "time_depth", "Time and velocity against depth", caption, lambda: well_figures.time_depth(table)
        if "drift_s" in table:
            caption = (
                "The band is a 90% interval. The calibration shifts the log's slowness by a constant in each layer."
            )
            yield "drift", "The sonic log's drift", caption, lambda: well_figures.drift(table)
    if (rows := groups.get("predictions")) is not None:
        caption = "Each time, less its prediction. The band should hold 90% of those that were left out."
        yield "pick_fit", "Times against their predictions", caption, lambda: well_figures.predictions(rows), FIT
