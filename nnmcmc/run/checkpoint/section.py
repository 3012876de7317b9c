"""What a checkpoint holds of one run, or of the work around the runs."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from nnmcmc.run.checkpoint.folder import Folder, Log, Record
from nnmcmc.run.checkpoint.format1 import upgrade
from nnmcmc.util.serialisation import decode, encode, flat

SNAPSHOT = "mark"  # The name that it is stored under.
LARGE = 1 << 20  # Bytes. Such a tensor has a file of its own, which is not written again while the tensor is unchanged.
PIECE = 1 << 22  # Numbers in one of its records.


class Section:
    """Named values; the solves since the last snapshot; and rows of draws, which only grow.

    Attributes:
        saved: where the last save put each: ``values``, ``solves`` and ``rows``, with the ``row_count``.
        live: the run's own objects, which values refer to by name.
        rows_between: gives the rows from one count to another.
        count: of the solves since the last snapshot.
    """

    def __init__(self, folder: Folder, saved: dict[str, Any] | None) -> None:
        self.folder = folder
        self.saved = saved or {"values": {}, "solves": None, "rows": None, "row_count": 0}
        self.live: Mapping[str, Any] = {}
        self.rows_between: Callable[[int, int], Any] | None = None
        self.count = self.pending_bytes = 0
        self._values: dict[str, Any] = {}
        self._snapshot_rows: int | None = None
        self._pending: list[Record] = []
        self._replay: dict[int, Record] | None = None
        self._large: dict[int, tuple[Tensor, int, Log]] = {}

    @property
    def has_news(self) -> bool:
        return bool(self._pending) or SNAPSHOT in self._values

    def put(self, name: str, value: Any) -> None:
        """Set a value for the next save. It must not change afterwards."""
        self._values[name] = value

    def get(self, name: str, device: torch.device, more_live: Mapping[str, Any] | None = None) -> Any:
        """Return a value as it was saved, or None if it was not."""
        if name not in self.saved["values"]:
            return None
        main, *others = (Log(*log) for log in self.saved["values"][name])
        (((tree, large), tensors),) = self.folder.records(main)
        for number, log in zip(large, others, strict=True):
            tensors[number] = torch.cat([pieces[0] for _, pieces in self.folder.records(log)])
        value = decode(tree, tensors, device, {**self.live, **(more_live or {})}, upgrade)
        for number, log in zip(large, others, strict=True):
            self._large[id(tensors[number])] = tensors[number], tensors[number]._version, log
        return value

    def snapshot(self, value: Any, rows: int) -> None:
        """Set the state that the run can go on from. The solves before it are no longer needed."""
        self._values[SNAPSHOT] = value
        self._snapshot_rows = rows
        self._pending = []
        self._replay = {}
        self.count = self.pending_bytes = 0

    def rows(self, device: torch.device) -> Iterator[Any]:
        for tree, tensors in self.folder.records(self._log("rows")):
            yield decode(tree, tensors, device)

    def record(self, number: int, digest: str, result: tuple[Any, list[Tensor]]) -> None:
        tensors = [flat(tensor) for tensor in result[1]]
        self._pending.append(([number, digest, result[0], self.count], tensors))
        self.pending_bytes += sum(tensor.nbytes for tensor in tensors)

    def recorded(self, number: int, digest: Callable[[], str], device: torch.device) -> Any:
        """Return what a solve gave before, or None. Once the run has left its old track, nothing more is replayed."""
        if self._replay is None:
            self._replay = {tree[0]: (tree, tensors) for tree, tensors in self.folder.records(self._log("solves"))}
        if number not in self._replay:
            return None
        (_, before, tree, count), tensors = self._replay.pop(number)
        if before == digest():
            self.count = count  # Past any solves within it.
            return decode(tree, tensors, device, upgrade=upgrade)
        self._replay = {}
        return None

    def write(self) -> dict[str, Any]:
        """Write what is new, and return the next ``saved``. Nothing counts until ``committed`` is called with it."""
        saved: dict[str, Any] = self.saved | {"values": dict(self.saved["values"])}
        for name, value in self._values.items():
            saved["values"][name] = self._write_value(value)
        solves = self._log("solves") if self._snapshot_rows is None else None
        saved["solves"] = self.folder.append(solves, self._pending) if self._pending else solves
        if self.rows_between and (self._snapshot_rows or 0) > saved["row_count"]:
            tree, tensors = encode(self.rows_between(saved["row_count"], self._snapshot_rows or 0))
            saved["rows"] = self.folder.append(self._log("rows"), [(tree, [flat(tensor) for tensor in tensors])])
            saved["row_count"] = self._snapshot_rows
        return saved

    def committed(self, saved: dict[str, Any]) -> None:
        self.saved = saved
        self._values = {}
        self._snapshot_rows = None
        self._pending = []
        self.pending_bytes = 0
        self.forget_unsaved()

    def forget_unsaved(self) -> None:
        logs = set(logs_of(self.saved))
        self._large = {key: entry for key, entry in self._large.items() if entry[2] in logs}

    def _write_value(self, value: Any) -> list[Log]:
        tree, tensors = encode(value, self.live)
        large = {number: self._write_large(tensor) for number, tensor in enumerate(tensors) if tensor.nbytes >= LARGE}
        small = [flat(tensor.new_empty(0) if number in large else tensor) for number, tensor in enumerate(tensors)]
        return [self.folder.append(None, [([tree, list(large)], small)]), *large.values()]

    def _write_large(self, tensor: Tensor) -> Log:
        if id(tensor) not in self._large or self._large[id(tensor)][1] != tensor._version:
            log = self.folder.append(None, ((None, [piece]) for piece in flat(tensor).split(PIECE)))
            self._large[id(tensor)] = tensor, tensor._version, log
        return self._large[id(tensor)][2]

    def _log(self, name: str) -> Log | None:
        return self.saved[name] and Log(*self.saved[name])


def logs_of(saved: dict[str, Any]) -> list[Log]:
    logs = [saved["solves"], saved["rows"], *(log for logs in saved["values"].values() for log in logs)]
    return [Log(*log) for log in logs if log]
