"""Opening the runs of a comparison, and refusing those that cannot be compared."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from nnmcmc.experiment.legacy import stored_kind
from nnmcmc.experiment.parts.wells.depths import SEA, WELLHEAD
from nnmcmc.experiment.reporting import kind_of_run, opened
from nnmcmc.experiment.stored_settings import Keys, settings_of
from nnmcmc.plotting.contents import Groups, Summary
from nnmcmc.plotting.section import Section
from nnmcmc.util.errors import InputError

MOST_RUNS = 8  # Beyond it, the overlaid bands cannot be told apart.
SECTION = "a section of cells"
LAYERS = "layers in a well"
PARAMETERS = "a list of parameters"
CHOICES = ("data.well", "data.sheet", "data.column", "data.component")  # The keys that take other data from one file.


@dataclass(frozen=True)
class Run:
    """A finished run. Its ``name`` is as much of its folder's path as tells it from the others."""

    name: str
    summary: Summary
    groups: Groups
    settings: Keys
    section: Section | None

    @property
    def form(self) -> str:
        """What sort of result it has."""
        if self.section is not None:
            return SECTION
        return LAYERS if "layer_top" in self.groups["constant_data"] else PARAMETERS

    @property
    def datum(self) -> str | None:
        """What a well's depths are measured from, if the run says."""
        return self.summary.get("time_depth", {}).get("datum")


def open_runs(folders: Sequence[Path], different_data: bool) -> list[Run]:
    """Read the runs. Raises ``InputError`` if one is of another sort than the first, or unexpectedly of other data."""
    if not 2 <= len(folders) <= MOST_RUNS:
        raise InputError(f"compare takes the folders of 2 to {MOST_RUNS} runs, not {len(folders)}.")
    places = [folder.resolve() for folder in folders]
    for index, place in enumerate(places):
        if place in places[:index]:
            raise InputError(f"{folders[index]} is given twice. Give the folders of different runs.")
    runs = []
    for folder, name in zip(folders, _names(places), strict=True):
        with opened(folder) as (summary, groups):
            runs.append(Run(name, summary, groups, settings_of(groups), kind_of_run(groups)._section(summary, groups)))
    for run in runs[1:]:
        if reason := _mismatch(runs[0], run):
            raise InputError(f"{runs[0].name} and {run.name} cannot be compared: {reason}.")
        if not (different_data or has_same_data(runs[0], run)):
            raise InputError(
                f"{runs[0].name} and {run.name} cannot be compared: they were fitted to different data, so a "
                "difference need not come from their settings. If they are of the same ground or the same "
                "parameters, --different-data overlays them all the same."
            )
    return runs


def _names(places: list[Path]) -> list[str]:
    if len({place.name for place in places}) == len(places):
        return [place.name for place in places]
    return [os.path.relpath(place, os.path.commonpath(places)) for place in places]


def _mismatch(first: Run, other: Run) -> str | None:
    kinds = [stored_kind(run.groups) for run in (first, other)]
    if first.form != other.form:
        return f"the first is a {kinds[0]} run, with {first.form}, and the second a {kinds[1]} run, with {other.form}"
    if first.section and other.section and (first.section.ground is None) != (other.section.ground is None):
        return "a refraction line's depths are below the ground, and those of the other run are below a level datum"
    if {first.datum, other.datum} == {SEA, WELLHEAD}:
        return f"the depths of the first are below {first.datum}, and those of the second below {other.datum}"
    return None


def has_same_data(first: Run, other: Run) -> bool:
    """Say whether two runs read the same observations. Either may have left some of them out of its fit."""
    files = [[run.settings.get(key) for key in ("provenance.sha256.data", *CHOICES)] for run in (first, other)]
    if files[0][0] and files[0] == files[1]:
        return True
    for group, name in (("predictions", "time_s"), ("constant_data", "observed")):
        one, two = (run.groups[group].get(name) if group in run.groups else None for run in (first, other))
        if one is not None and two is not None:
            rounding = 1e-5 * float(np.nanmax(np.abs(one)))
            return one.shape == two.shape and np.allclose(one, two, rtol=0, atol=rounding, equal_nan=True)
    return all(
        not file[0] and "observed" not in run.groups["constant_data"]
        for file, run in zip(files, (first, other), strict=True)
    )
