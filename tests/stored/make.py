"""Makes the files of a new format version: python tests/stored/make.py FOLDER. An old set is never remade."""

import os
import shutil
import sys
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

from brief_runs import brief, posterior_of
from command_line import nnmcmc as command

import nnmcmc
from nnmcmc.approx.surrogate import network
from nnmcmc.run.checkpoint import journal
from nnmcmc.run.driver import Driver
from nnmcmc.samplers.delayed import learning

# Between them, they hold every class of state. Each is stopped after so many steps.
STOPS = {"nnmcmc": 5, "nnmcmc-classic": 30, "two-stage": 20, "laplace-mh": 20, "manifold-mala": 3}
STOPS |= {"lipschitz-ula": 20, "svgd": 10, "stochastic-svgd": 18, "nuts": 5, "multilevel": 5, "smc": 5}

folder = Path(sys.argv[1]).resolve()
folder.mkdir()
os.chdir(folder)
network.NETWORK = replace(network.NETWORK, hidden=(8, 8))
journal.SNAPSHOT_EVERY, learning.MOST_SOLVES = 0, (1, 0)
nnmcmc.train(posterior_of(), "filter.safetensors", seed=0, progress=False)

real = Driver._step
for method, steps in STOPS.items():

    def step(self, steps=steps):
        if self.steps == steps:
            raise KeyboardInterrupt
        return real(self)

    Driver._step = step
    with suppress(KeyboardInterrupt):
        brief(method, posterior_of(), checkpoint=f"checkpoints/{method}")
Driver._step = real

# It has no input file, so it names no path.
keys = ["model.thickness=256", "model.width=256", "model.layers=2", "survey.sources=2", "survey.receivers=4"]
keys += ["solver.kind=native", "sampler.method=metropolis", "sampler.warmup=4", "sampler.draws=10", "seed=0"]
command("run", "midland", "--out", "run", settings=keys)
shutil.rmtree("run/figures")
for name in ("report.html", "mean.sgy", "sd.sgy", "layers.csv"):
    Path("run", name).unlink()
for lock in folder.rglob("*lock"):
    lock.unlink()
