"""SEG-Y, SEG-2 and Seismic Unix files, packed from the standards without the product's own code."""

import math
import struct

import numpy as np

TYPES = {2: "i4", 3: "i2", 5: "f4", 6: "f8", 8: "i1", 9: "i8", 10: "u4", 11: "u2", 12: "u8", 16: "u1"}
SHORT = {*range(29, 37, 2), 69, 71, *range(89, 181, 2), 203, *range(209, 219, 2)}  # The fields of two bytes.
EXTENDED = {17: "q", 137: "I", 157: "H"}  # The fields of extension 1 that are not doubles.
SEG2_CODES = {1: 3, 2: 2, 4: 5, 5: 6}  # SEG-Y's code for each of SEG-2's.


def ibm(value):
    if value == 0:
        return 0
    exponent = math.ceil(math.frexp(abs(value))[1] / 4)
    return (value < 0) << 31 | (exponent + 64) << 24 | int(abs(value) / 16.0**exponent * 2**24)


def packed(samples, code, order):
    if code == 1:
        return struct.pack(f"{order}{len(samples)}I", *map(ibm, map(float, samples)))
    if code in (7, 15):
        byte_order = "big" if order == ">" else "little"
        return b"".join(int(value).to_bytes(3, byte_order, signed=code == 7) for value in samples)
    return np.asarray(samples).astype(order + TYPES[code]).tobytes()


def traces(values, headers=None, code=5, order=">", interval=2000, further=None):
    """A Seismic Unix file. ``headers`` maps a first byte to a number, or to one for each trace.

    ``further`` has the bytes of each trace's further headers.
    """
    parts = []
    for trace, samples in enumerate(values):
        header = bytearray(240)
        for byte, column in ({115: len(samples), 117: interval} | (headers or {})).items():
            value = int(np.broadcast_to(column, len(values))[trace].round())
            struct.pack_into(order + ("h" if byte in SHORT else "i"), header, byte - 1, value)
        parts += [header, further[trace] if further else b"", packed(samples, code, order)]
    return b"".join(parts)


def segy(values, headers=None, code=5, order=">", interval=2000, revision=1, texts=0, binary=None, further=None):
    """A SEG-Y file. ``binary`` maps a first byte to a number of two bytes, or to a ``struct`` type and a number."""
    front = bytearray("C 1".ljust(3200).encode("cp037") + bytes(400))
    for byte, value in (
        {3217: interval, 3221: len(values[0]), 3225: code, 3255: 1, 3505: texts} | (binary or {})
    ).items():
        kind, number = value if isinstance(value, tuple) else ("h", value)
        struct.pack_into(order + kind, front, byte - 1, number)
    front[3500] = revision
    return bytes(front) + record("more") * texts + traces(values, headers, code, order, interval, further)


def record(text, encoding="cp037"):
    """An extended text header, or a trailer."""
    return text.ljust(3200).encode(encoding)


def extensions(count, fields=None, order=">", encoding="ascii"):
    """Revision 2's extension 1 for each of ``count`` traces. ``fields`` is like the ``headers`` of ``traces``."""
    blocks = [bytearray(232) + "SEG00001".encode(encoding) for _ in range(count)]
    for byte, column in (fields or {}).items():
        for block, value in zip(blocks, np.broadcast_to(column, count).tolist(), strict=True):
            struct.pack_into(order + EXTENDED.get(byte, "d"), block, byte - 1, value)
    return [bytes(block) for block in blocks]


def twenty_bits(samples, order):
    """Whole numbers in SEG-D's packing, each with the least exponent that holds it."""
    parts = []
    for first in range(0, len(samples), 4):
        group = [*map(int, samples[first : first + 4]), 0, 0, 0][:4]
        exponents = [max(abs(value).bit_length() - 15, 0) for value in group]
        words = [abs(value) >> exponent for value, exponent in zip(group, exponents, strict=True)]
        words = [word ^ 0xFFFF if value < 0 else word for word, value in zip(words, group, strict=True)]
        parts.append(struct.pack(order + "5H", sum(each << 4 * at for at, each in enumerate(exponents)), *words))
    return b"".join(parts)


def seg2(values, strings=None, defaults=None, code=4, order="<", terminator=b"\0", spare=0):
    """A SEG-2 file. ``strings`` maps a keyword to a text, or to a list with a text or None for each trace.

    ``defaults`` are the file's own strings, and ``spare`` the pointers that are left unused.
    """

    def block(pairs):
        texts = [f"{key} {value}".encode() + terminator for key, value in pairs.items() if value is not None]
        raw = b"".join(struct.pack(order + "H", len(text) + 2) + text for text in texts) + bytes(2)
        return raw + bytes(-len(raw) % 4)

    own, room = block({"SAMPLE_INTERVAL": 0.002, "UNITS": "METERS"} | (defaults or {})), 4 * (len(values) + spare)
    pointers, body = [], b""
    for trace, (samples, form) in enumerate(zip(values, np.broadcast_to(code, len(values)).tolist(), strict=True)):
        text = block({key: each[trace] if isinstance(each, list) else each for key, each in (strings or {}).items()})
        data = twenty_bits(samples, order) if form == 3 else packed(samples, SEG2_CODES[form], order)
        pointers.append(32 + room + len(own) + len(body))
        body += struct.pack(order + "HHIIB19x", 0x4422, 32 + len(text), len(data), len(samples), form) + text + data
    front = struct.pack(order + "4HB2sB2s18x", 0x3A55, 1, room, len(values), len(terminator), terminator, 1, b"\n")
    return front + struct.pack(f"{order}{len(values)}I", *pointers).ljust(room, b"\0") + own + body
