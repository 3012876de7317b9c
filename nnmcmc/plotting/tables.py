"""A summary as rows of text, for the terminal and the page alike."""

import math
from typing import Any, NamedTuple

EXTRA = {"truth": "truth", "log_velocity": "log"}  # Columns that only some runs have.


class Table(NamedTuple):
    title: str
    header: list[str]
    rows: list[list[str]]


def _fixed(value: float | None, digits: int) -> str:
    return "-" if value is None else f"{value:.{digits}f}"


def _mixes(summary: dict[str, Any]) -> bool:
    """Plain SVGD's particles are no chains, and have no ESS."""
    return "spread" not in summary.get("particles", {})


def verdict(summary: dict[str, Any]) -> str:
    if not _mixes(summary):
        particles = summary["particles"]
        return (
            f"{summary['method']} is approximate: {summary['chains']:,} particles after {particles['iterations']:,} "
            f"iterations; their misfit has {'' if particles['levelled'] else 'NOT '}levelled off."
        )
    state = {True: "converged", False: "has NOT converged", None: "is approximate"}[summary["converged"]]
    acceptance = f", acceptance {summary['acceptance']:.2f}" if summary["exact"] or summary["acceptance"] < 1 else ""
    return (
        f"{summary['method']} {state}: least ESS {_fixed(summary['ess_min'], 0)}, largest R-hat "
        f"{_fixed(summary['rhat_max'], 3)}{acceptance}."
    )


def spending(summary: dict[str, Any]) -> str:
    ess = summary["ess_min"] or 0.0
    if not _mixes(summary):
        return f"{summary['seconds']:,.0f} s, {summary['fine_solves']:,} fine solves."
    return (
        f"{summary['seconds']:,.0f} s, {summary['fine_solves']:,} fine and {summary['coarse_solves']:,} coarse "
        f"solves: {ess / summary['seconds']:.3g} effective samples a second, "
        f"{ess / summary['fine_solves']:.2g} a fine solve."
    )


def findings(summary: dict[str, Any]) -> list[str]:
    """How the data are fitted."""
    sentences = []
    if picks := summary.get("picks"):
        rough = f"; roughness within the layers adds {1e3 * picks['roughness']:.2g} ms" * bool(picks["roughness"])
        sentences.append(
            f"The median model misses {picks['count']:,} picks by {1e3 * picks['rms_residual']:.2g} ms (RMS). Their "
            f"error is {'inferred' if picks['error_inferred'] else 'given'} as {1e3 * picks['error']:.2g} ms{rough}."
        )
    if "relative_residual" in (waves := summary.get("waveforms", {})):
        rough = f", and the rock varies by {waves['roughness']:.1%} within the layers" * bool(waves["roughness"])
        worth = f", worth {waves['independent_data']:,.0f} independent data" * bool(waves["noise"])
        sentences.append(
            f"The median model leaves a residual of {waves['relative_residual']:.1%} of {waves['traces']:,} traces, "
            f"from {waves['band'][0]:g} to {waves['band'][1]:g} Hz{worth}. They are taken as "
            f"{'vertical motion' if waves['sensor'] == 'vertical' else 'pressure'} that spreads in "
            f"{waves['spreading'][0]}-D{rough}."
        )
    if "rms_residual" in summary:
        sentences.append(f"The mean model's RMS residual is {summary['rms_residual']:.2f} times the stated errors.")
    if exact := summary.get("closed_form"):
        sentences.append(
            f"Against the closed form, means are off by {exact['mean_error_rms']:.2g} deviations (RMS), and deviations "
            f"by {exact['sd_error_median']:.1%} at the median cell."
        )
    return sentences + (_scores(summary["fwi"]) if "fwi" in summary else [])


def _change(cut: float) -> str:
    return f"{abs(cut):.1%} {'lower' if cut >= 0 else 'HIGHER'}"


def against_start(model: str, misfit: float, start: float, cut: float) -> str:
    """Misfits are mean squares, over the noise's."""
    return (
        f"Against the start, the {model} model's misfit is {_change(1 - misfit / start)}, and its error in the upper "
        f"half {_change(cut)}. Its RMS residual is {math.sqrt(misfit):.3f} times the noise."
    )


def _scores(scores: dict[str, Any]) -> list[str]:
    misfit, sentences = scores["misfit"], []
    if "prior_draws" in misfit and "draws" in misfit:
        fall = 1 - misfit["draws"] / misfit["prior_draws"]
        sentences.append(
            f"Against draws from the prior, the draws' mean misfit is {_change(fall)}. "
            f"Their RMS residual is {math.sqrt(misfit['draws']):.3f} times the noise."
        )
    for name, cut in scores["upper_error_cut"].items():
        if name in misfit:
            sentences.append(against_start(name.replace("map", "MAP"), misfit[name], misfit["start"], cut))
    for name, share in scores["coverage"].items():
        deviations = ", ".join(f"{sd:.3g}" for sd in scores["sd_by_depth"][name])
        sentences.append(
            f"The {name.replace('laplace', 'Laplace approximation')} give{'s' * (name == 'laplace')} deviations of "
            f"{deviations} m/s from top to bottom, and 90% intervals that hold the truth in {share:.0%} of the cells."
        )
    if subsets := scores.get("subsets"):
        sentences.append(
            f"Random subsets of {subsets['shots']} in {subsets['of']} shots miss the MAP model's log density by "
            f"{subsets['log_ratio_rms']:,.4g} (RMS)."
        )
    return sentences


def slowness_unit(typical: float) -> tuple[str, float]:
    """The unit to show, and how many of it make 1 s/m. Radar has its own."""
    return ("ns/m", 1e9) if abs(typical) < 1e-6 else ("s/km", 1e3)


def parameters(summary: dict[str, Any]) -> Table:
    """Rounded so that the narrowest interval shows two figures, or for a custom model each one."""
    title, what, scale, listed = "Layer velocities, m/s", "layer", 1.0, summary.get("points") or summary["parameters"]
    custom = summary.get("kind") == "custom"
    if "fwi" in summary:
        title, what = "Velocity at the chosen points, m/s", "cell"
    elif listed[-1]["name"].startswith("z") and "points" not in summary and not custom:
        title, what = "Layer velocities v, m/s, and tops z, m", "name"
    elif custom:
        title, what = "Parameters", "name"
    elif "points" in summary:
        unit, scale = slowness_unit(listed[0]["median"])
        title, what = f"Slowness at the chosen points, {unit}", "cell"
    scaled = ("median", "hpd_low", "hpd_high", "truth")
    listed = [row | {key: scale * row[key] for key in scaled if key in row} for row in listed]
    narrowest = min((row["hpd_high"] - row["hpd_low"] for row in listed), default=1.0)

    def shown_as(row: dict[str, Any], key: str) -> str:
        if not custom:
            return _fixed(row.get(key), min(max(1 - math.floor(math.log10(narrowest or 1.0)), 0), 6))
        size, width = abs(row[key]), row["hpd_high"] - row["hpd_low"]  # Each has a scale of its own.
        return f"{row[key]:.{min(max(2 + math.ceil(math.log10(size / width)), 2), 12) if size and width else 6}g}"

    extra = {key: name for key, name in EXTRA.items() if any(key in row for row in listed)}
    depths = ["top, m"] if "top" in listed[0] and "truth" not in extra else []
    rows = [
        [
            row["name"],
            *(f"{row['top']:.5g}" for _ in depths),
            shown_as(row, "median"),
            f"{shown_as(row, 'hpd_low')} to {shown_as(row, 'hpd_high')}",
            *(shown_as(row, key) for key in extra),
            _fixed(row["ess"], 0),
            _fixed(row["rhat"], 3),
        ]
        for row in listed
    ]
    header = [what, *depths, "median", "90% HPD", *extra.values(), "ESS", "R-hat"]
    shown = slice(None if _mixes(summary) else -2)
    return Table(title, header[shown], [row[shown] for row in rows])


def comparison(summary: dict[str, Any]) -> Table | None:
    if "comparison" not in summary:
        return None
    rows = []
    for name, row in summary["comparison"]["rows"].items():
        here, paper = (row["baseline"], row["run"]), (row["paper_baseline"], row["paper_run"])
        changes = [f"{after / before - 1:+.0%}" if name != "acceptance" else "" for before, after in (here, paper)]
        label = name.replace("_per_", " a ")
        rows.append([label, f"{here[0]:.3g}", f"{here[1]:.3g}", changes[0], changes[1] or "{} to {}".format(*paper)])
    header = ["", summary["comparison"]["baseline"], summary["method"], "change", "in the paper"]
    return Table("Table 1 of Stuart, Minkoff and Pereira (2019)", header, rows)
