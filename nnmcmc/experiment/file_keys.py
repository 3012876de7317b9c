"""The keys that say how to read a file. Each kind of experiment mixes those that it needs into its tables."""

from dataclasses import fields
from typing import Annotated, Any, Literal, TypeVar

from pydantic import BeforeValidator, Field

from nnmcmc.experiment.settings import (
    Flag,
    Lengths,
    MaybePositive,
    Number,
    SettingsTable,
    Steps,
    Text,
)
from nnmcmc.io.notation import MARKS
from nnmcmc.io.units import unit_of

_Reading = TypeVar("_Reading")

_SPELT = BeforeValidator(lambda unit: unit_of(unit) or unit if isinstance(unit, str) else unit)
TimeUnit = Annotated[Literal["s", "ms", "us", "ns"] | None, _SPELT, Field(description="s, ms, us or ns")]
LengthUnit = Annotated[Literal["m", "km", "cm", "mm", "ft"] | None, _SPELT, Field(description="m, km, cm, mm or ft")]
PickError = Annotated[float | None, Field(ge=1e-15, le=1e9, description="a time above zero, in seconds (1e-15 to 1e9)")]
_Mark = Annotated[
    Literal["point", "comma"] | None,
    BeforeValidator(lambda mark: MARKS.get(mark, mark) if isinstance(mark, str) else mark),
    Field(description="point or comma"),
]
_Wells = Annotated[
    str | Annotated[list[str], Field(min_length=1, max_length=1000)] | None,
    Field(description="a name in quotes, or a list of up to 1,000"),
]
_Place = Annotated[
    Annotated[int, Field(ge=0, le=10**6)] | str | None,
    Field(description='a first byte such as 181, or one with a type such as "181:i2"'),
]
_ByteOrder = Annotated[Literal["big", "little"] | None, Field(description="big or little")]
_Format = Annotated[
    Literal["ibm", "float32", "float64", "int8", "int16", "int24", "int32", "uint8", "uint16", "uint32"] | None,
    Field(description="ibm, float32, float64, or an integer type such as int16"),
]


class Headers(SettingsTable):
    shot: _Place = None
    trace_kind: _Place = None
    offset: _Place = None
    receiver_elevation: _Place = None
    receiver_depth: _Place = None
    source_elevation: _Place = None
    source_depth: _Place = None
    elevation_scalar: _Place = None
    coordinate_scalar: _Place = None
    source_x: _Place = None
    source_y: _Place = None
    receiver_x: _Place = None
    receiver_y: _Place = None
    coordinate_units: _Place = None
    delay: _Place = None
    sample_interval: _Place = None
    time_scalar: _Place = None
    total_static: _Place = None
    weighting: _Place = None
    transduction: _Place = None
    gain: _Place = None


class WaveformKeys(SettingsTable):
    file: Text = None
    format: _Format = None
    byte_order: _ByteOrder = None
    samples: int | None = Field(default=None, ge=1, le=10**7, description="a whole number from 1 to 10^7")
    sample_interval: MaybePositive = None
    delay: float | None = Field(default=None, ge=-1e3, le=1e3, description="a time in seconds, from -1000 to 1000")
    length_unit: LengthUnit = None
    datum: Number = None
    wellhead: float | None = Field(default=None, ge=-1e5, le=1e5, description="an elevation in metres")
    positions: Text = None
    headers: Headers | None = None
    shots: Annotated[list[Annotated[int, Field(ge=-(2**63), lt=2**63)]], Field(min_length=1)] | None = Field(
        default=None, description="a list of shot numbers, such as [3, 7]"
    )
    dead: list[Steps] | None = Field(default=None, description="a list of trace numbers, counted from 1")
    component: Text = None


class TableKeys(SettingsTable):
    file: Text = None
    sheet: Text = None
    decimal: _Mark = None


class PickKeys(TableKeys):
    columns: list[str] | None = Field(
        default=None, min_length=1, max_length=2000, description='a list of up to 2,000 headings, such as ["tvd_m", ""]'
    )
    time_unit: TimeUnit = None
    length_unit: LengthUnit = None
    error: PickError = None


class CheckShotKeys(PickKeys):
    two_way: Flag = None
    depth_column: Text = None
    depth_kind: Literal["measured", "vertical", "subsea"] | None = Field(
        default=None, description="measured, vertical or subsea"
    )
    time_column: Text = None
    well: _Wells = None


class LogKeys(SettingsTable):
    well: Text = None
    well_name: _Wells = None
    curve: Text = None
    unit: Text = None
    depth_unit: LengthUnit = None
    despike: Flag = None


class GridKeys(SettingsTable):
    file: Text = None
    unit: Text = None
    spacing: Lengths = None
    shape: Annotated[list[Steps], Field(min_length=2, max_length=2)] | None = Field(
        default=None, description="a list of two counts, [nz, nx]"
    )
    fast_axis: Literal["z", "x"] | None = Field(default=None, description="z or x")
    format: _Format = None
    byte_order: _ByteOrder = None
    dataset: Text = None


class WaveletKeys(SettingsTable):
    file: Text = None
    sample_interval: MaybePositive = None
    start: float | None = Field(default=None, ge=-100, le=100, description="a time in seconds, from -100 to 100")


def reading(kind: type[_Reading], table: SettingsTable) -> _Reading:
    """Return a reader's dataclass of options, from the keys of the same names that are set."""
    options: Any = kind
    return kind(**table.model_dump(include={field.name for field in fields(options)}, exclude_none=True))
