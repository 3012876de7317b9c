"""Writing a file so that it appears whole, or not at all."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path

from nnmcmc.util.errors import DiskError, InputError


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a place to write to, which becomes ``path`` only once it is whole."""
    partial = path.with_name(f".{os.getpid()}.{path.name}")
    try:
        yield partial
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


@contextmanager
def new_file(out: Path, endings: tuple[str, ...], overwrite: bool, called: str = "--out") -> Iterator[Path]:
    """Yield a place to write a file that the user names. It is tried at once, since the work inside may be long."""
    if out.suffix.lower() not in endings:
        raise InputError(f"{called} must end in {' or '.join(endings)} here, not {out.name}.")
    if out.is_dir() or (out.exists() and not overwrite):
        other_way = ", or --overwrite" * (out.is_file() and called == "--out")
        raise InputError(f"{out} already exists. Give another {called}{other_way}.")
    try:
        out.parent.mkdir(parents=True, exist_ok=True)
        with replacing(out.absolute()) as file:
            file.touch()
            yield file
            if out.exists() and not overwrite:
                kept = file.replace(out.with_stem(f"{out.stem}-{os.getpid()}"))
                raise InputError(f"{out} has been made meanwhile, and is left alone. The result is in {kept}.")
    except DiskError:
        raise
    except OSError as error:
        raise InputError(f"Cannot write {out}: {error.strerror}. Give another {called}.") from None


def numbered(path: Path) -> Iterator[Path]:
    """Yield a file's path and then its stand-ins, without end: layers.csv, layers-2.csv, layers-3.csv and so on."""
    yield path
    yield from (path.with_stem(f"{path.stem}-{number}") for number in count(2))


def checkpoint_beside(out: Path) -> Path:
    """Return the folder that holds the work on a file until that is written."""
    return out.with_name(f"{out.name}.checkpoint")
