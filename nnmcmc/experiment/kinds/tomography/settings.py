"""The keys of a tomography experiment."""

from typing import Literal

from pydantic import Field

from nnmcmc.experiment import settings
from nnmcmc.experiment.file_keys import GridKeys, PickKeys
from nnmcmc.experiment.settings import Lengths, MaybeCount, MaybePositive, Points, Seed, SettingsTable, TimeLikelihood


class Model(GridKeys):
    width: MaybePositive = None
    thickness: MaybePositive = None
    cell: MaybePositive = None
    rays: Literal["straight", "bent"] | None = Field(default=None, description="straight or bent")


class Survey(SettingsTable):
    sources: MaybeCount = None
    receivers: MaybeCount = None


class Data(PickKeys):
    seed: Seed = 0


class Prior(SettingsTable):
    kind: Literal["laplacian", "matern"] | None = Field(default=None, description="laplacian or matern")
    velocity: MaybePositive = None
    spread: float = Field(default=0.1, ge=1e-6, le=0.5, description="a fraction of the mean slowness, from 1e-6 to 0.5")
    length: Lengths = None
    smoothness: MaybePositive = None


class Report(settings.Report):
    points: Points = None


class Settings(settings.Settings):
    FILES = ("data.file", "model.file")
    FREE = ("report",)

    model: Model = Field(default_factory=Model)
    survey: Survey = Field(default_factory=Survey)
    data: Data = Field(default_factory=Data)
    likelihood: TimeLikelihood = Field(default_factory=TimeLikelihood)
    prior: Prior = Field(default_factory=Prior)
    report: Report = Field(default_factory=Report)
