"""The suite's entry in the results file: the figures that the docs show, and where the folder's runs come from."""

import io
import json
import math
from contextlib import redirect_stdout
from pathlib import Path
from statistics import fmean

from benchmarks.results.figures import Entry, Figures, Target
from benchmarks.results.provenance import Measurement
from benchmarks.suite import PROBLEMS
from benchmarks.suite.report import COMPARED, Groups, comparisons, cost, ess_a_solve, grouped, judged, medians
from benchmarks.suite.rivals import SETTINGS
from benchmarks.suite.runs import METHODS, Record, plan

METHOD = (
    "Run each method with its defaults and one thread on posteriors with known answers, and score every run. Calls and "
    "processor seconds are the medians of a right answer over the seeds. A rival gets the best of its settings."
)
SITTINGS = "sittings.json"  # The provenance of each command that made runs in a folder.
COSTLY = "aristoff-bangerth", "midland", "midland-interfaces"

RESULTS = {
    "problem": "",
    f"converged: {', '.join(f'`{method}`' for method in METHODS)}": "",
    "`nnmcmc`: ESS a solve": ".2f",
    "its calls": ",.0f",
    "the best rival's": "{:,.0f} ({})",
    "ratio": ".2f",
    "seconds: `auto`": ".1f",
    "`nnmcmc`": ".1f",
    "fastest rival": ".1f",
}
RATES = {
    "costly problem": "",
    "method": "",
    "seconds by seed": ".0f",
    "ESS by seed": ",.0f",
    "ESS a second": ".2g",
    "a fine solve": ".2g",
}
RIGHTNESS = (
    "Of {runs} runs of our methods on {problems} posteriors, {converged} were called converged, and **{wrong} of those "
    "were wrong**. `auto` converged in {auto_converged} of its {auto_runs} runs."
)
RIVALS = "Of the {rivals_converged} runs of the rivals that reached their ESS, {rivals_wrong} were wrong."
MEDIANS = (
    "As medians over the {compared} problems that a rival got right, `nnmcmc` takes {nnmcmc_calls:.2f} of the best "
    "one's calls and {nnmcmc_seconds:.2f} of the fastest one's seconds. `auto` takes {auto_calls:.2g} times the calls "
    "and {auto_seconds:.2f} of the seconds. `nnmcmc` loses in calls on {losses}."
)
STOPPED = "On {stopped}, the time limit stopped a rival that had made fewer calls than the best."
EVIDENCE = (
    "The log evidence of `smc` is off by up to {worst_evidence:+.1f} on `{worst_evidence_on}`, and is within "
    "{other_evidence:.2f} wherever else it is known."
)
EIGHT_MODES = "On `eight-modes` it is within {eight_modes_evidence:.2f}."
NAMES = {"pocomc": "pocoMC"}


class Sitting:
    """One command's part in a folder's runs."""

    def __init__(self, folder: Path, command: str) -> None:
        self._file, self._earlier = folder / SITTINGS, _sittings(folder)
        self._measurement = Measurement(command, METHOD)

    def note(self) -> None:
        """Write its provenance so far, so that a command that is killed still accounts for its runs."""
        partial = self._file.with_suffix(".partial")
        partial.write_text(json.dumps([*self._earlier, self._measurement.provenance()], indent=1) + "\n")
        partial.replace(self._file)


def entry_of(folder: Path, records: list[Record], targets: list[Target]) -> Entry | None:
    """Make a folder's entry, unless it is not known where its runs come from.

    Runs of several commits count as having uncommitted changes, since no one commit gives them.
    """
    if not (sittings := _sittings(folder)):
        return None
    minutes, loads = [one["minutes"] for one in sittings], [one["machine"]["other_load"] for one in sittings]
    load = None if None in loads else round(fmean(loads, minutes if any(minutes) else None), 2)
    whole = {
        "dirty": any(one["dirty"] or one["commit"] != sittings[-1]["commit"] for one in sittings),
        "machine": sittings[-1]["machine"] | {"other_load": load},
        "minutes": round(sum(minutes), 1),
        "command": "; ".join(dict.fromkeys(one["command"] for one in sittings)),
    }
    with redirect_stdout(io.StringIO()):  # The report has printed them more fully.
        figures = figures_of(records)
    figures.targets = targets
    return sittings[-1] | whole | figures.as_entry()


def lacking(records: list[Record]) -> list[str]:
    """Name the runs that the docs' table needs and the records lack: our default runs, and some of each rival."""
    made = {(record["problem"], record["method"], record["seed"]) for record in records}
    planned = plan(list(PROBLEMS.values()), list(METHODS), None)
    ours = [f"{run.method} on {run.problem}" for run in planned if (run.problem, run.method, run.seed) not in made]
    return [*dict.fromkeys(ours), *(rival for rival in SETTINGS if rival not in {method for _, method, _ in made})]


def figures_of(records: list[Record]) -> Figures:
    """Work out what the docs show of these runs."""
    figures, records = Figures(), judged(records)
    groups = grouped(records)
    for name in groups:
        figures.row(RESULTS, *_row(name, groups))
    for name in COSTLY:
        for method in (*COMPARED, "hmc"):
            if runs := groups.get(name, {}).get(method):
                seconds, sizes = ([run[key] for run in runs] for key in ("seconds", "ess"))
                speed = fmean(run["ess"] / run["seconds"] * (not run["wrong"]) for run in runs)
                figures.row(RATES, f"`{name}`", f"`{method}`", seconds, sizes, speed, ess_a_solve(runs))
    _state_rightness(figures, records, len(groups))
    _state_medians(figures, groups)
    _state_evidence(figures, groups)
    return figures


def _sittings(folder: Path) -> list[Entry]:
    file = folder / SITTINGS
    return json.loads(file.read_text()) if file.exists() else []


def _row(name: str, groups: Groups) -> list[object]:
    def or_failed(value: float) -> float | str:
        return value if value < math.inf else "failed"

    methods = groups[name]
    counts = [
        f"{sum(run['converged'] for run in methods[one])}/{len(methods[one])}" if one in methods else "-"
        for one in METHODS
    ]
    seconds = [or_failed(cost(one, methods[one]).seconds) if one in methods else None for one in COMPARED]
    rate = calls = ratio = fastest = None
    best: object = "not run"
    if "nnmcmc" in methods:
        rate, calls = ess_a_solve(methods["nnmcmc"]), or_failed(cost("nnmcmc", methods["nnmcmc"]).solves)
    if found := comparisons("nnmcmc", {name: methods}).get(name):
        rival, fastest, best = found.leanest.method.split()[0], or_failed(found.fastest.seconds), "failed"
        if found.leanest.solves < math.inf:
            best, ratio = (found.leanest.solves, NAMES.get(rival, rival)), found.calls
    label = f"**`{name}`**" if PROBLEMS[name].held_out else f"`{name}`"
    return [label, ", ".join(counts), rate, calls, best, ratio, *seconds, fastest]


def _state_rightness(figures: Figures, records: list[Record], problems: int) -> None:
    ours, theirs = ([one for one in records if (one["method"] in SETTINGS) == is_rival] for is_rival in (False, True))
    auto = [record["converged"] for record in ours if record["method"] == "auto"]
    counts = {key: sum(record[key] for record in ours) for key in ("converged", "wrong")}
    figures.say(RIGHTNESS, runs=len(ours), problems=problems, **counts, auto_converged=sum(auto), auto_runs=len(auto))
    if theirs:
        figures.say(RIVALS, **{f"rivals_{key}": sum(record[key] for record in theirs) for key in counts})


def _state_medians(figures: Figures, groups: Groups) -> None:
    found = {method: comparisons(method, groups) for method in COMPARED}
    ours, auto = medians(found["nnmcmc"]), medians(found["auto"])
    if ours and auto:
        figures.say(
            MEDIANS,
            compared=ours.problems,
            nnmcmc_calls=ours.calls,
            nnmcmc_seconds=ours.seconds,
            auto_calls=auto.calls,
            auto_seconds=auto.seconds,
            losses=[f"`{name}`" for name in ours.losses],
        )
    if stopped := [f"`{name}`" for name, one in found["nnmcmc"].items() if one.is_doubtful and one.is_fair]:
        figures.say(STOPPED, stopped=stopped)


def _state_evidence(figures: Figures, groups: Groups) -> None:
    worst = {}
    for name, methods in groups.items():
        offsets = [run["log_evidence_off_by"] for run in methods.get("smc", [])]
        if known := [offset for offset in offsets if offset is not None]:
            worst[name] = max(known, key=abs)
    if len(worst) > 1:
        first, second, *_ = sorted(worst, key=lambda name: -abs(worst[name]))
        figures.say(EVIDENCE, worst_evidence=worst[first], worst_evidence_on=first, other_evidence=abs(worst[second]))
        if "eight-modes" in worst:
            figures.say(EIGHT_MODES, eight_modes_evidence=abs(worst["eight-modes"]))
