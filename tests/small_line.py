"""A short refraction line over a layer of 600 m/s, 4 m thick, on rock of 2,000 m/s."""

import numpy as np

X = 3.0 * np.arange(13)
PAIRS = np.array([(shot, geophone) for shot in range(0, 13, 2) for geophone in range(13) if shot != geophone])
OFFSETS = np.abs(np.diff(X[PAIRS]))[:, 0]
ERROR = 3e-4
EXACT = np.minimum(OFFSETS / 600, OFFSETS / 2000 + 8 * np.sqrt(600**-2 - 2000**-2))
TIMES = EXACT + np.random.default_rng(0).normal(0, ERROR, len(PAIRS))
FIRST_SENSOR, FIRST_PICK = 3, 18  # Their lines in the file.
COARSE = ["model.cell=3", "model.rows=6", "model.depth=12"]


def sgt(times=TIMES, pairs=PAIRS, elevations=100 + 0 * X, valid=1):
    sensors = [f"{x:g} {elevation:g}" for x, elevation in zip(X, elevations, strict=True)]
    rows = zip(pairs + 1, times, np.broadcast_to(valid, len(times)), strict=True)
    picks = [f"{shot} {geophone} {time:.6f} {flag:d}" for (shot, geophone), time, flag in rows]
    return "\n".join([f"{len(X)}", "#x y", *sensors, f"{len(picks)}", "#s g t valid", *picks, ""])
