"""The keys of a check-shot experiment."""

from typing import ClassVar

from pydantic import Field

from nnmcmc.experiment import settings
from nnmcmc.experiment.file_keys import CheckShotKeys, LogKeys
from nnmcmc.experiment.settings import Flag, LayerPrior, MaybeCount, SettingsTable, Switch, TimeLikelihood, Tops


class Model(LogKeys):
    layers: MaybeCount = None
    tops: Tops = None
    tops_measured: Flag = None
    roughness: Switch = True


class Survey(SettingsTable):
    offset: float | None = Field(
        default=None, ge=0, le=1e6, description="a distance of at least zero, in metres, up to 1e6"
    )
    source_depth: float = Field(default=0.0, ge=-1e5, le=1e5, description="a depth in metres, from -1e5 to 1e5")


class Settings(settings.Settings):
    FILES = ("data.file", "model.well")
    _ALTERNATIVES: ClassVar = (("model.layers", "model.tops"),)

    model: Model = Field(default_factory=Model)
    survey: Survey = Field(default_factory=Survey)
    data: CheckShotKeys = Field(default_factory=CheckShotKeys)
    likelihood: TimeLikelihood = Field(default_factory=TimeLikelihood)
    prior: LayerPrior = Field(default_factory=LayerPrior)
