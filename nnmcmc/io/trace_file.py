"""Reading chosen traces, and chosen fields of their headers, from a SEG-Y or Seismic Unix file.

It goes a block at a time, and maps nothing into memory, so the file's size does not matter.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from io import BufferedReader, FileIO
from pathlib import Path

import numpy as np

from nnmcmc.errors import InputError
from nnmcmc.io.samples import decode, width

HEADER = 240  # Bytes of a trace header.
BLOCK = 4e6  # Bytes read at a time.
Field = tuple[int, str]  # The first byte, counted from 1 as in the standard, and a numpy type such as "i4".


@dataclass(frozen=True)
class TraceFile:
    """Traces are counted from 0.

    Attributes:
        starts: where each trace's header begins.
        lengths: each trace's samples.
        header: bytes before a trace's samples. Revision 2 may have more than one header.
        revision: of SEG-Y; None for Seismic Unix.
        interval, unit: as the binary header has them, in s and as m or ft.
    """

    path: Path
    order: str
    format: str
    starts: np.ndarray
    lengths: np.ndarray
    header: int = HEADER
    revision: int | None = None
    interval: float | None = None
    unit: str | None = None
    text: str = ""

    @property
    def description(self) -> str:
        kind = "Seismic Unix" if self.revision is None else f"SEG-Y revision {self.revision}"
        return f"{kind}, {self.format}, {'big' if self.order == '>' else 'little'}-endian"

    def fields(self, wanted: Mapping[str, Field], traces: np.ndarray) -> dict[str, np.ndarray]:
        found = {name: np.empty(len(traces), kind) for name, (_, kind) in wanted.items()}
        for block, raw in self.raw(traces, 0, np.full(len(traces), self.header)):
            for name, (byte, kind) in wanted.items():
                part = raw[:, byte - 1 : byte - 1 + found[name].itemsize]
                found[name][block] = np.ascontiguousarray(part).view(self.order + kind)[:, 0]
        return found

    def blocks(self, traces: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """Parts of ``traces``, and their float64 samples, padded with zeros to the longest."""
        for block, raw in self.raw(traces, self.header, self.lengths[traces] * width(self.format)):
            yield block, decode(raw, self.format, self.order)

    def raw(self, traces: np.ndarray, skip: int, sizes: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        widest = int(sizes.max(initial=1))
        step = max(1, int(BLOCK / widest))
        with BufferedReader(FileIO(self.path), 2**16) as file:
            for first in range(0, len(traces), step):
                block = slice(first, first + step)
                starts = (self.starts[traces[block]] + skip).tolist()
                raw = np.zeros((len(starts), widest), np.uint8)
                room = raw.reshape(-1).data
                for at, start, count in zip(range(0, raw.size, widest), starts, sizes[block].tolist(), strict=True):
                    file.seek(start)
                    if file.readinto(room[at : at + count]) != count:
                        raise InputError(f"{self.path} got shorter while it was read. Is it still being copied?")
                yield block, raw
