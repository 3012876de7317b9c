"""The keys that every experiment file has. A description completes the sentence "key must be ...".

None stands for a value that follows from the others; ``resolve`` fills it in.
"""

from typing import Annotated, Any, ClassVar, Literal

from pydantic import BaseModel, ConfigDict, Field

Above0 = Annotated[float, Field(ge=1e-9, le=1e9)]  # Beyond these, squares and cell counts overflow.
Finite = Annotated[float, Field(ge=-1e9, le=1e9)]
From1 = Annotated[int, Field(ge=1, le=10**6)]  # Of things that are all held at once, such as layers or sources.
Steps = Annotated[int, Field(ge=1, le=10**9)]

Number = Annotated[Finite | None, Field(description="a number from -1e9 to 1e9")]
Positive = Annotated[Above0, Field(description="a number above zero (1e-9 to 1e9)")]
MaybePositive = Annotated[Above0 | None, Field(description="a number above zero (1e-9 to 1e9)")]
Count = Annotated[From1, Field(description="a whole number of at least 1, and at most 10^6")]
MaybeCount = Annotated[From1 | None, Field(description="a whole number of at least 1, and at most 10^6")]
Chains = Annotated[int, Field(ge=1, le=10**5, description="a whole number of at least 1, and at most 10^5")]
MaybeSteps = Annotated[Steps | None, Field(description="a whole number of at least 1, and at most 10^9")]
Decay = Annotated[float | None, Field(ge=0, lt=1, description="a number from 0 to below 1")]
Text = Annotated[str | None, Field(description="text in quotes")]
Flag = Annotated[bool | None, Field(description="true or false, in lower case")]
Switch = Annotated[bool, Field(description="true or false, in lower case")]
Numbers = Annotated[list[Finite], Field(min_length=1)]
Tops = Annotated[Numbers | None, Field(description="a list of depths in metres, each within 1e9")]
Lengths = Annotated[
    Above0 | Annotated[list[Above0], Field(min_length=2, max_length=2)] | None,
    Field(description="a length above zero in metres (1e-9 to 1e9), or a list of one for depth and one for x"),
]
Velocities = Annotated[
    Above0 | list[Above0] | None,
    Field(description="a velocity above zero in m/s (1e-9 to 1e9), or a list with one for each layer"),
]
Pair = Annotated[list[Finite], Field(min_length=2, max_length=2)]
Points = Annotated[
    Annotated[list[Pair], Field(min_length=1, max_length=6)] | None,
    Field(description="a list of one to six [x, depth] pairs, in metres"),
]
Positions = Annotated[
    From1 | Numbers, Field(description="a count up to 10^6, or a list of positions in metres within 1e9")
]
Seed = Annotated[int, Field(ge=0, lt=2**63, description="a whole number from 0 to 2^63 - 1")]


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)


class Sampler(Table):
    method: str = Field(default="nnmcmc", description="a method's name")
    chains: Chains = 4
    draws: MaybeSteps = None
    max_draws: int | None = Field(default=None, ge=1, le=10**15, description="a whole number from 1 to 10^15")
    thin: MaybeSteps = None
    # The rest are arguments of the methods' classes.
    warmup: int | None = Field(
        default=None, ge=0, le=10**9, description="a whole number of at least 0, and at most 10^9"
    )
    step_size: Annotated[float, Field(ge=1e-100, le=1e100)] | Literal["hessian"] | None = Field(
        default=None, description='a number above zero (1e-100 to 1e100), or "hessian"'
    )
    preconditioner: Text = None
    rank: MaybeCount = None
    search: Flag = None
    leapfrog_steps: MaybeCount = None
    metric_rank: MaybeCount = None
    proposal: Text = None
    batch: MaybeSteps = None
    alpha: Decay = None
    beta: Decay = None
    correction: Text = None
    trials: MaybeSteps = None
    training_trials: MaybeSteps = None
    training_points: MaybeCount = None
    regressor: Text = None
    filter: Text = None
    kernel: Text = None
    iterations: MaybeSteps = None
    chunk: MaybeSteps = None


class Run(Table):
    """How it is run. None of these changes what is sampled."""

    workers: int | None = Field(default=None, ge=1, le=10**5, description="a whole number from 1 to 10^5")
    address: Text = None
    threads: int | None = Field(default=None, ge=1, le=4096, description="a whole number from 1 to 4,096")
    checkpoint_every: float | None = Field(
        default=None, ge=0, le=1e12, description="a number of seconds, from 0 to 1e12"
    )


class Start(Table):
    run: Text = None


class LayerPrior(Table):
    low: Velocities = None
    high: Velocities = None
    start: Velocities = None


class TimeLikelihood(Table):
    kind: Literal["gaussian"] = Field(default="gaussian", description="gaussian, for travel times")


class Settings(Table):
    """Each kind adds its tables. ``PROBLEM`` names those, and ``FILES`` its paths, each with its checksum's name."""

    PROBLEM: ClassVar[tuple[str, ...]] = ("start",)
    FILES: ClassVar[tuple[tuple[str, str], ...]] = (("start.run", "start_run"), ("sampler.filter", "filter"))

    kind: str = "vsp"
    seed: int | None = Field(default=None, ge=0, lt=2**63, description="a whole number from 0 to 2^63 - 1")
    start: Start = Field(default_factory=Start)
    sampler: Sampler = Field(default_factory=Sampler)
    run: Run = Field(default_factory=Run)
    provenance: dict[str, Any] = Field(default_factory=dict)

    @property
    def package(self) -> str:
        """That of ``nnmcmc.experiment.kinds`` which runs it."""
        return self.kind
