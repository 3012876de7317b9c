"""Parsing the TOML of an experiment, within limits on its size and nesting."""

import re
import tomllib
from pathlib import Path
from typing import Any

from nnmcmc.io.text import read_text
from nnmcmc.util.errors import InputError

LARGEST = 100e6  # Bytes of a file.
DEEPEST = 32  # Tables and lists within one another.
MOST_ITEMS = 2_000_000  # In a list or a table.
LONGEST = 100_000  # Characters of a text.

# The parser's time grows with the square of a dotted key's parts.
_DEEP_KEY = re.compile(r"(?:\.[^.,=\n/]{1,100}+){200}")


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path, "experiment file", LARGEST)
    try:
        return parsed(text, str(path))
    except tomllib.TOMLDecodeError as error:
        number = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(number[1]) - 1].strip()[:100] if number else ""
        fix = "Write key = value, with text in straight quotes and a point for decimals."
        if "\\" in line:
            fix = "Write paths with / or in 'single quotes'."
        raise InputError(f"{path} is not valid TOML: {error!s:.200}{': ' if line else ''}{line}. {fix}") from None


def parsed(text: str, subject: str) -> dict[str, Any]:
    """Parse TOML. Raises ``TOMLDecodeError`` for what is not, and ``InputError`` past the parser's own limits."""
    try:
        if _DEEP_KEY.search(text):
            raise RecursionError
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        raise
    except RecursionError:
        key = _key_of(text, rf"(?:[\[{{]\s*+(?:\w++\s*+=\s*+)?){{{DEEPEST}}}")
        raise InputError(f"{subject} is nested over {DEEPEST} deep{key}, which is the limit.") from None
    except ValueError:
        raise InputError(f"{subject} has a number with thousands of digits{_key_of(text, '[0-9_]{1000}')}.") from None


def check_extent(value: Any, key: str = "", depth: int = 0) -> None:
    """Refuse a value that is too deep or too long, or that holds what no file can, and name its key."""
    if depth > DEEPEST:
        raise InputError(f"{key:.100} is nested over {DEEPEST} deep, which is the limit.")
    if isinstance(value, str):
        if len(value) > LONGEST:
            raise InputError(f"{key} has {len(value):,} characters, and the limit is {LONGEST:,}.")
        if found := re.search(r"[\x00\ud800-\udfff]", value):
            raise InputError(f"{key} holds {found[0]!a}, which is not a character of UTF-8 text. Rename it.")
    elif isinstance(value, int) and value.bit_length() > 1000:
        raise InputError(f"{key} is a number of over 300 digits.")
    elif isinstance(value, list | dict):
        if len(value) > MOST_ITEMS:
            raise InputError(f"{key} has {len(value):,} items, and the limit is {MOST_ITEMS:,}.")
        for name, item in value.items() if isinstance(value, dict) else ((None, item) for item in value):
            check_extent(item, key if name is None else f"{key}.{name}".lstrip("."), depth + 1)


def _key_of(text: str, pattern: str) -> str:
    """Name the key on the first line that fits the pattern, for a message, if it can be told."""
    found = re.search(pattern, text)
    name = found and re.match(r"\s*([\w.-]{1,100})\s*=", text[text.rfind("\n", 0, found.start()) + 1 :])
    return f", in {name[1]}" if name and name[1] != "value" else ""
