"""Whether a run's result can be trusted, in sentences for a reader who knows nothing of samplers."""

from collections.abc import Sequence

from nnmcmc.plotting import tables
from nnmcmc.plotting.contents import Summary
from nnmcmc.plotting.page import Notice

UNCALIBRATED = (
    "The misfit is scaled by a tuning constant, and not by a level of noise (the likelihood is relative-residual). So "
    "the intervals show which values are better known than others, but are not calibrated to hold the truth nine "
    "times in ten."
)
CONDITIONAL = (
    "A 90% interval holds the true value with a probability of 90%, if the assumptions below are right. It leaves "
    "out any error in them."
)


def doubt(summary: Summary) -> str | None:
    """Return the chief reason not to rely on a run's intervals, if there is one."""
    if summary["converged"] is False:
        return "the calculation has NOT converged"
    if tables.fit_verdict(summary):
        return "the model does NOT explain the data"
    return None


def trust(summary: Summary, calibrated: bool, remarks: Sequence[str], warnings: Sequence[str]) -> Notice:
    """Judge a run. ``remarks`` are its kind's own sentences on the matter."""
    sentences = [_sampling(summary), tables.fit_verdict(summary)]
    if summary.get("fit", {}).get("explained"):
        sentences.append("The model passed the checks of its fit to the data.")
    sentences = [*filter(None, sentences), *remarks]
    if reason := doubt(summary):
        return Notice("bad", f"Do not rely on this result: {reason}.", sentences, warnings)
    sentences.append(CONDITIONAL if calibrated else UNCALIBRATED)
    if summary["converged"] is None or not calibrated:
        why = "the method is approximate" if summary["converged"] is None else "they are not calibrated"
        return Notice("warning", f"Take the intervals only as a rough guide: {why}.", sentences, warnings)
    if warnings:
        return Notice("warning", "This result passed its checks, but read the warnings here.", sentences, warnings)
    return Notice("good", "This result passed its checks, and can be trusted as far as its assumptions can.", sentences)


def _sampling(summary: Summary) -> str:
    if summary["converged"] is None:
        return (
            "The method takes short cuts that bias its result, often towards intervals that are too narrow, and "
            "running it longer does not remove that."
        )
    if not summary["converged"]:
        return "The models that were drawn may not cover all that the data allow, so another run could differ."
    return (
        "The calculation converged: it drew enough models, and its checks found no sign that a longer run would "
        "change the answer."
    )
