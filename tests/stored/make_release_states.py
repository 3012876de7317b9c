"""Records stopped runs: python tests/stored/make_release_states.py FILE.tar.xz, with the first release's nnmcmc."""

import sys
import tarfile
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

sys.path.insert(0, str(Path(__file__).parents[1]))

import numpy as np
from nnmcmc.checkpoint import journal
from nnmcmc.driver import Driver
from nnmcmc.surrogate import plain_filter, quadratic_filter
from stopped_runs import CASES, DRAWS, run

from nnmcmc.samplers import filter_adaptation

journal.MARK_EVERY, filter_adaptation.ROUNDS = 0, 1
for module in (plain_filter, quadratic_filter):
    module.NETWORK = replace(module.NETWORK, hidden=(4, 4))


def stop_when(reached, real=Driver._step):
    def step(driver):
        if reached(driver):
            raise KeyboardInterrupt
        return real(driver)

    return patch.object(Driver, "_step", step)


with TemporaryDirectory() as scratch, tarfile.open(sys.argv[1], "x:xz") as archive:
    for case, (sampler, _, steps) in CASES.items():
        (folder := Path(scratch, case)).mkdir()
        stops = {
            "warm-up": lambda driver, steps=steps: driver.steps == steps,
            "sampling": lambda driver, mixes=sampler.mixes: (
                driver.state.phase == "sampling" and driver.store.steps == DRAWS // 3 * mixes
            ),
        }
        falls_back = "fallen back" in case
        with patch("nnmcmc.samplers.nnmcmc.POOR", 2 * falls_back), patch("nnmcmc.samplers.fallback.GRADIENT", 1e-3):
            np.save(folder / "draws.npy", (result := run(case)).draws)
            assert ("fallback" in result.summary["tuned"]) == falls_back
            for name, reached in stops.items():
                with stop_when(reached), suppress(KeyboardInterrupt):
                    run(case, folder / name)
        for file in sorted(folder.rglob("*")):
            if file.is_file() and file.suffix != ".lock":
                archive.add(file, file.relative_to(scratch))
