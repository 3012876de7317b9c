"""A field VSP from raw traces: the two shots of the 2005 survey in the SAFOD well, inverted apart.

    python examples/safod.py DATA OUT

DATA has the files geo_surv_shot_1, geo_surv_shot_2 and PGSIarray_rec_coords_pos1.txt, from
github.com/ariellellouch/SAFODDAS (USGS and Paulsson, through A. Lellouch; MIT). They have no headers, so this script
gives each shot a .npy file and a table of positions. Nothing is filtered, picked or muted here.
"""

import subprocess
import sys
from pathlib import Path

import numpy as np

SOURCES = {1: (28.8, 28.6), 2: (27.2, 29.7)}  # Metres east and north of the wellhead.
SOURCE_DEPTH = 3.0
INTERVAL = 0.00025


def prepare(data: Path, out: Path, shot: int) -> list[str]:
    """Write one shot's traces and positions, from the top down, and return the settings that read them."""
    traces = np.fromfile(data / f"geo_surv_shot_{shot}", "<f4").reshape(80, -1)[::-1]
    depth, east, north = np.loadtxt(data / "PGSIarray_rec_coords_pos1.txt", skiprows=1, usecols=(2, 3, 4)).T
    source = np.tile([*SOURCES[shot], SOURCE_DEPTH], (len(depth), 1))
    # The hole is within a metre of the wellhead at the first level.
    positions = np.column_stack([source, east - east[0], north - north[0], depth])
    np.save(file := out / f"shot{shot}.npy", traces)
    header = "sx_m,sy_m,sz_m,rx_m,ry_m,rz_m"
    np.savetxt(table := out / f"shot{shot}.csv", positions, "%.3f", ",", header=header, comments="")
    return [f"data.file={file}", f"data.positions={table}", f"data.sample_interval={INTERVAL}"]


if __name__ == "__main__":
    data, out = map(Path, sys.argv[1:])
    out.mkdir(parents=True, exist_ok=True)
    for shot in SOURCES:
        options = [f"--set={text}" for text in prepare(data, out, shot)]
        subprocess.run([sys.executable, "-m", "nnmcmc", "run", "vsp", f"--out={out}/run{shot}", *options], check=True)
