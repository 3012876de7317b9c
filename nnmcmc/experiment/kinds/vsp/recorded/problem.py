"""The posterior of recorded waveforms, and what its run records beside the draws."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nnmcmc.approx.mode.search import STARTS
from nnmcmc.experiment import base
from nnmcmc.experiment.base import medians
from nnmcmc.experiment.kinds.vsp.recorded.comparison import Comparison
from nnmcmc.experiment.kinds.vsp.recorded.fitting import fit
from nnmcmc.experiment.kinds.vsp.recorded.resolve import Experiment
from nnmcmc.experiment.parts.data import simulate
from nnmcmc.experiment.parts.tables import some_draws
from nnmcmc.experiment.parts.wells import tables
from nnmcmc.experiment.parts.wells.depths import Frame
from nnmcmc.plotting.contents import Groups
from nnmcmc.run.context import RunContext
from nnmcmc.run.result import Result
from nnmcmc.seismic.noise import mean_power

STORED_KIND = "recorded"  # What posterior.nc calls a vsp with a file.
DATUM = ("depth 0 of the traces", "depth 0 of the log")  # Without and with a model.top.
COHERENT = 3.0  # The redundancy above which a run warns.


@dataclass(frozen=True)
class Problem(base.Problem):
    experiment: Experiment
    comparison: Comparison

    def predict(self, result: Result, context: RunContext) -> Tensor:
        """Return the traces of the solver's own pulse."""
        comparison = self.comparison

        def traces(velocities: Tensor) -> Tensor:
            return torch.stack(comparison.forward(0).survey(comparison.in_cells(velocities)))

        return simulate(traces, medians(result, comparison.experiment.device), context)

    def groups(self, result: Result, fitted: Tensor | None) -> Groups:
        """Return the constants, with one shot's traces as they are compared: within the band and their windows."""
        comparison = self.comparison
        experiment = self.comparison.experiment
        record = experiment.record
        windows = experiment.windows
        noise = comparison.noise
        assert noise is not None
        shots = np.unique(record.shots)
        shown = np.flatnonzero(record.shots == shots[len(shots) // 2])
        first = windows.first[shown]
        ticks = np.arange(first.min(), first.max() + windows.size)

        def in_time(coefficients: np.ndarray) -> tuple[tuple[str, str], np.ndarray]:
            traces = np.zeros((len(shown), len(ticks)), np.float32)
            places = first[:, None] - ticks[0]
            np.put_along_axis(traces, places + np.arange(windows.size), coefficients[shown] @ comparison.basis, 1)
            return ("receiver", "time"), traces

        variables: dict[str, Any] = {
            "receiver_depth": ("receiver", experiment.edges[0] + record.geometry.receiver_depth[shown]),
            "receiver_x": ("receiver", record.geometry.receiver_x[shown]),
            "observed": in_time(comparison.observed),
            "data_spectrum": ("frequency", self._amplitudes(comparison.observed)),
        }
        coordinates = {"time": record.band.interval * ticks, "frequency": comparison.frequencies}
        if experiment.settings.likelihood.kind == "gaussian":
            variables["noise_spectrum"] = "frequency", comparison.noise_sd[: len(comparison.frequencies)]
        facts = result.summary["waveforms"] = self._facts()
        if fitted is not None:
            predicted, weights = (part.cpu().numpy() for part in comparison.forward(0).fit(fitted))
            residual = comparison.observed - predicted * comparison.noise_sd
            facts["relative_residual"] = float(np.linalg.norm(residual) / np.linalg.norm(comparison.observed))
            variables["fitted"] = in_time(comparison.observed - residual)
            variables["residual_spectrum"] = "frequency", self._amplitudes(residual)
            coordinates["lag"], wavelets = comparison.source.wavelets(weights, record.band)
            variables["wavelet"] = ("shot", "lag"), wavelets
        if comparison.roughness is not None and comparison.roughness.found:
            coordinates["cell_top"] = experiment.edges[0] + comparison.roughness.cells.tops
            cells = comparison.in_cells(medians(result, experiment.device)[None])[0]
            variables["cell_velocity"] = "cell_top", cells.cpu().numpy()
        if noise.redundancy > COHERENT:
            result.summary["fit"] = {"explained": False}
            result.summary["warnings"].append(
                f"The noise is alike from trace to trace, so {noise.redundancy:.0f} traces count as one, and the "
                "intervals are wider for it. It is often something that the model leaves out, and may bias it. Look at "
                "the data fit, and check solver.free_surface and the geometry."
            )
        attributes = {
            "kind": STORED_KIND,
            "likelihood": experiment.settings.likelihood.kind,
            "data_name": record.name,
            "solvers": experiment.solvers,
            "shown_source_x": record.geometry.source_x[shown[0]],
        }
        bounds = experiment.edges
        edges, slowness = tables.layers_in_cells(bounds, some_draws(result.draws.double().cpu().numpy()), bounds[-1])
        frame = Frame(DATUM[bool(bounds[0])])
        table = tables.time_depth_group(edges, slowness, bounds, frame, experiment.log, result.summary)
        return {"time_depth": table} | experiment.constant_data(result, variables, coordinates, attributes)

    def _amplitudes(self, coefficients: np.ndarray) -> np.ndarray:
        return np.sqrt(mean_power(coefficients, self.comparison.experiment.windows.fill))

    def _facts(self) -> dict[str, Any]:
        comparison = self.comparison
        settings = self.comparison.experiment.settings
        assert comparison.noise is not None
        return {
            "traces": len(comparison.observed),
            "band": settings.data.band,
            "window": comparison.experiment.window,
            "wavelet": settings.wavelet.kind,
            "per_shot": comparison.per_shot,
            "sensor": "vertical" if comparison.vertical else "pressure",
            "spreading": "3d" if comparison.point else "2d",
            "noise": settings.likelihood.noise,
            "roughness": comparison.roughness.found if comparison.roughness else 0.0,
            "redundancy": comparison.noise.redundancy,
            "independent_data": float(comparison.count),
        }


def build_problem(experiment: Experiment, context: RunContext) -> Problem:
    """Fit the data from several starts, and make the posterior, which starts at the best fit alone."""
    with torch.no_grad():
        comparison, best, _ = fit(experiment, context)
    coarse = comparison.likelihood(1) if experiment.uses_coarse else None
    likelihood = comparison.likelihood(0)
    # The fit has already searched the prior on smoothed data. A view that smooths nothing tells the mode search so.
    likelihood.smoothers = [torch.clone]
    return Problem(experiment.posterior(likelihood, coarse, best.repeat(STARTS, 1)), experiment, comparison)
