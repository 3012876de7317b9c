"""The suite's tables, in Markdown, and the verdict on each target."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from statistics import median
from typing import NamedTuple

from benchmarks.results.figures import Target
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
Groups = dict[str, dict[str, list[Record]]]  # By problem, and then by method and setting.


class Cost(NamedTuple):
    """The median cost of a right answer, over a method's seeds. A run that gave none counts as infinitely dear."""

    solves: float
    seconds: float
    method: str


class Comparison(NamedTuple):
    """A method's cost on a problem, beside that of the rival that needs fewest calls and of the one that is fastest.

    It is doubtful if the time limit stopped a rival that had made fewer calls, and so might have done better.
    """

    ours: Cost
    leanest: Cost
    fastest: Cost
    is_doubtful: bool

    @property
    def calls(self) -> float:
        return self.ours.solves / self.leanest.solves

    @property
    def seconds(self) -> float:
        return self.ours.seconds / self.fastest.seconds

    @property
    def is_fair(self) -> bool:
        """Whether some rival finished. Where none did, more time might have given it a figure."""
        return self.leanest.solves < math.inf


class Medians(NamedTuple):
    """The median ratios over the ``problems`` that a rival got right, and those on which a rival took fewer calls."""

    calls: float
    seconds: float
    problems: int
    losses: list[str]


def report(records: list[Record]) -> list[Target]:
    """Print the tables, and return the targets that these runs bear on."""
    records = judged(records)
    groups = grouped(records)
    header = "problem, method, converged, wrong, ESS a solve, solves, coarse solves, seconds, log evidence off by"
    _table(header, (_row(name, method, runs) for name in groups for method, runs in groups[name].items()))
    for record in records:
        if record["wrong"]:
            print(f"Wrong: {describe(record)}")
    return [*_of_rightness(records), *_of_rates(groups), *_against_rivals(groups)]


def grouped(records: list[Record]) -> Groups:
    """Sort the runs by problem, in the suite's order, and then by method, with ours first."""
    groups: Groups = {name: defaultdict(list) for name in PROBLEMS}
    for record in sorted(records, key=lambda one: (one["method"] in SETTINGS, one["method"], one["setting"])):
        groups[record["problem"]][f"{record['method']} {record['setting']}".strip()].append(record)
    return {name: dict(methods) for name, methods in groups.items() if methods}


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
        f"{ess_a_solve(runs):.2g}",
        _shown(median(solves) if solves else None, ",.0f"),
        _shown(median(run["coarse_solves"] for run in runs) or None, ",.0f"),
        f"{median(run['seconds'] for run in runs):.1f}",
        _shown(max(offsets, key=abs, default=None), "+.2f"),
    ]


def ess_a_solve(runs: list[Record]) -> float:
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


def _of_rates(groups: Groups) -> Iterator[Target]:
    for name, methods in groups.items():
        problem = PROBLEMS[name]
        is_smooth_and_bare = "bare" in problem.tags and problem.dim <= BARE_DIM and not problem.tags & HARD
        if "nnmcmc" in methods and (least := BARE_RATE if is_smooth_and_bare else RATES.get(name)):
            rate = ess_a_solve(methods["nnmcmc"])
            yield Target(f"nnmcmc gives {least} ESS a fine solve on {name}", f"{rate:.2f}", rate >= least)
    if {"auto", "hmc"} <= set(methods := groups.get("aristoff-bangerth", {})):
        auto, hmc = (median(run["ess"] / run["seconds"] for run in methods[name]) for name in ("auto", "hmc"))
        wanted = "auto gives the ESS a second of hmc on aristoff-bangerth"
        yield Target(wanted, f"{auto:.2g} against {hmc:.2g}", auto >= hmc)


def comparisons(method: str, groups: Groups) -> dict[str, Comparison]:
    """Compare a method with the rivals, on each problem that has runs of both."""
    found = {}
    for name, methods in groups.items():
        rivals = {label: runs for label, runs in methods.items() if runs[0]["method"] in SETTINGS}
        if method in methods and rivals:
            theirs = [cost(label, runs) for label, runs in rivals.items()]
            leanest, fastest = min(theirs), min(theirs, key=lambda one: one.seconds)
            doubtful = any(_stopped(run) and run["solves"] < leanest.solves for runs in rivals.values() for run in runs)
            found[name] = Comparison(cost(method, methods[method]), leanest, fastest, doubtful)
    return found


def medians(found: dict[str, Comparison]) -> Medians | None:
    """Sum up a method's comparisons, if a rival got any problem right."""
    if not (fair := {name: one for name, one in found.items() if one.is_fair}):
        return None
    calls, seconds = median(one.calls for one in fair.values()), median(one.seconds for one in fair.values())
    return Medians(calls, seconds, len(fair), [name for name, one in fair.items() if one.calls > 1])


def _against_rivals(groups: Groups) -> Iterator[Target]:
    """Print each compared method's table, and judge its median."""
    for method in COMPARED:
        if found := comparisons(method, groups):
            header = f"problem, calls of {method}, of the best rival, ratio, seconds, of the fastest rival, ratio"
            _table(header, (_compared(name, one) for name, one in found.items()))
            print("* The time limit stopped a rival that had made fewer calls, and so might have done better.\n")
        if whole := medians(found):
            measured = (
                f"{whole.calls:.2f} of the calls and {whole.seconds:.2f} of the seconds, on the {whole.problems} "
                f"problems that a rival got right; losses in calls: {', '.join(whole.losses) or 'none'}"
            )
            wanted = f"{method} needs a third of the best rival's calls, as the median"
            yield Target(wanted, measured, whole.calls <= CALLS_OVER_RIVALS)


def _compared(name: str, one: Comparison) -> list[str]:
    return [
        name,
        _shown(one.ours.solves, ",.0f"),
        _named(one.leanest.solves, ",.0f", one.leanest) + " *" * one.is_doubtful,
        _shown(one.calls, ".2f"),
        _shown(one.ours.seconds, ".1f"),
        _named(one.fastest.seconds, ".1f", one.fastest),
        _shown(one.seconds, ".2f"),
    ]


def cost(method: str, runs: list[Record]) -> Cost:
    """Return the median cost of a right answer."""
    return Cost(*(median(run[key] if _is_right(run) else math.inf for run in runs) for key in Cost._fields[:2]), method)


def _is_right(record: Record) -> bool:
    return record["converged"] and not record["wrong"]


def _stopped(record: Record) -> bool:
    return OUT_OF_TIME in record["notes"]


def _named(value: float, style: str, spent: Cost) -> str:
    return _shown(value, style) + f" ({spent.method})" * (value < math.inf)


def _shown(value: float | None, style: str) -> str:
    return "-" if value is None or math.isnan(value) else "failed" if value == math.inf else format(value, style)


def _table(header: str, rows: Iterable[list[str]]) -> None:
    lines = [header.split(", "), *rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    print("", *("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in lines), "", sep="\n")
