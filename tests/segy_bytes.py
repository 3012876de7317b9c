"""SEG-Y and Seismic Unix files, packed from the standard without the product's own code."""

import math
import struct

import numpy as np

TYPES = {2: "i4", 3: "i2", 5: "f4", 6: "f8", 8: "i1", 9: "i8", 10: "u4", 11: "u2", 16: "u1"}
SHORT = {29, 69, 71, 89, 109, 115, 117, 215}  # The trace header's fields of two bytes.


def ibm(value):
    if value == 0:
        return 0
    exponent = math.ceil(math.frexp(abs(value))[1] / 4)
    return (value < 0) << 31 | (exponent + 64) << 24 | int(abs(value) / 16.0**exponent * 2**24)


def packed(samples, code, order):
    if code == 1:
        return struct.pack(f"{order}{len(samples)}I", *map(ibm, map(float, samples)))
    if code == 7:
        return b"".join(int(value).to_bytes(3, "big" if order == ">" else "little", signed=True) for value in samples)
    return np.asarray(samples).astype(order + TYPES[code]).tobytes()


def traces(values, headers=None, code=5, order=">", interval=2000):
    """A Seismic Unix file. ``headers`` maps a first byte to a number, or to one for each trace."""
    parts = []
    for trace, samples in enumerate(values):
        header = bytearray(240)
        for byte, column in ({115: len(samples), 117: interval} | (headers or {})).items():
            value = int(np.broadcast_to(column, len(values))[trace].round())
            struct.pack_into(order + ("h" if byte in SHORT else "i"), header, byte - 1, value)
        parts += [header, packed(samples, code, order)]
    return b"".join(parts)


def segy(values, headers=None, code=5, order=">", interval=2000, revision=1, texts=0, binary=None):
    front = bytearray("C 1".ljust(3200).encode("cp037") + bytes(400))
    for byte, value in (
        {3217: interval, 3221: len(values[0]), 3225: code, 3255: 1, 3505: texts} | (binary or {})
    ).items():
        struct.pack_into(order + "h", front, byte - 1, value)
    front[3500] = revision
    return bytes(front) + "more".ljust(3200).encode("cp037") * texts + traces(values, headers, code, order, interval)
