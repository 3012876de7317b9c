"""The fields of a trace header: where they lie, and their values once the scalars and extensions are applied."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from nnmcmc.io.trace_file import EXTENSION_NAMES, HEADER, Field, TraceFile
from nnmcmc.util.errors import InputError

Header = dict[str, np.ndarray]  # By a field's name, a value for each trace.

# The standard's places of the fields that a key may move. The first header has none for a receiver's depth.
FIELDS: dict[str, Field] = {
    "shot": (9, "i4"),
    "trace_kind": (29, "i2"),
    "offset": (37, "i4"),
    "receiver_elevation": (41, "i4"),
    "receiver_depth": (0, "i4"),
    "source_elevation": (45, "i4"),
    "source_depth": (49, "i4"),
    "elevation_scalar": (69, "i2"),
    "coordinate_scalar": (71, "i2"),
    "source_x": (73, "i4"),
    "source_y": (77, "i4"),
    "receiver_x": (81, "i4"),
    "receiver_y": (85, "i4"),
    "coordinate_units": (89, "i2"),
    "total_static": (103, "i2"),
    "delay": (109, "i2"),
    "sample_interval": (117, "u2"),
    "gain": (121, "i2"),
    "weighting": (169, "i2"),
    "transduction": (205, "i4"),
    "time_scalar": (215, "i2"),
}
# These have no key. Most are read only to warn of them.
OTHERS: dict[str, Field] = {
    "vertical_sum": (31, "i2"),
    "horizontal_sum": (33, "i2"),
    "data_use": (35, "i2"),
    "receiver_datum": (53, "i4"),
    "source_datum": (57, "i4"),
    "receiver_water_depth": (65, "i4"),
    "source_static": (99, "i2"),
    "receiver_static": (101, "i2"),
    "lag_a": (105, "i2"),
    "lag_b": (107, "i2"),
    "mute_start": (111, "i2"),
    "mute_end": (113, "i2"),
    "early_gain": (123, "i2"),
    "correlated": (125, "i2"),
    "sweep_length": (131, "i2"),
    "alias_filter": (141, "i2"),
    "notch_filter": (145, "i2"),
    "low_cut": (149, "i2"),
    "high_cut": (151, "i2"),
    "sample_unit": (203, "i2"),
    "transduction_exponent": (209, "i2"),
    "transduction_unit": (211, "i2"),
    "source_kind": (217, "i2"),
}
STANDARD = FIELDS | OTHERS
# By its place in the first header, a field's place in revision 2's extension 1, where it needs no scalar.
EXTENDED: dict[Field, Field] = {
    FIELDS["shot"]: (17, "i8"),
    FIELDS["receiver_elevation"]: (33, "f8"),
    FIELDS["source_elevation"]: (49, "f8"),
    FIELDS["source_depth"]: (57, "f8"),
    OTHERS["receiver_datum"]: (65, "f8"),
    OTHERS["source_datum"]: (73, "f8"),
    OTHERS["receiver_water_depth"]: (89, "f8"),
    FIELDS["source_x"]: (97, "f8"),
    FIELDS["source_y"]: (105, "f8"),
    FIELDS["receiver_x"]: (113, "f8"),
    FIELDS["receiver_y"]: (121, "f8"),
    FIELDS["offset"]: (129, "f8"),
    FIELDS["sample_interval"]: (145, "f8"),
}
EXTENDED_DEPTH: Field = (41, "f8")  # The receiver's depth, which only the extension holds.

COORDINATES = ("source_x", "source_y", "receiver_x", "receiver_y")
HEIGHTS = ("source_elevation", "source_depth", "receiver_elevation", "receiver_depth")
LEVELS = ("receiver_datum", "source_datum", "receiver_water_depth")
TIMES = ("delay", "total_static", "source_static", "receiver_static", "lag_a", "lag_b", "mute_start", "mute_end")
SCALARS = {
    **dict.fromkeys(COORDINATES, "coordinate_scalar"),
    **dict.fromkeys(HEIGHTS + LEVELS, "elevation_scalar"),
    **dict.fromkeys(TIMES, "time_scalar"),
}
# When a key gives their bytes to another field, these are not read from them too.
_DISPLACED = (*OTHERS, "total_static", "gain", "weighting", "transduction")
_ELEVATIONS = {"receiver_elevation": "receiver_depth", "source_elevation": "source_depth"}
POWERS = (1, 10, 100, 1000, 10_000)
LARGEST = 1e15  # No field that a file means holds more.


@dataclass(frozen=True)
class HeaderReader:
    """A reader of trace headers, from the standard's places or from those that ``data.headers`` names.

    Attributes:
        places: each field's place. Byte 0 stands for a field that is not read.
        given: the fields that a key names.
    """

    file: TraceFile
    places: Mapping[str, Field]
    given: Collection[str]

    @staticmethod
    def of(file: TraceFile, keys: Mapping[str, int | str]) -> "HeaderReader":
        """Make the reader for a file and the keys of ``data.headers``."""
        named = {name: _place(file, name, place) for name, place in keys.items()}
        places = {name: place if file.holds(place[0]) else (0, place[1]) for name, place in STANDARD.items()}
        for name, (byte, kind) in places.items():
            others = named if name in _DISPLACED else named.keys() & {_ELEVATIONS.get(name)}
            if any(_bytes_of(named[other]) & _bytes_of((byte, kind)) for other in others):
                places[name] = 0, kind
        return HeaderReader(file, places | named, frozenset(named))

    def label(self, name: str) -> str:
        """Say where a field is read from, for messages."""
        byte, kind = self.places[name]
        return self.file.label(byte, np.dtype(kind).itemsize)

    def read(self, traces: np.ndarray, names: Collection[str]) -> Header:
        """Read fields in the file's units, with their scalars applied. One that is not read is zero."""
        needed = {*names, *(SCALARS[name] for name in names if name in SCALARS)}
        wanted = {name: self.places[name] for name in needed if self.places[name][0]}
        extended = self._extended(names)
        if extended:
            wanted |= {f"extended {name}": place for name, place in extended.items()}
            wanted["extension"] = self.file.extension + HEADER - 7, "S8"
        found = self.file.fields(wanted, traces)
        header = {name: found.get(name, np.zeros(len(traces), np.int8)) for name in needed}
        if "time_scalar" in header and "time_scalar" not in self.given and self.file.revision == 0:
            scalar = header["time_scalar"]  # Revision 0 may have something else there.
            header["time_scalar"] = np.where(np.isin(np.abs(scalar), POWERS), scalar, 0)
        named = np.isin(found["extension"], EXTENSION_NAMES) if extended else False
        with np.errstate(all="ignore"):  # Those who use a field refuse it if it is not finite.
            for name in names:
                if name in SCALARS and header[name].any() and not self._is_unscaled(self.places[name]):
                    header[name] = apply_scalar(header[name], header[SCALARS[name]])
                if name in extended:
                    precise = found[f"extended {name}"]
                    header[name] = np.where(named & (precise != 0) & np.isfinite(precise), precise, header[name])
        return header

    def _is_unscaled(self, place: Field) -> bool:
        """Whether a place is one of the standard's own in extension 1, to which no scalar applies."""
        within = place[0] - self.file.extension, place[1]
        return self.file.extension > 0 and within in (*EXTENDED.values(), EXTENDED_DEPTH)

    def _extended(self, names: Collection[str]) -> dict[str, Field]:
        """Find the places in extension 1 that overrule these fields. A key that names a field's own byte pins it."""
        if not self.file.extension:
            return {}
        pinned = {name for name in self.given if self.places[name] == FIELDS[name]}
        found = {name: EXTENDED.get(self.places[name]) for name in names if name not in pinned}
        if "receiver_depth" in names and "receiver_depth" not in self.given:
            found["receiver_depth"] = EXTENDED_DEPTH
        return {name: (self.file.extension + place[0], place[1]) for name, place in found.items() if place}

    def check_scalar(self, header: Header, names: Collection[str], faults: list[str]) -> None:
        """Add a fault if these fields hold values, and their scalar is not one that the standard allows."""
        for scalar in dict.fromkeys(SCALARS[name] for name in names if header[name].any()):
            if len(odd := header[scalar][~np.isin(np.abs(header[scalar]), (0, *POWERS))]):
                faults.append(
                    f"The {scalar.replace('_', ' ')} of {self.file.path.name} is {odd[0]:g}, which is not a power of "
                    f"ten. Set data.headers.{scalar} to its byte, or to 0 to ignore it."
                )

    def check_numbers(self, header: Header, names: Collection[str], otherwise: str) -> None:
        """Refuse fields that are not numbers of a sensible size. ``otherwise`` is a second way to do without them."""
        for name in names:
            if len(wrong := header[name][~(np.abs(header[name]) < LARGEST)]):
                where = self.label(name) if self.places[name][0] else "extension 1"
                what = "not a number" if np.isnan(wrong[0]) else f"{wrong[0]:g}"
                key = f"set data.headers.{name} to its byte, or to 0 to ignore it; or " if name in FIELDS else ""
                raise InputError(
                    f"The {name.replace('_', ' ')} of a trace of {self.file.path} ({where}) is {what}. To read the "
                    f"file, {key}{otherwise}."
                )


def apply_scalar(values: np.ndarray, scalar: np.ndarray) -> np.ndarray:
    """Scale values as SEG-Y does: a positive scalar multiplies, a negative one divides, and zero is one."""
    size = np.abs(scalar.astype(float)).clip(min=1)
    return np.where(scalar < 0, values / size, values * size)


def from_neighbours(header: Header, flagged: np.ndarray) -> Header:
    """Give a live trace's header to each flagged trace whose own is blank, so that its zeros do not count."""
    if flagged.all() or not flagged.any():
        return header
    blank = flagged & ~np.any([header[name] for name in ("receiver_x", "receiver_elevation", "receiver_depth")], axis=0)
    donors = np.where(blank, np.argmin(flagged), np.arange(len(flagged)))
    return {name: values[donors] for name, values in header.items()}


def _place(file: TraceFile, name: str, place: int | str) -> Field:
    parts = re.fullmatch(r"(\d{1,5})(?::([iu][1248]|f[48]))?", str(place), re.ASCII)
    if not parts or int(parts[1]) - 1 + np.dtype(parts[2] or FIELDS[name][1]).itemsize > file.header:
        raise InputError(
            f'data.headers.{name} must be a first byte such as 181, or one with a type such as "181:i2", within '
            f"the header's {file.header} bytes; not {place!r}."
        )
    return int(parts[1]), parts[2] or FIELDS[name][1]


def _bytes_of(place: Field) -> set[int]:
    byte, kind = place
    return set(range(byte, byte + np.dtype(kind).itemsize)) if byte else set()
