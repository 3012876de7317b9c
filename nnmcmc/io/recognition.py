"""Telling what a file holds, by its contents."""

from pathlib import Path

import numpy as np

from nnmcmc.errors import InputError
from nnmcmc.io import checkshot_columns, picks, positions, sonic, wavelet
from nnmcmc.io.headings import find_header, lines_of
from nnmcmc.io.las import is_las
from nnmcmc.io.numbers import is_npy, open_npy, read_matrix
from nnmcmc.io.segy_writer import is_section
from nnmcmc.io.text import opening
from nnmcmc.io.velocity_model import is_hdf5

# A header's score, and the one at which it is whole. Of two that are, the first wins.
TABLES = {
    "picks": (picks.score, 5),
    "positions": (positions.score, 3),
    "checkshot": (checkshot_columns.score, 2),
    "log": (sonic.score, 2),
    "wavelet": (wavelet.score, 2),
}
SIGNATURES = {b"PK\x03\x04": "a zip archive or a workbook", b"\x1f\x8b\x08": "compressed with gzip"}
SIGNATURES |= {
    b"\xd0\xcf\x11\xe0": "a workbook",
    b"%PDF": "a PDF",
    b"MATLAB": "a MATLAB file",
    b"\x55\x3a": "SEG-2",
    b"\x89PNG": "an image",
}


def recognise(path: Path) -> str:
    """One of ``TABLES``, or seismic, section or model."""
    if is_npy(path, "file"):
        return _of_numbers(open_npy(path))
    if is_hdf5(path):
        return "model"
    with path.open("rb") as file:
        head = file.read(3200)
    for signature, what in SIGNATURES.items():
        if head.startswith(signature) and path.suffix.lower() != ".su":
            raise InputError(f"{path} is {what}, which is not read. Unpack it, or export it as CSV, SEG-Y or .npy.")
    if (text := opening(path)) is None:
        return "section" if is_section(head) else "seismic"
    if is_las(text):
        return "log"
    lines = lines_of(text)
    shares = {kind: min(find_header(lines, score).score / whole, 1) for kind, (score, whole) in TABLES.items()}
    best = max(shares, key=shares.__getitem__)
    if shares[best] == 1:
        return best
    try:
        values = read_matrix(path, "file")
    except InputError:
        if shares[best]:
            return best
        if path.suffix.lower() in (".sgy", ".segy", ".su"):
            return "seismic"
        raise
    if not 1 < values.shape[1] < 7 or len(values) == 1:
        return "wavelet" if _of_numbers(values) == "wavelet" else "model"
    if shares[best]:
        return best
    raise InputError(
        f"{path} has {values.shape[1]} columns, but no header that names them. Add one such as tvd_m,owt_ms for check "
        "shots or depth_m,dt_us_ft for a log. For a narrow grid of velocities, set model.shape."
    )


def _of_numbers(values: np.ndarray) -> str:
    """Waves swing both ways, and velocities do not."""
    some = values[tuple(slice(None, None, 1 + length // 100) for length in values.shape)] if values.ndim > 1 else values
    if not (some < 0).any() and values.squeeze().ndim < 3:
        return "model"
    return "wavelet" if values.squeeze().ndim < 2 else "seismic"
