"""The sentences that the reports of wells share."""

import numpy as np

from nnmcmc.plotting import contents, parameters
from nnmcmc.plotting.contents import Groups, Summary
from nnmcmc.plotting.words import counted, figures, span, with_interval
from nnmcmc.seismic.wells import terms

FLAT_LAYERS = "The rock is isotropic, and varies only with depth."


def well_statements(summary: Summary, groups: Groups) -> dict[str, list[str]]:
    """Return the answer, the prior and the correlations, which do not depend on the kind of data."""
    return {
        contents.ANSWER: _answer(summary, groups),
        contents.PRIOR: _prior(summary, groups),
        contents.CORRELATIONS: parameters.strongest_correlation(summary, groups),
    }


def _answer(summary: Summary, groups: Groups) -> list[str]:
    """Say what the time to the bottom and the layers' velocities are, and how well they are known."""
    setup = groups["constant_data"]
    rows = summary["parameters"][: setup["layer_top"].size]
    sentences = []
    if (table := groups.get("time_depth")) is not None:
        last = table.isel(row=-1)
        median, low, high = (1e3 * float(last[f"twt{side}_s"]) for side in ("", "_low", "_high"))
        time = with_interval(median, low, high, "ms")
        sentences.append(f"The vertical two-way time to a depth of {figures(float(last['depth_m']), 5)} m is {time}.")
    medians, widths = np.array([[row["median"], (row["hpd_high"] - row["hpd_low"]) / 2] for row in rows]).T
    depths = span(float(setup["layer_top"][0]), setup.attrs["bottom"], "m", 4)
    sentences.append(
        f"From {depths}, the ground is given as {counted(len(rows), 'layer')}, with a velocity of "
        f"{span(medians.min(), medians.max(), 'm/s')}. A typical layer's is known to \N{PLUS-MINUS SIGN}"
        f"{figures(np.median(widths), 2)} m/s, or {figures(100 * np.median(widths / medians), 2)}%, with 90% "
        "probability."
    )
    sentences[0] += f" {datum(summary)}".rstrip()
    return [*sentences, drift(summary)]


def held_out(summary: Summary) -> str:
    if "held_out_coverage" not in (fit := summary.get("fit", {})):
        return ""
    return (
        f"With blocks of levels left out in turn, the 90% band holds {fit['held_out_coverage']:.0%} of their "
        f"times, and is {1e3 * fit['held_out_width']:.2g} ms wide."
    )


def datum(summary: Summary) -> str:
    if not (table := summary.get("time_depth")):
        return ""
    return f"Depths are vertical, below {table['datum']}, and times start at {table['origin']:g} m."


def drift(summary: Summary) -> str:
    if not (found := summary.get("drift")):
        return ""
    return (
        f"Over the {found['logged']:,.0f} m that the sonic log covers, the seismic time less the log's, or drift, "
        f"is {1e3 * found['median']:+.1f} ms ({1e3 * found['low']:+.1f} to {1e3 * found['high']:+.1f})."
    )


def well_findings(summary: Summary) -> list[str]:
    """Say how well held-out times are predicted, where depths and times start, and how far a sonic log drifts."""
    return list(filter(None, [held_out(summary), datum(summary), drift(summary)]))


def log_use(groups: Groups) -> str:
    """Say what the run's sonic log was used for, if it has one."""
    name = groups["constant_data"].attrs.get("log_name")
    return f"The log {name} is shown for comparison. Its velocities were not fitted." if name else ""


def _prior(summary: Summary, groups: Groups) -> list[str]:
    """Describe the prior of a profile that varies at every depth, or of uniform layers."""
    setup = groups["constant_data"]
    if "sizes" in groups:
        varies = any(row["name"] == "log trend" for row in summary["sizes"])
        return [
            "The velocity varies at every depth, by a trend and by a roughness like that of sonic logs. How large "
            "each is, and how that changes with depth, is inferred from the data."
            if varies
            else "The data favour layers that are each uniform, so that is assumed.",
            f"At an interface, the velocity is expected to step by about {terms.CONTRAST:.0%}, either way.",
            "The layers of the table only summarise this profile: each one's velocity is its thickness over the time "
            "through it." * varies,
        ]
    count = setup["layer_top"].size
    low, high = (setup[f"prior_{side}"].to_numpy() for side in ("low", "high"))
    bounds = f"{figures(low[:count].min(), 4)} to {figures(high[:count].max(), 4)} m/s"
    same = np.ptp(low[:count]) == np.ptp(high[:count]) == 0
    tops = "The depths of the layers' tops are taken as known."
    if len(low) > count:
        tops = f"Each top may lie anywhere within a range of {figures(np.median((high - low)[count:]))} m."
    return [
        "Each layer has one velocity, which is equally likely anywhere "
        + (f"from {bounds}." if same else f"between its own bounds. Those span {bounds}."),
        tops,
    ]
