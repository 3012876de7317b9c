"""An experiment on the user's own model, checked as a whole. The model itself is not yet run."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, LogNormal, Normal, Uniform

from nnmcmc.adapters.numpy_model import NumPyModel
from nnmcmc.adapters.umbridge import UMBridgeModel
from nnmcmc.experiment import base
from nnmcmc.experiment.earlier_run import check_count
from nnmcmc.experiment.file_keys import reading
from nnmcmc.experiment.kinds.custom.functions import Named
from nnmcmc.experiment.kinds.custom.settings import Model, Prior, Settings
from nnmcmc.io.observations import read_observations
from nnmcmc.io.table import TableReading
from nnmcmc.problem.likelihoods import Function, GaussianLikelihood, RelativeResidual
from nnmcmc.problem.posterior import Posterior
from nnmcmc.util.arrays import tensor_of
from nnmcmc.util.errors import InputError

OF_FUNCTIONS, OF_SERVERS = {"file", "coarse", "gradient", "batched"}, {"name", "config", "coarse_config", "parallel"}


@dataclass(frozen=True)
class Experiment(base.Experiment):
    settings: Settings
    posterior: Posterior


@dataclass(frozen=True)
class _Squeezed:
    """A model whose one output is its log-likelihood. A server gives that as a vector."""

    model: Function

    def __call__(self, parameters: Tensor) -> Tensor:
        values = self.model(parameters)
        return values[:, 0] if values.shape[1:] == (1,) else values


@dataclass(frozen=True)
class _LikeData:
    """A model whose output is given the shape of the data. Axes of length one may differ."""

    model: Function
    shape: tuple[int, ...]

    def __call__(self, parameters: Tensor) -> Tensor:
        values = tensor_of(self.model(parameters))
        if [size for size in values.shape[1:] if size > 1] == [size for size in self.shape if size > 1]:
            return values.reshape(-1, *self.shape)
        if values.ndim == 1 and values.isnan().all():
            return values
        raise InputError(
            f"The model gives shape {tuple(values.shape[1:])} for one vector, and the data have {self.shape}."
            + " If only one column holds the data, set data.column." * (len(self.shape) == 2)
        )


def complete(common: base.Experiment) -> Experiment:
    settings = common.settings
    assert isinstance(settings, Settings)
    table = settings.model
    if common.sampler.needs_gradient and table.function and not (table.gradient or table.batched):
        raise InputError(
            f"{common.sampler.name} needs a gradient. Give model.gradient, or write the function in torch and set "
            "model.batched; or use a method that needs none, such as nnmcmc."
        )
    models = _models(settings.model)
    prior, start = _prior(settings.prior, common.device)
    fine, *coarse = _likelihoods(settings, models, common.device, common.warnings)
    posterior = Posterior(prior, fine, coarse, names=settings.prior.names, start=start)
    check_count(common.earlier, posterior.dim)
    return Experiment(**vars(common), posterior=posterior)


def _models(table: Model) -> list[Function]:
    """Make the fine model, and any coarse ones."""
    if (table.function is None) == (table.url is None):
        raise InputError("Give either model.function, a Python function, or model.url, an UM-Bridge server.")
    given = table.model_dump(exclude_none=True)
    barred = (
        OF_FUNCTIONS if table.url else OF_SERVERS | ({"gradient", "timeout", "retries"} if table.batched else set())
    )
    for key in sorted(barred & set(given)):
        what = "model.url" if table.url else "model.batched" if key not in OF_SERVERS else "model.function"
        raise InputError(f"model.{key} does not go with {what}. Leave it out.")
    limits = {key: given[key] for key in ("timeout", "retries", "parallel") if key in given}
    if table.url:
        configs = [table.config] + [table.coarse_config] * (table.coarse_config is not None)
        return [UMBridgeModel(table.url, table.name, config=config, **limits) for config in configs]
    named = {key: Named(f"model.{key}", table.file, given[key]) for key in ("function", "gradient") if key in given}
    levels = [table.coarse] if isinstance(table.coarse, str) else table.coarse or []
    coarse = [Named("model.coarse", table.file, name) for name in levels]
    if table.batched:
        return [named["function"], *coarse]
    fine = NumPyModel(named["function"], gradient=named.get("gradient"), **limits)
    return [fine, *(NumPyModel(function, **limits) for function in coarse)]


def _likelihoods(settings: Settings, models: list[Function], device: torch.device, warnings: list[str]) -> list[Any]:
    kind = settings.likelihood.kind
    sigma = settings.likelihood.sigma
    if kind == "own":
        if settings.data.file or sigma is not None:
            raise InputError(
                'With likelihood.kind = "own", the model gives the log-likelihood. Leave out data and sigma.'
            )
        return [_Squeezed(model) for model in models]
    if settings.data.file is None or sigma is None:
        raise InputError(
            "Give data.file, and likelihood.sigma for its noise. For a model that gives its own log-likelihood, set "
            'likelihood.kind = "own".'
        )
    keys = reading(TableReading, settings.data)
    data = torch.tensor(
        read_observations(Path(settings.data.file), settings.data.column, keys, warnings), device=device
    )
    data = data.flatten() if settings.model.url else data
    models = [_LikeData(model, tuple(data.shape)) for model in models]
    try:
        if kind == "gaussian":
            return [GaussianLikelihood(model, data, data.new_tensor(sigma)) for model in models]
        return [RelativeResidual(model, data, sigma) for model in models]  # type: ignore[arg-type]
    except InputError as error:
        raise InputError(f"likelihood.{error}") from None


def _prior(table: Prior, device: torch.device) -> tuple[Distribution, Tensor | None]:
    given = table.model_dump(exclude={"kind", "size"}, exclude_none=True)
    needed = ("low", "high") if table.kind == "uniform" else ("mean", "sd")
    if set(given) - {"names", "start"} != set(needed):
        others = "prior.mean nor prior.sd" if table.kind == "uniform" else "prior.low nor prior.high"
        raise InputError(f"A {table.kind} prior takes prior.{needed[0]} and prior.{needed[1]}, and neither {others}.")
    sizes = {f"prior.{key}": len(value) for key, value in given.items() if isinstance(value, list)}
    sizes |= {"prior.size": table.size} if table.size else {}
    if len(set(sizes.values())) != 1:
        found = ", ".join(f"{key} gives {size}" for key, size in sizes.items())
        raise InputError(f"How many parameters are there? {found or 'Give prior.names, prior.size or a list'}.")
    size = max(sizes.values())
    first, second, start = (
        None if key not in given else torch.tensor(given[key], dtype=torch.float64, device=device).expand(size).clone()
        for key in (*needed, "start")
    )
    assert first is not None
    assert second is not None
    for index in (second <= (first if table.kind == "uniform" else 0)).nonzero()[:1, 0].tolist():
        wanted = "prior.high must be above prior.low" if table.kind == "uniform" else "prior.sd must be above zero"
        raise InputError(f"{wanted}, and is {second[index]:g} for parameter {index + 1}.")
    if start is not None and table.kind != "gaussian":
        outside = (start < first) | (start > second) if table.kind == "uniform" else start <= 0
        for index in outside.nonzero()[:1, 0].tolist():
            raise InputError(f"prior.start is outside the prior for parameter {index + 1}. Move it inside.")
    family = {"uniform": Uniform, "gaussian": Normal, "lognormal": LogNormal}[table.kind]
    return family(first, second, validate_args=False), start
