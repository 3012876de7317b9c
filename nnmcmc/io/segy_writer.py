"""Writing SEG-Y, revision 1, with big-endian IEEE samples."""

import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from nnmcmc.io.geometry import Geometry
from nnmcmc.io.trace_file import TraceFile
from nnmcmc.io.trace_header import FIELDS
from nnmcmc.util.errors import InputError

MOST = 32_767  # Of samples, and of microseconds between them: many programs read these fields as signed.
_GRID = re.compile(r"DEPTH STEP (\S+) M, X STEP (\S+) M +C ?\d+ FIRST DEPTH (\S+) M")


def check_record(samples: int, interval: float) -> None:
    if samples > MOST or not 1 <= round(1e6 * interval) <= MOST or abs(1e6 * interval - round(1e6 * interval)) > 1e-6:
        raise InputError(
            f"SEG-Y holds up to {MOST:,} samples, at a whole number of microseconds up to {MOST:,}; this record has "
            f"{samples:,} at {1e6 * interval:.9g}. Set survey.sample_interval or survey.duration."
        )


def write_waveforms(path: Path, values: np.ndarray, interval: float, shots: np.ndarray, geometry: Geometry) -> None:
    """Write ``(traces, samples)`` as SEG-Y. The surface is at elevation 0."""
    check_record(values.shape[1], interval)
    places = {"source_x": geometry.source_x, "receiver_x": geometry.receiver_x}
    heights = {"source_depth": geometry.source_depth, "receiver_elevation": -geometry.receiver_depth}
    header = _scaled(places, "coordinate_scalar") | _scaled(heights, "elevation_scalar")
    header |= {"shot": shots, "offset": np.round(geometry.receiver_x - geometry.source_x)}
    columns = {FIELDS[name][0]: column for name, column in header.items()}
    columns[13] = 1 + np.arange(len(shots)) - np.searchsorted(shots, shots)  # The trace's number in its shot.
    text = [
        "SIMULATED PRESSURE, 2-D ACOUSTIC. LENGTHS IN METRES",
        "SHOT BYTE 9, SOURCE X 73, RECEIVER X 81, SCALAR 71",
        "SOURCE DEPTH BYTE 49, RECEIVER ELEVATION 41, SCALAR 69",
    ]
    _write(path, values, round(1e6 * interval), columns, text, int(np.unique(shots, return_counts=True)[1].max()))


def write_section(path: Path, values: np.ndarray, top: float, step: float, x: np.ndarray, title: str) -> None:
    """Write ``(nz, nx)`` as SEG-Y. The interval fields hold the depth step in mm, if it fits; the text is exact."""
    header = _scaled({"source_x": x, "receiver_x": x}, "coordinate_scalar")
    columns = {FIELDS[name][0]: column for name, column in header.items()}
    columns |= {181: header["source_x"], 21: 1 + np.arange(len(x)), 189: 1 + 0 * x, 193: 1 + np.arange(len(x))}
    across = x[1] - x[0] if len(x) > 1 else step
    text = [title, f"DEPTH STEP {step:.10g} M, X STEP {across:.10g} M", f"FIRST DEPTH {top:.10g} M", "X AT BYTE 181"]
    _write(path, values.T, round(1e3 * step) if 1e3 * step <= MOST else 0, columns, text, 1)


def is_section(text_header: bytes) -> bool:
    return bool(_GRID.search(text_header.decode("cp037")))


def written_grid(file: TraceFile) -> tuple[float, float, float] | None:
    """Return the depth step, x step and first depth of a section that ``write_section`` wrote."""
    try:
        found = _GRID.search(file.text)
        return (float(found[1]), float(found[2]), float(found[3])) if found else None
    except ValueError:
        return None


def _scaled(lengths: Mapping[str, np.ndarray], scalar: str) -> dict[str, np.ndarray]:
    """Scale lengths to whole numbers, to the millimetre where four bytes allow."""
    largest = max(np.abs(values).max() for values in lengths.values())
    divisor = next((divisor for divisor in (1000, 100, 10) if divisor * largest < 2**31 - 1), 1)
    whole = {name: np.round(divisor * values) for name, values in lengths.items()}
    return whole | {scalar: np.full(len(next(iter(whole.values()))), -divisor)}


def _write(
    path: Path, values: np.ndarray, interval: int, columns: Mapping[int, np.ndarray], text: list[str], ensemble: int
) -> None:
    import segyio

    count, samples = values.shape
    spec = segyio.spec()
    spec.format = 5
    spec.tracecount = count
    spec.samples = np.arange(samples)
    lines = dict(enumerate(["WRITTEN BY NNMCMC", *text], 1)) | {39: "SEG Y REV1", 40: "END TEXTUAL HEADER"}
    with segyio.create(str(path), spec) as file:
        file.text[0] = segyio.tools.create_text_header(lines)
        file.bin.update({3213: min(ensemble, MOST), 3215: 0, 3217: interval, 3219: interval, 3255: 1, 3501: 1, 3503: 1})
        for trace in range(count):
            own = {byte: int(column[trace]) for byte, column in columns.items()}
            file.header[trace] = own | {1: trace + 1, 5: trace + 1, 29: 1, 89: 1, 115: samples, 117: interval}
            file.trace[trace] = np.ascontiguousarray(values[trace], np.float32)
