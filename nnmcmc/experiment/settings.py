"""The keys that every experiment file has. A description completes the sentence "key must be ...".

None stands for a value that follows from the others; ``resolve`` fills it in.
"""

from typing import Annotated, Any, ClassVar, Literal

from pydantic import BaseModel, ConfigDict, Field

Above0 = Annotated[float, Field(ge=1e-9, le=1e9)]  # Beyond these, squares and cell counts overflow.
Name = Annotated[str, Field(max_length=4096)]
From1 = Annotated[int, Field(ge=1)]

Number = Annotated[float | None, Field(description="a number")]
Positive = Annotated[Above0, Field(description="a number above zero (1e-9 to 1e9)")]
MaybePositive = Annotated[Above0 | None, Field(description="a number above zero (1e-9 to 1e9)")]
Count = Annotated[From1, Field(description="a whole number of at least 1")]
MaybeCount = Annotated[From1 | None, Field(description="a whole number of at least 1")]
Text = Annotated[str | None, Field(description="text in quotes")]
Flag = Annotated[bool | None, Field(description="true or false, in lower case")]
Switch = Annotated[bool, Field(description="true or false, in lower case")]
Numbers = Annotated[list[float], Field(min_length=1)]
Tops = Annotated[Numbers | None, Field(description="a list of depths in metres")]
Lengths = Annotated[
    Above0 | Annotated[list[Above0], Field(min_length=2, max_length=2)] | None,
    Field(description="a length above zero in metres, or a list of one for depth and one for x"),
]
Velocities = Annotated[
    Above0 | list[Above0] | None,
    Field(description="a velocity above zero in m/s, or a list with one for each layer"),
]
Pair = Annotated[list[Annotated[float, Field(ge=-1e9, le=1e9)]], Field(min_length=2, max_length=2)]
Points = Annotated[
    Annotated[list[Pair], Field(min_length=1, max_length=6)] | None,
    Field(description="a list of one to six [x, depth] pairs, in metres"),
]
Positions = Annotated[From1 | Numbers, Field(description="a count, or a list of positions in metres")]
Seed = Annotated[int, Field(ge=0, lt=2**63, description="a whole number from 0 to 2^63 - 1")]


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)


class Sampler(Table):
    method: str = Field(default="nnmcmc", description="a method's name")
    chains: Count = 4
    draws: MaybeCount = None
    max_draws: MaybeCount = None
    thin: MaybeCount = None
    # The rest are arguments of the methods' classes.
    warmup: int | None = Field(default=None, ge=0, description="a whole number of at least 0")
    step_size: Annotated[float, Field(gt=0)] | Literal["hessian"] | None = Field(
        default=None, description='a number above zero, or "hessian"'
    )
    preconditioner: Text = None
    rank: MaybeCount = None
    search: Flag = None
    leapfrog_steps: MaybeCount = None
    metric_rank: MaybeCount = None
    proposal: Text = None
    batch: MaybeCount = None
    alpha: Number = None
    beta: Number = None
    correction: Text = None
    trials: MaybeCount = None
    training_trials: MaybeCount = None
    training_points: MaybeCount = None
    regressor: Text = None
    filter: Text = None
    kernel: Text = None
    iterations: MaybeCount = None
    chunk: MaybeCount = None


class Run(Table):
    """How it is run. None of these changes what is sampled."""

    workers: MaybeCount = None
    address: Text = None
    threads: MaybeCount = None
    checkpoint_every: float | None = Field(default=None, ge=0, description="a number of seconds")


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
        """That of ``nnmcmc.experiment`` which runs it."""
        return self.kind
