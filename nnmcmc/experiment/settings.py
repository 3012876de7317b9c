"""Every key of an experiment file. A description completes the sentence "key must be ...".

None stands for a value that follows from the others; ``resolve`` fills it in.
"""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field

_Above0 = Annotated[float, Field(ge=1e-9, le=1e9)]  # Beyond these, squares and cell counts overflow.
_From1 = Annotated[int, Field(ge=1)]
_Numbers = Annotated[list[float], Field(min_length=1)]

Number = Annotated[float | None, Field(description="a number")]
Positive = Annotated[_Above0, Field(description="a number above zero (1e-9 to 1e9)")]
MaybePositive = Annotated[_Above0 | None, Field(description="a number above zero (1e-9 to 1e9)")]
Count = Annotated[_From1, Field(description="a whole number of at least 1")]
MaybeCount = Annotated[_From1 | None, Field(description="a whole number of at least 1")]
Text = Annotated[str | None, Field(description="text in quotes")]
Positions = Annotated[_From1 | _Numbers, Field(description="a count, or a list of positions in metres")]
Velocities = Annotated[
    _Above0 | list[_Above0] | None,
    Field(description="a velocity above zero in m/s, or a list with one for each layer"),
]


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)


class Profile(Table):
    depths: _Numbers = Field(description="a list of depths in metres: each interval's top, then the bottom")
    velocities: list[_Above0] = Field(description="a list of velocities above zero, in m/s")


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
    free_surface: bool = Field(default=False, description="true or false")
    time_step: MaybePositive = None


class Coarse(Table):
    kind: Literal["upscaling", "plain"] = Field(default="upscaling", description="upscaling or plain")
    spacing: MaybePositive = None
    block: Count = 2


class Data(Table):
    noise: float | None = Field(default=None, ge=0, description="a number of at least zero")
    seed: int = Field(default=0, ge=0, lt=2**63, description="a whole number from 0 to 2^63 - 1")


class Likelihood(Table):
    kind: Literal["relative-residual", "gaussian"] = Field(
        default="relative-residual", description="relative-residual or gaussian"
    )
    sigma: Positive = 0.05


class Prior(Table):
    low: Velocities = None
    high: Velocities = None
    start: Velocities = None


class Sampler(Table):
    method: str = Field(default="nnmcmc", description="a method's name")
    chains: Count = 4
    draws: MaybeCount = None
    max_draws: MaybeCount = None
    # The rest are arguments of the methods' classes.
    warmup: MaybeCount = None
    step_size: MaybePositive = None
    correction: Text = None
    trials: MaybeCount = None
    training_trials: MaybeCount = None
    training_points: MaybeCount = None
    regressor: Text = None


class Compare(Table):
    method: str = Field(default="metropolis", description="a method's name")
    draws: Count = 500


class Settings(Table):
    seed: int | None = Field(default=None, ge=0, lt=2**63, description="a whole number from 0 to 2^63 - 1")
    model: Model = Field(default_factory=Model)
    survey: Survey = Field(default_factory=Survey)
    solver: Solver = Field(default_factory=Solver)
    coarse: Coarse = Field(default_factory=Coarse)
    data: Data = Field(default_factory=Data)
    likelihood: Likelihood = Field(default_factory=Likelihood)
    prior: Prior = Field(default_factory=Prior)
    sampler: Sampler = Field(default_factory=Sampler)
    compare: Compare | None = None
    provenance: dict[str, Any] = Field(default_factory=dict)
