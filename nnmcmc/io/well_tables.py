"""Writing a time-depth table as LAS 2.0."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

# By a column's name without its side and its unit: the mnemonic, and what it is.
CURVES = {
    "depth": ("DEPT", "Vertical depth below the datum"),
    "md": ("MD", "Measured depth"),
    "tvd": ("TVD", "Vertical depth below the wellhead"),
    "tvdss": ("TVDSS", "Vertical depth below sea level"),
    "owt": ("OWT", "One-way vertical time"),
    "twt": ("TWT", "Two-way vertical time"),
    "interval": ("VINT", "Interval velocity of the layer"),
    "local": ("VLOC", "Velocity of the thin cell"),
    "average": ("VAVG", "Average velocity"),
    "rms": ("VRMS", "RMS velocity"),
    "sonic": ("VSON", "Sonic log"),
    "calibrated": ("VCAL", "Calibrated sonic log"),
    "drift": ("DRIFT", "Seismic time less sonic time"),
}
SIDES = {"low": ("_LO", ", 5% quantile"), "high": ("_HI", ", 95% quantile")}


def write_time_depth_las(path: Path, columns: Mapping[str, np.ndarray], datum: str, origin: float) -> None:
    """Write the columns of a time-depth table as curves. Times start at the depth ``origin`` below the ``datum``."""
    import lasio

    las = lasio.LASFile()
    las.well["NULL"].value = -999.25
    for name, values in columns.items():
        stem, *rest = name.split("_")
        mnemonic, meaning = CURVES[stem]
        side, words = SIDES.get(rest[0], ("", ""))
        unit = "/".join(rest[bool(side) :]).upper()
        las.append_curve(mnemonic + side, values, unit, meaning + words)
    las.params.append(lasio.HeaderItem("DATUM", "", datum, "What DEPT is measured from"))
    las.params.append(lasio.HeaderItem("SRD", "M", origin, "The DEPT at which times are zero"))
    with path.open("w", encoding="ascii", newline="\n") as file:
        las.write(file, version=2.0, wrap=False, fmt="%.7f", len_numeric_field=14)
