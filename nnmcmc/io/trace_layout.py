"""Finding where each trace of a SEG-Y or Seismic Unix file begins, and how many samples it has.

Headers often lie, so each claim is tried against the file's size and the headers that follow.
"""

import struct
from array import array
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from nnmcmc.io.samples import ORDERS
from nnmcmc.io.trace_file import EXTENSION_NAMES, HEADER, MOST_SAMPLES, check_padding, check_size
from nnmcmc.util.errors import InputError

PROBES = 64  # Headers that are checked against a claimed length.


@dataclass(frozen=True)
class Storage:
    """The keys that overrule the headers. ``table`` is theirs, for messages."""

    format: str | None = None
    byte_order: str | None = None
    samples: int | None = None
    table: str = "data"

    @property
    def orders(self) -> str:
        return ORDERS[self.byte_order] if self.byte_order else "><"


class Layout(NamedTuple):
    """For each trace, its first byte, its count of samples, and the bytes of its headers."""

    starts: np.ndarray
    lengths: np.ndarray
    headers: np.ndarray


class Claim(NamedTuple):
    """What a trace says of itself: the bytes of its headers, and its count of samples."""

    header: int
    samples: int


@dataclass(frozen=True)
class Span:
    """The part of a file that holds traces.

    Attributes:
        width: the bytes of a sample.
        further: the most headers that a trace has after its first.
    """

    file: BinaryIO
    order: str
    start: int
    end: int
    width: int
    further: int = 0

    def claim(self, start: int) -> Claim:
        """Read the claim of the trace at ``start``. Revision 2's extension 1 overrules where it is filled in."""
        self.file.seek(start)
        raw = self.file.read(2 * HEADER).ljust(2 * HEADER, b"\0")
        samples = struct.unpack_from(self.order + "H", raw, 114)[0]
        further = self.further
        if further and raw[-8:] in EXTENSION_NAMES:
            samples = struct.unpack_from(self.order + "I", raw, HEADER + 136)[0] or samples
            further = min(struct.unpack_from(self.order + "H", raw, HEADER + 156)[0] or further, further)
        return Claim(HEADER * (1 + further), samples)

    def stride(self, samples: int) -> int:
        """Return the bytes from one trace to the next, if all have as many headers as the first."""
        return self.claim(self.start).header + samples * self.width

    def fits(self, samples: int) -> bool:
        return self.end > self.start and (self.end - self.start) % self.stride(samples) == 0

    def repeats(self, samples: int) -> bool:
        """Whether all the headers that this length leads to make the first one's claim."""
        stride = self.stride(samples)
        count = (self.end - self.start) // stride
        probed = {*range(min(count, 3)), *np.linspace(0, max(count - 1, 0), PROBES).astype(int).tolist()}
        return len({self.claim(self.start + at * stride) for at in probed}) == 1

    def even(self, path: Path, samples: int) -> Layout:
        """Lay out traces of one length."""
        stride = self.stride(samples)
        header = self.claim(self.start).header
        count = (self.end - self.start) // stride
        check_size(path, count, samples)
        starts = self.start + stride * np.arange(count)
        return Layout(starts, np.broadcast_to(samples, count), np.broadcast_to(header, count))

    def uneven(self, path: Path) -> Layout | None:
        """Lay out each trace by its own header, if the last one then ends with the file."""
        at = self.start
        starts = array("q")
        lengths = array("q")
        headers = array("q")
        while at < self.end and (claim := self.claim(at)).samples:
            starts.append(at)
            lengths.append(claim.samples)
            headers.append(claim.header)
            at += claim.header + claim.samples * self.width
            if len(starts) % 100_000 == 0 or claim.samples > MOST_SAMPLES:
                check_size(path, len(starts), claim.samples)
        if not starts or at != self.end:
            return None
        layout = Layout(np.array(starts), np.array(lengths), np.array(headers))
        check_padding(path, layout.lengths)
        return layout


def find_layout(path: Path, span: Span, stated: int, storage: Storage, warnings: list[str]) -> Layout:
    """Choose between the length that the binary header states and those that the traces claim."""
    claimed = span.claim(span.start).samples
    key = f"{storage.table}.{'samples' if storage.table == 'data' else 'shape'}"
    lengths = [storage.samples] if storage.samples else [count for count in dict.fromkeys((stated, claimed)) if count]
    if not lengths:
        raise InputError(f"The headers of {path} do not say how many samples a trace has. Set {key}.")
    fitting = [count for count in lengths if span.fits(count)]
    sound = [count for count in fitting if storage.samples or span.repeats(count)]
    dispute = f"Its binary header says {stated} samples a trace, and its first trace header {claimed}."
    if len(sound) > 1:
        raise InputError(f"{path} contradicts itself. {dispute} Its size allows both, so set {key}.")
    if not sound and not storage.samples:
        if uneven := span.uneven(path):
            return uneven
        if not claimed or not any(span.repeats(count) for count in lengths):
            sound = fitting[: len(fitting) == 1]
    if not sound:
        whole, rest = divmod(span.end - span.start, span.stride(lengths[0]))
        raise InputError(
            f"{path} is cut short, or its headers are wrong: it holds {whole:,} traces of {lengths[0]} samples, and "
            f"{rest:,} bytes more. Copy it again, or set {key} or {storage.table}.format."
        )
    if len(lengths) > 1:
        warnings.append(f"{path.name} contradicts itself. {dispute} Only {sound[0]} fits the file; {key} overrules.")
    return span.even(path, sound[0])
