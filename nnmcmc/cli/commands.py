"""The commands. Each imports what it needs when it runs, so that ``--help`` answers at once."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from nnmcmc._version import __version__
from nnmcmc.errors import InputError, suggest

if TYPE_CHECKING:
    from nnmcmc.experiment.base import Experiment

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)

Name = Annotated[str, typer.Argument(metavar="EXPERIMENT", help="A TOML file, or a built-in name such as midland.")]
Assignments = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Change a setting. May be repeated.")
]
Device = Annotated[str, typer.Option(metavar="D", help="cpu, cuda or cuda:N.")]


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


def _prepare(name: str, assignments: list[str], device: str) -> "Experiment":
    from nnmcmc.cli.output import warn
    from nnmcmc.experiment.loading import load

    settings = load(name, assignments)

    from nnmcmc.experiment.kinds import kind_of
    from nnmcmc.experiment.resolve import resolve

    experiment = resolve(settings, device)
    kind_of(experiment.settings).check_memory(experiment)
    warn(experiment.cautions)
    return experiment


@app.command()
def run(
    name: Name,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="The run's folder. By default a new one under runs/.")
    ] = None,
    seed: Annotated[
        int | None,
        typer.Option(metavar="N", help="The same seed gives the same draws. By default a fresh one."),
    ] = None,
    device: Device = "cpu",
    assignments: Assignments = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace the run that --out holds.")] = False,
) -> None:
    """Sample an experiment's posterior, and write the run's folder."""
    from nnmcmc.cli.output import NOT_CONVERGED, plain_errors, show_summary
    from nnmcmc.ledger import Ledger

    with plain_errors():
        ledger = Ledger(progress=True)  # From here, so that loading the libraries is counted too.
        experiment = _prepare(name, [*(assignments or ()), *([] if seed is None else [f"seed={seed}"])], device)

        from nnmcmc.experiment.runner import run_experiment
        from nnmcmc.io.run_folder import REPORT, claim_folder

        with claim_folder(out, Path(name).stem, overwrite) as folder:
            typer.echo(f"Running {experiment.sampler.name}, seed {experiment.settings.seed}, into {folder}", err=True)
            summary = run_experiment(experiment, folder, ledger)
        show_summary(summary)
        print(f"Report: {folder / REPORT}")
    if summary["converged"] is False:
        raise typer.Exit(NOT_CONVERGED)


@app.command()
def check(name: Name, device: Device = "cpu", assignments: Assignments = None) -> None:
    """Validate an experiment, and print its grid, stability, time and memory."""
    from nnmcmc.cli.output import plain_errors

    with plain_errors():
        experiment = _prepare(name, assignments or [], device)

        from nnmcmc.experiment.kinds import kind_of

        for label, text in kind_of(experiment.settings).describe(experiment).items():
            print(f"{label:<19}{text}")


@app.command()
def inspect(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="Waveforms, a log, picks, a model or a wavelet.")],
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
    kind: Annotated[
        str | None,
        typer.Option("--as", metavar="KIND", help="seismic, log, checkshot, picks, positions, model or wavelet."),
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
    out: Annotated[Path, typer.Option(metavar="FILE", help="A .sgy or .npy file; for tomography, .csv.")],
    seed: Annotated[int | None, typer.Option(metavar="N", help="Of the noise. By default data.seed.")] = None,
    device: Device = "cpu",
    assignments: Assignments = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace the file if it exists.")] = False,
) -> None:
    """Write an experiment's simulated data to a file."""
    from nnmcmc.cli.output import plain_errors, warn
    from nnmcmc.experiment.loading import load

    with plain_errors():
        settings = load(name, [*(assignments or ()), *([] if seed is None else [f"data.seed={seed}"])])

        from nnmcmc.experiment.simulation import write_simulation

        cautions: list[str] = []
        written = write_simulation(settings, out, overwrite, device, cautions)
        warn(cautions)
        print(f"Wrote {out}: {written}.")


@app.command("map")
def map_(
    name: Name,
    out: Annotated[Path, typer.Option(metavar="FILE", help="A .sgy or .npy file.")],
    device: Device = "cpu",
    assignments: Assignments = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace the file if it exists.")] = False,
) -> None:
    """Find a full-waveform experiment's most probable model, without sampling."""
    from nnmcmc.cli.output import plain_errors
    from nnmcmc.ledger import Ledger

    with plain_errors():
        experiment = _prepare(name, assignments or [], device)

        from nnmcmc.experiment.fwi.best_fit import write_map

        print(f"Wrote {out}: {write_map(experiment, out, overwrite, Ledger(progress=True))}.")


@app.command()
def init(
    name: Annotated[str, typer.Argument(help="A built-in experiment, such as midland, vsp or checkshot.")],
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
def report(folder: Annotated[Path, typer.Argument(metavar="DIR", help="A run's folder.")]) -> None:
    """Draw a run's figures and report again, and write its SEG-Y and CSV files."""
    from nnmcmc.cli.output import plain_errors

    with plain_errors():
        from nnmcmc.experiment.reporting import write_report

        print(f"Report: {write_report(folder)}")
