"""Where the traces of a SEG-Y (revisions 0 to 2) or Seismic Unix file lie, and how their samples are stored.

Headers often lie, so each claim is tried against the file's size and the headers that follow. segyio, which writes
our files, needs to be told the byte order, and takes no traces of unequal length or further trace headers.
"""

import struct
from array import array
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from nnmcmc.errors import InputError
from nnmcmc.io.samples import FORMATS, ORDERS, decode, mislabelled, roughness, width
from nnmcmc.io.text import size_of
from nnmcmc.io.trace_file import HEADER, TraceFile
from nnmcmc.memory import require

TEXT, FRONT = 3200, 3600  # Bytes of a text header, and of the first one with the binary header.
MOST_TRACES, MOST_SAMPLES = 100_000_000, 10_000_000  # In a file, and in a trace.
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


class NotSeismic(InputError):
    """The file is in neither format."""


def open_traces(path: Path, storage: Storage, cautions: list[str]) -> TraceFile:
    """The name's ending only says which format to try first."""
    size, errors = size_of(path, "seismic file"), []
    with path.open("rb") as file:
        for opener in (_su, _segy) if path.suffix.lower() == ".su" else (_segy, _su):
            noted: list[str] = []
            try:
                traces = opener(path, file, size, storage, noted)
            except InputError as error:
                errors.append(error)
                continue
            if traces is not None:
                _check_format(traces, storage)
                cautions += noted
                return traces
    raise next(iter(errors), None) or NotSeismic(
        f"{path} is not a SEG-Y or Seismic Unix file, or is cut short before its first trace. If it is SEG-Y with a "
        f"blank binary header, set {storage.table}.format. A raw velocity model needs model.shape."
    )


@dataclass(frozen=True)
class _Span:
    """The part of a file that holds traces."""

    file: BinaryIO
    order: str
    start: int
    end: int
    header: int
    width: int

    def stride(self, samples: int) -> int:
        return self.header + samples * self.width

    def fits(self, samples: int) -> bool:
        return self.end > self.start and (self.end - self.start) % self.stride(samples) == 0

    def claim(self, start: int) -> int:
        """The count of samples in the header at ``start``."""
        self.file.seek(start)
        raw = self.file.read(self.header).ljust(2 * HEADER, b"\0")
        extended = struct.unpack_from(self.order + "I", raw, HEADER + 136)[0] if raw[472:480] == b"SEG00001" else 0
        return extended or struct.unpack_from(self.order + "H", raw, 114)[0]

    def repeats(self, samples: int) -> bool:
        """Whether all the headers that this length leads to make the first one's claim."""
        count = (self.end - self.start) // self.stride(samples)
        probed = {*range(min(count, 3)), *np.linspace(0, max(count - 1, 0), PROBES).astype(int).tolist()}
        return len({self.claim(self.start + at * self.stride(samples)) for at in probed}) == 1

    def even(self, path: Path, samples: int) -> tuple[np.ndarray, np.ndarray]:
        _check_size(path, count := (self.end - self.start) // self.stride(samples), samples)
        return self.start + self.stride(samples) * np.arange(count), np.broadcast_to(samples, count)

    def uneven(self, path: Path) -> tuple[np.ndarray, np.ndarray] | None:
        """Each trace by its own header, if that ends with the file."""
        at, starts, lengths = self.start, array("q"), array("q")
        while at < self.end and (samples := self.claim(at)):
            starts.append(at)
            lengths.append(samples)
            at += self.stride(samples)
            if len(starts) % 100_000 == 0 or samples > MOST_SAMPLES:
                _check_size(path, len(starts), samples)
        return (np.array(starts), np.array(lengths)) if starts and at == self.end else None


def _check_size(path: Path, traces: int, samples: int) -> None:
    if traces > MOST_TRACES or samples > MOST_SAMPLES:
        raise InputError(
            f"{path} has {traces:,} traces of {samples:,} samples. The limits are {MOST_TRACES:,} and {MOST_SAMPLES:,}."
        )
    require(40 * traces, f"An index of the {traces:,} traces of {path}", "Split the file.")


def _segy(path: Path, file: BinaryIO, size: int, storage: Storage, cautions: list[str]) -> TraceFile | None:
    file.seek(0)
    front = file.read(FRONT)
    if size < FRONT:
        return None
    codes = {order: struct.unpack_from(order + "H", front, 3224)[0] for order in storage.orders}
    orders = [order for order, code in codes.items() if code in FORMATS or code == 4]
    if not orders and not storage.format:
        return None
    order = orders[0] if orders else storage.orders[0]
    if front[3296:3300] == b"\2\1\4\3" or (codes[order] == 4 and not storage.format):
        what = "fixed-point samples with a gain" if codes[order] == 4 else "bytes swapped in pairs"
        raise InputError(f"{path} has {what}, which is not read. Export it with IEEE or IBM samples.")

    def binary(byte: int, kind: str) -> Any:
        return struct.unpack_from(order + kind, front, byte - 1)[0]

    revision = front[3500] or front[3501] * (order == "<")  # Revision 1 had one number of two bytes here.
    revision = revision if revision <= 2 else 0

    def modern(byte: int, kind: str) -> Any:
        return max(binary(byte, kind), 0) if revision == 2 else 0

    # Revision 2.1 shortened the count of further trace headers to two bytes.
    further = modern(3507, "h") if (front[3500], front[3501]) == (2, 1) else modern(3507, "i")
    format, end = storage.format or FORMATS[codes[order]], size - TEXT * modern(3529, "i")
    start = modern(3521, "Q") or _after_text(path, file, size, binary(3505, "h"), revision)
    if start + HEADER * (1 + further) >= end:
        raise InputError(f"{path} holds no traces after its headers. It may be cut short.")
    if further > 255:
        raise InputError(f"{path} claims {further:,} further headers for each trace. Its binary header is damaged.")
    span = _Span(file, order, start, end, HEADER * (1 + further), width(format))
    starts, lengths = _layout(path, span, modern(3269, "i") or binary(3221, "H"), storage, cautions)
    if modern(3513, "Q") not in (0, len(starts)):
        raise InputError(
            f"{path} holds {len(starts):,} traces of the {modern(3513, 'Q'):,} in its header. Copy it again."
        )
    interval = 1e-6 * (modern(3273, "d") if 1e-9 < modern(3273, "d") < 1e12 else binary(3217, "H")) or None
    unit = {1: "m", 2: "ft"}.get(binary(3255, "H"))
    return TraceFile(path, order, format, starts, lengths, span.header, revision, interval, unit, _text(front[:TEXT]))


def _text(raw: bytes) -> str:
    return raw.decode("cp037" if raw.count(0x40) > raw.count(0x20) else "latin-1")


def _after_text(path: Path, file: BinaryIO, size: int, count: int, revision: int) -> int:
    """Where the extended text headers end. In revision 0 their count may be rubbish, so there they must be text."""
    if count == -1 and revision:
        while record := file.read(TEXT):
            if any("seg:endtext" in record.decode(code).lower().replace(" ", "") for code in ("cp037", "latin-1")):
                return file.tell()
        raise InputError(f"The extended text headers of {path} have no end. It may be cut short.")
    if count > 0 and not revision:
        record = file.read(HEADER)
        if FRONT + TEXT * count > size or (0 < record.count(0) < HEADER and record.rstrip(b"\0").count(0)):
            return FRONT
    return FRONT + TEXT * max(count, 0)


def _layout(
    path: Path, span: _Span, stated: int, storage: Storage, cautions: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    claimed, key = span.claim(span.start), f"{storage.table}.{'samples' if storage.table == 'data' else 'shape'}"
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
        cautions.append(f"{path.name} contradicts itself. {dispute} Only {sound[0]} fits the file; {key} overrules.")
    return span.even(path, sound[0])


def _su(path: Path, file: BinaryIO, size: int, storage: Storage, cautions: list[str]) -> TraceFile | None:
    """Such a file is SEG-Y's traces alone, with IEEE samples in its machine's byte order."""
    format, found, short = storage.format or "float32", [], False
    for order in storage.orders:
        span = _Span(file, order, 0, size, HEADER, width(format))
        samples = storage.samples or span.claim(0)
        if samples and span.repeats(samples):
            short |= path.suffix.lower() == ".su" and size >= span.stride(samples)
            if span.fits(samples):
                found.append(TraceFile(path, order, format, *span.even(path, samples)))
    if not found and short:
        raise InputError(f"{path} is cut short: it ends within a trace. Copy it again.")
    if len(found) == 2:
        jumps = [roughness(decode(_some_bytes(traces), format, traces.order)) for traces in found]
        if max(jumps) < 3 * min(jumps) + 5:
            raise InputError(
                f"{path} makes sense in either byte order. Set {storage.table}.byte_order to big or little."
            )
        return found[int(np.argmin(jumps))]
    return found[0] if found else None


def _some_bytes(file: TraceFile) -> np.ndarray:
    traces = np.unique(np.linspace(0, len(file.starts) - 1, 32).astype(int))
    sizes = np.minimum(file.lengths[traces], 20_000) * width(file.format)
    return np.vstack([raw for _, raw in file.raw(traces, file.header, sizes)])


def _check_format(file: TraceFile, storage: Storage) -> None:
    if storage.format or file.revision is None:
        return
    if other := mislabelled(_some_bytes(file), file.format, file.order):
        raise InputError(
            f"The header of {file.path} says that its samples are {file.format}, but they look like {other}. Set "
            f"{storage.table}.format to the right one."
        )
