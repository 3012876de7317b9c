"""Records a release: python tests/stored/make_release.py FOLDER, with that release's nnmcmc. It is never remade."""

import json
import os
import sys
from dataclasses import replace
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

from brief_runs import posterior_of
from command_line import nnmcmc as command
from matplotlib.figure import Figure
from nnmcmc.driver import Driver
from nnmcmc.surrogate import quadratic_filter
from public_interface import describe

import nnmcmc
from nnmcmc.samplers import filter_adaptation

folder = Path(sys.argv[1]).resolve()
folder.mkdir()
os.chdir(folder)
Path("interface.json").write_text(json.dumps(describe(), indent=1) + "\n")

quadratic_filter.NETWORK, filter_adaptation.ROUNDS = replace(quadratic_filter.NETWORK, hidden=(8, 8)), 1
nnmcmc.train(posterior_of(), "filter.safetensors", seed=0, progress=False)

save, step = Figure.savefig, Driver._step
Figure.savefig = lambda figure, path, **_: save(figure, path, dpi=4)  # To keep the files small.
# It has no input file, so it names no path.
keys = ["model.cell=1000", "survey.sources=3", "survey.receivers=4", "seed=0", "run.checkpoint_every=0"]
keys += ["sampler.method=mala", "sampler.chains=2", "sampler.warmup=5", "sampler.draws=20"]
command("run", "tomography", "--out", "finished", settings=keys)


def stopping(self):
    if self.steps == 10:
        raise KeyboardInterrupt
    return step(self)


Driver._step = stopping
command("run", "tomography", "--out", "stopped", settings=keys)
for lock in folder.rglob("*lock"):
    lock.unlink()
