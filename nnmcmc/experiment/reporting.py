"""Drawing a stored run's report, and writing its exports, into its folder."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path, PurePath

from filelock import FileLock

from nnmcmc._version import __version__
from nnmcmc.experiment import folder as run_folder
from nnmcmc.experiment.kind import Kind
from nnmcmc.experiment.kinds import kind_named
from nnmcmc.experiment.legacy import stored_kind
from nnmcmc.experiment.outputs import FIGURES, Outputs
from nnmcmc.experiment.stored_settings import Keys, heading_of, recover_settings, settings_of
from nnmcmc.plotting import report
from nnmcmc.plotting.contents import TRUST, Groups, Summary
from nnmcmc.plotting.page import Block, Document
from nnmcmc.plotting.tables import Table
from nnmcmc.run.checkpoint.folder import states_in
from nnmcmc.util.errors import InputError

LOST = (
    "The run's experiment.toml has been changed or lost since it ran, so this report lacks some of its assumptions, "
    "and its versions and inputs."
)


def write_report(folder: Path, title: str | None = None, author: str | None = None) -> list[str]:
    """Write a stored run's report and exports. Return warnings of figures that failed, and of files renamed."""
    with opened(folder) as (summary, groups), drawing(folder):
        outputs = Outputs(folder)
        save_report(outputs, draw_report(folder, summary, groups, title, author))
        for name, write in kind_of_run(groups).exports(summary, groups).items():
            with outputs.writing(name) as partial:
                write(partial)
    return outputs.warnings


@contextmanager
def opened(folder: Path) -> Iterator[tuple[Summary, Groups]]:
    """Read a finished run, with its settings. Within the block, a missing key counts as damage to the run."""
    summary, groups = run_folder.read_run(folder)
    try:
        if "parameters" in summary and len(summary["parameters"]) != groups["posterior"].sizes["parameter"]:
            raise InputError(f"The run in {folder} is damaged: its summary and its draws do not match.")
        recover_settings(groups, folder)
        yield summary, groups
    except KeyError as error:
        raise InputError(f"The run in {folder} is damaged: it lacks {error}.") from None


def draw_report(folder: Path, summary: Summary, groups: Groups, title: str | None, author: str | None) -> Document:
    """Draw a run's report, with the table, the statements and the figures of its kind."""
    kind = kind_of_run(groups)
    settings = settings_of(groups)
    set_title, set_author = heading_of(groups, folder)
    file = PurePath(settings.get("data.file", "")).name
    title = title or set_title or kind.subject + f": {file}" * bool(file)
    heading = report.Heading(title, [author or set_author, f"Run {folder.resolve().name}"])

    def statements() -> dict[str, list[str]]:
        said = dict(kind.statements(summary, groups, settings))
        return said if settings else said | {TRUST: [*said.get(TRUST, ()), LOST]}

    table = Table(*kind.table(summary))
    own = report.Contents(table, statements, lambda: kind.figures(summary, groups), _record(kind, summary, settings))
    return report.draw_report(heading, summary, groups, own)


def _record(kind: Kind, summary: Summary, settings: Keys) -> list[Block]:
    """Say what is needed to repeat the run: its seed, its versions, and the checksums of its input files."""
    prefix = "provenance.versions."
    versions = [f"{key.removeprefix(prefix)} {value}" for key, value in settings.items() if key.startswith(prefix)]
    blocks: list[Block] = [f"The seed was {summary['seed']}. This report was drawn by nnmcmc {__version__}."]
    if versions:
        blocks.append(
            f"The run was made on {settings.get('provenance.device', 'cpu')}, with {', '.join(versions)}. Its "
            "experiment.toml has every setting, and nnmcmc run on that file repeats it."
        )
    inputs = [
        f"{key} was {PurePath(settings[key]).name}, with the SHA-256 {settings.get(f'provenance.sha256.{name}')}."
        for key, name in kind.settings._files().items()
        if key in settings
    ]
    return [*blocks, *(inputs or ["It read no input file."] * bool(settings))]


def kind_of_run(groups: Groups) -> Kind:
    return kind_named(stored_kind(groups))


def save_report(outputs: Outputs, document: Document) -> None:
    outputs.remove(f"{FIGURES}/*.png")  # A run of another kind may have been here.
    with outputs.writing(run_folder.REPORT) as partial:
        partial.write_text(document.page, encoding="utf-8", errors="replace")
    if blocked := (outputs.folder / FIGURES).is_file():
        outputs.warnings.append(f"A file is named {FIGURES}, so the figures are in the report alone.")
    for name, picture in () if blocked else document.pictures.items():
        with outputs.writing(f"{FIGURES}/{name}.png") as partial:
            partial.write_bytes(picture)
    outputs.warnings += document.failures


@contextmanager
def drawing(folder: Path) -> Iterator[None]:
    """Take turns to draw, since a report may be asked for while the run goes on."""
    checkpoint = folder / run_folder.CHECKPOINT
    try:
        with FileLock(checkpoint / "report.lock") if states_in(checkpoint) else nullcontext():
            yield
    except PermissionError:
        raise InputError(f"Cannot write to {folder}. Copy the run to a folder of your own.") from None
