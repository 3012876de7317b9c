"""Drawing a stored run's report, and writing its exports, into its folder."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path

from filelock import FileLock

from nnmcmc.checkpoint.folder import states_in
from nnmcmc.errors import InputError
from nnmcmc.experiment.exports import write_exports
from nnmcmc.io import run_folder
from nnmcmc.report import draw_report


def write_report(folder: Path) -> Path:
    summary, groups = run_folder.read_run(folder)
    try:
        if "maps" not in groups and len(summary["parameters"]) != groups["posterior"].sizes["parameter"]:
            raise InputError(f"The run in {folder} is damaged: its summary and its draws do not match.")
        with drawing(folder):
            write_exports(folder, summary, groups)
            run_folder.write_text(folder / run_folder.REPORT, draw_report(folder, summary, groups))
    except KeyError as error:
        raise InputError(f"The run in {folder} is damaged: it lacks {error}.") from None
    return folder / run_folder.REPORT


@contextmanager
def drawing(folder: Path) -> Iterator[None]:
    """A report may be asked for while the run goes on, so the two take turns."""
    checkpoint = folder / run_folder.CHECKPOINT
    try:
        with FileLock(checkpoint / "report.lock") if states_in(checkpoint) else nullcontext():
            yield
    except PermissionError:
        raise InputError(f"Cannot write to {folder}. Copy the run to a folder of your own.") from None
