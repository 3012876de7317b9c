"""BayesBay's reversible-jump sampler on vertical check shots, in its own environment. The pick error is inferred."""

import random
import time
from typing import Any

import bayesbay
import numpy as np
from serving import serve

CHAINS = 4
SAVE_EVERY = 50


class Layers:
    def __init__(self, depths: list[float], times: list[float]) -> None:
        self.depths, self.times = np.array(depths), np.array(times)

    def sample(self, step: float, birth: str, iterations: int, seed: int) -> dict[str, Any]:
        """Return the processor's seconds, the chains' mean count of layers, and draws of the time at each depth.

        ``step`` is that of a velocity in m/s, and ten times that of a layer's place in m. Half the chain is burn-in.
        """
        random.seed(seed)
        np.random.seed(seed)
        began = time.process_time()
        velocity = bayesbay.prior.UniformPrior("velocity", 1000, 7000, step, perturb_std_birth=10 * step)
        layers = bayesbay.discretization.Voronoi1D(
            "layers", 0, self.depths.max(), step / 10, None, 2, 100, parameters=[velocity], birth_from=birth
        )
        target = bayesbay.likelihood.Target("times", self.times, std_min=1e-5, std_max=1e-2, std_perturb_std=3e-5)
        likelihood = bayesbay.likelihood.LogLikelihood(target, self._forward)
        inversion = bayesbay.BayesianInversion(bayesbay.parameterization.Parameterization(layers), likelihood, CHAINS)
        inversion.run(None, iterations, iterations // 2, SAVE_EVERY, verbose=False, parallel_config={"n_jobs": 1})
        seconds = time.process_time() - began
        found = inversion.get_results(["times.dpred", "layers.n_dimensions"], concatenate_chains=False)
        counts = np.mean(found["layers.n_dimensions"], axis=1).tolist()
        return {"processor_seconds": seconds, "layers": counts, "times": np.array(found["times.dpred"]).tolist()}

    def _forward(self, state: Any) -> np.ndarray:
        sites, velocities = state["layers"]["discretization"], state["layers"]["velocity"]
        edges = np.concatenate([[0], (sites[1:] + sites[:-1]) / 2, self.depths[-1:]])
        return np.interp(self.depths, edges, np.concatenate([[0], np.cumsum(np.diff(edges) / velocities)]))


serve(Layers)
