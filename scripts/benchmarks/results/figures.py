"""A section's figures as data, and their wording in Markdown.

A table maps each heading to the format of its cells. A sentence is a template of named values. Both use Python's
format strings, with these additions:

- a list is shown item by item, or as "least to greatest" if the format begins with ``range``;
- a cell whose format has several fields is a list, with an item for each;
- text is shown as it is, a truth value as yes or no, and None as nothing;
- ``g`` gives significant figures with no exponent.
"""

import math
import string
from typing import Any, NamedTuple

Columns = dict[str, str]
Entry = dict[str, Any]  # A section's provenance and figures, as the results file holds them.
STORED_DIGITS = 6


class Target(NamedTuple):
    wanted: str
    measured: str
    met: bool


class Figures:
    """What a section has measured. Each figure is printed as it comes, so that a long run shows its progress."""

    def __init__(self) -> None:
        self.tables: list[dict[str, Any]] = []
        self.sentences: list[str] = []
        self.values: dict[str, Any] = {}
        self.targets: list[Target] = []

    def row(self, columns: Columns, *cells: Any) -> None:
        """Add a row to the table that has these columns."""
        row = _plain(cells)
        print("   ", row_text(columns, row), flush=True)
        if not any(table["columns"] == columns for table in self.tables):
            self.tables.append({"columns": columns, "rows": []})
        next(table for table in self.tables if table["columns"] == columns)["rows"].append(row)

    def say(self, template: str, /, **values: Any) -> None:
        """Add named values, and the sentence that states them."""
        if taken := values.keys() & self.values.keys():
            raise ValueError(f"The section already has a value for {', '.join(sorted(taken))}.")
        self.values |= {name: _plain(value) for name, value in values.items()}
        self.sentences.append(template)
        print("   ", worded(template, **self.values), flush=True)

    def target(self, wanted: str, measured: str, met: bool) -> None:
        """Judge a figure against the project's aim for it. The docs state each miss."""
        self.targets.append(Target(wanted, measured, bool(met)))
        print(f"    {wanted}: {measured}", flush=True)

    def as_entry(self) -> Entry:
        """Return the part of an entry that holds the figures."""
        targets = [target._asdict() for target in self.targets]
        return {"tables": self.tables, "sentences": self.sentences, "values": self.values, "targets": targets}


def print_verdicts(targets: list[Target]) -> bool:
    """Print whether each target was met, and return whether all were."""
    for wanted, measured, met in targets:
        print(f"{'met   ' if met else 'MISSED'} {wanted}: {measured}")
    return all(target.met for target in targets)


def table_text(columns: Columns, rows: list[list[Any]]) -> str:
    """Make a Markdown table."""
    return "\n".join([_line(list(columns)), "|---" * len(columns) + "|", *(row_text(columns, row) for row in rows)])


def row_text(columns: Columns, row: list[Any]) -> str:
    """Make one line of a Markdown table."""
    return _line([_cell(style, value) for style, value in zip(columns.values(), row, strict=True)])


def _line(cells: list[str]) -> str:
    return "|" + "".join(f" {cell} |" if cell else " |" for cell in cells)


def _cell(style: str, value: Any) -> str:
    if value is None or isinstance(value, str):
        return value or ""
    if "{" not in style:
        return _shown(value, style)
    return worded(style, *value) if style.count("{") > 1 else worded(style, value)


def _shown(value: Any, style: str) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if value is None or isinstance(value, str):
        return value or "none"
    is_range, style = style.startswith("range"), style.removeprefix("range").strip()
    if isinstance(value, list):
        if is_range and (known := [item for item in value if item is not None]):
            return " to ".join(dict.fromkeys(_shown(end(known), style) for end in (min, max)))
        items = [_shown(item, style) for item in value]
        return ("; " if any("," in item for item in items) else ", ").join(items) or "none"
    if style.endswith("g"):
        return f"{float(format(value, style)):,.12f}".rstrip("0").rstrip(".")
    return format(value, style)


class _Formatter(string.Formatter):
    def format_field(self, value: Any, format_spec: str) -> str:
        return _shown(value, format_spec)


worded = _Formatter().format


def _plain(value: Any) -> Any:
    """Turn arrays and tensors into what JSON can hold. A number that is not finite becomes None."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        return float(f"{value:.{STORED_DIGITS}g}") if math.isfinite(value) else None
    return value
