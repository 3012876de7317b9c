"""Values as a JSON tree and flat tensors, and back, with no pickle. Only classes marked ``storable`` are ever built."""

import base64
import dataclasses
from collections.abc import Callable, Mapping
from numbers import Integral
from typing import Any, TypeVar

import torch
from torch import Tensor

from nnmcmc.util.errors import InputError

ALIGNMENT = 16  # Elements. A BLAS rounds differently by the layout and alignment of its arguments, so both are kept.

_Class = TypeVar("_Class", bound=type)
CLASSES: dict[str, Any] = {}  # By their tags.
_TAGS: dict[type, str] = {}


def storable(tag: str) -> Callable[[_Class], _Class]:
    """Mark a class so that a checkpoint can hold its values, under the name ``tag``.

    The class is a dataclass or a named tuple, or has ``stored()``, which returns its fields as a dict. It is rebuilt
    by calling it, or its ``restored``, with those fields. The tag and the fields' names are the stored format, so the
    class itself may be renamed or moved. A new field needs a default.

    Args:
        tag: a name that no other class has. Outside nnmcmc, begin it with the package's own.

    Returns:
        The decorator, which returns the class that it is given.

    Example:
        >>> @samplers.storable("mypackage.tally")
        ... class Tally(NamedTuple):
        ...     count: int
    """

    def register(cls: _Class) -> _Class:
        other = CLASSES.get(tag, cls)
        ours = other.__module__.startswith("nnmcmc.") and other.__module__ != cls.__module__
        if ours or other.__qualname__ != cls.__qualname__:  # A user's own class may be defined again, as in a notebook.
            raise InputError(f"The tag {tag!r} belongs to {other.__module__}.{other.__qualname__}. Choose another.")
        CLASSES[tag] = cls
        _TAGS[cls] = tag
        return cls

    return register


def builder_of(tag: str) -> Callable[..., Any]:
    """Return what builds a value from the stored fields of a tag."""
    if tag not in CLASSES:
        raise InputError(f"The checkpoint holds a {tag!r}, which is unknown here. Upgrade what wrote it.")
    return getattr(CLASSES[tag], "restored", CLASSES[tag])


def encode(value: Any, live: Mapping[str, Any] | None = None) -> tuple[Any, list[Tensor]]:
    """Return a JSON tree and the tensors that it numbers. The objects in ``live`` are stored by their names alone."""
    names = {id(thing): name for name, thing in (live or {}).items() if thing is not None}
    tensors: list[Tensor] = []
    seen: dict[int, tuple[int, Any]] = {}  # It holds each object too, so that no id is used twice.

    def walk(value: Any) -> Any:
        if value is None or isinstance(value, bool | str | float):
            return value
        if isinstance(value, Integral):
            return int(value)
        if id(value) in names:
            return {"live": names[id(value)]}
        if id(value) in seen:
            return {"same": seen[id(value)][0]}
        if type(value) in (list, tuple):
            return {type(value).__name__: [walk(item) for item in value]}
        if isinstance(value, dict):
            return {"dict": [[walk(key), walk(item)] for key, item in value.items()]}
        if isinstance(value, bytes):
            return {"bytes": base64.b64encode(value).decode()}
        if isinstance(value, Tensor):
            tensors.append(value)
            layout = [list(value.shape), list(value.stride()), value.storage_offset() % ALIGNMENT]
            tree: dict[str, Any] = {"tensor": len(tensors) - 1, "layout": layout}
        else:
            fields = {name: walk(item) for name, item in _fields(value).items()}
            tree = {"tag": _TAGS[type(value)], "fields": fields}
        seen[id(value)] = len(seen), value
        return tree

    return walk(value), tensors


def flat(tensor: Tensor) -> Tensor:
    """Copy to the host the memory that a tensor spans."""
    span = 1 + sum((size - 1) * stride for size, stride in zip(tensor.shape, tensor.stride(), strict=True))
    return tensor.detach().as_strided((span * bool(tensor.numel()),), (1,)).to("cpu", copy=True)


def decode(
    tree: Any,
    tensors: list[Tensor],
    device: torch.device,
    live: Mapping[str, Any] | None = None,
    upgrade: Callable[[str, dict[str, Any]], Any] | None = None,
) -> Any:
    """Rebuild what ``encode`` was given.

    Args:
        tensors: what ``flat`` made. Each is replaced in the list by the tensor that it becomes.
        upgrade: builds a value of format 1, which has no tag, from the name of its class and its decoded fields.
    """
    built: list[Any] = []

    def walk(tree: Any) -> Any:
        match tree:
            case {"live": name}:
                return (live or {})[name]
            case {"same": number}:
                return built[number]
            case {"list": items}:
                return [walk(item) for item in items]
            case {"tuple": items}:
                return tuple(walk(item) for item in items)
            case {"dict": pairs}:
                return {walk(key): walk(item) for key, item in pairs}
            case {"bytes": text}:
                return base64.b64decode(text)
            case {"tensor": number, "layout": [shape, strides, lead]}:
                memory = torch.empty(lead + len(tensors[number]), dtype=tensors[number].dtype, device=device)
                memory[lead:] = tensors[number]
                tensors[number] = value = memory.as_strided(shape, strides, lead)
            case {"tag": tag, "fields": fields}:
                value = builder_of(tag)(**{key: walk(item) for key, item in fields.items()})
            case {"class": name, "fields": fields} if upgrade:
                value = upgrade(name, {key: walk(item) for key, item in fields.items()})
            case _:
                return tree
        built.append(value)
        return value

    return walk(tree)


def _fields(value: Any) -> dict[str, Any]:
    if type(value) not in _TAGS:
        raise TypeError(f"A {type(value).__name__} cannot go into a checkpoint. Mark its class with storable.")
    if hasattr(value, "stored"):
        return value.stored()
    if dataclasses.is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    return value._asdict()
