"""A summary as rows of text, for the terminal and the page alike."""

import math
from typing import Any, NamedTuple

EXTRA = {"truth": "truth", "log_velocity": "log"}  # Columns that only some runs have.
WORST = 10  # Parameters whose mixing a report lists.


class Table(NamedTuple):
    title: str
    header: list[str]
    rows: list[list[str]]


def _fixed(value: float | None, digits: int) -> str:
    return "-" if value is None or math.isnan(value) else f"{value:.{digits}f}"


def _mixes(summary: dict[str, Any]) -> bool:
    """Whether the run has Markov chains. Plain SVGD's particles are none, and have no ESS."""
    return "spread" not in summary.get("particles", {})


def _lesser_ess(numbers: dict[str, Any], bulk: str, tail: str) -> float | None:
    """Return the lesser of a bulk and a tail ESS. A run of release 0.1.0 has only the first."""
    return min((numbers[key] for key in (bulk, tail) if numbers.get(key) is not None), default=None)


def minimum_ess(summary: dict[str, Any]) -> float | None:
    """Return the ESS that a run is judged and priced by: the lesser of bulk and tail, of the worst parameter."""
    return _lesser_ess(summary, "ess_min", "ess_tail_min")


def verdict(summary: dict[str, Any]) -> str:
    if not _mixes(summary):
        particles = summary["particles"]
        return (
            f"{summary['method']} is approximate: {summary['chains']:,} particles after {particles['iterations']:,} "
            f"iterations; their misfit has {'' if particles['levelled'] else 'NOT '}levelled off."
        )
    state = {True: "converged", False: "has NOT converged", None: "is approximate"}[summary["converged"]]
    acceptance = f", acceptance {summary['acceptance']:.2f}" if summary["exact"] or summary["acceptance"] < 1 else ""
    chosen = f" ({summary['auto']['method']})" if "auto" in summary else ""
    evidence = ""
    if summary.get("log_evidence") is not None:
        evidence = f" The log evidence is {summary['log_evidence']:.2f} +- {summary['log_evidence_error']:.2f}."
    return (
        f"{summary['method']}{chosen} {state}: minimum ESS {_fixed(minimum_ess(summary), 0)}, largest R-hat "
        f"{_fixed(summary['rhat_max'], 3)}{acceptance}.{evidence}"
    )


def fit_verdict(summary: dict[str, Any]) -> str:
    """Return a sentence if the check of the fit failed, and else nothing. A warning gives the reasons."""
    is_explained = summary.get("fit", {}).get("explained", True)
    return "" if is_explained else "The model does NOT explain the data, so its intervals cannot be trusted."


def spending(summary: dict[str, Any]) -> str:
    ess = minimum_ess(summary) or 0.0
    if not _mixes(summary):
        return f"{summary['seconds']:,.0f} s, {summary['fine_solves']:,} fine solves."
    return (
        f"{summary['seconds']:,.0f} s, {summary['fine_solves']:,} fine and {summary['coarse_solves']:,} coarse "
        f"solves: {ess / summary['seconds']:.3g} effective samples a second, "
        f"{ess / summary['fine_solves']:.2g} a fine solve."
    )


def slowness_unit(typical: float) -> tuple[str, float]:
    """Return the unit to show, and how many of it make 1 s/m. Radar has its own."""
    return ("ns/m", 1e9) if abs(typical) < 1e-6 else ("s/km", 1e3)


def parameters(summary: dict[str, Any], title: str, what: str, scale: float = 1.0, one_unit: bool = True) -> Table:
    """Tabulate a run's parameters, or a grid's chosen points, times ``scale``. ``what`` heads their names.

    Values are rounded so that the narrowest interval shows two figures or, without ``one_unit``, so that each does.
    """
    listed = summary.get("points") or summary["parameters"]
    scaled = ("median", "hpd_low", "hpd_high", "truth")
    listed = [row | {key: scale * row[key] for key in scaled if key in row} for row in listed]
    narrowest = min(filter(math.isfinite, (row["hpd_high"] - row["hpd_low"] for row in listed)), default=1.0)

    def shown_as(row: dict[str, Any], key: str) -> str:
        if one_unit:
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
            _fixed(_lesser_ess(row, "ess", "ess_tail"), 0),
            _fixed(row["rhat"], 3),
        ]
        for row in listed
    ]
    header = [what, *depths, "median", "90% HPD", *extra.values(), "ESS", "R-hat"]
    shown = slice(None if _mixes(summary) else -2)
    return Table(title, header[shown], [row[shown] for row in rows])


def without_mixing(table: Table) -> tuple[Table, Table | None]:
    """Split the columns of ESS and R-hat off a table of results, if it ends with them."""
    title, header, rows = table
    header = [name.replace("90% HPD", "90% interval") for name in header]
    if header[-2:] != ["ESS", "R-hat"]:
        return Table(title, header, rows), None
    worst = sorted(rows, key=lambda row: float(row[-2]) if row[-2].isdigit() else math.inf)[:WORST]
    shown = [[row[0], *row[-2:]] for row in (rows if len(rows) <= WORST else worst)]
    caption = "How well the chains mixed" + f", for the worst {WORST}" * (len(rows) > WORST)
    mixing = Table(caption, [header[0], *header[-2:]], shown)
    return Table(title, header[:-2], [row[:-2] for row in rows]), mixing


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
