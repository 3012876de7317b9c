"""The keys of a VSP experiment."""

from typing import Annotated, ClassVar, Literal

from pydantic import Field

from nnmcmc.experiment import settings
from nnmcmc.experiment.file_keys import GridKeys, LogKeys, WaveformKeys, WaveletKeys
from nnmcmc.experiment.settings import (
    Above0,
    Count,
    Finite,
    Flag,
    LayerPrior,
    MaybeCount,
    MaybePositive,
    Number,
    Numbers,
    Pair,
    Positions,
    Positive,
    Seed,
    SettingsTable,
    Steps,
    Switch,
    Text,
    Tops,
)

_Band = Annotated[Pair | None, Field(description="a list of two frequencies in Hz, such as [5, 60]")]


class Profile(SettingsTable):
    depths: Numbers = Field(description="a list of depths in metres: each interval's top, then the bottom")
    velocities: list[Above0] = Field(description="a list of velocities above zero, in m/s")


class Model(GridKeys, LogKeys):
    top: Number = None
    thickness: Positive = 1024.0
    width: Positive = 1024.0
    layers: MaybeCount = None
    min_thickness: Positive = 24.0
    tops: Tops = None
    roughness: Flag = None
    profile: Profile | None = None


class Survey(SettingsTable):
    sources: Positions = 20
    source_depth: Finite = Field(default=0.0, description="a number from -1e9 to 1e9")
    receivers: Positions = 512
    well_x: Number = None
    frequency: Positive = 20.0
    duration: MaybePositive = None
    sample_interval: MaybePositive = None


class Solver(SettingsTable):
    kind: Literal["deepwave", "native", "auto"] = Field(default="deepwave", description="deepwave, native or auto")
    order: Literal[4, 8] = Field(default=4, description="4 or 8")
    spacing: Positive = 8.0
    border: Positive = 160.0
    free_surface: Switch = False
    time_step: MaybePositive = None


class Coarse(SettingsTable):
    kind: Literal["upscaling", "plain"] = Field(default="upscaling", description="upscaling or plain")
    spacing: MaybePositive = None
    block: Count = 2


class Data(WaveformKeys):
    noise: float | None = Field(default=None, ge=0, le=1e9, description="a number of at least zero, and at most 1e9")
    seed: Seed = 0
    fit: Literal["direct", "whole"] | None = Field(default=None, description="direct or whole")
    band: _Band = None
    window: Pair | None = Field(default=None, description="a list of two times in seconds, such as [0, 0.8]")
    mute: Pair | None = Field(default=None, description="a list of the seconds kept before and after the arrival")
    weights: Text = None
    balance: Flag = None
    spreading: Literal["2d", "3d", "auto"] | None = Field(default=None, description='"2d", "3d" or "auto"')
    sensor: Literal["pressure", "vertical", "auto"] | None = Field(
        default=None, description="pressure, vertical or auto"
    )


class Wavelet(WaveletKeys):
    kind: Literal["unknown", "ricker", "file"] | None = Field(default=None, description="unknown, ricker or file")
    length: MaybePositive = None
    per_shot: Flag = None


class Likelihood(SettingsTable):
    kind: Literal["relative-residual", "gaussian"] = Field(
        default="relative-residual", description="relative-residual or gaussian"
    )
    sigma: Positive = 0.05
    noise: Literal["unknown", "before", "sigma"] | None = Field(default=None, description="unknown, before or sigma")


class Prior(LayerPrior):
    interfaces: MaybePositive = None


class Simulate(SettingsTable):
    blocked: Switch = True
    wavelet: Literal["ricker", "berlage", "file"] = Field(default="ricker", description="ricker, berlage or file")
    noise_band: _Band = None


class Compare(SettingsTable):
    method: str = Field(default="metropolis", description="a method's name")
    draws: Steps = Field(default=500, description="a whole number of at least 1, and at most 10^9")


class Settings(settings.Settings):
    FILES = ("model.well", "model.file", "data.file", "data.positions", "data.weights", "wavelet.file")
    FREE = ("simulate",)
    _OPTIONS: ClassVar = (*settings.Settings._OPTIONS, "compare", "simulate")
    _ALTERNATIVES: ClassVar = (("model.layers", "model.tops"),)

    model: Model = Field(default_factory=Model)
    survey: Survey = Field(default_factory=Survey)
    solver: Solver = Field(default_factory=Solver)
    coarse: Coarse = Field(default_factory=Coarse)
    data: Data = Field(default_factory=Data)
    wavelet: Wavelet = Field(default_factory=Wavelet)
    likelihood: Likelihood = Field(default_factory=Likelihood)
    prior: Prior = Field(default_factory=Prior)
    compare: Compare | None = None
    simulate: Simulate | None = None

    def recorded_keys(self) -> list[str]:
        """List the keys that are set, and that only recorded data use."""
        wanted = {"data": set(Data.model_fields) - {"noise", "seed"}, "wavelet": set(Wavelet.model_fields)}
        tables = self.model_dump(include=wanted | {"model": {"roughness"}, "likelihood": {"noise"}}, exclude_none=True)
        return [f"{table}.{key}" for table, keys in tables.items() for key in keys]
