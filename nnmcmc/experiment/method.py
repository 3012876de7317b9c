"""The ``[sampler]`` table as a sampler object."""

from dataclasses import fields
from typing import Any
from warnings import catch_warnings, simplefilter

import numpy as np
import torch

from nnmcmc.experiment import settings
from nnmcmc.samplers import by_name
from nnmcmc.samplers.base import Sampler
from nnmcmc.samplers.particles.svgd import SVGD
from nnmcmc.util.errors import InputError, suggest
from nnmcmc.util.memory import require
from nnmcmc.util.randomness import borrowed_globals

DRIVER_KEYS = {"method", "chains", "draws", "max_draws", "thin"}
RECORD = 32  # The minimum bytes that the statistics of a kept draw take.


def build_sampler(table: settings.Sampler, warnings: list[str]) -> tuple[Sampler, settings.Sampler]:
    """Make the sampler, and the table with its defaults filled in and other methods' keys taken out."""
    method: Any = by_name(table.method)
    known = {field.name for field in fields(method)} & set(type(table).model_fields)  # A plug-in may have others.
    given = table.model_dump(exclude=DRIVER_KEYS, exclude_none=True)
    if ignored := [f"sampler.{key}" for key in given if key not in known and key in table.model_fields_set]:
        warnings.append(f"{table.method} has no use for {', '.join(ignored)}; ignored.")
    arguments = {key: value for key, value in given.items() if key in known}
    if "regressor" in arguments:
        arguments["regressor"] = _regressor(arguments["regressor"])
    try:
        sampler = method(**arguments)
    except InputError as error:  # It names an argument, which here is a key.
        raise InputError("sampler." * (str(error).split()[0] in known) + str(error)) from None
    resolved = {key: given.get(key, getattr(sampler, key)) for key in known} | table.model_dump(include=DRIVER_KEYS)
    if isinstance(sampler, SVGD):
        resolved |= _for_particles(table, sampler, warnings)
    table = type(table)(**resolved)
    if kept := table.chains * ((table.draws or 0) // (table.thin or 1)):
        require(RECORD * kept, f"The record of {kept:,} draws", "Lower sampler.draws, or raise sampler.thin.")
    return sampler, table


def _for_particles(table: settings.Sampler, sampler: SVGD, warnings: list[str]) -> dict[str, Any]:
    if table.particles is not None:
        raise InputError(
            f"sampler.particles is for smc. Each chain of {table.method} is a particle: set sampler.chains."
        )
    chains = table.chains if "chains" in table.model_fields_set else sampler.default_chains
    sampler.check_sizes(chains, sampler.batch)
    require(24 * chains**2, f"The kernel of {chains:,} particles", "Lower sampler.chains.")
    if sampler.mixes:
        return {"chains": chains}
    lengths = {"draws": 1, "max_draws": None, "thin": None}
    if ignored := [f"sampler.{key}" for key in lengths if (getattr(table, key) or 1) > 1]:
        warnings.append(f"{table.method} gives one draw a particle, and has no use for {', '.join(ignored)}; ignored.")
    return lengths | {"chains": chains}


def _regressor(name: str) -> Any:
    from sklearn.utils import all_estimators

    regressors = dict(all_estimators("regressor"))
    if name not in regressors:
        raise InputError(f"sampler.regressor: scikit-learn has no regressor {name!r}. {suggest(name, regressors)}")
    inputs = np.random.default_rng(0).normal(size=(60, 4))
    try:  # A trial on a toy problem, so that an unfit one is refused before any solve.
        with catch_warnings(), borrowed_globals(0, torch.device("cpu")):
            simplefilter("ignore")
            usable = np.isfinite(regressors[name]().fit(inputs, inputs.sum(1)).predict(3 * inputs)).all()
    except (TypeError, ValueError):
        usable = False
    if not usable:
        raise InputError(f"sampler.regressor: {name} cannot be a surrogate with its default settings. Try SVR.")
    return regressors[name]()
