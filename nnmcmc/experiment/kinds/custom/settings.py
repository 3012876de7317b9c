"""The keys of an experiment on the user's own model."""

from typing import Annotated, Any, ClassVar, Literal

from pydantic import Field

from nnmcmc.experiment import settings
from nnmcmc.experiment.file_keys import TableKeys
from nnmcmc.experiment.settings import Flag, From1, MaybePositive, SettingsTable, Text

_Value = Annotated[float, Field(ge=-1e150, le=1e150)]  # Its square is still a float.
_Spread = Annotated[float, Field(ge=1e-150, le=1e150)]
Values = Annotated[
    _Value | Annotated[list[_Value], Field(min_length=1)] | None,
    Field(description="a number within 1e150, or a list with one for each parameter"),
]
Config = Annotated[dict[str, Any] | None, Field(description="a table, such as { level = 2 }")]


class Model(SettingsTable):
    file: Text = None
    function: Text = None
    coarse: str | Annotated[list[str], Field(min_length=1)] | None = Field(
        default=None, description="a function's name in quotes, or a list of them from finer to coarser"
    )
    gradient: Text = None
    batched: Flag = None
    url: Text = None
    name: Text = None
    config: Config = None
    coarse_config: Config = None
    parallel: int | None = Field(default=None, ge=1, le=10**4, description="a whole number from 1 to 10^4")
    timeout: MaybePositive = None
    retries: int | None = Field(
        default=None, ge=0, le=10**6, description="a whole number of at least 0, and at most 10^6"
    )


class Data(TableKeys):
    column: From1 | str | None = Field(default=None, description="a heading in quotes, or a number from 1")


class Likelihood(SettingsTable):
    kind: Literal["gaussian", "relative-residual", "own"] = Field(
        default="gaussian", description="gaussian, relative-residual or own"
    )
    sigma: _Spread | Annotated[list[_Spread], Field(min_length=1)] | None = Field(
        default=None, description="a number above zero (1e-150 to 1e150), or a list with one for each datum"
    )


class Prior(SettingsTable):
    kind: Literal["uniform", "gaussian", "lognormal"] = Field(
        default="uniform", description="uniform, gaussian or lognormal"
    )
    names: list[str] | None = Field(default=None, min_length=1, description="a list of names in quotes")
    size: int | None = Field(default=None, ge=1, le=10**7, description="a whole number from 1 to 10^7")
    low: Values = None
    high: Values = None
    mean: Values = None
    sd: Values = None
    start: Values = None


class Settings(settings.Settings):
    FILES = ("model.file", "data.file")
    FREE = ("model.url", "model.timeout", "model.retries", "model.parallel")
    _ALTERNATIVES: ClassVar = (("model.name", "model.file"),)

    model: Model = Field(default_factory=Model)
    data: Data = Field(default_factory=Data)
    likelihood: Likelihood = Field(default_factory=Likelihood)
    prior: Prior = Field(default_factory=Prior)
