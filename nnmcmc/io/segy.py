"""Opening a file of traces: SEG-Y (revisions 0 to 2.1), Seismic Unix or SEG-2.

This module reads what lies before and after the traces of SEG-Y. segyio, which writes our files, needs to be told the
byte order, and takes no traces of unequal length or further trace headers.
"""

import re
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from nnmcmc.io.samples import FORMATS, decode, mislabelled, roughness, width
from nnmcmc.io.seg2 import is_seg2, open_seg2
from nnmcmc.io.text import size_of
from nnmcmc.io.trace_file import EXTENSION_NAMES, HEADER, Remark, TraceFile
from nnmcmc.io.trace_layout import Span, Storage, find_layout
from nnmcmc.util.errors import InputError

TEXT, FRONT = 3200, 3600  # Bytes of a text header, and of the first one with the binary header.
TAPE_LABEL = 128  # Bytes of the label that a copy of a tape may begin with.
MOST_TEXTS, MOST_FURTHER = 32_767, 255  # Of extended text headers or trailers, and of a trace's further headers.
FIXED_POINT = 4  # The code of an obsolete format of samples.
_FROM_EBCDIC = bytes(range(256)).decode("cp037").encode("latin-1")
_PLAIN_TEXT = re.compile(rb"[ -~\t\r\n\x85]{8}[ -\xff\t\r\n]*")
_END_OF_TEXT = "seg:endtext"
_OWN_LAYOUT = re.compile(r"\(\(seg:(layout|traceheadermapping)")  # Stanzas that move the fields of trace headers.


class NotSeismic(InputError):
    """The file is in none of the formats."""


def open_traces(path: Path, storage: Storage, warnings: list[str]) -> TraceFile:
    """Index the traces of a file. The name's ending only says which format to try first."""
    size = size_of(path, "seismic file")
    errors = []
    openers = [_su, _segy] if path.suffix.lower() == ".su" else [_segy, _su]
    with path.open("rb") as file:
        for opener in [_seg2, *openers]:
            noted: list[str] = []
            try:
                traces = opener(path, file, size, storage, noted)
            except InputError as error:
                errors.append(error)
                continue
            if traces is not None:
                _check_format(traces, storage)
                warnings += noted
                return traces
    raise next(iter(errors), None) or NotSeismic(
        f"{path} is not a SEG-Y, SEG-2 or Seismic Unix file, or is cut short before its first trace. If it is SEG-Y "
        f"with a blank binary header, set {storage.table}.format. A raw velocity model needs model.shape."
    )


def _seg2(path: Path, file: BinaryIO, size: int, storage: Storage, warnings: list[str]) -> TraceFile | None:
    if not is_seg2(file):
        return None
    if storage.format or storage.byte_order or storage.samples:
        warnings.append(f"{path.name} is SEG-2, which states its samples' format, order and count. Those are used.")
    return open_seg2(path, file, size)


@dataclass(frozen=True)
class _Front:
    """The first text header and the binary header, in one byte order."""

    raw: bytes
    order: str

    def at(self, byte: int, kind: str) -> Any:
        """Read the number at a byte, counted from 1, whose ``struct`` type is ``kind``."""
        return struct.unpack_from(self.order + kind, self.raw, byte - 1)[0]

    def modern(self, byte: int, kind: str) -> Any:
        """Read a number that only revision 2 defines. Otherwise, or if it is negative, it is 0."""
        return max(self.at(byte, kind), 0) if self.version[0] == 2 else 0

    @property
    def version(self) -> tuple[int, int]:
        """The major and minor revision. Revision 1 had one number here, so little-endian files may swap the two."""
        major, minor = self.raw[3500:3502]
        marked = self.at(3297, "I") == 0x01020304  # Only revision 2 has this constant.
        if (major, minor) == (1, 2) and self.order == "<":
            return 2, 1
        if not major and (self.order == "<" or marked):
            major = minor
            minor = 0
        return (major, minor) if major <= 2 else (0, 0)

    @property
    def further(self) -> int:
        """The most further headers of a trace. Revision 2.0 gives them four bytes, and 2.1 the first two of those."""
        long, short = self.modern(3507, "i"), self.modern(3507, "h")
        return short if self.version[1] or long > 0xFFFF else long

    @property
    def interval(self) -> float | None:
        """The sample interval in seconds."""
        precise = self.modern(3273, "d")
        return 1e-6 * (precise if 1e-9 < precise < 1e12 else self.at(3217, "H")) or None


def _segy(path: Path, file: BinaryIO, size: int, storage: Storage, warnings: list[str]) -> TraceFile | None:
    file.seek(0)
    origin = TAPE_LABEL if re.match(rb"[ \d]{4}SY\d\.\d", file.read(9)) else 0
    if size < origin + FRONT:
        return None
    file.seek(origin)
    raw = file.read(FRONT)
    fronts = [_Front(raw, order) for order in storage.orders]
    labelled = [front for front in fronts if front.at(3225, "H") in (*FORMATS, FIXED_POINT)]
    if not labelled and not storage.format:
        return None
    errors = []
    for front in labelled[:1] or fronts:  # Without a code for the samples, only the file's size tells the byte order.
        try:
            return _indexed(path, file, origin, size, front, storage, warnings)
        except InputError as error:
            errors.append(error)
    raise errors[0]


def _indexed(
    path: Path, file: BinaryIO, origin: int, size: int, front: _Front, storage: Storage, warnings: list[str]
) -> TraceFile:
    """Index a SEG-Y file whose first text header begins at ``origin``."""
    code = front.at(3225, "H")
    swapped = front.raw[3296:3300] in (b"\2\1\4\3", b"\3\4\1\2")
    if swapped or (code == FIXED_POINT and not storage.format):
        what = "bytes swapped in pairs" if swapped else "fixed-point samples with a gain"
        raise InputError(f"{path} has {what}, which is not read. Export it with IEEE or IBM samples.")
    format = storage.format or FORMATS[code]
    start, end = _first_trace(path, file, origin, size, front), _before_trailers(file, size, front)
    if start + HEADER >= end:
        raise InputError(f"{path} holds no traces after its headers. It may be cut short.")
    further, extension = _further_headers(path, file, start, front)
    span = Span(file, front.order, start, end, width(format), further)
    layout = find_layout(path, span, front.modern(3269, "i") or front.at(3221, "H"), storage, warnings)
    if (promised := front.modern(3513, "Q")) not in (0, len(layout.starts)):
        raise InputError(
            f"{path} holds {len(layout.starts):,} traces of the {promised:,} in its header. Copy it again."
        )
    remarks = []
    if further and not extension:
        remarks.append(
            f"No further trace header of {path.name} is named SEG00001, so none is read. If they hold positions, "
            'name their bytes in data.headers, such as "337:f8".'
        )
    if any(_OWN_LAYOUT.search(text) for text in _texts(file, origin + FRONT, start)):
        remarks.append(
            f"An extended text header of {path.name} lays out the trace headers in its own way, and the standard bytes "
            "are read all the same. Name those that differ in data.headers."
        )
    return TraceFile(
        path,
        front.order,
        format,
        *layout,
        revision=front.version[0],
        interval=front.interval,
        unit={1: "m", 2: "ft"}.get(front.at(3255, "H")),
        text=_text(front.raw[:TEXT]),
        binary={byte: front.at(byte, "h") for byte in range(3213, 3261, 2)},
        extension=extension,
        remarks=tuple(Remark(text, "headers") for text in remarks),
    )


def _text(raw: bytes) -> str:
    return raw.decode("cp037" if raw.count(0x40) > raw.count(0x20) else "latin-1")


def _texts(file: BinaryIO, start: int, end: int) -> Iterator[str]:
    """Yield each text record between two bytes, read as both EBCDIC and ASCII, in lower case and without spaces."""
    for at in range(start, end - TEXT + 1, TEXT)[:MOST_TEXTS]:
        file.seek(at)
        record = file.read(TEXT)
        both = record.translate(_FROM_EBCDIC) + record
        yield both.lower().translate(None, b" ").decode("latin-1")


def _first_trace(path: Path, file: BinaryIO, origin: int, size: int, front: _Front) -> int:
    """Find where the extended text headers end. In revision 0 their count may be rubbish, so they must be text."""
    start = origin + FRONT
    count = front.at(3505, "h")
    revision = front.version[0]
    if stated := front.modern(3521, "Q"):
        if stated < FRONT:
            raise InputError(f"{path} puts its first trace at byte {stated}. Its binary header is damaged.")
        return origin + stated
    if count == -1 and revision:
        for records, text in enumerate(_texts(file, start, size), 1):
            if _END_OF_TEXT in text:
                return start + TEXT * records
        raise InputError(
            f"The extended text headers of {path} have no end within {MOST_TEXTS:,} records. It may be cut short."
        )
    if count > 0 and not revision:
        file.seek(start)
        record = file.read(HEADER)
        if start + TEXT * count > size or (0 < record.count(0) < HEADER and record.rstrip(b"\0").count(0)):
            return start
    return start + TEXT * max(count, 0)


def _before_trailers(file: BinaryIO, size: int, front: _Front) -> int:
    """Find where the traces end. If the count of trailers is given as unknown, they are the last records of text."""
    if front.version[0] < 2 or front.at(3529, "i") != -1:
        return size - TEXT * front.modern(3529, "i")
    end = size
    while end - TEXT > FRONT and size - end < TEXT * MOST_TEXTS:
        file.seek(end - TEXT)
        record = file.read(TEXT).rstrip(b"\0")
        if not any(_PLAIN_TEXT.fullmatch(text) for text in (record, record.translate(_FROM_EBCDIC))):
            break
        end -= TEXT
    return end


def _further_headers(path: Path, file: BinaryIO, start: int, front: _Front) -> tuple[int, int]:
    """Find the most further headers of a trace, and how far into its headers extension 1 begins, or 0."""
    if (further := front.further) > MOST_FURTHER:
        raise InputError(
            f"{path} claims {further:,} further headers for each trace, and the limit is {MOST_FURTHER}. Its binary "
            "header is damaged."
        )
    file.seek(start)
    raw = file.read(HEADER * (1 + max(further, 1)))
    named = (at for at in range(HEADER, len(raw), HEADER) if raw[at + HEADER - 8 : at + HEADER] in EXTENSION_NAMES)
    extension = next(named, 0)
    if extension and not further:  # The binary header leaves them out, or counts them as another revision does.
        own = struct.unpack_from(front.order + "H", raw, HEADER + 156)[0]
        further = next((count for count in (front.at(3507, "i"), own) if 0 < count <= MOST_FURTHER), 1)
    return further, extension


def _su(path: Path, file: BinaryIO, size: int, storage: Storage, warnings: list[str]) -> TraceFile | None:
    """Index a Seismic Unix file, which is SEG-Y's traces alone, with IEEE samples in its machine's byte order."""
    format = storage.format or "float32"
    found = []
    short = False
    for order in storage.orders:
        span = Span(file, order, 0, size, width(format))
        samples = storage.samples or span.claim(0).samples
        if samples and span.repeats(samples):
            short |= path.suffix.lower() == ".su" and size >= span.stride(samples)
            if span.fits(samples):
                found.append(TraceFile(path, order, format, *span.even(path, samples)))
    if not found and path.suffix.lower() == ".su" and not storage.samples:
        layouts = {order: Span(file, order, 0, size, width(format)).uneven(path) for order in storage.orders}
        found = [TraceFile(path, order, format, *layout) for order, layout in layouts.items() if layout]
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
    return np.vstack([raw for _, raw in file.raw(file.starts[traces] + file.headers[traces], sizes)])


def _check_format(file: TraceFile, storage: Storage) -> None:
    if storage.format or file.revision is None:
        return
    if other := mislabelled(_some_bytes(file), file.format, file.order):
        raise InputError(
            f"The header of {file.path} says that its samples are {file.format}, but they look like {other}. Set "
            f"{storage.table}.format to the right one."
        )
