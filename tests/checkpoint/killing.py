"""Kills a run twenty times with SIGKILL. Each life is a fork, which spares it the loading of the libraries."""

import os
import random
import signal
import sys
import time
from dataclasses import replace
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

from brief_runs import bent, brief, cheap, posterior_of

from nnmcmc.approx.surrogate import network
from nnmcmc.run.checkpoint.journal import Journal
from nnmcmc.samplers.delayed import learning

folder = Path(sys.argv[1])
network.NETWORK = replace(network.NETWORK, epochs=3)
learning.MOST_SOLVES, learning.PARTICLES = (1, 0), (128, 0)
calls = []


def run(name, on_call, **options):
    def watched(model):
        return lambda m: (on_call(), model(m))[1]

    brief("nnmcmc", posterior_of(watched(bent), watched(cheap)), draws=150, file=folder / f"{name}.npy", **options)


def life(fatal_call, delay):
    """The kill comes a moment after a call of the model: in a solve, a training or a save."""
    reading, writing = os.pipe()
    if not (child := os.fork()):
        calls.clear()

        def on_call():
            calls.append(None)
            if len(calls) == fatal_call:
                os.write(writing, b"!")
            if fatal_call and len(calls) > fatal_call + 1:  # A loaded machine must not let it run far ahead.
                time.sleep(60)

        run("broken", on_call, checkpoint=folder / "saved", checkpoint_every=0)
        os._exit(0)
    os.close(writing)
    if os.read(reading, 1):
        time.sleep(delay)
        os.kill(child, signal.SIGKILL)
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])


run("whole", lambda: calls.append(None))
chance = random.Random(0)
for _ in range(20):
    assert life(len(calls) // 28 + chance.randint(2, 3), chance.uniform(0, 0.012)) == -signal.SIGKILL
    print("killed in", Journal(folder / "saved", writable=False).spent["phase"], flush=True)
assert life(0, 0) == 0
