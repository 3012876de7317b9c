"""The posterior of recorded waveforms, and what its run records beside the draws."""

import time
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from nnmcmc.errors import InputError
from nnmcmc.experiment import base
from nnmcmc.experiment.layered import medians
from nnmcmc.experiment.recorded.comparison import Comparison
from nnmcmc.experiment.recorded.resolve import Experiment
from nnmcmc.ledger import Ledger
from nnmcmc.likelihoods import ResidualLikelihood
from nnmcmc.mode.gauss_newton import GaussNewton
from nnmcmc.result import Result
from nnmcmc.seismic.wavelet_fit import WaveletFit
from nnmcmc.target import Target

if TYPE_CHECKING:
    import xarray

COHERENT = 3.0  # The redundancy above which a run warns.


@dataclass(frozen=True)
class Problem(base.Problem):
    comparison: Comparison

    @property
    def forward(self) -> WaveletFit:
        likelihood = self.posterior.likelihood
        assert isinstance(likelihood, ResidualLikelihood)
        assert isinstance(likelihood.forward, WaveletFit)
        return likelihood.forward

    def predict(self, result: Result, ledger: Ledger) -> Tensor:
        """The traces of the solver's own pulse."""
        began = time.perf_counter()
        with torch.no_grad():
            traces = self.forward.survey(medians(result, self.comparison.experiment.device)[None])[0]
        ledger.charge("fine", 1, time.perf_counter() - began)
        return traces

    def record(self, result: Result, fitted: Tensor | None) -> dict[str, "xarray.Dataset"]:
        """The traces are those of one shot, as they are compared: within the band and their windows."""
        comparison, experiment = self.comparison, self.comparison.experiment
        record, windows, noise = experiment.record, experiment.windows, comparison.noise
        assert noise is not None
        shots = np.unique(record.shots)
        shown = np.flatnonzero(record.shots == shots[len(shots) // 2])
        first = windows.first[shown]
        ticks = np.arange(first.min(), first.max() + windows.size)

        def in_time(coefficients: np.ndarray) -> tuple[tuple[str, str], np.ndarray]:
            traces, places = np.zeros((len(shown), len(ticks)), np.float32), first[:, None] - ticks[0]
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
            variables["noise_spectrum"] = "frequency", comparison.deviation[: len(comparison.frequencies)]
        facts = result.summary["waveforms"] = self._facts()
        if fitted is not None:
            predicted, weights = (part.cpu().numpy() for part in self.forward.fit(fitted))
            residual = comparison.observed - predicted * comparison.deviation
            facts["relative_residual"] = float(np.linalg.norm(residual) / np.linalg.norm(comparison.observed))
            variables["fitted"] = in_time(comparison.observed - residual)
            variables["residual_spectrum"] = "frequency", self._amplitudes(residual)
            coordinates["lag"], wavelets = comparison.source.wavelets(weights, record.band)
            variables["wavelet"] = ("shot", "lag"), wavelets
        if noise.redundancy > COHERENT:
            result.summary["warnings"].append(
                f"The noise is alike from trace to trace, so {noise.redundancy:.0f} traces count as one, and the "
                "intervals are wider for it. This is usual where the layers are simpler than the ground."
            )
        attributes = {
            "kind": "recorded",
            "likelihood": experiment.settings.likelihood.kind,
            "data_name": record.name,
            "solvers": experiment.solvers,
            "shown_source_x": record.geometry.source_x[shown[0]],
        }
        return experiment.record_run(result, variables, coordinates, attributes)

    def _amplitudes(self, coefficients: np.ndarray) -> np.ndarray:
        return np.sqrt(np.square(coefficients).sum(0).reshape(2, -1).mean(0) / self.comparison.experiment.windows.fill)

    def _facts(self) -> dict[str, Any]:
        comparison, settings = self.comparison, self.comparison.experiment.settings
        assert comparison.noise is not None
        return {
            "traces": len(comparison.observed),
            "band": settings.data.band,
            "window": settings.data.window,
            "wavelet": settings.wavelet.kind,
            "spreading": "3d" if comparison.point else "2d",
            "noise": settings.likelihood.noise,
            "redundancy": comparison.noise.redundancy,
            "independent_data": float(comparison.count),
        }


def build_problem(experiment: Experiment, ledger: Ledger) -> Problem:
    """A first fit shows the noise, and which spreading is right. It draws nothing, so all seeds share a posterior."""
    spreading = experiment.settings.data.spreading or "auto"
    start, fits = torch.tensor(experiment.start, device=experiment.device), []
    with ledger.phase("first fit"), torch.no_grad():
        for point in (False, True) if spreading == "auto" else (spreading == "3d",):
            comparison = Comparison(experiment, point)
            start, residual = _first_fit(comparison, start, ledger)
            fits.append((float(np.square(residual).sum()), comparison, start, residual))
        _, comparison, start, residual = min(fits, key=lambda fit: fit[0])
        comparison = comparison.with_noise(residual)
        return Problem(experiment.posterior(comparison.likelihood(0), comparison.likelihood(1), start), comparison)


def _first_fit(comparison: Comparison, start: Tensor, ledger: Ledger) -> tuple[Tensor, np.ndarray]:
    likelihood = comparison.likelihood(0)
    target = Target(comparison.experiment.posterior(likelihood), ledger)
    position, scale, solve = target.prior.to_free(start[None])[0], torch.ones_like(start), target.fine.residual
    fit = GaussNewton(target, scale, None).fit(position, solve)
    if fit is None or not np.isfinite(fit.log_density):
        raise InputError("The solver gives no waves for the start. Check prior.start and the geometry.")
    for smoother in (*likelihood.smoothers, None):
        view = GaussNewton(target, scale, smoother)
        fit = view.descend(view.score(fit.position, fit.raw), solve, iterations=10, rough=True)[0]
    return target.prior.to_parameters(fit.position[None])[0], fit.raw.double().cpu().numpy()
