"""Applying the header fields that say what a trace holds, when it was sampled, and how its samples are scaled."""

from pathlib import Path

import numpy as np

from nnmcmc.io.trace_header import FIELDS, Header, HeaderReader
from nnmcmc.util.errors import InputError, listed

COMPONENTS = {11: "pressure", 12: "vertical", 13: "cross-line", 14: "in-line"}
COMPONENTS |= {15: "rotated vertical", 16: "transverse", 17: "radial"}
# Every other code is a dead or auxiliary trace, or holds something else than ground motion or pressure against time.
SEISMIC = (0, 1, *COMPONENTS)
DEAD = (2, 3)
_SCALES = {"weighting": "trace weighting factor", "transduction": "transduction constant", "gain": "instrument gain"}
MOST_SCALE = 1e30  # A factor beyond this, or its inverse, leaves no sample that float32 can hold.
MOST_DELAY = 1e6  # s.
SHORTEST, LONGEST = 1e-9, 1e12  # Of a sample interval, in microseconds.


def of_component(path: Path, kinds: np.ndarray, wanted: str | None, faults: list[str]) -> np.ndarray:
    """Tell which traces hold the wanted component. Without a choice, all do."""
    present = {COMPONENTS[code]: code for code in np.unique(kinds).tolist() if code in COMPONENTS}
    if wanted is not None and wanted not in present:
        raise InputError(f"data.component is {wanted}, but the headers of {path} name {', '.join(present) or 'none'}.")
    if wanted is None and len(present) > 1:
        faults.append(f"{path.name} holds several components: {', '.join(present)}. Choose one in data.component.")
    return np.ones(len(kinds), bool) if wanted is None else kinds == present[wanted]


def not_seismic(reader: HeaderReader, kinds: np.ndarray, warnings: list[str]) -> np.ndarray:
    """Tell which traces their code leaves out, and warn of those that are not simply dead."""
    flagged = ~np.isin(kinds, SEISMIC)
    if len(others := kinds[flagged & ~np.isin(kinds, DEAD)]):
        codes = listed([f"{code:g}" for code in np.unique(others).tolist()], 6)
        warnings.append(
            f"{len(others):,} traces of {reader.file.path.name} are left out, since their trace codes "
            f"({reader.label('trace_kind')}) are not those of seismic data in time: {codes}. If they are such data, "
            "set data.headers.trace_kind = 0."
        )
    return flagged


def no_interval(path: Path) -> str:
    return f"{path.name} gives no sample interval. Set data.sample_interval, in seconds."


def stated_interval(reader: HeaderReader, microseconds: np.ndarray, faults: list[str]) -> float | None:
    """Find the one sample interval, in s. The binary header's may be finer than a trace's whole microseconds."""
    file = reader.file
    own = np.unique(microseconds[(microseconds > SHORTEST) & (microseconds < LONGEST)]).astype(float) / 1e6
    stated = sorted({*own[:4].tolist(), *own[-1:].tolist(), *filter(None, [file.interval])})
    if stated and stated[-1] - stated[0] < 0.999e-6 and (own <= 1.01 * own[:1]).all():
        return round(file.interval or stated[0], 15)
    faults.append(
        f"The headers of {file.path.name} contradict each other: they give sample intervals of "
        f"{' and '.join(f'{1e3 * value:g}' for value in stated)} ms. Set data.sample_interval, in seconds."
        if stated
        else no_interval(file.path)
    )
    return None


def first_times(
    reader: HeaderReader, header: Header, live: np.ndarray, delay: float | None, faults: list[str], warnings: list[str]
) -> np.ndarray:
    """Find the time after the shot of each trace's first sample, in s. ``delay`` overrules the headers.

    A static that was applied moved the arrivals away from their times at the stated positions, so it is undone.
    """
    statics = header["total_static"][live]
    name = reader.file.path.name
    if delay is not None:
        if statics.any():
            warnings.append(
                f"Statics were applied to {name} ({reader.label('total_static')}). They are not undone, since "
                "data.delay is set."
            )
        return np.full(len(live), delay)
    reader.check_numbers(header, ("delay", "total_static"), "set data.delay")
    reader.check_scalar(header, ("delay", "total_static"), faults)
    if statics.any():
        warnings.append(
            f"Statics of {span_of(statics)} ms were applied to {name} ({reader.label('total_static')}). They are "
            "undone, taking a positive one to have moved the trace later. To leave them in, set "
            "data.headers.total_static = 0."
        )
    delays = (header["delay"].astype(float) - header["total_static"]) / 1e3
    if np.abs(delays).max() > MOST_DELAY:
        faults.append(f"{name} has a delay of over {MOST_DELAY:,.0f} s, which is the limit. Set data.delay.")
    return delays


def sample_scales(
    reader: HeaderReader, header: Header, live: np.ndarray, faults: list[str], warnings: list[str]
) -> np.ndarray:
    """Find the factor that turns each trace's stored numbers into true amplitudes."""
    file = reader.file
    mantissa = header["transduction"].astype(float)
    # Only the standard's own mantissa is followed by a power of ten.
    exponent = header["transduction_exponent"] * (reader.places["transduction"] == FIELDS["transduction"])
    with np.errstate(all="ignore"):
        factors = {
            "weighting": 2.0 ** -header["weighting"].astype(float),
            "transduction": np.where(mantissa == 0, 1, mantissa * 10.0 ** exponent.astype(float)),
            "gain": 10 ** (header["gain"].astype(float) / -20),
        }
    scales = np.ones(len(live))
    for name, factor in factors.items():
        if (factor[live] == 1).all():
            continue
        subject = f"The {_SCALES[name]} of {file.path.name} ({reader.label(name)})"
        with np.errstate(all="ignore"):
            product = np.where(live, scales * factor, 1)
        sound = ((np.abs(product) < MOST_SCALE) & (np.abs(product) > 1 / MOST_SCALE)).all()
        varies = (factor[live] != factor[live][0]).any()
        # The standard does not say whether the instrument's gain is still in the samples.
        if name not in reader.given and (name == "gain" or not file.assures(FIELDS[name][0])):
            if sound and varies:
                warnings.append(
                    f"{subject} differs between traces, and is not applied. If the samples still need it, set "
                    f"data.headers.{name} = {FIELDS[name][0]}; if not, set it to 0."
                )
        elif not sound:
            faults.append(
                f"{subject} is not a factor between {1 / MOST_SCALE:g} and {MOST_SCALE:g}. Set data.headers.{name} to "
                "its byte, or to 0 to ignore it."
            )
        else:
            scales = product
            # Whole numbers need their weighting, and SEG-2 its factor. Elsewhere a program may have applied them.
            certain = file.revision is None or (name == "weighting" and "int" in file.format)
            if varies and not certain and name not in reader.given:
                warnings.append(
                    f"{subject} differs between traces, and is applied. If the samples already include it, or those "
                    f"bytes hold something else, set data.headers.{name} = 0."
                )
    return scales


def span_of(values: np.ndarray) -> str:
    """Write the range of some numbers, or the one number that they all are."""
    low, high = float(values.min()), float(values.max())
    return f"{low:g}" if low == high else f"{low:g} to {high:g}"
