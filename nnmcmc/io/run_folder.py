"""A run's folder: claiming it, writing it and reading it back."""

import json
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

from nnmcmc.errors import InputError
from nnmcmc.io.text import read_text
from nnmcmc.result import FORMAT_VERSION

if TYPE_CHECKING:
    import xarray

SUMMARY = "summary.json"
POSTERIOR = "posterior.nc"
EXPERIMENT = "experiment.toml"
FILTER = "filter.safetensors"
DRAWS = "draws.npy"  # While a run lasts.
REPORT = "report.html"
LAYERS = "layers.csv"


def _check_folder(folder: Path, overwrite: bool) -> None:
    """Refuse a folder that holds something, unless it holds a run and ``overwrite`` is set."""
    try:
        if folder.exists() and not folder.is_dir():
            raise InputError(f"{folder} is a file, not a folder. Give another --out.")
        if not folder.is_dir() or not any(folder.iterdir()):
            return
    except OSError as error:
        raise InputError(f"The folder {folder} cannot be used: {error.strerror}. Give another --out.") from None
    if not overwrite:
        raise InputError(f"{folder} is not empty. Give another --out, or --overwrite to replace the run in it.")
    if not (folder / EXPERIMENT).is_file() or b"[provenance" not in (folder / EXPERIMENT).read_bytes():
        raise InputError(f"{folder} holds files but no run, so it is left alone. Give another --out.")


@contextmanager
def claim_folder(folder: Path | None, name: str, overwrite: bool) -> Iterator[Path]:
    """A folder that can be written to, by default a new one under ``runs/``. If made and left empty, it is removed."""
    try:
        made = folder is None or not folder.exists()
        if folder is None:
            folder = new_folder(Path("runs") / f"{name}-{datetime.now():%Y%m%d-%H%M%S}")
        _check_folder(folder, overwrite)
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(f"Cannot write to {folder or 'runs'}: {error.strerror}. Give another --out.") from None
    try:
        yield folder
    finally:
        if made:
            with suppress(OSError):
                folder.rmdir()


def new_folder(first: Path) -> Path:
    """Make ``first`` or, if that exists, the first free one of ``first-2``, ``first-3`` and so on."""
    first.parent.mkdir(exist_ok=True)
    folder, attempt = first, 1
    while True:
        with suppress(FileExistsError):
            folder.mkdir()
            return folder
        attempt += 1
        folder = first.with_name(f"{first.name}-{attempt}")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A place to write to, which becomes ``path`` only once it is whole."""
    partial = path.with_name(f".{os.getpid()}.{path.name}")
    try:
        yield partial
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


@contextmanager
def new_file(out: Path, endings: tuple[str, ...], overwrite: bool) -> Iterator[Path]:
    """``replacing``, for a command's ``--out``. It is tried at once, since the work inside may be long."""
    if out.suffix.lower() not in endings:
        raise InputError(f"--out must end in {' or '.join(endings)} for this experiment, not {out.name}.")
    if out.is_dir() or (out.exists() and not overwrite):
        raise InputError(f"{out} already exists. Give another --out{', or --overwrite' * out.is_file()}.")
    try:
        out.parent.mkdir(parents=True, exist_ok=True)
        with replacing(out) as file:
            file.touch()
            yield file
    except OSError as error:
        raise InputError(f"Cannot write {out}: {error.strerror}. Give another --out.") from None


def write_text(path: Path, text: str) -> None:
    with replacing(path) as partial:
        partial.write_text(text, encoding="utf-8")


def write_summary(folder: Path, summary: dict[str, Any]) -> None:
    write_text(folder / SUMMARY, json.dumps(summary, indent=2, allow_nan=False) + "\n")


def write_groups(folder: Path, groups: dict[str, "xarray.Dataset"]) -> None:
    import xarray

    with replacing(folder / POSTERIOR) as partial:
        xarray.DataTree.from_dict(groups).to_netcdf(partial, engine="h5netcdf")


def read_run(folder: Path) -> tuple[dict[str, Any], dict[str, "xarray.Dataset"]]:
    """A run's summary, and the groups of its posterior.nc."""
    import xarray

    if not (folder / SUMMARY).is_file():
        raise InputError(f"{folder} is not a finished run: it has no {SUMMARY}. Give a folder that `run` wrote.")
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
