"""The compressional sonic curve of a LAS well log."""

import io
import logging
import re
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from nnmcmc.errors import InputError
from nnmcmc.io.text import read_text

FOOT = 0.3048
SONIC = ("DT", "DTC", "DTCO", "DTP", "DT4P", "DTCOMP", "DTLN", "DTLF", "DT24", "AC", "ACTC", "SONIC", "VP")
SLOWEST, FASTEST = 300.0, 9000.0  # m/s: air, and beyond any rock that a well reaches.

_LENGTHS = {
    **dict.fromkeys(("m", "meter", "meters", "metre", "metres"), 1.0),
    **dict.fromkeys(("f", "ft", "foot", "feet"), FOOT),
    "km": 1000.0,
}
_TIMES = {
    **dict.fromkeys(("us", "usec", "microsec"), 1e-6),
    **dict.fromkeys(("ms", "msec"), 1e-3),
    **dict.fromkeys(("s", "sec"), 1.0),
}


@dataclass(frozen=True)
class SonicLog:
    """Valid samples only, from shallow to deep: ``depth`` in m and ``slowness`` in s/m."""

    depth: np.ndarray
    slowness: np.ndarray
    curve: str


def read_sonic(path: Path, curve: str | None = None) -> SonicLog:
    """Read the named curve or, by default, the first of ``SONIC`` that holds values."""
    curves = _curves(path)
    named = ", ".join(item.mnemonic for item in curves)
    wanted = SONIC if curve is None else (curve.upper(),)
    found = [
        item
        for name in wanted
        for item in curves[1:]
        if name in (item.mnemonic.upper(), item.original_mnemonic.upper())
    ]
    if not found:
        lacks = "no sonic curve" if curve is None else f"no curve {curve}"
        raise InputError(
            f"The log {path} has {lacks}. Its curves are {named}. If one of them is the compressional sonic, "
            "name it in model.curve; otherwise use another log."
        )
    sonic = next((item for item in found if (_numbers(item.data) > 0).sum() > 1), None)
    if sonic is None:
        raise InputError(f"The sonic curve {found[0].mnemonic} of {path} holds no values. Use another log.")
    depth, values = _depth(path, curves[0]), _numbers(sonic.data)
    given = np.isfinite(depth) & (values > 0)
    depth, slowness = depth[given], _slowness(path, sonic, values[given])
    valid = (slowness > 1 / FASTEST) & (slowness < 1 / SLOWEST)
    if valid.sum() <= len(valid) / 2:
        raise InputError(
            f"Read in {sonic.unit}, the curve {sonic.mnemonic} of {path} gives velocities near "
            f"{1 / np.median(slowness):.4g} m/s, which no rock has. Correct its unit in the ~Curve section."
        )
    depth, repeats = np.unique(depth[valid], return_inverse=True)
    if len(depth) < 2:
        raise InputError(f"The sonic curve {sonic.mnemonic} of {path} has a value at only one depth.")
    return SonicLog(depth, np.bincount(repeats, slowness[valid]) / np.bincount(repeats), sonic.mnemonic)


def _curves(path: Path) -> list[Any]:
    import lasio

    text = read_text(path, "well log")
    logger = logging.getLogger("lasio")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            log = lasio.read(io.StringIO(text), ignore_header_errors=True)
    except Exception as error:  # lasio raises whatever its parser meets.
        reason = str(error).strip().splitlines()[-1:] or [type(error).__name__]
        raise InputError(f"{path} cannot be read as a LAS file ({reason[0][:200]}). Export it again.") from None
    finally:
        logger.setLevel(level)
    curves = list(log.curves)
    if len(curves) < 2 or not len(curves[0].data):
        raise InputError(f"The log {path} has no curves with data. It needs a ~Curve and an ~ASCII section.")
    if any(not item.original_mnemonic for item in curves) or _short_rows(text, log):
        raise InputError(
            f"The columns of {path} do not match its ~Curve section, so the sonic cannot be told from the "
            "other curves. Export it again."
        )
    if not curves[0].unit and "STRT" in log.well:
        curves[0].unit = log.well["STRT"].unit
    if "NULL" in log.well:  # lasio leaves nulls in the depth column.
        curves[0].data = np.where(curves[0].data == log.well["NULL"].value, np.nan, _numbers(curves[0].data))
    return curves


def _short_rows(text: str, log: Any) -> bool:
    """Whether an unwrapped file has a row with too few values, which would shift every later one."""
    if "WRAP" not in log.version or str(log.version["WRAP"].value).upper() != "NO":
        return False
    section = re.search(r"^\s*~A.*\n([^~]*)", text, re.MULTILINE)
    rows = [row for row in section[1].split("\n") if row.strip()[:1] not in ("", "#")] if section else []
    return any(len(re.split(r"[\s,]+|(?<=\d)(?=-)", row.strip())) < len(log.curves) for row in rows)


def _numbers(values: np.ndarray) -> np.ndarray:
    """Floats, with NaN for any text among them."""
    if values.dtype.kind in "fiu":
        return values.astype(float)
    number = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
    return np.array([float(value) if number.fullmatch(str(value)) else np.nan for value in values])


def _depth(path: Path, index: Any) -> np.ndarray:
    unit = index.unit.strip(" .").lower()
    if unit not in _LENGTHS:
        raise InputError(
            f"The first curve of {path}, {index.mnemonic}, must be depth, but its unit is {index.unit!r}. "
            "Write M or FT as its unit in the ~Curve section."
        )
    return _numbers(index.data) * _LENGTHS[unit]


def _slowness(path: Path, sonic: Any, values: np.ndarray) -> np.ndarray:
    unit = re.sub("[\N{MICRO SIGN}\N{GREEK SMALL LETTER MU}]", "u", sonic.unit.strip(" .").lower())
    over, _, under = re.sub("^usp?(?=f|m)", "us/", unit).partition("/")
    if over in _TIMES and under in _LENGTHS:
        return values * _TIMES[over] / _LENGTHS[under]
    if over in _LENGTHS and under in _TIMES:
        return _TIMES[under] / (values * _LENGTHS[over])
    raise InputError(
        f"The curve {sonic.mnemonic} of {path} has the unit {sonic.unit!r}, which is not a slowness or a "
        "velocity. Write US/F, US/M or M/S as its unit in the ~Curve section."
    )
