"""Drawing a stored run's report, and writing its exports, into its folder."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path

from filelock import FileLock

from nnmcmc.experiment import folder as run_folder
from nnmcmc.experiment.kind import Kind
from nnmcmc.experiment.kinds import kind_named
from nnmcmc.experiment.legacy import stored_kind
from nnmcmc.experiment.outputs import FIGURES, Outputs
from nnmcmc.plotting import Report, page
from nnmcmc.plotting.contents import Groups, Summary
from nnmcmc.run.checkpoint.folder import states_in
from nnmcmc.util.errors import InputError


def write_report(folder: Path) -> list[str]:
    """Write a stored run's report and exports. Return warnings of figures that failed, and of files renamed."""
    summary, groups = run_folder.read_run(folder)
    try:
        if "parameters" in summary and len(summary["parameters"]) != groups["posterior"].sizes["parameter"]:
            raise InputError(f"The run in {folder} is damaged: its summary and its draws do not match.")
        with drawing(folder):
            outputs = Outputs(folder)
            save_report(outputs, draw_report(folder.resolve().name, summary, groups))
            for name, write in _kind_of(groups).exports(summary, groups).items():
                with outputs.writing(name) as partial:
                    write(partial)
    except KeyError as error:
        raise InputError(f"The run in {folder} is damaged: it lacks {error}.") from None
    return outputs.warnings


def draw_report(name: str, summary: Summary, groups: Groups) -> Report:
    """Draw a run's report, with the table, the findings and the figures of its kind."""
    kind = _kind_of(groups)
    return page.draw_report(name, summary, groups, kind.table(summary), kind.findings(summary), kind.figures)


def _kind_of(groups: Groups) -> Kind:
    return kind_named(stored_kind(groups))


def save_report(outputs: Outputs, report: Report) -> None:
    outputs.remove(f"{FIGURES}/*.png")  # A run of another kind may have been here.
    with outputs.writing(run_folder.REPORT) as partial:
        partial.write_text(report.page, encoding="utf-8", errors="replace")
    if blocked := (outputs.folder / FIGURES).is_file():
        outputs.warnings.append(f"A file is named {FIGURES}, so the figures are in the report alone.")
    for name, picture in () if blocked else report.pictures.items():
        with outputs.writing(f"{FIGURES}/{name}.png") as partial:
            partial.write_bytes(picture)
    outputs.warnings += report.failures


@contextmanager
def drawing(folder: Path) -> Iterator[None]:
    """Take turns to draw, since a report may be asked for while the run goes on."""
    checkpoint = folder / run_folder.CHECKPOINT
    try:
        with FileLock(checkpoint / "report.lock") if states_in(checkpoint) else nullcontext():
            yield
    except PermissionError:
        raise InputError(f"Cannot write to {folder}. Copy the run to a folder of your own.") from None
