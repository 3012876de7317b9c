"""Writing columns of numbers as CSV."""

import csv
import math
from collections.abc import Mapping
from pathlib import Path

import numpy as np


def write_columns(path: Path, columns: Mapping[str, np.ndarray]) -> None:
    """Write columns of numbers as CSV. NaN is an empty cell."""
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(columns)
        for row in zip(*(values.tolist() for values in columns.values()), strict=True):
            writer.writerow(f"{value:.9g}" if math.isfinite(value) else "" for value in row)
