"""What a program can rely on: the public names with their arguments, the commands' flags and the settings keys."""

import inspect
import re
from dataclasses import fields, is_dataclass

import typer

import nnmcmc
from nnmcmc.cli.commands import app
from nnmcmc.experiment import loading
from nnmcmc.samplers import METHODS


def describe():
    """As JSON."""
    commands = typer.main.get_command(app)
    commands = {"": commands, **commands.commands}
    return {
        "names": sorted(nnmcmc.__all__),
        "calls": dict(_calls()),
        "attributes": {name: _attributes(item) for name, item in _public() if inspect.isclass(item)},
        "commands": {name: [_argument(item) for item in command.params] for name, command in commands.items()},
        "settings": {kind: _keys(schema) for kind, schema in loading.SCHEMAS.items()},
        "methods": sorted(METHODS),
        "experiments": sorted(loading.built_in()),
    }


def _public():
    return [(name, getattr(nnmcmc, name)) for name in nnmcmc.__all__]


def _calls():
    """Each parameter is its name, with * before it if it is keyword-only and = after it if it has a default."""
    for name, item in _public():
        callables = {name: item} if callable(item) and item is not nnmcmc.InputError else {}
        if inspect.isclass(item) and not _is_method(item):
            own = inspect.getmembers(item, lambda member: inspect.isfunction(member) and _is_ours(member))
            callables |= {f"{name}.{key}": member for key, member in own if key[0] != "_" or key == "__call__"}
        for key, function in callables.items():
            parameters = inspect.signature(function).parameters.values()
            yield (
                key,
                " ".join("*" * (one.kind > 1) + one.name + "=" * (one.default is not one.empty) for one in parameters),
            )


def _attributes(kind):
    """A sampler's are its arguments. Its methods serve the driver alone."""
    names = {field.name for field in fields(kind)} if is_dataclass(kind) else set()
    if not _is_method(kind):
        names |= {name for base in kind.__mro__ if _is_ours(base) for name in vars(base)}
    return sorted(name for name in names if name[0] != "_")


def _is_method(kind):
    return kind in METHODS.values()


def _is_ours(item):
    return item.__module__.startswith("nnmcmc.")


def _argument(item):
    return {"names": item.opts, "required": item.required, "is_flag": getattr(item, "is_flag", False)}


def _keys(schema):
    """Each key, with the words that it may be set to."""
    found = {}
    for key, field in loading._fields(schema).items():
        choices = " ".join(re.findall(r"Literal\[(.*?)\]", str(field.annotation)))
        found[key] = " ".join(re.findall(r"[\w-]+", choices))
    return found
