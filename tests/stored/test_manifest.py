"""The checkpoint format is what manifest.json says, whatever the classes are called and wherever they are."""

import dataclasses
import inspect
import json
from importlib import import_module
from pathlib import Path
from typing import NamedTuple

import pytest
import torch

import nnmcmc
from nnmcmc.run.checkpoint import format1
from nnmcmc.util.serialisation import CLASSES, builder_of, decode, encode, storable

MANIFEST = Path(__file__).parent / "manifest.json"
for source in Path(nnmcmc.__file__).parent.rglob("*.py"):  # A class is registered when its module is loaded.
    if "\n@storable(" in source.read_text(encoding="utf-8"):
        import_module(".".join(source.relative_to(Path(nnmcmc.__file__).parents[1]).with_suffix("").parts))


def fields_of(tag):
    """The names that a tag's values are rebuilt from, with = after those that have a default."""
    parameters = inspect.signature(builder_of(tag)).parameters.values()
    return " ".join(
        "**" if one.kind == one.VAR_KEYWORD else one.name + "=" * (one.default is not one.empty) for one in parameters
    )


def format_now():
    return {tag: fields_of(tag) for tag, cls in sorted(CLASSES.items()) if cls.__module__.startswith("nnmcmc.")}


def test_no_tag_or_field_is_lost_and_a_new_field_has_a_default():
    now = format_now()
    for tag, stored in json.loads(MANIFEST.read_text()).items():
        old, new = ({name.rstrip("=") for name in fields.split()} for fields in (stored, now[tag]))
        assert old <= new, tag
        assert {name for name in now[tag].split() if name[-1] != "="} <= set(stored.split()), tag


def test_the_manifest_lists_everything():
    """After adding a tag or a field, run this file as a script."""
    assert json.loads(MANIFEST.read_text()) == format_now()


def test_every_class_of_format_1_has_a_tag_that_exists():
    assert set(format1.TAGS.values()) <= set(CLASSES)


def test_a_class_can_be_renamed_but_not_take_another_s_tag(monkeypatch):
    monkeypatch.setitem(CLASSES, "tests.tally", None)
    del CLASSES["tests.tally"]

    @storable("tests.tally")
    class Before(NamedTuple):
        count: int

    @dataclasses.dataclass
    class After:
        count: int
        limit: int = 5

    tree, _ = encode(Before(3))
    with pytest.raises(nnmcmc.InputError, match="belongs to"):
        storable("tests.tally")(After)
    del CLASSES["tests.tally"]
    with pytest.raises(nnmcmc.InputError, match="unknown here"):
        decode(tree, [], torch.device("cpu"))
    storable("tests.tally")(After)
    assert decode(tree, [], torch.device("cpu")) == After(3)


def test_a_class_of_the_same_name_cannot_take_a_built_in_tag():
    with pytest.raises(nnmcmc.InputError, match="belongs to"):
        storable("state")(NamedTuple("State", [("point", int)]))


if __name__ == "__main__":
    MANIFEST.write_text(json.dumps(format_now(), indent=1) + "\n")
