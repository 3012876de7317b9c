"""The keys of a VSP experiment."""

from typing import Annotated, Literal

from pydantic import Field

from nnmcmc.experiment import settings
from nnmcmc.experiment.settings import (
    Above0,
    Count,
    From1,
    MaybeCount,
    MaybePositive,
    Number,
    Positive,
    Seed,
    Table,
    Text,
)

_Numbers = Annotated[list[float], Field(min_length=1)]
Positions = Annotated[From1 | _Numbers, Field(description="a count, or a list of positions in metres")]
Velocities = Annotated[
    Above0 | list[Above0] | None,
    Field(description="a velocity above zero in m/s, or a list with one for each layer"),
]


class Profile(Table):
    depths: _Numbers = Field(description="a list of depths in metres: each interval's top, then the bottom")
    velocities: list[Above0] = Field(description="a list of velocities above zero, in m/s")


class Model(Table):
    well: Text = None
    curve: Text = None
    top: Number = None
    thickness: Positive = 1024.0
    width: Positive = 1024.0
    layers: MaybeCount = None
    min_thickness: Positive = 24.0
    tops: _Numbers | None = Field(default=None, description="a list of depths in metres")
    profile: Profile | None = None


class Survey(Table):
    sources: Positions = 20
    source_depth: float = Field(default=0.0, description="a number")
    receivers: Positions = 512
    well_x: Number = None
    frequency: Positive = 20.0
    duration: MaybePositive = None
    sample_interval: MaybePositive = None


class Solver(Table):
    kind: Literal["deepwave", "native", "auto"] = Field(default="deepwave", description="deepwave, native or auto")
    order: Literal[4, 8] = Field(default=4, description="4 or 8")
    spacing: Positive = 8.0
    border: Positive = 160.0
    free_surface: bool = Field(default=False, description="true or false, in lower case")
    time_step: MaybePositive = None


class Coarse(Table):
    kind: Literal["upscaling", "plain"] = Field(default="upscaling", description="upscaling or plain")
    spacing: MaybePositive = None
    block: Count = 2


class Data(Table):
    noise: float | None = Field(default=None, ge=0, description="a number of at least zero")
    seed: Seed = 0


class Likelihood(Table):
    kind: Literal["relative-residual", "gaussian"] = Field(
        default="relative-residual", description="relative-residual or gaussian"
    )
    sigma: Positive = 0.05


class Prior(Table):
    low: Velocities = None
    high: Velocities = None
    start: Velocities = None


class Compare(Table):
    method: str = Field(default="metropolis", description="a method's name")
    draws: Count = 500


class Settings(settings.Settings):
    PROBLEM = ("model", "survey", "solver", "coarse", "data", "likelihood", "prior")
    FILES = (("model.well", "well"),)

    model: Model = Field(default_factory=Model)
    survey: Survey = Field(default_factory=Survey)
    solver: Solver = Field(default_factory=Solver)
    coarse: Coarse = Field(default_factory=Coarse)
    data: Data = Field(default_factory=Data)
    likelihood: Likelihood = Field(default_factory=Likelihood)
    prior: Prior = Field(default_factory=Prior)
    compare: Compare | None = None
