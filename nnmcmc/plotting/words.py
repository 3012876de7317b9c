"""Numbers as a report writes them, with no more figures than their intervals support."""

import math


def speed_unit(typical: float) -> tuple[str, float]:
    """Return the unit to show a velocity in, and how many of it make 1 m/s. Radar has its own."""
    return ("m/ns", 1e-9) if abs(typical) > 1e6 else ("m/s", 1.0)


def time_unit(longest: float) -> tuple[str, float]:
    """Return the unit to show a travel time in, and how many of it make 1 s."""
    return next((pair for pair in (("ns", 1e9), ("\N{MICRO SIGN}s", 1e6)) if longest * pair[1] < 2e3), ("ms", 1e3))


def rounded(value: float, width: float) -> str:
    """Write a value down to the second significant figure of a ``width``, such as that of its interval."""
    if not (0 < abs(width) < math.inf and math.isfinite(value)):
        return f"{value:,.4g}"
    digits = 1 - math.floor(math.log10(abs(width)))
    if digits > 6 or abs(value) >= 1e9:
        return f"{value:.{min(max(digits + math.floor(math.log10(abs(value or width))), 1), 15)}e}"
    return f"{round(value, digits) + 0:,.{max(digits, 0)}f}"


def figures(value: float, count: int = 3) -> str:
    """Write a value to some significant figures, and without an exponent unless it is huge or tiny."""
    short = float(f"{value:.{count}g}")
    return f"{short:,.0f}" if 1000 <= abs(short) < 1e9 else f"{short:g}"


def with_interval(median: float, low: float, high: float, unit: str = "") -> str:
    """Write a value as in "2,310 m/s (90% interval 2,250 to 2,380)"."""
    median_text, low_text, high_text = (rounded(value, high - low) for value in (median, low, high))
    return f"{median_text} {unit}".rstrip() + f" (90% interval {low_text} to {high_text})"


def span(low: float, high: float, unit: str, count: int = 3) -> str:
    """Write a range as in "2 to 5 m", or one value if its ends look the same."""
    return " to ".join(dict.fromkeys(figures(end, count) for end in (low, high))) + f" {unit}".rstrip()


def counted(count: int, noun: str) -> str:
    """Write a count as in "1 pick" or "1,200 picks"."""
    return f"{count:,} {noun}{'s' * (int(count) != 1)}"
