"""The keys of a full-waveform experiment."""

from typing import Annotated, ClassVar, Literal, Self

from pydantic import Field, model_validator

from nnmcmc.experiment import settings
from nnmcmc.experiment.file_keys import GridKeys
from nnmcmc.experiment.settings import (
    Above0,
    Chains,
    Flag,
    MaybePositive,
    Numbers,
    Pair,
    Points,
    Positions,
    Seed,
    SettingsTable,
    Steps,
    Switch,
    Text,
)

_Span = Annotated[Pair | None, Field(description="a list of the first and the last x, in metres")]
_Bound = Annotated[
    Above0 | Annotated[list[Pair], Field(min_length=1)] | None,
    Field(description="a velocity above zero in m/s, or a list of [depth, velocity] pairs"),
]
_Sizes = Annotated[list[Above0] | None, Field(description="a list of numbers above zero, one for each stage")]
_Counts = Annotated[list[Steps] | None, Field(description="a list of whole numbers above zero, one for each stage")]
_LogSd = Annotated[float, Field(ge=1e-4, le=1)]
_Length = Annotated[float, Field(ge=1e-6, le=1e9)]
_Depth = Annotated[float | None, Field(ge=0, le=1e9, description="a depth of at least 0, in metres")]


class Model(GridKeys):
    name: Text = None
    water: _Depth = None
    span: _Span = None
    bottom: MaybePositive = None


class Start(settings.Start):
    smoothing: MaybePositive = None
    lateral: Flag = None
    file: Text = None


class Survey(SettingsTable):
    sources: Positions = 20
    source_span: _Span = None
    source_depth: _Depth = None
    receivers: Positions = 100
    receiver_span: _Span = None
    receiver_depth: _Depth = None
    frequencies: Annotated[list[Above0], Field(min_length=1)] | None = Field(
        default=None, description="a list of frequencies above zero, in Hz"
    )
    frequency: MaybePositive = None
    duration: MaybePositive = None
    sample_interval: MaybePositive = None


class Solver(SettingsTable):
    kind: Literal["helmholtz", "native", "deepwave", "auto"] = Field(
        default="helmholtz", description="helmholtz, native, deepwave or auto"
    )
    spacing: MaybePositive = None
    order: Literal[4, 8] | None = Field(default=None, description="4 or 8")
    border: MaybePositive = None
    free_surface: Switch = False


class Coarse(SettingsTable):
    spacing: MaybePositive = None


class Data(SettingsTable):
    noise: float = Field(default=0.05, ge=1e-4, le=100, description="a fraction of the data's size, from 1e-4 to 100")
    noise_of: Literal["rms", "peak"] = Field(default="rms", description="rms or peak")
    seed: Seed = 0
    spacing: MaybePositive = None


class Likelihood(SettingsTable):
    kind: Literal["gaussian"] = Field(default="gaussian", description="gaussian, for a grid of velocities")


class Prior(SettingsTable):
    kind: Literal["uniform", "gaussian", "matern"] = Field(default="uniform", description="uniform, gaussian or matern")
    low: _Bound = None
    high: _Bound = None
    sd: MaybePositive = None
    log_sd: _LogSd | Annotated[list[_LogSd], Field(min_length=2, max_length=2)] | None = Field(
        default=None, description="a fraction from 1e-4 to 1, or a list of one for the top and one for the bottom"
    )
    length: _Length | Annotated[list[_Length], Field(min_length=2, max_length=2)] | None = Field(
        default=None, description="a length from 1e-6 to 1e9 metres, or a list of one down and one across"
    )
    smoothness: float | None = Field(default=None, ge=0.01, le=100, description="a number from 0.01 to 100")


class Map(SettingsTable):
    bands: list[Above0 | Pair] = Field(
        default_factory=list, description="a list of highest frequencies, or of [low, high] pairs, in Hz"
    )
    iterations: int = Field(default=50, ge=0, le=10**9, description="a whole number of at least 0, and at most 10^9")


class Stages(SettingsTable):
    """Each list has a value for each stage before the last."""

    frequency: _Sizes = None
    spacing: _Sizes = None
    sample_interval: _Sizes = None
    iterations: _Counts = None
    batch: _Counts = None


class Report(SettingsTable):
    points: Points = None
    columns: Annotated[Numbers, Field(max_length=6)] | None = Field(
        default=None, description="a list of one to six x positions, in metres"
    )


class Sampler(settings.Sampler):
    method: str = Field(default="laplace-mh", description="a method's name")
    chains: Chains = 1


class Settings(settings.Settings):
    FILES = ("model.file", "start.file")
    FREE = ("report",)
    _ALTERNATIVES: ClassVar = (("model.name", "model.file"),)
    _HINTS: ClassVar = {
        "data.file": "An fwi experiment simulates its data, and has no data.file. For your own, see docs/fwi.md."
    }

    model: Model = Field(default_factory=Model)
    start: Start = Field(default_factory=Start)
    survey: Survey = Field(default_factory=Survey)
    solver: Solver = Field(default_factory=Solver)
    coarse: Coarse = Field(default_factory=Coarse)
    data: Data = Field(default_factory=Data)
    likelihood: Likelihood = Field(default_factory=Likelihood)
    prior: Prior = Field(default_factory=Prior)
    map: Map = Field(default_factory=Map)
    stages: Stages = Field(default_factory=Stages)
    report: Report = Field(default_factory=Report)
    sampler: Sampler = Field(default_factory=Sampler)

    @model_validator(mode="after")
    def _default_search(self) -> Self:
        """Default ``sampler.search``. ``[map]`` replaces it, but finds no mode of logits or of logarithms."""
        if self.sampler.search is None:
            self.sampler.search = self.prior.kind != "gaussian" and self.sampler.preconditioner not in ("none", "prior")
            self.sampler.model_fields_set.discard("search")
        return self
