"""What the report of check shots says."""

import numpy as np

from nnmcmc.experiment.parts import statements as shared
from nnmcmc.experiment.parts.wells import statements as wells
from nnmcmc.experiment.stored_settings import Keys
from nnmcmc.plotting import contents
from nnmcmc.plotting.contents import Groups, Summary
from nnmcmc.plotting.words import counted


def findings(summary: Summary) -> list[str]:
    if not (picks := summary.get("picks")):
        return []
    return [*filter(None, [f"{_residual(picks)} {_error(picks)}", _time_zero(picks)]), *wells.well_findings(summary)]


def statements(summary: Summary, groups: Groups, settings: Keys) -> dict[str, list[str]]:
    setup = groups["constant_data"]
    picks = summary.get("picks")
    depths = setup["depth"].to_numpy()
    offsets = setup["offset"].to_numpy()
    is_profile = "sizes" in groups
    rays = "Each time is that of a vertical ray."
    if offsets.any():
        rays = f"Each time is that of the first arrival, by rays that bend, over an offset of {shared.extent(offsets)}."
    return wells.well_statements(summary, groups) | {
        contents.TRUST: [shared.UNCHECKED * ("fit" not in summary)],
        contents.DATA: [
            f"The data are {counted(len(depths), 'first-break time')} from {shared.source(groups, settings)}, at "
            f"{counted(len(np.unique(depths)), 'level')} from {shared.extent(depths)} deep.",
            *shared.left_out(groups, "pick"),
            wells.log_use(groups),
        ],
        contents.PHYSICS: [
            wells.FLAT_LAYERS,
            rays,
            "The paths of the rays were found first, and then fixed." * bool(is_profile and offsets.any()),
            "The well follows its surveyed path." * ("survey.path" in settings),
            (picks and _time_zero(picks)) or "The picks' clock is taken to start at the shot.",
        ],
        contents.NOISE: [
            "The picks have Gaussian errors" + ", part of which neighbouring levels share" * is_profile + ".",
            _error(picks) if picks else "",
            "Outliers were found first, so doubt about which they are is not in the intervals." * is_profile,
        ],
        contents.FIT: [_residual(picks) if picks else "", shared.held_out_fit(groups), wells.held_out(summary)],
    }


def _residual(picks: Summary) -> str:
    return f"The median model misses {picks['count']:,} picks by {1e3 * picks['rms_residual']:.2g} ms (RMS)."


def _error(picks: Summary) -> str:
    rough = f"; roughness within the layers adds {1e3 * picks['roughness']:.2g} ms" * bool(picks["roughness"])
    return (
        f"Their error is {'inferred' if picks['error_inferred'] else 'given'} as {1e3 * picks['error']:.2g} ms{rough}."
    )


def _time_zero(picks: Summary) -> str:
    if not (zero := picks.get("time_zero")):
        return ""
    median, low, high = (f"{1e3 * zero[key]:+z.1f}" for key in ("median", "low", "high"))
    return f"Time zero is at {median} ms of the picks' clock ({low} to {high})."
