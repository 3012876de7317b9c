"""The sentences and the figures that the reports of wells share."""

from collections.abc import Iterator

from nnmcmc.plotting.contents import Groups, Plot, Summary


def well_findings(summary: Summary) -> list[str]:
    """Say how well held-out times are predicted, where depths and times start, and how far a sonic log drifts."""
    sentences = []
    if "held_out_coverage" in (fit := summary.get("fit", {})):
        sentences.append(
            f"With blocks of levels left out in turn, the 90% band holds {fit['held_out_coverage']:.0%} of their "
            f"times, and is {1e3 * fit['held_out_width']:.2g} ms wide."
        )
    if table := summary.get("time_depth"):
        sentences.append(f"Depths are vertical, below {table['datum']}, and times start at {table['origin']:g} m.")
    if drift := summary.get("drift"):
        sentences.append(
            f"Over the {drift['logged']:,.0f} m that the sonic log covers, the seismic time less the log's, or drift, "
            f"is {1e3 * drift['median']:+.1f} ms ({1e3 * drift['low']:+.1f} to {1e3 * drift['high']:+.1f})."
        )
    return sentences


def well_plots(groups: Groups) -> Iterator[Plot]:
    """Yield the figures of whichever tables the run has."""
    from nnmcmc.plotting import well_figures

    if (table := groups.get("time_depth")) is not None:
        caption = "Medians and 90% bands, as in time_depth.csv. A gap between the levels widens the bands."
        yield "time_depth", "Time and velocity against depth", caption, lambda: well_figures.time_depth(table)
        if "drift_s" in table:
            caption = "The calibration shifts the log's slowness by a constant in each layer, to take out the drift."
            yield "drift", "The sonic log's drift", caption, lambda: well_figures.drift(table)
    if (rows := groups.get("predictions")) is not None:
        caption = "Each time, less its prediction. The band should hold 90% of those that were left out."
        yield "pick_fit", "Times against their predictions", caption, lambda: well_figures.predictions(rows)
