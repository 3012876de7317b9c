"""A checkpoint's files. docs/resuming.md gives the format.

Logs are only ever added to. A state file names them, each with a length and a checksum, and appears whole or not at
all. So whatever happens to a save, the one before it stands.
"""

import hashlib
import json
import os
import re
import weakref
import zlib
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import filelock
import safetensors.torch
import torch
from torch import Tensor

from nnmcmc.util.errors import InputError

FORMAT_VERSION = 2
LOCK = "nnmcmc.lock"
_PARTIAL = "nnmcmc-partial.json"
_STATE = re.compile(r"nnmcmc-(\d+)\.json")
_LOG = re.compile(r"nnmcmc-\d+-\d+\.log")

Record = tuple[Any, list[Tensor]]  # A JSON tree, and flat tensors on the host.


class Log(NamedTuple):
    """The first ``size`` bytes of a file of records. Its file may be longer."""

    name: str
    size: int = 0
    checksum: int = 0


class Damaged(Exception):
    """A checkpoint's file is missing, cut short or altered."""


@contextmanager
def locked(path: Path, what: Path) -> Iterator[None]:
    """Make and lock a checkpoint's folder. The system frees the lock if the process is killed."""
    lock = filelock.FileLock(path / LOCK, blocking=False)
    made = not path.exists()
    try:
        path.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except filelock.Timeout:
        raise InputError(f"{what} is in use by another run. Wait for it or stop it, or give another folder.") from None
    except OSError as error:
        raise InputError(f"Cannot write to {what}: {error.strerror}. Give another folder.") from None
    try:
        yield
    finally:
        with suppress(OSError):
            if made and [file.name for file in path.iterdir()] == [LOCK]:
                (path / LOCK).unlink()
                path.rmdir()
        lock.release()


def states_in(path: Path) -> dict[int, Path]:
    """Return the state files by their numbers, the newest first."""
    found = {int(match[1]): file for file in path.glob("nnmcmc-*.json") if (match := _STATE.fullmatch(file.name))}
    return dict(sorted(found.items(), reverse=True))


def remove(path: Path) -> None:
    """Remove a checkpoint's own files, and its folder unless that holds others."""
    with suppress(OSError):
        for file in path.iterdir():
            if file.name in (LOCK, _PARTIAL) or _STATE.fullmatch(file.name) or _LOG.fullmatch(file.name):
                file.unlink()
        path.rmdir()


class Folder:
    """A checkpoint's folder, of which only files that are named like a checkpoint's are ever removed.

    It keeps the last state, and the last one with other logs.

    Args:
        shared: a run may be saving here meanwhile. Logs are then held open, which keeps them readable once removed.
    """

    def __init__(self, path: Path, shared: bool = False) -> None:
        self._shared = shared
        self._files = ExitStack()
        self._held: dict[str, BinaryIO] = {}
        weakref.finalize(self, self._files.close)
        self.path = path
        self._number = max(states_in(path), default=0) + 1
        self._made = 0
        self._kept: dict[str, list[Log]] = {}  # By the names of their files, the newest first.

    def load(self) -> tuple[dict[str, Any] | None, str | None]:
        """Return the newest whole state, if there is one; and a sentence if a newer one is damaged."""
        faults = []
        states = states_in(self.path)
        for number, file in states.items():
            try:
                state, logs = self._verified(file)
            except Damaged as fault:
                if self._shared and states_in(self.path) != states:
                    return self.load()
                faults.append((number, str(fault)))
                continue
            self._kept = {file.name: logs}
            for older in (other for earlier, other in states.items() if earlier < number):
                with suppress(Damaged):
                    self._kept[older.name] = self._parsed(older)[1]
            if not faults:
                return state, None
            return state, f"The last checkpoint is damaged ({faults[0][1]}), so the run goes on from the one before."
        if len(faults) > 1:
            raise InputError(
                f"The checkpoint in {self.path} is damaged ({faults[0][1]}), and no earlier one is whole. Restore it "
                "from a copy, or start again: with --overwrite, or in Python with another folder."
            )
        return None, f"The only checkpoint is damaged ({faults[0][1]}), so the run starts afresh." if faults else None

    def append(self, log: Log | None, records: Iterable[Record]) -> Log:
        """Add records to a log, or to a new one. Whatever a failed save left beyond its end is overwritten."""
        if log is None:
            self._made += 1
            log = Log(f"nnmcmc-{self._number}-{self._made}.log")
        name, size, checksum = log
        with (self.path / name).open("r+b" if size else "wb") as file:
            file.seek(size)
            for tree, tensors in records:
                text = torch.frombuffer(bytearray(json.dumps(tree).encode()), dtype=torch.uint8)
                body = safetensors.torch.save({"tree": text} | {str(i): values for i, values in enumerate(tensors)})
                for piece in (len(body).to_bytes(8, "little"), body):
                    size, checksum = size + file.write(piece), zlib.crc32(piece, checksum)
            file.truncate()
            os.fsync(file.fileno())
        return Log(name, size, checksum)

    def records(self, log: Log | None) -> Iterator[Record]:
        if log is None:
            return
        with self._reading(log) as file:
            while file.tell() < log.size:
                with torch.device("cpu"):
                    tensors = safetensors.torch.load(file.read(int.from_bytes(file.read(8), "little")))
                tree = json.loads(tensors.pop("tree").numpy().tobytes())
                yield tree, [tensors[str(number)] for number in range(len(tensors))]

    def commit(self, state: dict[str, Any], logs: list[Log]) -> None:
        """Write a state, which needs only ``logs``, and remove the files that no kept state needs."""
        body = {"logs": logs, "state": state}
        name = f"nnmcmc-{self._number}.json"
        text = json.dumps({"format_version": FORMAT_VERSION, "sha256": _digest(body), **body})
        with (partial := self.path / _PARTIAL).open("w", encoding="utf-8") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(self.path / name)
        self._number = self._number + 1
        self._made = 0
        with suppress(OSError):  # Not every system can open a folder.
            descriptor = os.open(self.path, os.O_RDONLY)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)
        others = [(other, theirs) for other, theirs in self._kept.items() if set(theirs) != set(logs)]
        self._kept = dict([(name, logs), *others[:1]])
        needed = {*self._kept, *(log.name for theirs in self._kept.values() for log in theirs)}
        for entry in os.listdir(self.path):
            if (_STATE.fullmatch(entry) or _LOG.fullmatch(entry)) and entry not in needed:
                (self.path / entry).unlink(missing_ok=True)

    def abandon(self) -> None:
        """Give back the room that a failed save took."""
        for file in (self.path / _PARTIAL, *self.path.glob(f"nnmcmc-{self._number}-*.log")):
            with suppress(OSError):
                file.unlink()

    def _reading(self, log: Log) -> AbstractContextManager[BinaryIO]:
        if not self._shared:
            return (self.path / log.name).open("rb")
        if log.name not in self._held:
            self._held[log.name] = self._files.enter_context((self.path / log.name).open("rb"))
        self._held[log.name].seek(0)
        return nullcontext(self._held[log.name])

    def _parsed(self, file: Path) -> tuple[dict[str, Any], list[Log]]:
        try:
            whole = json.loads(file.read_bytes())
            if whole["format_version"] > FORMAT_VERSION:
                raise InputError(f"The checkpoint in {self.path} was written by a newer nnmcmc. Upgrade to open it.")
            logs = [Log(*log) for log in whole["logs"]]
            sound = whole["sha256"] == _digest({"logs": logs, "state": whole["state"]})
            sound = sound and all(_LOG.fullmatch(log.name) for log in logs)
        except InputError:
            raise
        except (FileNotFoundError, ValueError, KeyError, TypeError):
            sound = False
        if not sound:
            raise Damaged(f"{file.name} is cut short or altered")
        return whole["state"], logs

    def _verified(self, file: Path) -> tuple[dict[str, Any], list[Log]]:
        state, logs = self._parsed(file)
        for log in logs:
            checksum, left = 0, log.size
            with suppress(FileNotFoundError), self._reading(log) as opened:
                while left and (piece := opened.read(min(left, 1 << 24))):
                    checksum, left = zlib.crc32(piece, checksum), left - len(piece)
            if left or checksum != log.checksum:
                raise Damaged(f"{log.name} is {'missing or cut short' if left else 'altered'}")
        return state, logs


def _digest(body: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(body, sort_keys=True).encode()).hexdigest()
