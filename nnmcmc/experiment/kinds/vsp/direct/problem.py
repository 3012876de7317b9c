"""The posterior of a recorded VSP's direct waves, and what its run records beside the draws."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from nnmcmc.experiment.kinds.vsp.direct.resolve import FEWEST, Experiment
from nnmcmc.experiment.kinds.vsp.recorded.problem import DATUM, STORED_KIND
from nnmcmc.experiment.parts.tables import note_fit, predictions_group
from nnmcmc.experiment.parts.wells.depths import Frame
from nnmcmc.experiment.parts.wells.problem import ProfileProblem, posterior_of
from nnmcmc.plotting.contents import Groups, Summary
from nnmcmc.plotting.words import counted
from nnmcmc.run.context import RunContext
from nnmcmc.seismic.wells.direct_wave import DirectWaves, measure
from nnmcmc.seismic.wells.profile import Arrivals, Draws
from nnmcmc.seismic.wells.waves import fit_waves
from nnmcmc.util.errors import InputError, listed

NAMED = 12  # Bad traces, in a warning.
MOST_BAD = 0.3  # The fraction of the traces above which the waveforms count as unexplained. Empirical.


@dataclass(frozen=True)
class Problem(ProfileProblem):
    """``waves`` has each shot's measurements. The profile's times are theirs, less a period."""

    experiment: Experiment
    waves: list[DirectWaves]

    def of_data(self, summary: Summary, draws: Draws, fit: dict[str, Any]) -> tuple[dict[str, Any], Groups]:
        experiment = self.experiment
        record = experiment.record
        profile = self.profile
        arrivals = profile.arrivals
        bad = ~arrivals.used | profile.outliers
        self._note_traces(summary, bad)
        if (~arrivals.used).mean() > MOST_BAD:
            fault = f"{(~arrivals.used).mean():.0%} of the traces are unlike their shot's wavelet"
            fit = fit | {"explained": False, "faults": [fault, *fit["faults"]]}
        advice = (
            "Do not rely on the intervals. Look at the figures of the waves and their times, and check the geometry."
        )
        note_fit(summary, fit, "direct waves", advice)
        period = _period(self.waves)
        rows = {
            "trace": record.numbers,
            "shot": record.shots,
            "depth_m": arrivals.depth,
            "offset_m": arrivals.offset,
            "used": arrivals.used,
            "outlier": profile.outliers,
            "time_s": arrivals.time + period,
        }
        noise = draws.noise[:, None] * profile.scales
        predictions = predictions_group(rows, np.arange(len(bad)), draws.times + period, noise)
        index = int(np.argmax([len(waves.times) for waves in self.waves]))
        shown, waves = record.shots == np.unique(record.shots)[index], self.waves[index]
        variables = {
            "receiver_depth": ("receiver", arrivals.depth[shown]),
            "bad": ("receiver", bad[shown].astype(np.int8)),
            "aligned": (("receiver", "lag"), waves.observed),
            "aligned_fit": (("receiver", "lag"), waves.fitted),
        }
        attributes = {"kind": STORED_KIND, "likelihood": "gaussian", "data_name": record.name}
        constants = {"variables": variables, "coordinates": {"lag": waves.lags}, "attributes": attributes}
        return constants, {"predictions": predictions}

    def _note_traces(self, summary: Summary, bad: np.ndarray) -> None:
        record = self.experiment.record
        unexplained, upside_down = (_joined(self.waves, name) for name in ("unexplained", "reversed"))
        loss = float(np.median([waves.loss for waves in self.waves]))
        summary["waveforms"] = {
            "fit": "direct",
            "traces": int((~bad).sum()),
            "live_traces": self.experiment.traces,
            "bad_traces": np.sort(record.numbers[bad]).tolist(),
            "band": self.experiment.settings.data.band,
            "frequency": 1 / _period(self.waves),
            "wavelet": "unknown",
            "per_shot": True,
            "inverse_q": loss,
            "relative_residual": float(np.sqrt(unexplained[~bad].mean())),
        }
        kinds = {
            "unlike their shot's wavelet": ~self.profile.arrivals.used & ~upside_down,
            "reversed": upside_down,
            "off in time": self.profile.outliers,
        }
        named = [
            f"{why}, trace {listed([str(number) for number in np.sort(record.numbers[which])], NAMED)}"
            for why, which in kinds.items()
            if which.any()
        ]
        if named:
            summary["warnings"].append(f"{bad.sum():,} traces are bad, and do not count: {'; '.join(named)}.")


def build_problem(experiment: Experiment, context: RunContext) -> Problem:
    record = experiment.record
    geometry = record.geometry
    top = experiment.settings.model.top or 0.0
    start = record.origin * record.band.interval
    with context.phase("first fit"):
        shots = [record.shots == shot for shot in np.unique(record.shots)]
        waves = [measure(record.values[rows], start, record.band, experiment.guess[rows]) for rows in shots]
        used = ~_joined(waves, "bad")
        if len(np.unique(geometry.receiver_depth[used])) < FEWEST:
            raise InputError(
                f"The traces of {record.name} have no direct wave in common: all but {used.sum()} are unlike their "
                "shot's wavelet. Check the geometry with `nnmcmc inspect`, and cut noise out with data.band or "
                "data.window."
            )
        period = _period(waves)
        depths = top + geometry.receiver_depth, geometry.offset, top + geometry.source_depth
        errors = _joined(waves, "errors") / record.weights
        arrivals = Arrivals(*depths, _joined(waves, "times") - period, used, errors, head_waves=False)
        tops = None if experiment.tops is None else arrivals.snapped(experiment.tops)
        profile = fit_waves(arrivals, top, record.shots, period, str(experiment.settings.data.sensor), tops)
    posterior = posterior_of(profile, experiment.device)
    return Problem(posterior, experiment, profile, Frame(DATUM[bool(top)]), tops, experiment.log, waves)


def describe(experiment: Experiment) -> dict[str, str]:
    """Return the lines of ``nnmcmc check``."""
    record = experiment.record
    depths = record.geometry.receiver_depth
    tops = "to be inferred" if experiment.tops is None else ", ".join(f"{top:.6g}" for top in experiment.tops)
    return {
        "data": f"{record.name}: {record.description}",
        "fit": f"the direct waves of {len(depths):,} of {experiment.traces:,} live traces, from "
        f"{counted(len(np.unique(record.shots)), 'shot')}, at {depths.min():g} to {depths.max():g} m",
        "band": f"{record.band.low:g} to {record.band.high:g} Hz, strongest at {record.band.peak:.3g} Hz",
        "model": "a profile of thin cells, whose roughness is inferred",
        "tops": tops,
        "method": experiment.method,
    }


def _joined(waves: list[DirectWaves], name: str) -> np.ndarray:
    return np.concatenate([getattr(one, name) for one in waves])


def _period(waves: list[DirectWaves]) -> float:
    return 1 / float(np.median([one.frequency for one in waves]))
