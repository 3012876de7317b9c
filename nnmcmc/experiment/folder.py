"""A run's folder: claiming it, writing it and reading it back."""

import json
import re
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from datetime import datetime
from pathlib import Path
from typing import Any

from nnmcmc.io.text import read_text
from nnmcmc.plotting.contents import Groups
from nnmcmc.run.checkpoint.folder import LOCK, locked, states_in
from nnmcmc.run.result import FORMAT_VERSION
from nnmcmc.util.errors import InputError
from nnmcmc.util.files import replacing

SUMMARY = "summary.json"
POSTERIOR = "posterior.nc"
EXPERIMENT = "experiment.toml"
FILTER = "filter.safetensors"
DRAWS = "draws.npy"  # While a run lasts.
REPORT = "report.html"
LAYERS = "layers.csv"
TIME_DEPTH = "time_depth"  # As .csv and .las.
GRID = "grid"  # As .csv and .vtk.
PREDICTIONS = "predictions"  # These two as .csv.
HORIZONS = "horizons"
CHECKPOINT = "checkpoint"
SECTIONS = {  # The name of each .sgy file, and its title.
    "mean": "POSTERIOR MEAN VELOCITY, M/S",
    "sd": "POSTERIOR STANDARD DEVIATION OF VELOCITY, M/S",
    "map": "MAP VELOCITY, M/S",
    "laplace_sd": "STANDARD DEVIATION OF VELOCITY BY THE LAPLACE APPROXIMATION, M/S",
}
_DRAWING = "draws.open"  # In the checkpoint's folder, while a run that had results before keeps new draws.
# What a process that was killed was writing.
_PARTIAL = re.compile(
    rf"\.\d+\.(summary|posterior|experiment|filter|report|layers|time_depth|predictions|grid|horizons|"
    rf"{'|'.join(SECTIONS)})(-\d+)?\.(json|nc|toml|safetensors|html|csv|las|sgy|vtk)"
)


def is_run(folder: Path) -> bool:
    """Whether a run has worked in the folder. A copy of its experiment file alone does not make another one."""
    if not (folder / EXPERIMENT).is_file() or b"[provenance" not in (folder / EXPERIMENT).read_bytes():
        return False
    if _is_foreign(folder):
        return False
    results = _summary_keys(folder) is not None and (folder / POSTERIOR).exists()
    return results or (folder / CHECKPOINT / LOCK).exists() or bool(states_in(folder / CHECKPOINT))


def _is_foreign(folder: Path) -> bool:
    """Whether another program's file has the name of the run's summary or of its draws. The run's may be cut short."""
    if (keys := _summary_keys(folder)) is not None and not {"format_version", "fine_solves"} <= keys:
        return True
    with suppress(OSError), (folder / POSTERIOR).open("rb") as file:
        return not b"\x89HDF".startswith(file.read(4))
    return False


def _summary_keys(folder: Path) -> set[str] | None:
    """Read the summary's keys. None if there is no summary, or it is damaged."""
    with suppress(OSError, ValueError, RecursionError):
        return set(summary) if isinstance(summary := json.loads((folder / SUMMARY).read_bytes()), dict) else set()
    return None


def check_draws(folder: Path, running: bool) -> None:
    """Refuse to replace a user's file of draws. A finished run has removed its own."""
    ours = running or not (folder / SUMMARY).exists() or (folder / CHECKPOINT / _DRAWING).exists()
    if (folder / DRAWS).exists() and not ours:
        raise InputError(f"The run keeps its draws in {folder / DRAWS}, and did not write the file there. Move it.")


@contextmanager
def keeping_draws(folder: Path) -> Iterator[None]:
    """Mark the file of draws as the run's own, for as long as it is there."""
    mark = folder / CHECKPOINT / _DRAWING
    if (folder / SUMMARY).exists():
        mark.touch()
    try:
        yield
    finally:
        if not (folder / DRAWS).exists():
            mark.unlink(missing_ok=True)


def _check_folder(folder: Path, overwrite: bool, resume: bool) -> None:
    """Refuse a folder that holds something, unless that is a run which is to be replaced or resumed."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file, not a folder. Give another --out.")
    held = {path.name for path in folder.glob("*") if not _PARTIAL.fullmatch(path.name)}
    if {path.name for path in (folder / CHECKPOINT).glob("*")} == {LOCK}:
        held.remove(CHECKPOINT)
    if not held:
        return
    if not is_run(folder) and (overwrite or resume):
        what = f"a {SUMMARY} or {POSTERIOR} that no run wrote" if _is_foreign(folder) else "files but no run"
        raise InputError(f"{folder} holds {what}, so it is left alone. Give another --out.")
    if not overwrite and not resume:
        going_on = ", --resume to go on with the run in it, or --overwrite to replace it" * is_run(folder)
        raise InputError(f"{folder} is not empty. Give another --out{going_on}.")


@contextmanager
def claim_folder(folder: Path | None, name: str, overwrite: bool, resume: bool = False) -> Iterator[Path]:
    """Lock a run's folder, by default a new one under ``runs/``. If it is made and left empty, it is removed."""
    with ExitStack() as stack:
        try:
            made = folder is None or not folder.exists()
            if folder is None:
                folder = new_folder(Path("runs") / f"{name}-{datetime.now():%Y%m%d-%H%M%S}")
            if not (folder / CHECKPOINT / LOCK).exists():  # If it is in use, that is what to say.
                _check_folder(folder, overwrite, resume)
            if made:
                stack.callback(_remove_if_empty, folder.absolute())
            stack.enter_context(locked(folder.absolute() / CHECKPOINT, folder))
            _check_folder(folder, overwrite, resume)
            tempfile.TemporaryFile(dir=folder).close()
            for path in folder.iterdir():
                if _PARTIAL.fullmatch(path.name) and path.suffix != ".html":  # That may be another process's.
                    path.unlink()
        except OSError as error:
            raise InputError(f"Cannot write to {folder or 'runs'}: {error.strerror}. Give another --out.") from None
        yield folder


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()


def new_folder(first: Path) -> Path:
    """Make ``first`` or, if that exists, the first free one of ``first-2``, ``first-3`` and so on."""
    first.parent.mkdir(exist_ok=True)
    folder = first
    attempt = 1
    while True:
        with suppress(FileExistsError):
            folder.mkdir()
            return folder
        attempt += 1
        folder = first.with_name(f"{first.name}-{attempt}")


def write_text(path: Path, text: str) -> None:
    with replacing(path) as partial:
        partial.write_text(text, encoding="utf-8")


def write_summary(folder: Path, summary: dict[str, Any]) -> None:
    write_text(folder / SUMMARY, json.dumps(summary, indent=2, allow_nan=False) + "\n")


def write_groups(folder: Path, groups: Groups) -> None:
    import xarray

    with replacing(folder / POSTERIOR) as partial:
        xarray.DataTree.from_dict(groups).to_netcdf(partial, engine="h5netcdf")


def read_run(folder: Path) -> tuple[dict[str, Any], Groups]:
    """Read a run's summary, and the groups of its posterior.nc."""
    import xarray

    if not (folder / SUMMARY).is_file():
        fault = f"is not a finished run: it has no {SUMMARY}" if folder.exists() else "does not exist"
        raise InputError(f"{folder} {fault}. Give a folder that `run` wrote.")
    text = read_text(folder / SUMMARY, "summary")
    try:
        summary = json.loads(text)
        newer = summary["format_version"] > FORMAT_VERSION
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{folder / SUMMARY} is damaged, or is not a run's summary.") from None
    if newer:
        raise InputError(f"The run in {folder} was written by a newer nnmcmc. Upgrade to open it.")
    try:
        with xarray.open_datatree(folder / POSTERIOR, engine="h5netcdf") as tree:
            return summary, {name: group.to_dataset().load() for name, group in tree.children.items()}
    except (OSError, ValueError):
        raise InputError(f"{folder / POSTERIOR} is missing or damaged.") from None
