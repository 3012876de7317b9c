"""The suite's tables, in Markdown, and the verdict on each target."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from statistics import median
from typing import NamedTuple

from benchmarks.suite import PROBLEMS
from benchmarks.suite.outcome import OUT_OF_TIME
from benchmarks.suite.rivals import SETTINGS
from benchmarks.suite.runs import HARD, Record
from benchmarks.suite.scoring import Score, is_wrong

AUTO_CONVERGES = 0.9
EVIDENCE_TOLERANCE = 0.25
RATES = {"midland": 0.6, "midland-interfaces": 0.25}  # Of nnmcmc, in ESS a fine solve.
BARE_RATE, BARE_DIM = 0.25, 10
CALLS_OVER_RIVALS = 1 / 3
COMPARED = "auto", "nnmcmc"  # With the rivals. auto does not spare the calls of a model as cheap as most of these.


class Target(NamedTuple):
    wanted: str
    measured: str
    met: bool


class Cost(NamedTuple):
    """The median cost of a right answer, over a method's seeds. A run that gave none counts as infinitely dear."""

    solves: float
    seconds: float
    method: str


def report(records: list[Record]) -> list[Target]:
    """Print the tables, and return the targets that these runs bear on."""
    records = judged(records)
    groups: dict[str, dict[str, list[Record]]] = {name: defaultdict(list) for name in PROBLEMS}
    for record in sorted(records, key=lambda one: (one["method"] in SETTINGS, one["method"], one["setting"])):
        groups[record["problem"]][f"{record['method']} {record['setting']}".strip()].append(record)
    groups = {name: dict(methods) for name, methods in groups.items() if methods}
    header = "problem, method, converged, wrong, ESS a solve, solves, coarse solves, seconds, log evidence off by"
    _table(header, (_row(name, method, runs) for name in groups for method, runs in groups[name].items()))
    for record in records:
        if record["wrong"]:
            print(f"Wrong: {describe(record)}")
    return [*_of_rightness(records), *_of_rates(groups), *_against_rivals(groups)]


def judged(records: list[Record]) -> list[Record]:
    """Mark the runs that were called converged and are wrong. Ours are one family of tests, and the rivals' another."""
    families = [record["method"] in SETTINGS for record in records if record["converged"]]

    def wrong(record: Record) -> bool:
        return record["score"] is None or is_wrong(
            Score(**record["score"]), families.count(record["method"] in SETTINGS)
        )

    return [record | {"wrong": record["converged"] and wrong(record)} for record in records]


def describe(record: Record) -> str:
    """Word one run in a line."""
    words = [" ".join(filter(None, (record["problem"], record["method"], record["setting"], f"seed {record['seed']}")))]
    words.append("converged" if record["converged"] else "not converged")
    words.append(f"ESS {record['ess']:,.0f}, {_shown(record['solves'], ',')} solves, {record['seconds']:.1f} s")
    if score := record["score"]:
        words.append(f"{score['worst']} is off by {score['z']:+.1f} errors (p = {score['chance']:.1g})")
        words += [f"{score['modes_missed']} modes missed"] * bool(score["modes_missed"])
    return "; ".join(words + record["notes"][: 0 if record["converged"] else 1])


def _row(name: str, method: str, runs: list[Record]) -> list[str]:
    solves = [run["solves"] for run in runs if run["solves"] is not None]
    offsets = [run["log_evidence_off_by"] for run in runs if run["log_evidence_off_by"] is not None]
    return [
        name + " (held out)" * PROBLEMS[name].held_out,
        method,
        f"{sum(run['converged'] for run in runs)} of {len(runs)}",
        str(sum(run["wrong"] for run in runs)),
        f"{_rate(runs):.2g}",
        _shown(median(solves) if solves else None, ",.0f"),
        _shown(median(run["coarse_solves"] for run in runs) or None, ",.0f"),
        f"{median(run['seconds'] for run in runs):.1f}",
        _shown(max(offsets, key=abs, default=None), "+.2f"),
    ]


def _rate(runs: list[Record]) -> float:
    """Return the mean ESS a fine solve. A wrong run has none."""
    return sum(run["ess"] / run["solves"] for run in runs if run["ess"] and not run["wrong"]) / len(runs)


def _of_rightness(records: list[Record]) -> Iterator[Target]:
    ours = [record for record in records if record["method"] not in SETTINGS]
    if ours:
        wrong, converged = (sum(record[key] for record in ours) for key in ("wrong", "converged"))
        measured = f"{wrong} wrong of {converged} converged, in {len(ours)} runs"
        yield Target("no wrong posterior is called converged", measured, not wrong)
    if auto := [record["converged"] for record in ours if record["method"] == "auto"]:
        wanted = f"auto converges in {AUTO_CONVERGES:.0%} of its runs"
        yield Target(wanted, f"{sum(auto)} of {len(auto)}", sum(auto) >= AUTO_CONVERGES * len(auto))
    eight = [record for record in ours if record["problem"] == "eight-modes"]
    if weighed := [_is_right(record) for record in eight if record["method"] in ("auto", "nnmcmc", "smc")]:
        wanted = "auto, nnmcmc and smc weigh the eight modes rightly"
        yield Target(wanted, f"{sum(weighed)} of {len(weighed)} runs", all(weighed))
    if offsets := [record["log_evidence_off_by"] for record in eight if record["method"] == "smc"]:
        worst = max(math.inf if offset is None else abs(offset) for offset in offsets)
        wanted = f"smc's log evidence of the eight modes is within {EVIDENCE_TOLERANCE}"
        yield Target(wanted, f"at worst {worst:.2f}", worst <= EVIDENCE_TOLERANCE)


def _of_rates(groups: dict[str, dict[str, list[Record]]]) -> Iterator[Target]:
    for name, methods in groups.items():
        problem = PROBLEMS[name]
        is_smooth_and_bare = "bare" in problem.tags and problem.dim <= BARE_DIM and not problem.tags & HARD
        if "nnmcmc" in methods and (least := BARE_RATE if is_smooth_and_bare else RATES.get(name)):
            rate = _rate(methods["nnmcmc"])
            yield Target(f"nnmcmc gives {least} ESS a fine solve on {name}", f"{rate:.2f}", rate >= least)
    if {"auto", "hmc"} <= set(methods := groups.get("aristoff-bangerth", {})):
        auto, hmc = (median(run["ess"] / run["seconds"] for run in methods[name]) for name in ("auto", "hmc"))
        wanted = "auto gives the ESS a second of hmc on aristoff-bangerth"
        yield Target(wanted, f"{auto:.2g} against {hmc:.2g}", auto >= hmc)


def _against_rivals(groups: dict[str, dict[str, list[Record]]]) -> Iterator[Target]:
    """Compare calls with the rival that needs fewest, and seconds with the one that is fastest."""
    for method in COMPARED:
        rows, ratios = [], {}
        for name, methods in groups.items():
            theirs = [_cost(label, runs) for label, runs in methods.items() if runs[0]["method"] in SETTINGS]
            if method not in methods or not theirs:
                continue
            ours, leanest = _cost(method, methods[method]), min(theirs)
            fastest = min(theirs, key=lambda cost: cost.seconds)
            calls, seconds = ours.solves / leanest.solves, ours.seconds / fastest.seconds
            rows.append(
                [name, _shown(ours.solves, ",.0f"), _named(leanest.solves, ",.0f", leanest), _shown(calls, ".2f")]
            )
            rows[-1] += [_shown(ours.seconds, ".1f"), _named(fastest.seconds, ".1f", fastest), _shown(seconds, ".2f")]
            stopped = [run for runs in methods.values() for run in runs if run["method"] in SETTINGS and _stopped(run)]
            rows[-1][2] += " *" * any(run["solves"] < leanest.solves for run in stopped)
            if leanest.solves < math.inf:  # Where no rival finished, more time might have given it a figure.
                ratios[name] = calls, seconds
        if rows:
            _table(f"problem, calls of {method}, of the best rival, ratio, seconds, of the fastest rival, ratio", rows)
            print("* The time limit stopped a rival that had made fewer calls, and so might have done better.\n")
        if ratios:
            calls, seconds = map(median, zip(*ratios.values(), strict=True))
            losses = ", ".join(name for name, (ratio, _) in ratios.items() if ratio > 1) or "none"
            measured = (
                f"{calls:.2f} of the calls and {seconds:.2f} of the seconds, on the {len(ratios)} problems that a "
            )
            measured += f"rival got right; losses in calls: {losses}"
            wanted = f"{method} needs a third of the best rival's calls, as the median"
            yield Target(wanted, measured, calls <= CALLS_OVER_RIVALS)


def _cost(method: str, runs: list[Record]) -> Cost:
    return Cost(*(median(run[key] if _is_right(run) else math.inf for run in runs) for key in Cost._fields[:2]), method)


def _is_right(record: Record) -> bool:
    return record["converged"] and not record["wrong"]


def _stopped(record: Record) -> bool:
    return OUT_OF_TIME in record["notes"]


def _named(value: float, style: str, cost: Cost) -> str:
    return _shown(value, style) + f" ({cost.method})" * (value < math.inf)


def _shown(value: float | None, style: str) -> str:
    return "-" if value is None or math.isnan(value) else "failed" if value == math.inf else format(value, style)


def _table(header: str, rows: Iterable[list[str]]) -> None:
    lines = [header.split(", "), *rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    print("", *("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in lines), "", sep="\n")
