"""Read and write a results file, which holds an entry for each section."""

import json
from pathlib import Path
from typing import Any

from benchmarks.results.figures import Entry

ROOT = Path(__file__).resolve().parents[3]
NAME = "results.json"
COMMITTED = Path("docs", "benchmarks", NAME)  # Within the root.
FORMAT_VERSION = 1


def read(file: Path) -> dict[str, Entry]:
    """Return the entries by section. A file that is absent has none."""
    return json.loads(file.read_text(encoding="utf-8"))["sections"] if file.exists() else {}


def merge(file: Path, entries: dict[str, Entry]) -> None:
    """Put these entries in the place of any of the same sections. A kill leaves the old file or the new one."""
    whole = {"format_version": FORMAT_VERSION, "sections": dict(sorted((read(file) | entries).items()))}
    partial = file.with_suffix(".partial")
    partial.write_text(_text(whole, "") + "\n", encoding="utf-8")
    partial.replace(file)


def _text(value: Any, indent: str) -> str:
    """Write JSON with a line for each row, sentence and value, so that a diff shows which figures changed."""
    line, inner = json.dumps(value, allow_nan=False), indent + " "
    if isinstance(value, dict) and value:
        items = [f"{json.dumps(key)}: {_text(item, inner)}" for key, item in value.items()]
    elif isinstance(value, list) and any(isinstance(item, dict | list | str) for item in value):
        items = [_text(item, inner) if isinstance(item, dict) else json.dumps(item) for item in value]
    else:
        return line
    return "\n".join([line[0], ",\n".join(inner + item for item in items), indent + line[-1]])
