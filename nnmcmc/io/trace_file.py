"""Reading chosen traces, and chosen fields of their headers, from a SEG-Y or Seismic Unix file.

It goes a block at a time, and maps nothing into memory, so the file's size does not matter.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from io import BufferedReader, FileIO
from pathlib import Path
from typing import NamedTuple

import numpy as np

from nnmcmc.io.samples import decode, width
from nnmcmc.util.errors import InputError
from nnmcmc.util.memory import require

HEADER = 240  # Bytes of a trace header.
BLOCK = 4e6  # Bytes read at a time.
MOST_TRACES, MOST_SAMPLES = 100_000_000, 10_000_000  # In a file, and in a trace.
# Traces are padded to the longest. Beyond so many samples, that may multiply their number by at most so much.
FREELY_PADDED = 50_000_000
MOST_PADDING = 20
EXTENSION_NAMES = (b"SEG00001", "SEG00001".encode("cp037"))  # The last bytes of revision 2's extension 1.
Field = tuple[int, str]  # The first byte, counted from 1 as in the standard, and a numpy type such as "i4".


class Remark(NamedTuple):
    """A warning, and the key of ``[data]`` that answers it, if there is one."""

    text: str
    key: str | None = None


@dataclass(frozen=True)
class TraceFile:
    """An index of a file's traces, which are counted from 0.

    Attributes:
        starts: where each trace's header begins.
        lengths: each trace's samples.
        headers: the bytes before each trace's samples. Revision 2 may have more than one header.
        revision: of SEG-Y; None for the other formats.
        interval, unit: as the file's own header has them, in s and as a unit of length such as ft.
        binary: the two-byte numbers of the binary header, by their first byte.
        extension: how far into a trace's headers extension 1 begins, or 0 if there is none.
        remarks: warnings that only the file's format can give.
    """

    path: Path
    order: str
    format: str
    starts: np.ndarray
    lengths: np.ndarray
    headers: np.ndarray
    revision: int | None = None
    interval: float | None = None
    unit: str | None = None
    text: str = ""
    binary: Mapping[int, int] = field(default_factory=dict)
    extension: int = 0
    remarks: tuple[Remark, ...] = ()

    @property
    def description(self) -> str:
        return f"{self.standard}, {self.format}, {'big' if self.order == '>' else 'little'}-endian"

    @property
    def standard(self) -> str:
        return "Seismic Unix" if self.revision is None else f"SEG-Y revision {self.revision}"

    @property
    def header(self) -> int:
        """The bytes of a trace's headers, within which a key may name a field."""
        return int(self.headers.max())

    def holds(self, byte: int) -> bool:
        """Whether the format gives this byte SEG-Y's meaning. Seismic Unix has its own fields after byte 180."""
        return self.revision is not None or byte <= 180

    def assures(self, byte: int) -> bool:
        """Whether a scale at this byte is sure to be one, and not to have been applied already.

        Revision 0 leaves the bytes after 180 to each program. Seismic Unix may weight traces as it imports them.
        """
        return self.revision is not None and (byte <= 180 or self.revision > 0)

    def label(self, byte: int, size: int) -> str:
        """Name a field as the format's standard does, for messages."""
        return f"bytes {byte}-{byte + size - 1}"

    def fields(self, wanted: Mapping[str, Field], traces: np.ndarray) -> dict[str, np.ndarray]:
        """Read fields of these traces' headers. One that lies beyond a trace's headers is zero."""
        found = {name: np.zeros(len(traces), kind) for name, (_, kind) in wanted.items()}
        for block, raw in self.raw(self.starts[traces], self.headers[traces]):
            for name, (byte, kind) in wanted.items():
                part = raw[:, byte - 1 : byte - 1 + found[name].itemsize]
                if part.shape[1] == found[name].itemsize:
                    found[name][block] = np.ascontiguousarray(part).view(self.order + kind)[:, 0]
        return found

    def blocks(self, traces: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield parts of ``traces``, and their float64 samples as stored, padded with zeros to the longest."""
        starts = self.starts[traces] + self.headers[traces]
        for block, raw in self.raw(starts, self.lengths[traces] * width(self.format)):
            yield block, decode(raw, self.format, self.order)

    def raw(self, starts: np.ndarray, sizes: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield parts of ``starts``, and a row of the bytes at each, padded with zeros to the largest size."""
        widest = int(sizes.max(initial=1))
        step = max(1, int(BLOCK / widest))
        with BufferedReader(FileIO(self.path), 2**16) as file:
            for first in range(0, len(starts), step):
                block = slice(first, first + step)
                raw = np.zeros((len(starts[block]), widest), np.uint8)
                room = raw.reshape(-1).data
                rows = zip(range(0, raw.size, widest), starts[block].tolist(), sizes[block].tolist(), strict=True)
                for at, start, count in rows:
                    file.seek(start)
                    if file.readinto(room[at : at + count]) != count:
                        raise InputError(f"{self.path} got shorter while it was read. Is it still being copied?")
                yield block, raw


def check_size(path: Path, traces: int, samples: int) -> None:
    """Refuse a file with more traces, or longer ones, than the limits allow."""
    if traces > MOST_TRACES or samples > MOST_SAMPLES:
        raise InputError(
            f"{path} has {traces:,} traces of {samples:,} samples. The limits are {MOST_TRACES:,} and {MOST_SAMPLES:,}."
        )
    require(40 * traces, f"An index of the {traces:,} traces of {path}", "Split the file.")


def check_padding(path: Path, lengths: np.ndarray) -> None:
    """Refuse traces so unequal that padding them would take far more time and memory than the file's size."""
    if len(lengths) * int(lengths.max()) > max(FREELY_PADDED, MOST_PADDING * int(lengths.sum())):
        raise InputError(
            f"The longest trace of {path} has {lengths.max():,} samples, and the mean is {lengths.mean():,.0f}. In a "
            f"file so large, the limit is {MOST_PADDING} times the mean. Export the long traces apart."
        )
