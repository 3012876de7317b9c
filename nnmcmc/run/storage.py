"""What a run keeps of its steps: moments of them all, and every ``thin``-th draw, in memory or in a file."""

import math
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from nnmcmc.problem.target import Point
from nnmcmc.samplers.base import Info, everywhere
from nnmcmc.util.errors import DiskError, InputError, cause_of
from nnmcmc.util.serialisation import storable

BLOCK = 256  # Steps are processed this many at a time, since a small tensor costs far more than its numbers.
BLOCK_NUMBERS = 400_000  # And no more than fit in a cache.
# What every method stores with a draw. An info's own statistics come after these, and may also give some of them.
COMMON_STATISTICS = ("misfit", "solved", "accepted", "proposal_misfit", "predicted_misfit")


class Moments(NamedTuple):
    """Each parameter's moments over all draws of all chains, thinned or not: ``(dim,)`` in float64."""

    mean: Tensor
    variance: Tensor
    skewness: Tensor


class RunningMoments:
    """Sums of powers about the first block's mean, which is near enough to the last that they lose no digits."""

    def __init__(self) -> None:
        self.count = 0
        self.origin = self.sums = torch.zeros((), device="cpu")

    def add(self, draws: Tensor) -> None:
        """Add ``(n, dim)`` draws, which may be overwritten."""
        draws = draws.double()
        if not self.count:
            self.origin = draws.mean(0)
        offsets = draws.sub_(self.origin)  # A product is quicker than a sum.
        ones = draws.new_ones(len(draws))
        first = ones @ offsets
        powers = offsets * offsets
        self.sums = self.sums + torch.stack([first, ones @ powers, ones @ powers.mul_(offsets)])
        self.count += len(draws)

    def result(self) -> Moments:
        first, second, third = self.sums / self.count
        spread = (second - first**2).clamp(min=0)
        skewness = (third - 3 * first * spread - first**3) / spread**1.5
        variance = spread * (self.count / max(self.count - 1, 1))
        return Moments(self.origin + first, variance, skewness.nan_to_num(0, 0, 0))


class DrawFile:
    """A ``(draws, chains, dim)`` .npy file that is whole after every block, even if the process is then killed."""

    def __init__(self, path: Path, ours: bool = False) -> None:
        """Claim the file. If ``ours``, one that is there came from this run, and stays until draws replace it."""
        self.path = path
        self._count = self._end = 0
        self._old = ours and path.exists()
        try:
            path.touch(exist_ok=ours)
        except OSError as error:
            raise InputError(f"Cannot write draws to {path}: {error.strerror}. Give another file.") from None

    def add(self, block: np.ndarray) -> None:
        """Append draws. numpy pads its header so that the first axis can grow."""

        def header(count: int) -> dict[str, object]:
            return {"descr": block.dtype.str, "fortran_order": False, "shape": (count, *block.shape[1:])}

        try:
            if self._old and not self._count:  # An earlier result may be mapped from it.
                self.path.unlink()
                self.path.touch()
            with self.path.open("r+b") as file:
                if not self._count:
                    np.lib.format.write_array_header_1_0(file, header(0))
                else:
                    file.seek(self._end)
                file.write(block.tobytes())
                end = file.tell()
                file.seek(0)
                np.lib.format.write_array_header_1_0(file, header(self._count + len(block)))
        except OSError as error:
            raise DiskError(f"The draws could not be written to {self.path}: {cause_of(error)}.") from error
        self._count = self._count + len(block)
        self._end = end

    def read(self) -> Tensor:
        """Map the draws into memory. Writing to the tensor leaves the file as it is."""
        return torch.from_numpy(np.load(self.path, mmap_mode="c"))

    def remove_if_empty(self) -> None:
        if not self._count and not self._old:
            self.path.unlink(missing_ok=True)


class Rows:
    """A tensor that grows on its first axis.

    A list of small tensors would do the same, but each pins a block's freed memory: gigabytes in a long run.
    """

    def __init__(self) -> None:
        self._room: Tensor | None = None

    def put(self, start: int, values: Tensor) -> None:
        end = start + len(values)
        if self._room is None or end > len(self._room):
            room = values.new_empty(end + end // 2, *values.shape[1:])
            if self._room is not None:
                room[:start] = self._room[:start]
            self._room = room
        self._room[start:end] = values

    def first(self, count: int) -> Tensor:
        assert self._room is not None
        return self._room[:count]


@storable("pending steps")
class PendingSteps(NamedTuple):
    """The steps of an unfinished block. They are stacked only if they are saved."""

    steps: tuple[tuple[Tensor, ...], ...]

    def stored(self) -> dict[str, Any]:
        return {"columns": [torch.stack(values) for values in zip(*self.steps, strict=True)]}

    @classmethod
    def restored(cls, columns: list[Tensor]) -> "PendingSteps":
        return cls(tuple(zip(*columns, strict=True)))


class Store:
    """Takes each step of the chains, and keeps its draw, its statistics and the running moments.

    Attributes:
        steps: how many were added.
        counts: how often each boolean statistic was true, over all steps of all chains.
    """

    def __init__(
        self, to_parameters: Callable[[Tensor], Tensor], chains: int, dim: int, thin: int, file: DrawFile | None
    ) -> None:
        self.thin = thin
        self.steps = 0
        self.counts = {"solved": 0, "accepted": 0}
        self._to_parameters = to_parameters
        self._file = file
        self._block = max(1, min(BLOCK, BLOCK_NUMBERS // (chains * dim)))
        self._pending: list[tuple[Tensor, ...]] = []
        self._kept = 0
        self._moments = RunningMoments()
        self._draws = Rows()
        self._stats: dict[str, Rows] = {}
        self._defaults: dict[str, Tensor] = {}

    @property
    def kept(self) -> int:
        self._flush()
        return self._kept

    def add(self, point: Point, info: Info) -> None:
        """Add a step. The first one settles which statistics the run stores."""
        if not self._defaults:
            solved = everywhere(len(point.misfit), point.misfit.device)
            self._defaults = {"solved": solved, "predicted_misfit": torch.full_like(point.misfit, math.nan)}
            self._stats = self._stats or {name: Rows() for name in (*COMMON_STATISTICS, *info.statistics())}
        values = {"misfit": point.misfit, "accepted": info.accepted, "proposal_misfit": info.proposal.misfit}
        values = self._defaults | values | info.statistics()
        self._pending.append((point.position, *[values[name] for name in self._stats]))
        self.steps += 1
        if len(self._pending) == self._block:
            self._flush()

    def moments(self) -> Moments:
        self._flush()
        return self._moments.result()

    def draws(self) -> Tensor:
        """Return the ``(chains, kept, dim)`` draws."""
        self._flush()
        if self._file:
            return self._file.read()[: self._kept].transpose(0, 1)
        return self._draws.first(self._kept).transpose(0, 1).contiguous()

    def stats(self) -> dict[str, Tensor]:
        """Return each statistic, as ``(chains, kept)``."""
        self._flush()
        return {
            name: rows.first(self._kept).T.clone(memory_format=torch.contiguous_format)
            for name, rows in self._stats.items()
        }

    def tally(self) -> tuple[dict[str, Any], int]:
        """Return all but the kept rows, and their number. No block is ended early, since that affects rounding."""
        tally = {"steps": self.steps, "names": list(self._stats), "counts": dict(self.counts)}
        return tally | {"moments": dict(vars(self._moments)), "waiting": PendingSteps(tuple(self._pending))}, self._kept

    def rows_between(self, start: int, stop: int) -> list[Tensor]:
        draws = self._file.read() if self._file else self._draws.first(stop)
        return [draws[start:stop], *(rows.first(stop)[start:] for rows in self._stats.values())]

    def restore(self, tally: dict[str, Any], rows: Iterable[list[Tensor]]) -> None:
        self.steps = tally["steps"]
        self.counts = tally["counts"]
        self._stats = {name: Rows() for name in tally["names"]} if self.steps else {}
        vars(self._moments).update(tally["moments"])
        self._pending = list(tally["waiting"].steps)
        for draws, *stats in rows:
            self._keep(draws, stats)

    def _flush(self) -> None:
        waiting, self._pending = self._pending, []
        if not waiting:
            return
        positions, *stats = zip(*waiting, strict=True)
        draws = self._to_parameters(torch.cat(positions))
        for name, values in zip(self._stats, stats, strict=True):
            if values[0].dtype == torch.bool:
                self.counts[name] = self.counts.get(name, 0) + int(torch.cat(values).sum())
        kept = slice((len(waiting) - self.steps) % self.thin, None, self.thin)
        if positions[kept]:
            self._keep(draws.unflatten(0, (len(waiting), -1))[kept], [torch.stack(values[kept]) for values in stats])
        self._moments.add(draws)

    def _keep(self, draws: Tensor, stats: list[Tensor]) -> None:
        if self._file:
            self._file.add(draws.cpu().numpy())
        else:
            self._draws.put(self._kept, draws)
        for rows, values in zip(self._stats.values(), stats, strict=True):
            rows.put(self._kept, values)
        self._kept += len(draws)  # Last, so that Ctrl-C leaves draws and statistics alike.
