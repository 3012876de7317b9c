"""Values as a JSON tree and flat tensors, and back, with no pickle. Only classes marked ``storable`` are ever built."""

import base64
import dataclasses
from collections.abc import Callable, Mapping
from numbers import Integral
from typing import Any, TypeVar

import torch
from torch import Tensor

ALIGNMENT = 16  # Elements. A BLAS rounds differently by the layout and alignment of its arguments, so both are kept.

_Class = TypeVar("_Class", bound=type)
_CLASSES: dict[str, Any] = {}
_TAGS: dict[type, str] = {}

# Format 1 stored each value under the name of its class. These are the tags that have taken their place.
FORMAT_1 = {
    "Chains": "preconditioned state",
    "Dense": "dense factor",
    "Diagonal": "diagonal factor",
    "Estimator": "scikit-learn regressor",
    "FilterChain": "filter chain",
    "FilterState": "filter state",
    "FirstOrderCoarse": "linear correction",
    "Identity": "identity factor",
    "Info": "info",
    "LaplaceApproximation": "laplace approximation",
    "Learner": "learner",
    "LevelledCoarse": "constant correction",
    "LowRank": "low-rank factor",
    "MapEstimate": "map estimate",
    "Metric": "metric",
    "Mode": "mode",
    "Noise": "noise",
    "Optimum": "optimum",
    "Perceptron": "perceptron",
    "PlainFilter": "classic surrogate",
    "PlainScreen": "classic surrogate misfit",
    "Point": "point",
    "QuadraticFilter": "quadratic surrogate",
    "ResidualFilter": "residual surrogate",
    "ShiftedCoarse": "offset correction",
    "Solves": "solves",
    "Spectral": "spectral factor",
    "Stencil": "stencil",
    "Steps": "steps",
    "StudentT": "student-t",
    "Swarm": "swarm",
    "TransportMap": "transport map",
    "Tuning": "tuning",
    "Waiting": "pending steps",
    "WalkState": "walk state",
    "ReferenceEvaluations": "reference evaluations",
}


def storable(tag: str) -> Callable[[_Class], _Class]:
    """Register a class under the tag that checkpoints know it by."""

    def register(cls: _Class) -> _Class:
        assert tag not in _CLASSES, tag
        _CLASSES[tag], _TAGS[cls] = cls, tag
        return cls

    return register


def encode(value: Any, live: Mapping[str, Any] | None = None) -> tuple[Any, list[Tensor]]:
    """The tree, and the tensors that it numbers. The objects in ``live`` are stored by their names alone."""
    names = {id(thing): name for name, thing in (live or {}).items()}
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
    """A copy on the host of the memory that a tensor spans."""
    span = 1 + sum((size - 1) * stride for size, stride in zip(tensor.shape, tensor.stride(), strict=True))
    return tensor.detach().as_strided((span * bool(tensor.numel()),), (1,)).to("cpu", copy=True)


def decode(tree: Any, tensors: list[Tensor], device: torch.device, live: Mapping[str, Any] | None = None) -> Any:
    """``tensors`` are what ``flat`` made. Each is replaced in the list by the tensor that it becomes."""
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
            case {"fields": fields}:
                cls = _CLASSES[tree["tag"] if "tag" in tree else FORMAT_1[tree["class"]]]
                value = getattr(cls, "restored", cls)(**{key: walk(item) for key, item in fields.items()})
            case _:
                return tree
        built.append(value)
        return value

    return walk(tree)


def _fields(value: Any) -> dict[str, Any]:
    if type(value) not in _TAGS:
        raise TypeError(f"A {type(value).__name__} cannot go into a checkpoint: its class is not marked storable.")
    if hasattr(value, "stored"):
        return value.stored()
    if dataclasses.is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    return value._asdict()
