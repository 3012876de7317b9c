"""The commands. Each imports what it needs when it runs, so that ``--help`` answers at once."""

import shlex
import time
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from nnmcmc._version import __version__
from nnmcmc.util.errors import InputError, suggest
from nnmcmc.util.files import checkpoint_beside

if TYPE_CHECKING:
    from nnmcmc.experiment.base import Experiment
    from nnmcmc.experiment.settings import Settings

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)

Name = Annotated[str, typer.Argument(metavar="EXPERIMENT", help="A TOML file, or a built-in name such as midland.")]
Assignments = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Change a setting. May be repeated.")
]
Device = Annotated[str, typer.Option(metavar="D", help="cpu, cuda or cuda:N.")]
Seed = Annotated[
    int | None, typer.Option(metavar="N", help="The same seed gives the same draws. By default a fresh one.")
]
Resume = Annotated[
    bool, typer.Option("--resume", help="Go on from the checkpoint of --out, or start if there is none.")
]
ReplaceFile = Annotated[bool, typer.Option("--overwrite", help="Replace the file if it exists.")]


def _version(asked: bool) -> None:
    if asked:
        print(f"nnmcmc {__version__}")
        raise typer.Exit


@app.callback()
def nnmcmc(
    version: Annotated[bool, typer.Option("--version", callback=_version, help="Print the version.")] = False,
) -> None:
    """Exact Bayesian inversion for expensive forward models.

    Exit status: 0 done, 2 bad input, 3 ran but has not converged, 1 anything else.
    """


def _load(name: str, assignments: list[str] | None, seed: int | None = None, seed_key: str = "seed") -> "Settings":
    from nnmcmc.experiment.loading import load

    return load(name, [*(assignments or ()), *([] if seed is None else [f"{seed_key}={seed}"])])


def _prepare(settings: "Settings", device: str) -> "Experiment":
    from nnmcmc.cli.output import warn
    from nnmcmc.experiment.kinds import kind_of
    from nnmcmc.experiment.resolve import resolve

    experiment = resolve(settings, device)
    kind_of(experiment.settings).check(experiment)
    warn(experiment.warnings)
    return experiment


def _is_written(out: Path, resume: bool) -> bool:
    """Say whether a file is finished already, so that a job script can always pass --resume."""
    if done := resume and out.is_file() and not checkpoint_beside(out).exists():
        print(f"{out} has been written already.")
    return done


@app.command()
def run(
    name: Name,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="The run's folder. By default a new one under runs/.")
    ] = None,
    seed: Seed = None,
    device: Device = "cpu",
    assignments: Assignments = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace the run that --out holds.")] = False,
    resume: Resume = False,
) -> None:
    """Sample an experiment's posterior, and write the run's folder."""
    from nnmcmc.cli.output import NOT_CONVERGED, plain_errors, show_summary

    began = time.perf_counter()  # From here, so that loading the libraries is counted too.
    with plain_errors(), ExitStack() as stack:
        settings = _load(name, assignments, seed)
        if resume and overwrite:
            raise InputError("--resume goes on with a run, and --overwrite replaces it. Give only one.")
        if resume and out is None and not (settings.provenance and Path(name).name == "experiment.toml"):
            raise InputError("--resume needs --out, the folder to go on in. If it holds no run yet, one starts there.")

        from nnmcmc.experiment.folder import CHECKPOINT, REPORT, claim_folder
        from nnmcmc.experiment.kinds import kind_of
        from nnmcmc.experiment.outputs import Outputs
        from nnmcmc.experiment.resuming import carry_over
        from nnmcmc.experiment.runner import check_resumable, run_experiment
        from nnmcmc.run.context import RunContext
        from nnmcmc.run.job import open_journal

        experiment = None if resume else _prepare(settings, device)
        out = out or (Path(name).parent if resume else None)
        folder = stack.enter_context(claim_folder(out, Path(name).stem, overwrite, resume))
        place = folder.absolute()  # A model may change the working folder.
        context = RunContext(progress=True, since=began)
        journal = open_journal(context, place / CHECKPOINT, settings.run.checkpoint_every, resume)
        if experiment is None:
            check_resumable(folder, journal)
            carry_over(settings, journal)
            experiment = _prepare(settings, device)
        doing = "Resuming" if journal.resumed else "Running"
        typer.echo(f"{doing} {experiment.sampler.name}, seed {experiment.settings.seed}, into {folder}", err=True)
        words = ["nnmcmc", "run", name, *(word for text in assignments or () for word in ("--set", text))]
        words += ["--seed", str(seed)] * (seed is not None) + ["--device", device] * (device != "cpu")
        advice = f"\nTo go on from its checkpoint: {shlex.join([*words, '--out', str(folder), '--resume'])}"
        summary = run_experiment(experiment, place, context, advice)
        show_summary(summary, kind_of(settings))
        print(f"Report: {folder / Outputs(place).place(REPORT).name}")
    if summary["converged"] is False:
        raise typer.Exit(NOT_CONVERGED)


@app.command()
def train(
    name: Name,
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A .safetensors file, or its folder. By default NAME.safetensors."),
    ] = None,
    seed: Seed = None,
    device: Device = "cpu",
    assignments: Assignments = None,
    overwrite: ReplaceFile = False,
    resume: Resume = False,
) -> None:
    """Train an experiment's surrogate (its filter) and save it, without sampling."""
    from nnmcmc.cli.output import plain_errors

    began = time.perf_counter()
    out = out or Path(f"{Path(name).stem}.safetensors")
    with plain_errors():
        settings = _load(name, assignments, seed)

        from nnmcmc.experiment.folder import FILTER
        from nnmcmc.experiment.resuming import noted_seed
        from nnmcmc.experiment.training import write_filter
        from nnmcmc.run.context import RunContext

        out = out / FILTER if out.is_dir() or not out.suffix else out
        if _is_written(out, resume):
            return
        if resume and settings.seed is None:
            settings.seed = noted_seed(out)
        spent = write_filter(_prepare(settings, device), out, overwrite, resume, RunContext(progress=True, since=began))
        print(f"Wrote {out}: {spent}. A run takes it with --set {shlex.quote(f'sampler.filter={out}')}")


@app.command()
def check(name: Name, device: Device = "cpu", assignments: Assignments = None) -> None:
    """Validate an experiment, and print its grid, stability, time and memory."""
    from nnmcmc.cli.output import plain_errors

    with plain_errors():
        experiment = _prepare(_load(name, assignments), device)

        from nnmcmc.experiment.kinds import kind_of

        for label, text in kind_of(experiment.settings).describe(experiment).items():
            print(f"{label:<19}{text}")


@app.command()
def inspect(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="Waveforms, a log, picks, a model or a wavelet.")],
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
    kind: Annotated[
        str | None,
        typer.Option("--as", metavar="KIND", help="seismic, log, checkshot, picks, positions, path, model or wavelet."),
    ] = None,
    assignments: Assignments = None,
) -> None:
    """Print what nnmcmc reads from a file, in m, s and m/s."""
    from nnmcmc.cli.output import plain_errors, show_facts

    with plain_errors():
        from nnmcmc.experiment import inspection

        show_facts(inspection.inspect(file, kind, assignments or []), as_json)


@app.command()
def simulate(
    name: Name,
    out: Annotated[Path, typer.Option(metavar="FILE", help=".sgy or .npy for waveforms, .csv for travel times.")],
    seed: Annotated[int | None, typer.Option(metavar="N", help="Of the noise. By default data.seed.")] = None,
    device: Device = "cpu",
    assignments: Assignments = None,
    overwrite: ReplaceFile = False,
) -> None:
    """Write an experiment's simulated data to a file."""
    from nnmcmc.cli.output import plain_errors, warn

    with plain_errors():
        settings = _load(name, assignments, seed, "data.seed")

        from nnmcmc.experiment.simulation import write_simulation

        warnings: list[str] = []
        written = write_simulation(settings, out, overwrite, device, warnings)
        warn(warnings)
        print(f"Wrote {out}: {written}.")


@app.command("map")
def map_(
    name: Name,
    out: Annotated[Path, typer.Option(metavar="FILE", help="A .sgy or .npy file.")],
    device: Device = "cpu",
    assignments: Assignments = None,
    overwrite: ReplaceFile = False,
    resume: Resume = False,
) -> None:
    """Find the most probable velocity grid of a waveform inversion, without sampling."""
    from nnmcmc.cli.output import plain_errors
    from nnmcmc.run.context import RunContext

    with plain_errors():
        settings = _load(name, assignments)
        if _is_written(out, resume):
            return
        settings.seed = settings.seed or 0  # The search draws nothing from it.
        experiment = _prepare(settings, device)

        from nnmcmc.experiment.kinds import kind_of

        written = kind_of(settings)._write_map(experiment, out, overwrite, resume, RunContext(progress=True))
        print(f"Wrote {out}: {written}.")


@app.command()
def init(
    name: Annotated[str, typer.Argument(help="A built-in experiment, such as midland, vsp or custom.")],
    target: Annotated[str, typer.Argument(metavar="[FILE]", help="By default NAME.toml.", show_default=False)] = ".",
) -> None:
    """Copy a built-in experiment, with its comments, to edit."""
    from nnmcmc.cli.output import plain_errors
    from nnmcmc.experiment.loading import built_in

    with plain_errors():
        experiments = built_in()
        if name not in experiments:
            raise InputError(f"There is no built-in experiment {name}. {suggest(name, experiments)}")
        file = Path(target, f"{name}.toml") if Path(target).is_dir() or target.endswith("/") else Path(target)
        if file.exists():
            raise InputError(f"{file} already exists. Give another file name.")
        try:
            file.parent.mkdir(parents=True, exist_ok=True)
            with file.open("xb") as copy:
                copy.write(experiments[name].read_bytes())
        except OSError as error:
            raise InputError(f"Cannot write {file}: {error.strerror}. Give another file name.") from None
        print(f"Wrote {file}. Edit it, then: nnmcmc run {file}")


@app.command()
def report(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A run's folder.")],
    title: Annotated[str | None, typer.Option(metavar="TEXT", help="In place of the setting report.title.")] = None,
    author: Annotated[str | None, typer.Option(metavar="TEXT", help="In place of the setting report.author.")] = None,
) -> None:
    """Draw a run's figures and report again, and write its exported files. It may be unfinished."""
    from nnmcmc.cli.output import plain_errors, warn

    with plain_errors():
        from nnmcmc.experiment.folder import REPORT
        from nnmcmc.experiment.outputs import Outputs
        from nnmcmc.experiment.reporting import write_report
        from nnmcmc.experiment.unfinished import write_unfinished_report

        if status := write_unfinished_report(folder, title, author):
            print(status)
        else:
            warn(write_report(folder, title, author))
        print(f"Report: {Outputs(folder).place(REPORT)}")


@app.command()
def compare(
    folders: Annotated[
        list[Path], typer.Argument(metavar="RUN RUN...", help="Runs' folders. The first is the reference.")
    ],
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The page to write. By default a new comparison.html.")
    ] = None,
    overwrite: ReplaceFile = False,
    different_data: Annotated[
        bool, typer.Option("--different-data", help="Overlay runs that were fitted to different data.")
    ] = False,
) -> None:
    """Overlay runs, and say whether the settings that differ, such as the prior, change the answer."""
    from nnmcmc.cli.output import plain_errors, show_parts

    with plain_errors():
        from nnmcmc.experiment.comparing.comparison import write_comparison

        file, parts = write_comparison(folders, out, overwrite, different_data)
        show_parts(parts)
        print(f"Comparison: {file}")
