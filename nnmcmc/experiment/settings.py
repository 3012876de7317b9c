"""The keys that every experiment file has. A description completes the sentence "key must be ...".

None stands for a value that follows from the others; ``resolve`` fills it in.
"""

from functools import reduce
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BaseModel, ConfigDict, Field

DEFAULT_KIND = "vsp"  # That of a file which names none.
HEADING = ("report.title", "report.author")  # These keys change no result.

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
_Subchain = Annotated[int, Field(ge=1, le=10**4)]


class SettingsTable(BaseModel):
    """A table of an experiment file, as a strict pydantic model: an unknown key or a wrong type is an error.

    Args:
        **keys: a value for each field. A field's ``description`` completes the error "key must be ...".

    Example:
        >>> class Data(nnmcmc.SettingsTable):
        ...     file: str
        ...     sigma: float = pydantic.Field(default=0.1, gt=0, description="a number above zero")
    """

    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)


class Sampler(SettingsTable):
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
    max_tree_depth: int | None = Field(default=None, ge=1, le=20, description="a whole number from 1 to 20")
    target_acceptance: float | None = Field(default=None, gt=0, lt=1, description="a number above 0 and below 1")
    metric_rank: MaybeCount = None
    proposal: Text = None
    batch: MaybeSteps = None
    alpha: Decay = None
    beta: Decay = None
    correction: Text = None
    subchains: _Subchain | Annotated[list[_Subchain], Field(min_length=1)] | None = Field(
        default=None, description="a whole number from 1 to 10^4, or a list with one for each coarse level"
    )
    trials: MaybeSteps = None
    training_trials: MaybeSteps = None
    training_points: MaybeCount = None
    regressor: Text = None
    filter: Text = None
    particles: MaybeCount = None
    move: Text = None
    surrogate: Flag = None
    kernel: Text = None
    iterations: MaybeSteps = None
    chunk: MaybeSteps = None


class Run(SettingsTable):
    """How it is run. None of these changes what is sampled."""

    workers: int | None = Field(default=None, ge=1, le=10**5, description="a whole number from 1 to 10^5")
    address: Text = None
    threads: int | None = Field(default=None, ge=1, le=4096, description="a whole number from 1 to 4,096")
    checkpoint_every: float | None = Field(
        default=None, ge=0, le=1e12, description="a number of seconds, from 0 to 1e12"
    )


class Report(SettingsTable):
    """The heading of the report. A kind with further keys for its report subclasses this."""

    title: Text = None
    author: Text = None


class Start(SettingsTable):
    run: Text = None


class LayerPrior(SettingsTable):
    low: Velocities = None
    high: Velocities = None
    start: Velocities = None


class TimeLikelihood(SettingsTable):
    kind: Literal["gaussian"] = Field(default="gaussian", description="gaussian, for travel times")


class Settings(SettingsTable):
    """The keys that every experiment file has. A kind subclasses it, and adds a field for each of its tables.

    Args:
        kind: the name of the kind of experiment.
        seed: that of the sampler. By default a fresh one.
        start: the table ``[start]``.
        sampler: the table ``[sampler]``.
        run: the table ``[run]``.
        report: the table ``[report]``, with the report's ``title`` and ``author``.
        provenance: what a run notes of its versions and its input files.

    Attributes:
        FILES: the keys that are paths of input files. They are relative to the experiment file, and a run is resumed
            only if their contents are unchanged.
        FREE: the keys, or whole tables, that do not change the posterior, and so may change when a run is resumed.

    Example:
        >>> class Data(nnmcmc.SettingsTable):
        ...     file: str
        >>> class Settings(nnmcmc.Settings):
        ...     FILES = ("data.file",)
        ...     data: Data
    """

    FILES: ClassVar[tuple[str, ...]] = ()
    FREE: ClassVar[tuple[str, ...]] = ()
    _OPTIONS: ClassVar[tuple[str, ...]] = ("sampler", "run")  # The tables that do not define the posterior.
    _ALTERNATIVES: ClassVar[tuple[tuple[str, str], ...]] = ()  # Setting either key with --set removes the other.
    _OF_A_KIND: ClassVar[bool] = True  # Not so the keys that only say how to read a file.
    _HINTS: ClassVar[dict[str, str]] = {}  # What to say of a key that does not exist, but is often tried.

    kind: str = DEFAULT_KIND
    seed: int | None = Field(default=None, ge=0, lt=2**63, description="a whole number from 0 to 2^63 - 1")
    start: Start = Field(default_factory=Start)
    sampler: Sampler = Field(default_factory=Sampler)
    run: Run = Field(default_factory=Run)
    report: Report = Field(default_factory=Report)
    provenance: dict[str, Any] = Field(default_factory=dict)

    @classmethod
    def _files(cls) -> dict[str, str]:
        """Map each key that is a path to the name that its checksum is stored under."""
        files = {"start.run": "start_run", "sampler.filter": "filter"}
        for key in cls.FILES:
            short = key.removesuffix(".file").rpartition(".")[2]
            files[key] = key if short in (*files.values(), "problem") else short
        return files

    def _keep_model_of(self, begun: Self) -> None:
        """Ask for the model of a run that is being resumed, where the default has since become another.

        A prior that the run derived marks a posterior of layer velocities.
        """
        if "derived" not in self.provenance:
            derived = begun.provenance.get("derived", {})
            self.provenance["derived"] = {key: value for key, value in derived.items() if key.startswith("prior.")}

    def _value(self, key: str) -> Any:
        """Return the value of a dotted key, or None if its table is left out."""
        return reduce(lambda table, name: table and getattr(table, name), key.split("."), self)
