"""What a shot's forward run leaves for its adjoint, within a memory budget."""

import math
import threading
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from nnmcmc.seismic.solvers.compiled import aligned
from nnmcmc.util.errors import InputError
from nnmcmc.util.memory import BUDGET, require, size


class Tape(NamedTuple):
    """The record is cut into segments. ``snapshots`` hold one of them, and ``states`` the start of all but the last."""

    snapshots: np.ndarray
    states: np.ndarray


class Tapes:
    """A store that lends tapes to threads, and holds written ones for as long as their room is not needed.

    Tapes are reused, because fresh memory is slow to touch.

    Attributes:
        length: the snapshots in a segment. There are as few segments as let every thread have a tape.
        size: a tape's bytes.
        capacity: how many tapes the budget holds.
    """

    def __init__(
        self, count: int, snapshot: tuple[int, ...], state: tuple[int, ...], threads: int, budget: float | None
    ) -> None:
        lengths = np.arange(1, count + 1)
        sizes = 4.0 * (lengths * math.prod(snapshot) + (np.ceil(count / lengths) - 1) * math.prod(state))
        minimum = threads * sizes.min()
        if budget is not None and budget < minimum:
            raise InputError(
                f"A gradient needs {size(minimum)} for its wavefields, on {threads} threads, and the memory budget is "
                f"{size(budget)}. Raise it (memory is in bytes), or use fewer threads or a smaller problem."
            )
        require(minimum, "A gradient", "Use fewer threads, a coarser grid or a shorter record.")
        budget = max(BUDGET, minimum) if budget is None else budget
        self.threads = threads
        self.length = int(lengths[threads * sizes <= budget][-1])
        self.segments = math.ceil(count / self.length)
        self.size = float(sizes[self.length - 1])
        self.capacity = int(budget // self.size)
        self._shapes = (self.length, *snapshot), (self.segments - 1, *state)
        self._spare: list[Tape] = []
        self._held: dict[Hashable, Tape] = {}
        self._made = 0
        self._lock = threading.Lock()

    def blank(self) -> Tape:
        """Return a tape to write on. When all have been made, the one held longest is given up."""
        with self._lock:
            if self._spare:
                return self._spare.pop()
            if self._made >= self.capacity and self._held:
                return self._held.pop(next(iter(self._held)))
            self._made += 1
        return Tape(*(aligned(*shape) for shape in self._shapes))

    def hold(self, key: Hashable, tape: Tape) -> None:
        with self._lock:
            self._held[key] = tape

    def claim(self, key: Hashable) -> Tape | None:
        with self._lock:
            return self._held.pop(key, None)

    def release(self, tape: Tape) -> None:
        with self._lock:
            self._spare.append(tape)
