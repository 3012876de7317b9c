"""Reading SEG-2, the format of engineering seismographs.

Its headers are strings such as ``DELAY 0.01``. Each is offered as the SEG-Y field of the same meaning, so that
geometry, corrections and the keys of ``data.headers`` work alike for both formats.
"""

import math
import re
import struct
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import BinaryIO

import numpy as np

from nnmcmc.io.samples import PACKED, decode, stored_size
from nnmcmc.io.trace_file import BLOCK, HEADER, Field, Remark, TraceFile, check_padding, check_size
from nnmcmc.io.units import METRES, unit_of
from nnmcmc.util.errors import InputError

FIXED = 32  # Bytes of a block before its pointers or its strings.
TRACE_ID = 0x4422
MOST_STRINGS = 250  # In one block.
ORDERS = {b"\x55\x3a": "<", b"\x3a\x55": ">"}
FORMATS = {1: "int16", 2: "int32", 3: PACKED, 4: "float32", 5: "float64"}
UNITS = {"INCHES": "in", "CENTIMETERS": "cm", "CENTIMETRES": "cm"}  # Those that tables do not use.
Strings = dict[str, str]

# By SEG-Y's first byte: the keyword, which of its numbers is meant, and the factor to SEG-Y's unit.
NUMBERS = {
    9: ("SHOT_SEQUENCE_NUMBER", 0, 1.0),
    31: ("STACK", 0, 1.0),
    41: ("RECEIVER_LOCATION", 2, 1.0),
    45: ("SOURCE_LOCATION", 2, 1.0),
    53: ("DATUM", 0, 1.0),
    73: ("SOURCE_LOCATION", 0, 1.0),
    77: ("SOURCE_LOCATION", 1, 1.0),
    81: ("RECEIVER_LOCATION", 0, 1.0),
    85: ("RECEIVER_LOCATION", 1, 1.0),
    109: ("DELAY", 0, 1e3),
    117: ("SAMPLE_INTERVAL", 0, 1e6),
    121: ("FIXED_GAIN", 0, 1.0),
    141: ("ALIAS_FILTER", 0, 1.0),
    145: ("NOTCH_FREQUENCY", 0, 1.0),
    149: ("LOW_CUT_FILTER", 0, 1.0),
    151: ("HIGH_CUT_FILTER", 0, 1.0),
    205: ("DESCALING_FACTOR", 0, 1.0),
}
KIND = 29
GAIN = 121
SCALE = 205
INFORMATIVE = (9, 31, 53, 121, 141, 145, 149, 151)  # Where these are no numbers, they are passed over.
# SEG-Y's trace codes, by a word in TRACE_TYPE, in RECEIVER, and as the whole of REGISTRATION_DIRECTION.
TYPES = {"SEISMIC": 1, "DEAD": 2, "UPHOLE": 5}
SENSORS = {"HYDROPHONE": 11, "VERTICAL": 12, "SH_": 13, "HORIZONTAL": 14}
DIRECTIONS = {"Z": 12, "Y": 13, "X": 14}
KEYWORDS = {keyword for keyword, _, _ in NUMBERS.values()}
KEYWORDS |= {"TRACE_TYPE", "RECEIVER", "REGISTRATION_DIRECTION", "POLARITY", "UNITS", "SKEW"}
KEYWORDS |= {"STATIC_CORRECTIONS", "AMPLITUDE_RECOVERY", "TRACE_SORT"}
LISTS = ("RECEIVER_LOCATION", "SOURCE_LOCATION", "STATIC_CORRECTIONS")
_NUMBER = re.compile(r"([-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[ED][-+]?\d+)?)(?:DB|HZ)?", re.ASCII)


@dataclass(frozen=True)
class Seg2File(TraceFile):
    """An index of a SEG-2 file.

    Attributes:
        formats: how each trace's samples are stored.
        columns: by SEG-Y's first byte, a value for each trace. It is NaN where a string is no number.
    """

    formats: tuple[str, ...] = ()
    columns: Mapping[int, np.ndarray] = field(default_factory=dict)

    @property
    def standard(self) -> str:
        return "SEG-2"

    @property
    def header(self) -> int:
        return HEADER

    def holds(self, byte: int) -> bool:
        return True

    def assures(self, byte: int) -> bool:
        return True

    def label(self, byte: int, size: int) -> str:
        return NUMBERS[byte][0] if byte in NUMBERS else "TRACE_TYPE" if byte == KIND else super().label(byte, size)

    def fields(self, wanted: Mapping[str, Field], traces: np.ndarray) -> dict[str, np.ndarray]:
        blank = np.zeros(len(self.starts))
        return {name: self.columns.get(byte, blank)[traces] for name, (byte, _) in wanted.items()}

    def blocks(self, traces: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        longest = int(self.lengths[traces].max())
        step = max(1, int(BLOCK / 4 / longest))
        for block in (slice(first, first + step) for first in range(0, len(traces), step)):
            formats = np.array([self.formats[trace] for trace in traces[block].tolist()])
            values = np.zeros((len(formats), longest))
            for format in dict.fromkeys(formats.tolist()):
                rows = np.flatnonzero(formats == format)
                alike = traces[block][rows]
                sizes = np.array([stored_size(format, count) for count in self.lengths[alike].tolist()])
                for part, raw in self.raw(self.starts[alike] + self.headers[alike], sizes):
                    samples = decode(raw, format, self.order)[:, :longest]
                    values[rows[part], : samples.shape[1]] = samples
            values[np.arange(longest) >= self.lengths[traces[block], None]] = 0  # A last group of four may be partial.
            yield block, values


def is_seg2(file: BinaryIO) -> bool:
    """Whether the file begins with SEG-2's mark."""
    file.seek(0)
    return file.read(2) in ORDERS


def open_seg2(path: Path, file: BinaryIO, size: int) -> Seg2File:
    """Index a SEG-2 file of ``size`` bytes. The strings of the file's own block are defaults for its traces."""
    file.seek(0)
    front = file.read(FIXED).ljust(FIXED, b"\0")
    order = ORDERS[front[:2]]
    terminator = front[9 : 9 + min(front[8], 2)] or b"\0"
    room, count = struct.unpack_from(order + "HH", front, 4)
    if not 0 < 4 * count <= room or FIXED + room > size:
        raise _damaged(path, f"it claims {count:,} traces and {room:,} bytes of pointers, and has {size:,} bytes")
    starts = np.frombuffer(file.read(4 * count), order + "u4").astype(np.int64)
    headers, lengths, formats = _trace_blocks(path, file, size, order, starts)

    def strings(start: int, end: int) -> Strings:
        file.seek(start)
        return _strings(path, file.read(min(max(end - start, 0), 2**20)), order, terminator)

    defaults = strings(FIXED + room, int(starts.min()))
    spans = zip((starts + FIXED).tolist(), (starts + headers).tolist(), strict=True)
    traces = [defaults | strings(start, end) for start, end in spans]
    units = {_unit(trace) for trace in traces if "UNITS" in trace}
    return Seg2File(
        path,
        order,
        " and ".join(dict.fromkeys(formats)),
        starts,
        lengths,
        headers,
        unit=units.pop() if len(units) == 1 else None,
        remarks=tuple(_remarks(path, traces)),
        formats=formats,
        columns=_columns(traces),
    )


def _damaged(path: Path, cause: str) -> InputError:
    return InputError(f"The SEG-2 file {path} is cut short or damaged: {cause}. Copy it again.")


def _trace_blocks(
    path: Path, file: BinaryIO, size: int, order: str, starts: np.ndarray
) -> tuple[np.ndarray, np.ndarray, tuple[str, ...]]:
    """Read the bytes of each trace's block, its count of samples and their format."""
    headers, lengths, formats, ends = [], [], [], []
    for number, start in enumerate(starts.tolist(), 1):
        if start + FIXED > size:
            raise _damaged(path, f"trace {number:,} lies beyond its end")
        file.seek(start)
        mark, header, _, samples, code = struct.unpack(order + "HHIIB", file.read(13))
        if mark != TRACE_ID or header < FIXED:
            raise _damaged(path, f"trace {number:,} is not where its pointer says")
        if not samples:
            raise _damaged(path, f"trace {number:,} has no samples")
        if code not in FORMATS:
            raise _damaged(path, f"trace {number:,} has the sample format {code}, and the standard's are 1 to 5")
        ends.append(start + header + stored_size(FORMATS[code], samples))
        if ends[-1] > size:
            raise _damaged(path, f"the {samples:,} samples of trace {number:,} run past its end")
        headers.append(header)
        lengths.append(samples)
        formats.append(FORMATS[code])
    in_turn = np.argsort(starts)
    if (np.array(ends)[in_turn[:-1]] > starts[in_turn[1:]]).any():
        raise _damaged(path, "its traces overlap")
    check_size(path, len(starts), max(lengths))
    check_padding(path, np.array(lengths))
    return np.array(headers), np.array(lengths), tuple(formats)


def _strings(path: Path, raw: bytes, order: str, terminator: bytes) -> Strings:
    """Read the strings that matter, in upper case. Each begins with its length, and a length of 0 ends them."""
    found: Strings = {}
    at = 0
    for _ in range(MOST_STRINGS + 1):
        if at + 2 >= len(raw) or (length := struct.unpack_from(order + "H", raw, at)[0]) < 2:
            return found
        text = raw[at + 2 : at + min(length, 200)].partition(terminator)[0].replace(b"\0", b" ")
        words = text.decode("latin-1").upper().split(None, 1)
        if len(words) == 2 and words[0] in KEYWORDS:
            found[words[0]] = words[1].strip()
        at += length
    raise InputError(f"A block of {path} has more than {MOST_STRINGS} strings, which is the limit. Export it again.")


def _number(trace: Strings, keyword: str, place: int = 0) -> float:
    """Read one of a string's numbers. It is 0 if it is absent, and NaN if it is something else.

    A recorder whose sample interval has a decimal comma writes all its numbers so. Otherwise commas separate.
    """
    text = trace.get(keyword)
    if text is None:
        return 0.0
    if "," in trace.get("SAMPLE_INTERVAL", "") or (keyword not in LISTS and text.count(",") == 1):
        text = text.replace(",", ".")
    words = text.replace(",", " ").replace(";", " ").split()
    if place >= len(words):
        return 0.0
    found = _NUMBER.fullmatch(words[place])
    return float(found[1].replace("D", "E")) if found else math.nan


def _by_word(text: str, codes: Mapping[str, int], otherwise: int) -> int:
    """Give the code of the first of these words that the text holds."""
    return next((code for word, code in codes.items() if word in text), otherwise)


def _unit(trace: Strings) -> str | None:
    unit = unit_of(trace["UNITS"])
    return unit if unit in METRES else UNITS.get(trace["UNITS"])


def _kind(trace: Strings) -> int:
    """Give SEG-Y's code for what a trace holds, which is -1 for anything that has no code there."""
    kind = _by_word(trace.get("TRACE_TYPE", "SEISMIC"), TYPES, -1)
    if kind != 1:
        return kind
    sensor = _by_word(trace.get("RECEIVER", ""), SENSORS, 1)
    return DIRECTIONS.get(trace.get("REGISTRATION_DIRECTION", ""), sensor)


def _columns(traces: list[Strings]) -> dict[int, np.ndarray]:
    """Translate the strings into SEG-Y's fields."""
    columns = {
        byte: np.array([factor * _number(trace, keyword, place) for trace in traces])
        for byte, (keyword, place, factor) in NUMBERS.items()
    }
    for byte in INFORMATIVE:
        columns[byte][~(np.abs(columns[byte]) < 1e15)] = 0
    columns[KIND] = np.array([_kind(trace) for trace in traces])
    if columns[SCALE].any():  # The descaling factor includes the gain.
        columns[GAIN][:] = 0
    reverse = np.array([_number(trace, "POLARITY") < 0 for trace in traces])
    columns[SCALE][reverse] = np.where(columns[SCALE][reverse] == 0, -1, -columns[SCALE][reverse])
    return columns


def _remarks(path: Path, traces: list[Strings]) -> Iterator[Remark]:
    """Warn of the strings that change what the samples mean, and that SEG-Y has no field for."""
    seismic = [trace for trace in traces if _kind(trace) not in (-1, 2, 5)]
    if reverse := sum(_number(trace, "POLARITY") < 0 for trace in seismic):
        yield Remark(f"The POLARITY of {reverse:,} traces of {path.name} is negative, so their sign is reversed.")
    if len({_number(trace, "DESCALING_FACTOR") == 0 for trace in seismic}) > 1:
        yield Remark(f"Only some traces of {path.name} have a DESCALING_FACTOR, so their amplitudes may not compare.")
    skews = [(abs(_number(trace, "SKEW")), _number(trace, "SAMPLE_INTERVAL")) for trace in seismic]
    if large := [skew for skew, interval in skews if 0.1 * interval < skew]:
        yield Remark(
            f"The SKEW of {path.name}, up to {1e3 * max(large):.3g} ms, is not added to its times. To allow for it, "
            "set data.delay to the first sample's time.",
            "delay",
        )
    if any(_number(trace, "STATIC_CORRECTIONS", place) for trace in seismic for place in range(3)):
        yield Remark(
            f"{path.name} has STATIC_CORRECTIONS, which are neither applied nor undone. If its traces were shifted by "
            "them, export the traces as they were recorded."
        )
    if any(not trace.get("AMPLITUDE_RECOVERY", "NONE").startswith("NONE") for trace in seismic):
        yield Remark(
            f"The AMPLITUDE_RECOVERY of {path.name} says that a gain was applied. It is not undone, and an inversion "
            "needs true amplitudes, so export the traces without it."
        )
    if any("STACK" in trace.get("TRACE_SORT", "") for trace in seismic):
        yield Remark(f"The TRACE_SORT of {path.name} says that it is a stacked section. An inversion needs the shots.")
