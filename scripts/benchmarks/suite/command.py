"""Run nnmcmc's methods and their rivals on posteriors with known answers, and score them.

The tables cover every run in the folder on the chosen problems, and their figures go to results.json there.
The exit status is 1 if a target is missed.
"""

import argparse
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor, as_completed
from datetime import datetime
from functools import partial
from multiprocessing import get_context
from pathlib import Path

from benchmarks.harness import Benchmark
from benchmarks.results import pages, store
from benchmarks.results.figures import print_verdicts
from benchmarks.results.store import ROOT
from benchmarks.suite import PROBLEMS, recording
from benchmarks.suite.problem import Problem, data_folder
from benchmarks.suite.report import describe, report
from benchmarks.suite.rivals import REQUIREMENTS
from benchmarks.suite.runs import METHODS, SEEDS, SEEDS_OF_AUTO_WHERE_HARD, Record, Run, make, plan, records_of
from nnmcmc import InputError


def main(words: list[str] | None = None) -> int:
    parser = _parser()
    arguments = parser.parse_args(words)
    problems, folder = _chosen(parser, arguments), arguments.out
    if arguments.remake_references:
        from benchmarks.suite import references

        for problem in problems:
            if problem.name in references.METHODS:
                references.remake(problem)
        return 0
    if not arguments.report:
        try:
            planned = list(plan(problems, arguments.methods, arguments.seeds))
        except InputError as error:
            parser.error(f"{error} The rivals are {', '.join(REQUIREMENTS)}.")
        if folder.exists() and any(folder.iterdir()) and not arguments.resume:
            parser.error(f"{folder} is not empty; give a new folder, or --resume")
        runs = [run for run in planned if not run.is_done(folder, arguments.limit)]
        folder.mkdir(parents=True, exist_ok=True)
        benchmark, needed = Benchmark(folder, data_folder(), arguments.environments), {run.method for run in runs}
        pythons = {name: benchmark.python_with(name, *REQUIREMENTS[name]) for name in REQUIREMENTS if name in needed}
        work = partial(make, folder=folder, limit=arguments.limit, pythons=pythons)
        sitting = recording.Sitting(folder, _command(arguments))
        for count, record in enumerate(_made(work, runs, arguments.jobs), 1):
            sitting.note()
            print(f"[{count}/{len(runs)}] {describe(record)}", flush=True)
    records = [record for problem in problems for record in records_of(problem.name, folder)]
    if not records:
        parser.error(f"{folder} holds no runs on these problems")
    targets = report(records)
    met = print_verdicts(targets)
    if entry := recording.entry_of(folder, records, targets):
        store.merge(folder / store.NAME, {"suite": entry})
    if arguments.record:
        if lacking := recording.lacking(records):
            parser.error(f"nothing was recorded, since the docs' table also needs runs of {', '.join(lacking)}")
        if not entry:
            parser.error(f"nothing was recorded, since {folder} lacks {recording.SITTINGS}, which names the commit")
        pages.record({"suite": entry}, ROOT)
    return int(not met)


def _command(arguments: argparse.Namespace) -> str:
    """Word the options that decide which runs are made, and how. The paths are left out."""
    words = [f"scripts/suite --methods {','.join(arguments.methods)}"]
    words += [f"--problems {','.join(arguments.problems)}"] * (arguments.problems != list(PROBLEMS))
    words += [f"--seeds {arguments.seeds}"] * bool(arguments.seeds) + ["--tuning-only"] * arguments.tuning_only
    return " ".join([*words, f"--limit {arguments.limit:g} --jobs {arguments.jobs}"])


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("scripts/suite", description=__doc__)
    add, names = parser.add_argument, partial(str.split, sep=",")
    add("--methods", type=names, default=list(METHODS), help=f"any of ours, and {', '.join(REQUIREMENTS)}")
    add("--problems", type=names, default=list(PROBLEMS), help=f"by default all: {', '.join(PROBLEMS)}")
    seeds = f"by default {SEEDS}, and {SEEDS_OF_AUTO_WHERE_HARD} for auto on several modes or heavy tails"
    add("--seeds", type=_positive(int), help=f"how many; {seeds}")
    add("--tuning-only", action="store_true", help="leave out the problems that are held out of tuning")
    add("--limit", type=_positive(float), default=600.0, help="processor seconds for a run; by default %(default)g")
    add("--jobs", type=_positive(int), default=1, help="runs at once, each with one thread")
    add("--out", type=Path, default=Path(f"runs/suite-{datetime.now():%Y%m%d-%H%M%S}"), help="the folder of the runs")
    add("--resume", action="store_true", help="keep the runs that the folder holds, and make the others")
    add("--report", action="store_true", help="run nothing, and print the folder's tables")
    add("--record", action="store_true", help=f"put a whole suite's figures into {store.COMMITTED} and the docs")
    add("--environments", type=Path, default=ROOT / ".venv" / "rivals", help="where the rivals are installed")
    add("--remake-references", action="store_true", help="only work out the stored answers again")
    return parser


def _positive(kind: type) -> Callable[[str], float]:
    def positive_number(text: str) -> float:
        if not 0 < (value := kind(text)) < float("inf"):
            raise ValueError(text)
        return value

    return positive_number


def _chosen(parser: argparse.ArgumentParser, arguments: argparse.Namespace) -> list[Problem]:
    if unknown := [name for name in arguments.problems if name not in PROBLEMS]:
        parser.error(f"no problem {', '.join(unknown)}; choose from {', '.join(PROBLEMS)}")
    problems = [PROBLEMS[name] for name in dict.fromkeys(arguments.problems)]
    problems = [problem for problem in problems if not (arguments.tuning_only and problem.held_out)]
    if absent := [problem.name for problem in problems if not problem.available and not arguments.report]:
        print(f"Skipped, since NNMCMC_DATA ({data_folder()}) lacks their data: {', '.join(absent)}.")
    return [problem for problem in problems if problem.name not in absent]


def _made(work: Callable[[Run], Record], runs: list[Run], jobs: int) -> Iterator[Record]:
    """Yield each run's record as it ends. A process makes many runs, since its imports take seconds."""
    if jobs == 1:
        yield from map(work, runs)
        return
    pool = ProcessPoolExecutor(jobs, get_context("spawn"))
    try:
        yield from (future.result() for future in as_completed([pool.submit(work, run) for run in runs]))
    finally:
        pool.shutdown(cancel_futures=True)
