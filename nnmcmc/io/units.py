"""Units as people spell them."""

import re

SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
METRES = {"m": 1.0, "km": 1e3, "cm": 1e-2, "mm": 1e-3, "ft": 0.3048}
SLOWEST, FASTEST = 300.0, 9000.0  # m/s: air, and beyond any rock that a well reaches.

_SPELLINGS = {
    "s": "s sec secs second seconds",
    "ms": "ms msec msecs millisec millisecond milliseconds",
    "us": "us usec usecs microsec microsecond microseconds",
    "ns": "ns nsec nanosecond nanoseconds",
    "m": "m metre metres meter meters",
    "km": "km",
    "cm": "cm",
    "mm": "mm",
    "ft": "ft feet foot",
    "us/ft": "uspf usf usft uspft",
    "us/m": "uspm usm",
    "m/s": "mps",
    "km/s": "kms kmps",
    "ft/s": "fps fts ftps",
}
_UNITS = {spelling: unit for unit, spellings in _SPELLINGS.items() for spelling in spellings.split()}
_MICRO = str.maketrans("\N{MICRO SIGN}\N{GREEK SMALL LETTER MU}", "uu")


def unit_of(text: str) -> str | None:
    """A time, a length or a ratio of the two, in its usual spelling, such as ``us/ft``."""
    text = text.lower().translate(_MICRO).strip(" .")
    if text in _UNITS:
        return _UNITS[text]
    parts = ["ft" if part == "f" else _UNITS.get(part) for part in re.split(r"\s*/\s*|[_ ]per[_ ]|[_ ]", text)]
    if len(parts) == 2 and any(part in SECONDS for part in parts) and any(part in METRES for part in parts):
        return f"{parts[0]}/{parts[1]}"
    return None
