"""The keys of a check-shot experiment."""

from typing import ClassVar, Literal, Self

from pydantic import Field

from nnmcmc.experiment import settings
from nnmcmc.experiment.file_keys import CheckShotKeys, LengthUnit, LogKeys
from nnmcmc.experiment.settings import Flag, LayerPrior, MaybeCount, SettingsTable, Switch, Text, TimeLikelihood, Tops


class Model(LogKeys):
    layering: Literal["inferred", "uniform"] | None = Field(default=None, description="inferred or uniform")
    layers: MaybeCount = None
    tops: Tops = None
    tops_measured: Flag = None
    roughness: Switch = True


class Survey(SettingsTable):
    offset: float | None = Field(
        default=None, ge=0, le=1e6, description="a distance of at least zero, in metres, up to 1e6"
    )
    source_depth: float = Field(default=0.0, ge=-1e5, le=1e5, description="a depth in metres, from -1e5 to 1e5")
    azimuth: float | None = Field(default=None, ge=-360, le=360, description="degrees from north, from -360 to 360")
    path: Text = None
    path_unit: LengthUnit = None
    wellhead: float | None = Field(default=None, ge=-1e5, le=1e5, description="a height in metres, from -1e5 to 1e5")


class Data(CheckShotKeys):
    time_zero: Literal["recorded", "unknown", "auto"] | None = Field(
        default=None, description="recorded, unknown or auto"
    )


class Settings(settings.Settings):
    FILES = ("data.file", "model.well", "survey.path")
    _ALTERNATIVES: ClassVar = (("model.layers", "model.tops"),)

    model: Model = Field(default_factory=Model)
    survey: Survey = Field(default_factory=Survey)
    data: Data = Field(default_factory=Data)
    likelihood: TimeLikelihood = Field(default_factory=TimeLikelihood)
    prior: LayerPrior = Field(default_factory=LayerPrior)

    def _keep_model_of(self, begun: Self) -> None:
        super()._keep_model_of(begun)
        if begun.prior.start is not None and (begun.sampler.method, self.sampler.method) == ("hmc", "nnmcmc"):
            self.sampler.method = "hmc"  # The built-in experiment's, in release 0.1.0.
