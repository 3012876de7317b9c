"""The settings that a run was made with. They are kept in posterior.nc, since its experiment.toml may be edited."""

import json
import tomllib
from contextlib import suppress
from pathlib import Path
from typing import Any

from nnmcmc.experiment.folder import EXPERIMENT
from nnmcmc.experiment.provenance import is_as_written
from nnmcmc.experiment.settings import HEADING
from nnmcmc.plotting.contents import Groups

ATTRIBUTE = "settings"  # Of the group constant_data.
Keys = dict[str, Any]  # Values by dotted key, such as "prior.low".


def store_settings(groups: Groups, tables: dict[str, Any]) -> None:
    groups["constant_data"].attrs[ATTRIBUTE] = json.dumps(tables, default=str)


def settings_of(groups: Groups) -> Keys:
    """Return a run's settings by dotted key. A key without a value is absent, and all are if they were lost."""
    return _dotted(json.loads(groups["constant_data"].attrs.get(ATTRIBUTE, "{}")))


def recover_settings(groups: Groups, folder: Path) -> None:
    """Give a run that did not store its settings those of its experiment.toml, unless its problem has been edited."""
    if ATTRIBUTE not in groups["constant_data"].attrs and is_as_written(tables := _read(folder)):
        store_settings(groups, tables)


def heading_of(groups: Groups, folder: Path) -> list[str | None]:
    """Return the report's title and author. They may be changed in experiment.toml after the run."""
    keys = _dotted(_read(folder)) or settings_of(groups)
    return [text if isinstance(text := keys.get(key), str) else None for key in HEADING]


def _read(folder: Path) -> dict[str, Any]:
    with suppress(OSError, ValueError, RecursionError):
        return tomllib.loads((folder / EXPERIMENT).read_text(encoding="utf-8-sig"))
    return {}


def _dotted(tables: dict[str, Any], prefix: str = "") -> Keys:
    keys: Keys = {}
    for name, value in tables.items():
        keys |= _dotted(value, f"{prefix}{name}.") if isinstance(value, dict) else {prefix + name: value}
    return keys
