"""Stages: inversions at lower frequencies or on coarser grids, whose particles start the next."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import torch

from nnmcmc.approx.optimisers.map_search import INSIDE
from nnmcmc.experiment.kinds.fwi.acquisition import Survey, build_survey
from nnmcmc.experiment.kinds.fwi.earth import Earth, build_earth
from nnmcmc.experiment.kinds.fwi.settings import Settings
from nnmcmc.experiment.parts.grids import on_nodes
from nnmcmc.samplers.protocol import Sampler
from nnmcmc.samplers.svgd import SVGD
from nnmcmc.util.errors import InputError


@dataclass(frozen=True)
class Stage:
    """``recorded`` simulates its data, on the last grid. It is None where they are some of the last stage's."""

    frequency: float
    earth: Earth
    survey: Survey
    recorded: Survey | None
    sampler: SVGD


def build_stages(
    settings: Settings, earth: Earth, sampler: Sampler, device: torch.device, warnings: list[str]
) -> list[Stage]:
    given = settings.stages.model_dump(exclude_none=True)
    if not (frequencies := given.get("frequency")):
        if "frequency" not in given and given:
            raise InputError("Each stage needs a frequency. Give stages.frequency, or [] for no stages.")
        return []
    if not isinstance(sampler, SVGD):
        raise InputError(
            f"Stages move particles, and {sampler.name} has none. Use svgd or stochastic-svgd; or set "
            "stages.frequency = [], and use map.bands or start.run."
        )
    for key, values in given.items():
        if len(values) != len(frequencies):
            raise InputError(f"stages.{key} has {len(values)} values, and stages.frequency {len(frequencies)}.")
    last = max(settings.survey.frequencies or [0]) if settings.solver.kind == "helmholtz" else settings.survey.frequency
    if sorted(rising := [*frequencies, last or 0.0]) != rising:
        raise InputError(f"stages.frequency must rise, to at most the survey's {last:g} Hz; not {frequencies}.")
    stages = []
    for index in range(len(frequencies)):
        own: list[str] = []
        try:
            stages.append(
                _stage({key: values[index] for key, values in given.items()}, settings, earth, sampler, device, own)
            )
        except InputError as error:
            raise InputError(f"Stage {index + 1}: {error}") from None
        warnings += [f"Stage {index + 1}: {text}" for text in own if text not in warnings]
    return stages


def _stage(
    given: dict[str, Any], last: Settings, earth: Earth, sampler: SVGD, device: torch.device, warnings: list[str]
) -> Stage:
    settings, recorded = last.model_copy(deep=True), None
    survey, frequency = settings.survey, given["frequency"]
    if settings.solver.kind == "helmholtz":
        survey.frequencies = [each for each in survey.frequencies or () if each <= frequency * (1 + 1e-6)]
        if not survey.frequencies:
            raise InputError(f"survey.frequencies has none up to {frequency:g} Hz.")
    else:
        survey.frequency, survey.sample_interval = frequency, given.get("sample_interval", survey.sample_interval)
        recorded = build_survey(settings, earth, device, [])
    settings.solver.spacing = given.get("spacing", earth.spacing)
    own = build_earth(settings, [], earth)
    arguments = (
        {key.name: getattr(sampler, key.name) for key in fields(SVGD)} | {"step_size": None}
        if sampler.mixes
        else vars(sampler)
    )
    descent = SVGD(**arguments | {key: given[key] for key in ("iterations", "batch") if key in given})
    forward = build_survey(settings, own, device, warnings)
    descent.check_sizes(settings.sampler.chains, forward.data_shape[0])
    return Stage(frequency, own, forward, recorded, descent)


def regridded(grids: np.ndarray, spacing: float, earth: Earth) -> np.ndarray:
    """``(n, nz, nx)`` velocities on another grid's free cells, within its bounds."""
    if grids.shape[1:] != earth.truth.shape or spacing != earth.spacing:
        onto = np.full(2, spacing), earth.truth.shape, earth.spacing
        grids, spread = 1 / on_nodes(1 / grids, *onto), on_nodes(grids.std(0), *onto)
        mean, varied = grids.mean(0), (spread > 1e-3) & (grids.std(0) > 1e-3)
        if spacing > earth.spacing and varied.any():
            # Interpolation narrows the spread between the old nodes, and not on them. That would print the old grid.
            kept = np.where(varied, grids.std(0), 1) / np.where(varied, spread, 1)
            grids = mean + (grids - mean) * np.where(varied, kept[varied].mean() / kept, 1)
    margin = INSIDE * (earth.high - earth.low)
    return grids.clip(earth.low + margin, earth.high - margin)[:, earth.water :].reshape(len(grids), -1)
