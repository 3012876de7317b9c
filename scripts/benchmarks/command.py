"""Measure nnmcmc against its baselines and rivals, side by side in one run.

All sections take over eight hours on two cores; run nothing else beside them. As each ends, its figures go to
results.json in the run's folder. The exit status is 1 if a section fails or a target is missed.
"""

import argparse
import os
import shutil
import traceback
from datetime import datetime
from pathlib import Path

from benchmarks.harness import Benchmark, Summary
from benchmarks.results import pages, store
from benchmarks.results.figures import Entry, Target, print_verdicts
from benchmarks.results.provenance import Measurement
from benchmarks.results.store import ROOT
from benchmarks.sections import SECTIONS
from benchmarks.suite.problem import data_folder


def main(words: list[str] | None = None) -> int:
    parser = _parser()
    arguments = parser.parse_args(words)
    if arguments.tables:
        pages.record({}, ROOT)
        return 0
    if unknown := set(arguments.only) - set(SECTIONS):
        parser.error(f"no section {', '.join(sorted(unknown))}; choose from {', '.join(SECTIONS)}")
    file = arguments.out / store.NAME
    if arguments.out.exists() and not (arguments.resume and file.exists()):
        parser.error(f"{arguments.out} exists; give a new folder, or --resume if it is a benchmark's")
    arguments.out.mkdir(parents=True, exist_ok=True)
    store.merge(file, {})
    entries, failed = store.read(file), []
    runs: dict[str, Summary] = {}
    for name in arguments.only:
        if name not in entries:
            try:
                entries[name] = _measure(name, arguments.out / name, arguments.environments, runs)
            except (Exception, SystemExit):  # The hours of the other sections are not lost for one.
                traceback.print_exc()
                failed.append(name)
                continue
            store.merge(file, {name: entries[name]})
        if arguments.record:
            pages.record({name: entries[name]}, ROOT)
    print(f"\nThe figures are in {file}.")
    finished = [entries[name] for name in arguments.only if name in entries]
    met = print_verdicts([Target(**target) for entry in finished for target in entry["targets"]])
    for name in failed:
        print(f"FAILED section {name}: its error is above, and --resume runs it again")
    return int(bool(failed) or not met)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("scripts/benchmark", description=__doc__)
    add, folder = parser.add_argument, Path(f"runs/benchmark-{datetime.now():%Y%m%d-%H%M%S}")
    add("--only", type=lambda text: text.split(","), default=SECTIONS, help=f"some of: {', '.join(SECTIONS)}")
    add("--out", type=Path, default=folder, help="the run's folder")
    add("--resume", action="store_true", help="keep the sections that the folder holds, and run the others")
    add("--record", action="store_true", help=f"put each section's figures into {store.COMMITTED} and the docs too")
    add("--tables", action="store_true", help=f"run nothing, and make the docs' tables from {store.COMMITTED}")
    add("--environments", type=Path, default=ROOT / ".venv" / "rivals", help="where the rivals are installed")
    return parser


def _measure(name: str, folder: Path, environments: Path, runs: dict[str, Summary]) -> Entry:
    """Run a section from its beginning, in a folder of its own."""
    print(f"\n== {name}", flush=True)
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    data = data_folder().absolute()
    if data.is_dir():
        os.environ["NNMCMC_DATA"] = str(data)
    benchmark, section = Benchmark(folder, data, environments, runs), SECTIONS[name]
    measurement = Measurement(f"scripts/benchmark --only {name}", section.__doc__)
    section(benchmark)
    return measurement.provenance() | benchmark.as_entry()
