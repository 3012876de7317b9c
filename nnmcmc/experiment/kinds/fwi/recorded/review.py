"""Judging the fit of recorded shots: their errors, skipped cycles, and the shots that were kept out of it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nnmcmc.experiment.kinds.fwi.problem import cells
from nnmcmc.experiment.kinds.fwi.recorded.fitting import ShotFit
from nnmcmc.experiment.kinds.fwi.recorded.physics import errors_of, solved
from nnmcmc.experiment.kinds.fwi.recorded.resolve import Experiment
from nnmcmc.io.units import hertz
from nnmcmc.plotting.contents import Groups, Summary
from nnmcmc.seismic.shots.checks import even_weights, out_of_phase, unexplained
from nnmcmc.seismic.shots.errors import Errors
from nnmcmc.util.context import Context
from nnmcmc.util.errors import listed

# All are empirical.
SKIPPING = 0.1  # The fraction of the traces that are out of phase, from which a start is said to skip cycles,
STILL_SKIPPING = 0.02  # and the same for the fitted model.
UNEXPLAINED = 0.3  # The modelling error, over the signal's amplitude, from which the model does not explain the data.
NAMED = 10


@dataclass(frozen=True)
class Review:
    """The ``facts`` that go into the summary, and the errors at the start and at the mode."""

    experiment: Experiment
    fit: ShotFit
    facts: dict[str, Any]
    at_start: Errors
    at_mode: Errors

    @property
    def skips(self) -> bool:
        """Whether the fitted model skips cycles."""
        return bool(max(self.facts["out_of_phase"]["mode"]) > STILL_SKIPPING)

    @property
    def faults(self) -> list[str]:
        """The reasons why the model does not explain the data."""
        facts = self.facts
        faults = []
        if self.skips:
            worst = int(np.argmax(fractions := facts["out_of_phase"]["mode"]))
            faults.append(
                f"it skips cycles, with {fractions[worst]:.0%} of the traces over a quarter of a cycle out of phase at "
                f"{hertz(facts['frequencies'][worst])}"
            )
        if (error := float(np.median(facts["modelling_error"]))) > UNEXPLAINED:
            faults.append(f"its error is {error:.0%} of the signal's amplitude")
        if self.fit.ran_away:
            faults.append("it called for ever wilder velocities, so the prior's scales were left at their first guess")
        return faults

    @property
    def warnings(self) -> list[str]:
        facts = self.facts
        warnings = []
        if faults := self.faults:
            verdict = "The run cannot be called converged. " * self.skips + "Do not rely on the intervals."
            warnings.append(
                f"The model does not explain the shots: {'; '.join(faults)}. {verdict} Give a better start, such as a "
                "tomography's, or limit data.offsets. If that does not help, the data hold what a scalar 2-D wave "
                "lacks, such as surface waves: data.end_mute cuts those, and data.amplitudes = false fits phases alone."
            )
        clear = next((at for at, noise in enumerate(facts["noise"]) if noise < 1), 0)  # The lowest above the noise.
        if (fraction := facts["out_of_phase"]["start"][clear]) > SKIPPING:
            outcome = (
                "The fit did not recover" if self.skips else "The fit shows no sign of that, but compare another start"
            )
            warnings.append(
                f"The start skips cycles: at the lowest clear frequency, {hertz(facts['frequencies'][clear])}, "
                f"{fraction:.0%} of the traces are over a quarter of a cycle out of phase. {outcome}."
            )
        if outliers := facts["outliers"]:
            warnings.append(
                f"{len(outliers):,} traces fit far worse than their neighbours, and count for less: numbers "
                f"{listed([str(number) for number in outliers], NAMED)} of the file."
            )
        return warnings

    def record(self, summary: Summary, groups: Groups, mean: Tensor) -> None:
        """Put the review into a run's summary and its constants. ``mean`` is the posterior's."""
        summary["shots"] = self.facts | self._held_out(mean)
        summary["fit"] = {"explained": not self.faults, "faults": self.faults}
        summary["warnings"][:0] = self.warnings
        if self.skips and summary["converged"]:  # The chains have mixed, but in a false mode.
            summary["converged"] = False
        if self.fit.ran_away and (prior := summary["fwi"].get("prior")):
            prior["inferred"] = []
        groups["constant_data"].update(self._constants())

    def _held_out(self, mean: Tensor) -> dict[str, Any]:
        """Say what the start and the mean model leave of the held-out shots, each with its best wavelets."""
        experiment = self.experiment
        if (shots := experiment.held_out) is None:
            return {}
        green = self.fit.physics.green(experiment, self.fit.mode, held_out=True)
        data = shots.corrected(self.fit.physics.correction)[0]
        weights = even_weights(experiment.error_model(shots.spread), data)
        models = {"start": cells(experiment, experiment.grid.start), "mean": mean}
        balance = experiment.balance(shots, self.fit.physics.correction) or (lambda spectra: spectra)
        left = {
            name: unexplained(balance(solved(green, model, Context())), data, weights) for name, model in models.items()
        }
        return {
            "held_out": {"shots": shots.spread.numbers.tolist()} | {name: each.tolist() for name, each in left.items()}
        }

    def _constants(self) -> dict[str, Any]:
        experiment = self.experiment
        spread = experiment.fitted.spread
        traces = experiment.traces
        origin = np.array(experiment.grid.origin)
        receivers = np.unique(spread.receivers[spread.live].round(3), axis=0) + origin
        data = experiment.fitted.corrected(self.fit.physics.correction)[0]
        shown = len(data) // 2
        live = spread.live[shown]
        constants: dict[str, Any] = {"shot": shown, "frequency": ("frequency", experiment.frequencies)}
        for what, places in (
            ("source", spread.sources + origin),
            ("receiver", receivers),
            ("channel", spread.receivers[shown, live] + origin),
        ):
            constants |= {f"{what}_depth": (what, places[:, 0]), f"{what}_x": (what, places[:, 1])}
        for name, values in (
            ("observed", data),
            ("started", self.at_start.predicted),
            ("fitted", self.at_mode.predicted),
        ):
            constants[name] = ("channel", "frequency", "part"), torch.view_as_real(values[shown]).cpu().numpy()[live]
        for name, errors in (("start", self.at_start), ("mode", self.at_mode)):
            cycles = (data * errors.predicted.conj()).angle().cpu().numpy() / (2 * np.pi)
            cycles = np.where(spread.live[..., None], cycles, np.nan).astype(np.float32)
            constants[f"phase_at_{name}"] = ("source", "trace", "frequency"), cycles
        bins = np.arange(len(traces.power)) / traces.duration
        return constants | {"bin_frequency": ("bin", bins), "power": ("bin", traces.power / traces.power.max())}


def review(experiment: Experiment, fit: ShotFit, context: Context) -> Review:
    """Compare the start and the mode with the fitted shots."""
    settings = experiment.settings
    spread = experiment.fitted.spread
    physics = fit.physics
    form = experiment.error_model(spread)
    green = physics.green(experiment, fit.mode)
    data = experiment.fitted.corrected(physics.correction)[0]
    weights = even_weights(form, data)
    spectra = {
        "start": solved(green, cells(experiment, experiment.grid.start), context),
        "mode": solved(green, fit.mode, context),
    }
    errors = {name: errors_of(experiment, form, values, physics.correction) for name, values in spectra.items()}
    found = errors["mode"]
    counted = weights.square() * ~found.outliers[..., None]
    signal, noise, total = (
        (counted * part.nan_to_num(0, 0)).sum((0, 1))
        for part in (found.predicted.abs().square(), found.noise, found.variance)
    )
    given = {
        "free_surface": settings.solver.free_surface,
        "q": settings.model.q,
        "correction": settings.data.correction or (None if settings.data.amplitudes else "none"),
    }
    facts = {
        "count": len(spread.sources),
        "traces": int(spread.live.sum()),
        "of": experiment.traces.file.count,
        "frequencies": experiment.frequencies,
        "free_surface": physics.free_surface,
        "q": 1 / physics.loss if physics.loss else None,
        "correction": physics.correction,
        "amplitudes": settings.data.amplitudes,
        "inferred": [key for key, value in given.items() if value is None],
        "noise": (noise / signal).sqrt().tolist(),
        "modelling_error": ((total - noise).clamp(min=0) / signal).sqrt().tolist(),
        "inflation": fit.inflation.tolist(),
        "unexplained": {name: unexplained(each.predicted, data, weights).tolist() for name, each in errors.items()},
        "out_of_phase": {
            name: out_of_phase(form, each.predicted, data, found.noise).tolist() for name, each in errors.items()
        },
        "outliers": sorted((experiment.traces.file.traces[spread.traces[found.outliers.cpu().numpy()]] + 1).tolist()),
    }
    return Review(experiment, fit, facts, errors["start"], found)
