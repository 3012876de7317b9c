"""The keys of a refraction experiment."""

from typing import Annotated

from pydantic import Field

from nnmcmc.experiment import settings
from nnmcmc.experiment.file_keys import PickKeys
from nnmcmc.experiment.settings import Above0, Lengths, MaybePositive, Points, SettingsTable, Switch, TimeLikelihood
from nnmcmc.seismic.first_arrivals import section


class Data(PickKeys):
    delays: Switch = True


class Model(SettingsTable):
    cell: MaybePositive = None
    depth: MaybePositive = None
    rows: int = Field(default=section.ROWS, ge=2, le=200, description="a whole number from 2 to 200")


class Prior(SettingsTable):
    log_sd: float = Field(default=0.45, ge=1e-3, le=2, description="a number from 0.001 to 2")
    length: Lengths = None
    smoothness: float = Field(default=0.25, ge=0.1, le=100, description="a number from 0.1 to 100")


class Report(settings.Report):
    points: Points = None
    velocity: Above0 | Annotated[list[Above0], Field(min_length=1, max_length=4)] | None = Field(
        default=None, description="a velocity above zero in m/s (1e-9 to 1e9), or a list of up to four"
    )


class Settings(settings.Settings):
    FILES = ("data.file",)
    FREE = ("report",)

    data: Data = Field(default_factory=Data)
    model: Model = Field(default_factory=Model)
    likelihood: TimeLikelihood = Field(default_factory=TimeLikelihood)
    prior: Prior = Field(default_factory=Prior)
    report: Report = Field(default_factory=Report)
