"""The posterior of check shots when the layering is inferred, which is the default."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from nnmcmc.experiment.kinds.checkshot.resolve import InferredExperiment
from nnmcmc.experiment.parts.wells.problem import ProfileProblem, posterior_of
from nnmcmc.plotting.contents import Groups, Summary
from nnmcmc.run.context import RunContext
from nnmcmc.seismic.wells.picks import TIME_ZERO, fit_picks
from nnmcmc.seismic.wells.profile import Draws

FLAT = 3  # Pick errors, from which the mean error of fixing the rays gets a warning. Empirical.
LATE = 10  # Pick errors, from which a time zero that was inferred gets a warning.


@dataclass(frozen=True)
class Problem(ProfileProblem):
    experiment: InferredExperiment

    def of_data(self, summary: Summary, draws: Draws, fit: dict[str, Any]) -> tuple[dict[str, Any], Groups]:
        picks = self.experiment.picks
        profile = self.profile
        recorded = picks.record(summary, draws.times, draws.noise[:, None] * profile.scales, profile.outliers, fit)
        facts = summary["picks"]
        if (outliers := profile.outliers[: facts["count"]]).any():
            lines = picks.worst_lines(outliers, picks.shots.times - draws.times[:, : facts["count"]].mean(0))
            summary["warnings"].append(
                f"Outliers do not count. The picks have {outliers.sum()}; the worst first: line {lines}."
            )
        if (bending := float(np.sqrt(np.mean(np.square(profile.bias))))) > FLAT * facts["error"]:
            summary["warnings"].append(
                f"The rays are so flat that their paths are uncertain, by {1e3 * bending:.2g} ms. The model is linear "
                "about one set of paths, so its intervals are approximate. Give model.tops, or leave out the picks "
                "that are shallower than their offset."
            )
        for term, effects in zip(profile.terms.each, draws.effects, strict=True):
            if term.name == TIME_ZERO:
                median, low, high = np.quantile(effects * term.factor[0], [0.5, 0.05, 0.95]).tolist()
                facts["time_zero"] = {"median": median, "low": low, "high": high}
                if abs(median) > LATE * facts["error"] and self.experiment.settings.data.time_zero == "auto":
                    summary["warnings"].append(
                        f"The picks seem to start {1e3 * median:.3g} ms late, and that is taken out. Very slow ground "
                        "above the first level looks the same. If time zero is sure, set data.time_zero = recorded."
                    )
        return recorded


def build_problem(experiment: InferredExperiment, context: RunContext) -> Problem:
    picks = experiment.picks
    time_zero = experiment.settings.data.time_zero
    assert time_zero is not None
    with context.phase("first fit"):
        profile = fit_picks(picks.arrivals, experiment.tops, picks.errors is not None, time_zero)
    posterior = posterior_of(profile, experiment.device)
    return Problem(posterior, experiment, profile, picks.geometry.frame, experiment.tops, experiment.log)
