"""Units as people spell them."""

import re

SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
METRES = {"m": 1.0, "km": 1e3, "cm": 1e-2, "mm": 1e-3, "ft": 0.3048}
PERCENT = "%"
SLOWEST, FASTEST = 300.0, 9000.0  # m/s: air, and beyond any rock that a well reaches.
LIGHT = 299_792_458.0  # m/s.
RADAR = 1e-5  # s. A record that ends so soon may be of radar.

_SPELLINGS = {  # The escapes are Cyrillic letters, some of which look like Latin ones.
    "s": "s sec secs second seconds \u0441 \u0441\u0435\u043a 秒",
    "ms": "ms msec msecs millisec millisecs millisecond milliseconds \u043c\u0441 毫秒",
    "us": "us usec usecs microsec microsecs microsecond microseconds \u043c\u043a\u0441 微秒",
    "ns": "ns nsec nanosecond nanoseconds \u043d\u0441",
    "m": "m metre metres meter meters \u043c 米",
    "km": "km kilometre kilometres kilometer kilometers \u043a\u043c",
    "cm": "cm centimetre centimetres centimeter centimeters \u0441\u043c",
    "mm": "mm millimetre millimetres millimeter millimeters \u043c\u043c",
    "ft": "ft feet foot",
    PERCENT: "% pct perc percent",
    "us/ft": "uspf usf usft uspft",
    "us/m": "uspm usm",
    "m/s": "mps",
    "km/s": "kms kmps",
    "ft/s": "fps fts ftps",
}
_UNITS = {spelling: unit for unit, spellings in _SPELLINGS.items() for spelling in spellings.split()}
_MICRO = str.maketrans("\N{MICRO SIGN}\N{GREEK SMALL LETTER MU}", "uu")


def unit_of(text: str) -> str | None:
    """Spell a unit of time, length, their ratio or per cent in the usual way, such as ``us/ft``."""
    text = text.lower().translate(_MICRO).strip(" .")
    if text in _UNITS:
        return _UNITS[text]
    parts = ["ft" if part == "f" else _UNITS.get(part) for part in re.split(r"\s*/\s*|[_ ]per[_ ]|[_ ]", text)]
    if len(parts) == 2 and any(part in SECONDS for part in parts) and any(part in METRES for part in parts):
        return f"{parts[0]}/{parts[1]}"
    return None


def frequency_unit(frequency: float) -> tuple[str, float]:
    """Return the unit in which to show a frequency, and its size in Hz."""
    return ("MHz", 1e6) if frequency >= 1e6 else ("kHz", 1e3) if frequency >= 1e4 else ("Hz", 1.0)


def hertz(*frequencies: float, joint: str = " to ") -> str:
    """Write frequencies in one unit, as in "25 to 90 MHz"."""
    unit, size = frequency_unit(max(frequencies))
    return joint.join(f"{float(f'{frequency / size:.3g}'):g}" for frequency in frequencies) + f" {unit}"


def split_unit(cell: str) -> tuple[str, str | None]:
    """Split a cell such as "200 m" into its number and its unit. Any other is returned whole, with None."""
    number = cell.rstrip("abcdefghijklmnopqrstuvwxyz/\N{MICRO SIGN}" + PERCENT)
    unit = unit_of(cell[len(number) :]) if number and number != cell else None
    return (number.strip(), unit) if unit else (cell, None)
