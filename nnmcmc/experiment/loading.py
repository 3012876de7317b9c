"""Finding an experiment, applying ``--set`` to it, and saying in plain words what is wrong with it."""

import difflib
import os
import re
import tomllib
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, get_args

from pydantic import TypeAdapter, ValidationError
from pydantic.fields import FieldInfo

from nnmcmc.experiment.kinds import Schemas, kind_named
from nnmcmc.experiment.settings import DEFAULT_KIND, Settings, SettingsTable
from nnmcmc.experiment.toml_text import check_extent, parsed, read_toml
from nnmcmc.util.errors import InputError, suggest

SCHEMAS = Schemas()
_Schema = TypeVar("_Schema", bound=Settings)


def built_in() -> dict[str, Path]:
    """List the built-in experiments by name. A wheel holds them in the package; a clone, beside it."""
    here = Path(__file__).parent
    folder = here / "builtin" if (here / "builtin").is_dir() else here.parents[1] / "experiments"
    return {path.stem: path for path in sorted(folder.glob("*.toml"), key=lambda path: path.stem)}


def locate(experiment: str) -> Path:
    path = Path(experiment)
    names = built_in()
    if experiment in names and not os.path.isfile(path):
        return names[experiment]
    if os.path.isdir(path):
        raise InputError(f"{path} is a folder. Give a TOML file, such as {path / 'experiment.toml'}.")
    if not os.path.lexists(path) and not path.suffix and len(path.parts) == 1:
        raise InputError(f"{experiment} is neither a file nor a built-in experiment. {suggest(experiment, names)}")
    return path


def load(experiment: str, assignments: Sequence[str] = ()) -> Settings:
    """Read a file or a built-in name, and apply ``key=value`` assignments. Paths come back absolute."""
    path = locate(experiment)
    if path == built_in().get(experiment) and any(re.match(r"\s*data\.file\s*=\s*\S", text) for text in assignments):
        path = built_in().get(f"{experiment}-recorded", path)  # The defaults for simulated data do not suit recorded.
    tables = read_toml(path)
    check_extent(tables)
    schema = kind_named(tables.get("kind", DEFAULT_KIND)).settings
    for key in schema._files():
        table, name = _place(tables, key)
        if isinstance(table.get(name), str):
            table[name] = _absolute(key, table[name], path.parent)
    return checked(tables, assignments, schema)


def checked(tables: dict[str, Any], assignments: Sequence[str], schema: type[_Schema]) -> _Schema:
    changes = dict(_assignment(text, schema) for text in assignments)
    alternatives = {key: other for pair in schema._ALTERNATIVES for key, other in (pair, pair[::-1])}
    for key, value in changes.items():
        if key in alternatives and alternatives[key] not in changes:
            _assign(tables, alternatives[key], None)
        _assign(tables, key, value)
        with suppress(KeyError, TypeError):  # What the user sets is no longer a derived value.
            del tables["provenance"]["derived"][key]
    try:
        return schema.model_validate(tables)
    except ValidationError as error:
        raise InputError(_explain(tables, error, schema)) from None


def _absolute(key: str, text: str, folder: Path) -> str:
    path = Path(text).expanduser() if text.startswith("~/") else Path(text)
    if "\\" in text and not os.path.exists(folder / path):  # Written on Windows.
        path = Path(text.replace("\\", "/"))
    whole = os.path.realpath(folder / path)  # Unlike pathlib, these leave a loop of links to whatever opens the file.
    check_extent(whole, key)  # The folder's name may not be text either.
    return whole


def _assignment(text: str, schema: type[Settings]) -> tuple[str, Any]:
    """Parse one ``--set``. A value is TOML, or else plain text. An empty one removes the key."""
    key, equals, written = (part.strip() for part in text.partition("="))
    if not equals or not key:
        raise InputError(f"--set needs key=value, as in --set sampler.chains=8, not {text!r}.")
    if key == "kind":
        raise InputError(f"--set cannot change an experiment's kind. Start from another: {', '.join(built_in())}.")
    if key not in _fields(schema):
        raise InputError(_unknown(key, schema))
    try:
        value = parsed(f"value = {written}", key)["value"]
    except tomllib.TOMLDecodeError:
        value = written or None
    check_extent(value, key, key.count(".") + 1)
    if written and not isinstance(value, str) and _takes_only_as_text(_fields(schema)[key], value, written):
        value = written  # A well may be called 7, or 2020-01-31.
        check_extent(value, key)
    if key in schema._files() and written:
        value = _absolute(key, value if isinstance(value, str) else written, Path.cwd())
    return key, value


def _takes_only_as_text(field: FieldInfo, value: Any, written: str) -> bool:
    def takes(value: Any) -> bool:
        with suppress(ValidationError):
            TypeAdapter[Any](field.annotation or Any).validate_python(value, strict=True)
            return True
        return False

    return not isinstance(value, bool | list | dict) and takes(written) and not takes(1)


def _assign(tables: dict[str, Any], key: str, value: Any) -> None:
    table, name = _place(tables, key)
    if value is None:
        table.pop(name, None)
    else:
        table[name] = value


def _place(tables: dict[str, Any], key: str) -> tuple[dict[str, Any], str]:
    """Return the table that holds a dotted key, made if need be, and the key's last part."""
    *parents, name = key.split(".")
    for parent in parents:
        tables = tables.setdefault(parent, {})
        if not isinstance(tables, dict):
            raise InputError(f"{parent} must be a table: write [{parent}] on a line, and its keys below.")
    return tables, name


def _fields(schema: type[Settings]) -> dict[str, FieldInfo]:
    def walk(table: type[SettingsTable], prefix: str) -> Iterator[tuple[str, FieldInfo]]:
        for name, field in table.model_fields.items():
            yield prefix + name, field
            for kind in (field.annotation, *get_args(field.annotation)):
                if isinstance(kind, type) and SettingsTable in kind.__mro__:
                    yield from walk(kind, f"{prefix}{name}.")

    return dict(walk(schema, ""))


def _unknown(key: str, schema: type[Settings]) -> str:
    if key in schema._HINTS:
        return schema._HINTS[key]
    if schema._OF_A_KIND and (others := _kinds_with(key)):
        named = " or ".join(f'"{kind}"' for kind in others)
        return f"{key} is a key of another kind of experiment, whose file begins with kind = {named}."
    keys = list(_fields(schema))
    parent, _, name = key.rpartition(".")
    near = [known for known in keys if known.rpartition(".")[2] == name.lower()]
    siblings = {known.rpartition(".")[2]: known for known in keys if known.rpartition(".")[0] == parent}
    near = near or [siblings[match] for match in difflib.get_close_matches(name.lower(), siblings, 1, 0.7)]
    near = near or ([] if siblings else difflib.get_close_matches(key.lower(), keys, 1))
    if near:
        return f"There is no key {key}. Did you mean {' or '.join(near)}?"
    listed = siblings.values() or [known for known in keys if "." not in known]
    return f"There is no key {key}. Choose from: {', '.join(listed)}."


def _kinds_with(key: str) -> list[str]:
    found = []
    for kind in SCHEMAS:
        with suppress(InputError):  # A broken plug-in must not hide the user's own error.
            found += [kind] * (key in _fields(SCHEMAS[kind]))
    return found


def _explain(tables: dict[str, Any], error: ValidationError, schema: type[Settings]) -> str:
    """Explain a failed validation, in one sentence for each wrong key."""
    fields = _fields(schema)
    sentences = {}
    for problem in error.errors(include_input=False, include_url=False)[:1000]:
        parts = [str(part) for part in problem["loc"]]
        if problem["type"] == "extra_forbidden":
            sentences[".".join(parts)] = _unknown(".".join(parts), schema)
            continue
        while parts and ".".join(parts) not in fields:  # Pydantic appends list indices and union members.
            parts.pop()
        key = ".".join(parts)
        if not key or problem["type"] == "value_error":  # A kind's own validator has words of its own.
            sentences[key] = f"{key}: " * bool(key) + problem["msg"].removeprefix("Value error, ").rstrip(".") + "."
            continue
        table, name = _place(tables, key)
        wanted = fields[key].description or _wanted(key, fields, problem["msg"])
        given = f"not {table[name]!r:.80}" if name in table else "and is missing"
        quoted = isinstance(table.get(name), str) and re.fullmatch(r"[-+]?[\d.]+", table[name])
        sentences[key] = f"{key} must be {wanted}, {given}." + (" Leave out the quotes." if quoted else "")
    return " ".join(list(sentences.values())[:10])


def _wanted(key: str, fields: dict[str, FieldInfo], message: str) -> str:
    """Say what a key without a description must be, from pydantic's message."""
    if any(other.startswith(f"{key}.") for other in fields):
        return f"a table, written [{key}]"
    return "set" if message == "Field required" else message.partition("should be ")[2] or f"valid ({message})"
