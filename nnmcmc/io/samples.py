"""The ways that seismic files store a sample."""

import numpy as np

# By SEG-Y's format code.
FORMATS = {1: "ibm", 2: "int32", 3: "int16", 5: "float32", 6: "float64", 7: "int24", 8: "int8", 9: "int64"}
FORMATS |= {10: "uint32", 11: "uint16", 12: "uint64", 15: "uint24", 16: "uint8"}
PACKED = "20-bit SEG-D"  # Only SEG-2 has it.
ORDERS = {"big": ">", "little": "<"}


def width(format: str) -> int:
    """Return the bytes of one sample."""
    return 4 if format == "ibm" else 3 if format.endswith("24") else np.dtype(format).itemsize


def stored_size(format: str, samples: int) -> int:
    """Count the bytes that hold so many samples."""
    return 10 * -(-samples // 4) if format == PACKED else samples * width(format)


def decode(raw: np.ndarray, format: str, order: str) -> np.ndarray:
    """Decode contiguous ``(..., bytes)`` as float64 ``(..., samples)``. ``order`` is > or <."""
    if format == PACKED:
        # Of every five words, the first holds four exponents, and the others are in one's complement.
        groups = raw.view(f"{order}i2").reshape(*raw.shape[:-1], -1, 5).astype(np.int32)
        exponents = (groups[..., :1] >> np.arange(0, 16, 4, dtype=np.int32)) & 0xF
        fractions = groups[..., 1:] + (groups[..., 1:] < 0)
        return np.ldexp(fractions.astype(float), exponents).reshape(*raw.shape[:-1], -1)
    if format == "ibm":
        words = raw.view(f"{order}u4")
        exponent = 4 * ((words >> 24) & 0x7F).astype(np.int32) - 280
        values = np.ldexp((words & 0xFFFFFF).astype(float), exponent)
        return np.negative(values, out=values, where=words >= 2**31)
    if format.endswith("24"):
        values = raw.reshape(*raw.shape[:-1], -1, 3) @ np.array([65536.0, 256.0, 1.0])[:: 1 if order == ">" else -1]
        return values - 2.0**24 * (values >= 2**23) if format == "int24" else values
    with np.errstate(invalid="ignore"):  # A signalling NaN.
        return raw.view(order + np.dtype(format).str[1:]).astype(float)


def mislabelled(raw: np.ndarray, format: str, order: str) -> str | None:
    """Return the other of ``ibm`` and ``float32``, if the samples look like that one.

    An IBM number is normalised: the first hexadecimal digit of its fraction is not zero. In IEEE waveforms, those
    four bits are zero in about one sample of twelve.
    """
    if format not in ("ibm", "float32"):
        return None
    words = np.unique(raw.ravel().view(f"{order}u4"))
    words = words[(words & 0xFFFFFF) != 0]
    if len(words) < 300 or not 0.2 < np.mean(words >= 2**31) < 0.8 or len(np.unique((words >> 24) & 0x7F)) < 3:
        return None
    fraction = np.mean((words & 0xF00000) == 0)
    if format == "ibm":
        return "float32" if 0.03 < fraction < 0.2 else None
    return "ibm" if fraction == 0 else None


def roughness(values: np.ndarray) -> float:
    """Measure how far the exponent jumps between neighbours. In the wrong byte order, exponents are random."""
    with np.errstate(all="ignore"):
        exponents = np.log2(np.abs(values[values != 0])).clip(-200, 200)
    return float(np.abs(np.diff(np.nan_to_num(exponents, nan=200))).mean()) if exponents.size > 1 else 0.0
