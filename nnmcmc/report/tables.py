"""A summary as rows of text, for the terminal and the page alike."""

import math
from typing import Any, NamedTuple


class Table(NamedTuple):
    title: str
    header: list[str]
    rows: list[list[str]]


def _fixed(value: float | None, digits: int) -> str:
    return "-" if value is None else f"{value:.{digits}f}"


def verdict(summary: dict[str, Any]) -> str:
    state = {True: "converged", False: "has NOT converged", None: "is approximate"}[summary["converged"]]
    return (
        f"{summary['method']} {state}: least ESS {_fixed(summary['ess_min'], 0)}, largest R-hat "
        f"{_fixed(summary['rhat_max'], 3)}, acceptance {summary['acceptance']:.2f}."
    )


def spending(summary: dict[str, Any]) -> str:
    ess = summary["ess_min"] or 0.0
    return (
        f"{summary['seconds']:,.0f} s, {summary['fine_solves']:,} fine and {summary['coarse_solves']:,} coarse "
        f"solves: {ess / summary['seconds']:.2g} effective samples a second, "
        f"{ess / summary['fine_solves']:.2g} a fine solve."
    )


def parameters(summary: dict[str, Any]) -> Table:
    """Rounded so that the narrowest interval shows two figures."""
    narrowest = min((row["hpd_high"] - row["hpd_low"] for row in summary["parameters"]), default=1.0)
    digits = min(max(1 - math.floor(math.log10(narrowest or 1.0)), 0), 6)
    rows = [
        [
            row["name"],
            _fixed(row["median"], digits),
            f"{_fixed(row['hpd_low'], digits)} to {_fixed(row['hpd_high'], digits)}",
            _fixed(row.get("truth"), digits),
            _fixed(row["ess"], 0),
            _fixed(row["rhat"], 3),
        ]
        for row in summary["parameters"]
    ]
    return Table("Layer velocities, m/s", ["layer", "median", "90% HPD", "truth", "ESS", "R-hat"], rows)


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
