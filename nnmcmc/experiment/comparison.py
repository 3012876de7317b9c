"""Table 1 of Stuart, Minkoff and Pereira (2019): a run's cost a trial, beside a one-stage baseline's."""

from typing import Any

PAPER = {"seconds_per_trial": (10.0, 3.52), "seconds_per_rejection": (10.0, 1.58), "acceptance": (0.29, 0.86)}


def compare(run: dict[str, Any], baseline: dict[str, Any]) -> dict[str, Any]:
    """Compare two summaries. Each row gives the baseline's figure and the run's, here and in the paper.

    The run is charged everything. The baseline is charged only its steps, as if it had run so long that its
    set-up did not count.
    """
    ours = _rates(run, list(run["phases"]))
    theirs = _rates(baseline, ["warm-up", "sampling"])
    return {
        "baseline": baseline["method"],
        "baseline_trials": baseline["trials"],
        "rows": {
            name: {"baseline": theirs[name], "run": ours[name], "paper_baseline": before, "paper_run": after}
            for name, (before, after) in PAPER.items()
        },
    }


def _rates(summary: dict[str, Any], phases: list[str]) -> dict[str, float]:
    """Compute a run's rates. A rejection is charged all the time but that of the accepted fine solves."""
    seconds, solving, solves = (
        sum(summary["phases"][phase][key] for phase in phases) for key in ("seconds", "fine_seconds", "fine_solves")
    )
    useful = summary["accepted_fine_solves"] * solving / max(solves, 1)
    return {
        "seconds_per_trial": seconds / summary["trials"],
        "seconds_per_rejection": (seconds - useful) / max(summary["rejections"], 1),
        "acceptance": summary["acceptance"],
    }
