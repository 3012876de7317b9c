"""A small generated model, and an experiment on it."""

import numpy as np

SPACING = 25.0
EXPERIMENT = """
kind = "fwi"
model = { file = "model.npy", spacing = 25, water = 50 }
start = { smoothing = 120 }
survey = { sources = 8, receivers = 30, frequencies = [4, 7, 10] }
map = { bands = [4, 7], iterations = 15 }
sampler = { draws = 60, warmup = 20 }
"""


def velocity(nz=17, nx=33):
    """Two rows of water, over a gradient with a fast lens."""
    z, x = SPACING * np.mgrid[:nz, :nx]
    rock = 1800 + 1.5 * z + 300 * np.exp(-(((z - 150) / 50) ** 2) - ((x - 400) / 110) ** 2)
    return np.where(z < 50, 1500, rock)


def experiment_in(folder):
    np.save(folder / "model.npy", velocity())
    (folder / "small.toml").write_text(EXPERIMENT)
    return folder / "small.toml"
