"""Which of the runs the data favour: by their fit to data that were held out, and by their evidence."""

import math

import numpy as np

from nnmcmc.experiment.base import FITTED_DATA
from nnmcmc.experiment.comparing.runs import Run
from nnmcmc.experiment.parts.statements import held_out_scores
from nnmcmc.plotting.tables import Table
from nnmcmc.plotting.trust import doubt
from nnmcmc.plotting.words import counted, figures

# The logarithms of the Bayes factors 3, 20 and 150, which Kass and Raftery (1995) give these names.
STRENGTHS = {5.0: "very strong", 3.0: "strong", 1.1: "positive"}
NONE_HELD = (
    "No data were held out of all the runs, so none is tested on data that it has not seen. To hold some out, mark "
    "picks as not valid in their file, or list shots in data.held_out."
)


def held_out(runs: list[Run]) -> list[str | Table]:
    """Score the runs on the picks or the shots that none of them was fitted to, and on a well's blocks."""
    rows = _picks(runs) + _shots(runs) + _blocks(runs)
    if not rows:
        return [NONE_HELD]
    advice = "A smaller miss is better. A 90% band should hold about 90%, and be as narrow as that allows."
    return [Table("The fit to data that were held out", ["", *(run.name for run in runs)], rows), advice]


def _picks(runs: list[Run]) -> list[list[str]]:
    own = [held_out_scores(run.groups) for run in runs]
    masks = [scores["rows"] for scores in own if scores]
    if len(masks) < len(runs) or len({len(mask) for mask in masks}) > 1 or not (shared := np.all(masks, 0)).any():
        return []
    found = [scores for run in runs if (scores := held_out_scores(run.groups, shared))]
    unit, scale = found[0]["unit"]
    return [
        [f"RMS miss of {counted(shared.sum(), 'pick')}, {unit}", *(figures(scale * one["rms"]) for one in found)],
        ["held by the 90% band", *(f"{one['held']:.0%}" for one in found)],
        [f"width of the band, {unit}", *(figures(scale * one["width"]) for one in found)],
    ]


def _shots(runs: list[Run]) -> list[list[str]]:
    found = [run.summary.get("shots", {}) for run in runs]
    tested = [(one.get("held_out", {}).get("shots"), one.get("frequencies"), one.get("amplitudes")) for one in found]
    if not tested[0][0] or any(one != tested[0] for one in tested):
        return []
    name = f"power of {counted(len(tested[0][0]), 'shot')} that is unexplained"
    return [[name, *(f"{np.mean(one['held_out']['mean']):.2%}" for one in found)]]


def _blocks(runs: list[Run]) -> list[list[str]]:
    fits = [run.summary.get("fit", {}) for run in runs]
    if not any(has := ["held_out_coverage" in fit for fit in fits]):
        return []
    pairs = list(zip(fits, has, strict=True))
    return [
        [
            "blocks of levels left out in turn: held",
            *(f"{fit['held_out_coverage']:.0%}" if ok else "-" for fit, ok in pairs),
        ],
        ["width of their band, ms", *(figures(1e3 * fit["held_out_width"]) if ok else "-" for fit, ok in pairs)],
    ]


def evidence(runs: list[Run]) -> list[str | Table]:
    """Give the runs' evidence, and say which it favours if it is of the same numbers in all."""
    known = [run for run in runs if run.summary.get("log_evidence") is not None]
    if not known:
        return [
            'No run has an evidence. sampler.method = "smc" gives one, under a proper prior and a known form of noise.'
        ]
    rows = [
        [run.name, f"{run.summary['log_evidence']:.2f}", f"{run.summary['log_evidence_error']:.2f}"] for run in known
    ]
    table = Table("The evidence", ["run", "log evidence", "standard error"], rows)
    attributes = [run.groups["constant_data"].attrs for run in known]
    is_own = all(one["likelihood"] == "own" for one in attributes)
    checksums = {one.get(FITTED_DATA) for one in attributes}
    if len(known) == 1:
        return [table, "Only one run has an evidence, and it means nothing alone."]
    if not is_own and (len(checksums) > 1 or None in checksums):
        return [table, "These cannot be compared: the runs may have chosen or weighted their data differently."]
    if unsure := [run.name for run in known if run.summary["converged"] is False]:
        return [table, f"These cannot be compared, since {unsure[0]} has not converged."]
    best = max(known, key=lambda run: run.summary["log_evidence"])
    proviso = ["That holds only if the runs' log-likelihoods are of the same data, with all their constants."] * is_own
    return [table, " ".join([*(_bayes_factor(best, run) for run in known if run is not best), *proviso])]


def _bayes_factor(best: Run, other: Run) -> str:
    gap = best.summary["log_evidence"] - other.summary["log_evidence"]
    error = math.hypot(best.summary["log_evidence_error"], other.summary["log_evidence_error"])
    size = f"the log Bayes factor is {gap:.2f} \N{PLUS-MINUS SIGN} {error:.2f}"
    if strength := next((words for least, words in STRENGTHS.items() if gap - 2 * error > least), None):
        return f"There is {strength} evidence for {best.name} over {other.name}: {size}."
    return f"The evidence does not choose between {best.name} and {other.name}: {size}."


def doubts(runs: list[Run]) -> list[str]:
    """Return a warning for each run whose intervals are in doubt, or whose settings are not known."""
    warnings = []
    for run in runs:
        if reason := doubt(run.summary):
            warnings.append(f"Do not rely on {run.name}: {reason}.")
        elif run.summary["converged"] is None:
            warnings.append(f"The method of {run.name} is approximate, so a difference may be its bias.")
        if not run.settings:
            warnings.append(f"The settings of {run.name} are unknown: its experiment.toml has been changed or lost.")
    return warnings
