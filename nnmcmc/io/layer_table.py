"""A run's layers as CSV."""

import csv
from pathlib import Path
from typing import Any

import numpy as np

VELOCITIES = ("median", "mean", "sd", "hpd_low", "hpd_high", "truth", "log_velocity")


def write_layers(path: Path, rows: list[dict[str, Any]], edges: np.ndarray, data_name: str, log_name: str) -> None:
    """Write the summary's ``rows`` as CSV. The byte-order mark tells spreadsheets that the names are UTF-8."""
    speeds = [key for key in VELOCITIES if any(key in row for row in rows)]
    names = {heading: _as_text(name) for heading, name in (("data_file", data_name), ("log_file", log_name)) if name}
    with path.open("w", encoding="utf-8-sig", errors="replace", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["layer", "top_m", "bottom_m", *(f"{key}_m_s" for key in speeds), "ess", "rhat", *names])
        for row, top, bottom in zip(rows, edges, edges[1:], strict=False):
            numbers = top, bottom, *(row.get(key) for key in (*speeds, "ess", "rhat"))
            writer.writerow(
                [
                    _as_text(row["name"]),
                    *map(_number, numbers),
                    *names.values(),
                ]
            )


def is_unedited(path: Path, rows: list[dict[str, Any]]) -> bool:
    """Whether a file holds these rows of a summary as ``write_layers`` wrote them, and nothing more."""
    with path.open(encoding="utf-8-sig", newline="") as file:
        found = list(csv.DictReader(file))
    keys = {f"{key}_m_s": key for key in VELOCITIES} | {"ess": "ess", "rhat": "rhat"}
    return 0 < len(found) <= len(rows) and all(
        set(line) <= {"layer", "top_m", "bottom_m", "data_file", "log_file", *keys}
        and line["layer"] == row["name"]
        and all(line[heading] == _number(row.get(key)) for heading, key in keys.items() if heading in line)
        for line, row in zip(found, rows, strict=False)
    )


def _number(value: float | None) -> str:
    return "" if value is None else f"{value:.8g}"


def _as_text(name: str) -> str:
    """Keep a spreadsheet from running a name as a formula. Some also split cells at semicolons and tabs."""
    name = name.translate(dict.fromkeys(map(ord, ";\t\r\n"), " "))
    return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) else name
