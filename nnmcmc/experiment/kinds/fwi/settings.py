"""The keys of a full-waveform experiment."""

from typing import Annotated, ClassVar, Literal, Self

from pydantic import Field, model_validator

from nnmcmc.experiment import settings
from nnmcmc.experiment.file_keys import GridKeys, WaveformKeys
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
_Mute = Annotated[
    Annotated[list[Pair], Field(min_length=1, max_length=1000)] | None,
    Field(description="a list of up to 1,000 [distance, time] pairs, in metres and seconds"),
]
# The keys that only recorded shots have a use for.
RECORDED_KEYS = (
    *(f"data.{key}" for key in WaveformKeys.model_fields if key != "file"),
    *(f"data.{key}" for key in ("offsets", "mute", "end_mute", "damping", "correction", "amplitudes", "held_out")),
    "model.q",
    "start.origin",
)


class Model(GridKeys):
    name: Text = None
    water: _Depth = None
    span: _Span = None
    bottom: MaybePositive = None
    q: float | None = Field(default=None, ge=1, le=1e9, description="a quality factor from 1 to 1e9")


class Start(settings.Start):
    smoothing: MaybePositive = None
    lateral: Flag = None
    file: Text = None
    origin: Pair | None = Field(default=None, description="a list of an x and a depth, in metres")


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
    free_surface: Flag = None


class Coarse(SettingsTable):
    spacing: MaybePositive = None


class Data(WaveformKeys):
    noise: float = Field(default=0.05, ge=1e-4, le=100, description="a fraction of the data's size, from 1e-4 to 100")
    noise_of: Literal["rms", "peak"] = Field(default="rms", description="rms or peak")
    seed: Seed = 0
    spacing: MaybePositive = None
    sample_interval: float | None = Field(default=None, ge=1e-12, le=1e9, description="a time from 1e-12 to 1e9 s")
    offsets: Pair | None = Field(default=None, description="a list of the least and the greatest distance, in metres")
    mute: _Mute = None
    end_mute: _Mute = None
    damping: float | None = Field(default=None, ge=0, le=1e12, description="a rate from 0 to 1e12, in 1/s")
    correction: Literal["none", "distance", "time"] | None = Field(default=None, description="none, distance or time")
    amplitudes: Flag = None
    held_out: list[Annotated[int, Field(ge=-(2**63), lt=2**63)]] | None = Field(
        default=None, description="a list of shot numbers, such as [3, 7]"
    )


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


class Report(settings.Report):
    points: Points = None
    columns: Annotated[Numbers, Field(max_length=6)] | None = Field(
        default=None, description="a list of one to six x positions, in metres"
    )


class Sampler(settings.Sampler):
    method: str = Field(default="laplace-mh", description="a method's name")
    chains: Chains = 1


class Settings(settings.Settings):
    FILES = ("model.file", "start.file", "data.file", "data.positions")
    FREE = ("report",)
    _ALTERNATIVES: ClassVar = (("model.name", "model.file"),)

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
    def _defaults(self) -> Self:
        """Fill in the defaults that follow from other keys, without marking them as set."""
        if self.data.file:
            _default(self.prior, "kind", "gaussian" if self.prior.sd else "matern")
            _default(self.sampler, "method", "hmc")
            _default(self.sampler, "chains", 4)
        elif self.solver.free_surface is None:
            _default(self.solver, "free_surface", False)
        # The table [map] replaces the sampler's search, but finds no mode of logits or of logarithms.
        if self.sampler.search is None:
            self.sampler.search = self.prior.kind != "gaussian" and self.sampler.preconditioner not in ("none", "prior")
            self.sampler.model_fields_set.discard("search")
        return self


def _default(table: SettingsTable, key: str, value: object) -> None:
    if key not in table.model_fields_set:
        setattr(table, key, value)
        table.model_fields_set.discard(key)
