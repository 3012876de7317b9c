"""What a posterior and a sampler are recognised by, so that a checkpoint or a surrogate is not used for another."""

import hashlib
import math
from contextlib import suppress
from dataclasses import fields
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from nnmcmc.problem.likelihoods import InferredNoise, Likelihood, ResidualLikelihood
from nnmcmc.problem.posterior import Posterior
from nnmcmc.problem.priors import Prior
from nnmcmc.problem.priors.declared import declared_limits, declared_log_density, declared_transform
from nnmcmc.util.arrays import tensor_of

PROJECTIONS = 6
ROUNDING = 1e-4  # The fraction by which simulated data may differ from one machine to another.
# A part that only a prior with coordinates of its own has. A file without it is in the declared support's coordinates.
COORDINATES = "the prior's support"

# By the name that a message gives it: plain JSON, which must be equal, or a sketch, which must be close.
Fingerprint = dict[str, Any]


def of_problem(prior: Prior, likelihood: Likelihood) -> Fingerprint:
    """Fingerprint a problem, alike on all machines. Only a solve at a known point can check the forward model."""
    parts: Fingerprint = {"the number of parameters": prior.dim, "the kind of likelihood": type(likelihood).__name__}
    distribution = prior.distribution
    declared_dim = declared_transform(distribution).inverse_shape(torch.Size([prior.dim]))[0]
    values = [
        *declared_limits(distribution, prior.dim, prior.device),
        declared_log_density(distribution, prior.own_dtype, _waves(declared_dim, 0, prior.device)),
    ]
    for moment in ("mean", "stddev"):
        with suppress(NotImplementedError):
            values.append(getattr(distribution, moment))
    parts["the prior"] = _sketch(1e-6, *values)
    if not prior.coordinates.declared:
        parts[COORDINATES] = _sketch(1e-6, *prior.coordinates.evaluate(_waves(prior.free_dim, 0, prior.device)))
    if prior.layout:
        parts["the prior's names"] = [[name, list(shape)] for name, shape in prior.layout.shapes.items()]
    if isinstance(likelihood, ResidualLikelihood):
        parts["the data"] = _sketch(ROUNDING, likelihood.data)
        parts["sigma"] = _sketch(ROUNDING, tensor_of(getattr(likelihood, "sigma", 1.0)))
    if isinstance(likelihood, InferredNoise):
        noise = likelihood.noise_prior
        parts["sigma"] = _sketch(1e-6, *noise.coordinates.evaluate(_waves(1, 0, noise.device)))
    return parts


def of_posterior(posterior: Posterior) -> Fingerprint:
    """Fingerprint the problem and all else that steers a run. A change of one datum shows."""
    parts = of_problem(posterior.space, posterior.likelihood)
    if isinstance(posterior.likelihood, ResidualLikelihood):
        parts["the data"] = _plain(posterior.likelihood.data)
    if coarser := posterior.coarse_levels[1:]:
        parts["the coarser likelihoods"] = [type(level).__name__ for level in coarser]
    return parts | {
        "the start": _plain(posterior.start),
        "the coarse likelihood": posterior.coarse and type(posterior.coarse).__name__,
        "the dtype": str(posterior.space.own_dtype),
        "the device": posterior.space.device.type,
    }


def of_settings(settings: Any) -> Fingerprint:
    """Fingerprint a dataclass's fields, where they are not the defaults."""
    values = {field.name: (_plain(getattr(settings, field.name)), field.default) for field in fields(settings)}
    return {name: value for name, (value, default) in values.items() if value != default}


def differences(before: Fingerprint, now: Fingerprint) -> list[str]:
    """Return a phrase for each part that differs."""
    phrases = []
    for name in before | now:
        if name == COORDINATES and name not in before:
            continue
        if not _alike(old := before.get(name), new := now.get(name)):
            shown = ["not set" if value is None else f"{value!r:.60}" for value in (old, new)]
            opaque = isinstance(old, dict) or isinstance(new, dict)
            phrases.append(name if opaque else f"{name} (was {shown[0]}, is now {shown[1]})")
    return phrases


def _alike(old: Any, new: Any) -> bool:
    if isinstance(old, dict) and isinstance(new, dict) and "sketch" in old and "sketch" in new:
        return old["shapes"] == new["shapes"] and all(
            abs(a - b) <= old["tolerance"] * max(first[0], second[0])
            for first, second in zip(old["sketch"], new["sketch"], strict=True)
            for a, b in zip(first, second, strict=True)
        )
    if isinstance(old, list) and isinstance(new, list):
        return len(old) == len(new) and all(map(_alike, old, new))
    if isinstance(old, float) and isinstance(new, float):
        return math.isclose(old, new, rel_tol=1e-12)
    return bool(old == new)


def _sketch(tolerance: float, *tensors: Tensor) -> dict[str, Any]:
    """Reduce each tensor to its norm, and its products with a few fixed vectors."""
    rows = []
    for tensor in tensors:
        values = tensor.detach().flatten()
        sums = torch.zeros(1 + PROJECTIONS, dtype=torch.float64, device="cpu")
        for start in range(0, len(values), 1 << 20):
            part = values[start : start + (1 << 20)].double().nan_to_num(0, 0, 0)
            sums += torch.cat([(part @ part)[None], _waves(len(part), start, part.device) @ part]).cpu()
        rows.append([math.sqrt(sums[0]), *sums[1:].tolist()])
    return {"shapes": [list(tensor.shape) for tensor in tensors], "tolerance": tolerance, "sketch": rows}


def _waves(count: int, start: int, device: torch.device) -> Tensor:
    """Return ``(PROJECTIONS, count)`` chirps, which no smooth or periodic signal is blind to."""
    places = torch.arange(start + 1, start + count + 1, dtype=torch.float64, device=device)
    rates = torch.arange(1, PROJECTIONS + 1, dtype=torch.float64, device=device)[:, None]
    return ((places % 65_521).square() * rates * math.sqrt(2)).cos()


def _plain(value: Any) -> Any:
    if value is None or isinstance(value, bool | int | str):
        return value
    if isinstance(value, Real):
        return float(value)
    if hasattr(value, "__fspath__"):
        return str(value)
    if hasattr(value, "eigenvalues"):  # A Laplace approximation.
        return _sketch(ROUNDING, value.median, value.eigenvalues)
    if hasattr(value, "step"):  # A kernel.
        return type(value).__name__
    if hasattr(value, "fit"):
        return repr(value) if hasattr(value, "get_params") and " at 0x" not in repr(value) else type(value).__name__
    array = tensor_of(value).detach().contiguous().cpu().numpy()
    return {"shape": list(array.shape), "sha256": hashlib.sha256(array.data).hexdigest()}
