"""Telling what a file holds, by its contents."""

from pathlib import Path

import numpy as np

from nnmcmc.io import checkshot_columns, picks, positions, sonic, wavelet, well_path
from nnmcmc.io.cells import Sheet, chosen_sheets, lines_of, read_sheets
from nnmcmc.io.eas import is_eas
from nnmcmc.io.headings import Score, find_header, heading_of, plain_header
from nnmcmc.io.las import Item, is_las, parse_las
from nnmcmc.io.numbers import is_npy, open_npy, read_matrix
from nnmcmc.io.segy_writer import is_section
from nnmcmc.io.sgt import is_sgt
from nnmcmc.io.table import LARGEST, TableReading
from nnmcmc.io.text import opening, read_text
from nnmcmc.io.velocity_model import is_hdf5
from nnmcmc.io.workbook import is_workbook
from nnmcmc.util.errors import InputError

# A header's score, and the one at which it is whole. Of two that are, the first wins.
TABLES = {
    "picks": (picks.score, 5),
    "positions": (positions.score, 3),
    "checkshot": (checkshot_columns.score, 2),
    "log": (sonic.score, 2),
    "path": (well_path.score, 3),
    "wavelet": (wavelet.score, 2),
}
SIGNATURES = {b"PK\x03\x04": "a zip archive, or a workbook other than .xlsx", b"\x1f\x8b\x08": "compressed with gzip"}
SIGNATURES |= {
    b"\xd0\xcf\x11\xe0": "an .xls workbook, or one with a password",
    b"%PDF": "a PDF",
    b"MATLAB": "a MATLAB file",
    b"\x89PNG": "an image",
}


def recognise(path: Path, reading: TableReading) -> str:
    """Tell a file's kind: one of ``TABLES``, or seismic, section or model."""
    if is_npy(path, "file"):
        return _of_numbers(open_npy(path))
    if is_hdf5(path):
        return "model"
    if is_workbook(path):
        return _of_sheets(path, chosen_sheets(path, read_sheets(path, "file", LARGEST), reading.sheet), reading)
    with path.open("rb") as file:
        head = file.read(3200)
    for signature, what in SIGNATURES.items():
        if head.startswith(signature) and path.suffix.lower() != ".su":
            raise InputError(f"{path} is {what}, which is not read. Unpack it, or export it as CSV, SEG-Y or .npy.")
    if (text := opening(path)) is None:
        return "section" if is_section(head) else "seismic"
    if is_las(text):
        return _of_las(path)
    lines = lines_of(text)
    return "picks" if is_sgt(lines) or is_eas(lines) else _of_sheets(path, [Sheet(None, lines)], reading)


def _of_las(path: Path) -> str:
    """Tell a LAS file's kind: a log, unless it has times and no sonic."""

    def points(curves: list[Item]) -> int:
        headings = [curve.heading for curve in curves]
        return 2 if any(curve.name in sonic.SONIC for curve in curves) else checkshot_columns.score(headings) // 2

    curves = parse_las(path, read_text(path, "well log"), points, []).curves
    return "checkshot" if points(curves) == 1 else "log"


def _of_sheets(path: Path, sheets: list[Sheet], reading: TableReading) -> str:
    def points(score: Score) -> int:
        if reading.columns:
            return score(list(map(heading_of, reading.columns)))
        return max((header.score for sheet in sheets if (header := find_header(sheet, score))), default=0)

    scores = {kind: min(points(score) / whole, 1) for kind, (score, whole) in TABLES.items()}
    best = max(scores, key=scores.__getitem__)
    if scores[best] == 1:
        return best
    try:
        values = read_matrix(path, "file", [], reading)
    except InputError:
        if scores[best]:
            return best
        if path.suffix.lower() in (".sgy", ".segy", ".su"):
            return "seismic"
        raise
    if values.shape[1] == 1 and plain_header(sheets[0], reading.mark, checkshot_columns.score).score:
        return "checkshot"  # It lacks a column, and is told so.
    if not 1 < values.shape[1] < 7 or len(values) == 1:
        return "wavelet" if _of_numbers(values) == "wavelet" else "model"
    if scores[best]:
        return best
    raise InputError(
        f"{path} has {values.shape[1]} columns, but no header whose names are known. Add one such as tvd_m,owt_ms for "
        'check shots or depth_m,dt_us_ft for a log, or give the names as in data.columns = ["tvd_m", "owt_ms"]. For a '
        "narrow grid of velocities, set model.shape."
    )


def _of_numbers(values: np.ndarray) -> str:
    """Tell an array's kind. Waves swing both ways, and velocities do not."""
    some = values[tuple(slice(None, None, 1 + length // 100) for length in values.shape)] if values.ndim > 1 else values
    if not (some < 0).any() and values.squeeze().ndim < 3:
        return "model"
    return "wavelet" if values.squeeze().ndim < 2 else "seismic"
