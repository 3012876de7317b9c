"""The ``[provenance]`` table of a run's experiment.toml: what it ran with, and which values were derived.

The file holds every value, so it repeats the run even if a default changes. But a value that followed from the
others would go stale when they are edited, so it is then derived again.
"""

import hashlib
import json
import platform
from importlib.metadata import version
from pathlib import Path
from typing import Any, TypeVar

from nnmcmc._version import __version__
from nnmcmc.experiment.folder import POSTERIOR
from nnmcmc.experiment.kinds import kind_named
from nnmcmc.experiment.settings import DEFAULT_KIND, HEADING, Settings
from nnmcmc.io.text import size_of
from nnmcmc.run.result import FORMAT_VERSION
from nnmcmc.util.errors import InputError

LIBRARIES = ("torch", "deepwave", "numba", "lightning", "scikit-learn", "numpy", "scipy", "arviz", "lasio")
_Settings = TypeVar("_Settings", bound=Settings)


def _problem(settings: Settings, **which: Any) -> dict[str, Any]:
    """Return the keys that define the posterior, as ``table.key``."""
    return _keys(settings.model_dump(exclude={"provenance", *settings._OPTIONS}, exclude_none=True, **which))


def _keys(tables: dict[str, Any]) -> dict[str, Any]:
    tables = {name: keys for name, keys in tables.items() if isinstance(keys, dict)}
    values = {f"{table}.{key}": value for table, keys in tables.items() for key, value in keys.items()}
    return {key: value for key, value in values.items() if key not in HEADING}


def _checksum(values: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()


def _recorded(settings: Settings, name: str) -> dict[str, Any]:
    table = settings.provenance.get(name)
    return table if isinstance(table, dict) else {}


def is_as_written(tables: dict[str, Any]) -> bool:
    """Say whether the tables of a run's experiment.toml still define the posterior that the run recorded."""
    try:
        options = {"provenance", *kind_named(tables.get("kind", DEFAULT_KIND)).settings._OPTIONS}
        values = _keys({name: keys for name, keys in tables.items() if name not in options})
        return bool(_checksum(values) == tables["provenance"]["sha256"]["problem"])
    except (InputError, KeyError, TypeError):
        return False


def without_stale_values(given: _Settings) -> _Settings:
    """Copy the settings. If the problem has been edited, take out the derived values that the user left alone."""
    written_by = given.provenance.get("format_version")
    if isinstance(written_by, int) and written_by > FORMAT_VERSION:
        raise InputError("This experiment file was written by a newer nnmcmc. Upgrade to run it.")
    settings = given.model_copy(deep=True)
    values = _problem(given, exclude_unset=True)
    if _checksum(values) != _recorded(given, "sha256").get("problem"):
        for key, value in _recorded(given, "derived").items():
            table, _, name = key.partition(".")
            if key in values and values[key] == value:
                keys = getattr(settings, table)
                setattr(keys, name, type(keys).model_fields[name].get_default())
                keys.model_fields_set.discard(name)
    return settings


def provenance(given: Settings, resolved: Settings, device: str, warnings: list[str]) -> dict[str, Any]:
    """Make the table ``[provenance]``. ``given`` is what ``without_stale_values`` returned."""
    before = _problem(given)
    after = _problem(resolved)
    earlier = _recorded(given, "derived")
    typed = _problem(given, exclude_unset=True)
    untyped = {key for key, value in after.items() if key not in typed and before.get(key) != value}
    checksums = {"problem": _checksum(after)}
    for key, name in resolved._files().items():
        if (text := resolved._value(key)) is not None:
            path = Path(text, POSTERIOR) if key == "start.run" else Path(text)
            size_of(path, f"file of {key},")
            with path.open("rb") as file:
                checksums[name] = hashlib.file_digest(file, "sha256").hexdigest()
            if _recorded(given, "sha256").get(name, checksums[name]) != checksums[name]:
                warnings.append(f"{key} is not the file that this experiment was recorded with: its checksum differs.")
    versions = {"nnmcmc": __version__, "python": platform.python_version()}
    return {
        "format_version": FORMAT_VERSION,
        "device": device,
        "versions": versions | {name: version(name) for name in LIBRARIES},
        "sha256": checksums,
        "derived": {key: value for key, value in after.items() if key in untyped or earlier.get(key) == value},
    }
