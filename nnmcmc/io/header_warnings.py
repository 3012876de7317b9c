"""Warning of the header fields that change what traces mean, and that the reader cannot apply."""

from collections.abc import Collection, Iterator

import numpy as np

from nnmcmc.io.trace_header import Header, HeaderReader
from nnmcmc.io.trace_meaning import span_of

RECOVERIES = {2: "a correction for spherical divergence", 3: "automatic gain control (AGC)", 4: "some gain"}
POLARITIES = {1: "negative", 2: "positive"}
VIBRATORS, HORIZONTAL_SOURCES = (1, 2, 3), (2, 3, 5, 6, 8, 9)  # Codes of the source's type and orientation.
# These matter only if they differ between traces, since a wavelet and a scale are fitted to all traces together.
AMPLITUDES = {"vertical_sum": "count of summed shots", "early_gain": "initial gain"}
AMPLITUDES |= {"sample_unit": "unit of the samples", "transduction_unit": "unit of the transduction constant"}
FILTERS = {"alias_filter": "alias", "notch_filter": "notch", "low_cut": "low-cut", "high_cut": "high-cut"}


def unapplied(reader: HeaderReader, header: Header, live: np.ndarray, keys: Collection[str]) -> list[str]:
    """List the warnings for the live traces of a file. ``keys`` are those of ``[data]`` that are set."""
    remarks = [remark.text for remark in reader.file.remarks if remark.key not in keys]
    if not live.any():
        return remarks
    known = header if live.all() else {name: values[live] for name, values in header.items()}
    if reader.file.revision == 0:  # It leaves these bytes to each program.
        known = known | dict.fromkeys(("sample_unit", "transduction_unit", "source_kind"), np.zeros(1))
    return [
        *remarks,
        *_of_processing(reader, known),
        *_of_source(reader, known),
        *(() if "delay" in keys else _of_times(reader, known)),
        *_of_differences(reader, known),
    ]


def _of_processing(reader: HeaderReader, header: Header) -> Iterator[str]:
    name = reader.file.path.name
    binary = reader.file.binary
    if recovery := RECOVERIES.get(binary.get(3253, 0)):
        yield (
            f"The amplitude recovery of {name} (bytes 3253-3254) says that {recovery} was applied. It is not undone, "
            "and an inversion needs true amplitudes, so export the traces without it."
        )
    if binary.get(3251) == 2:
        yield f"The binary gain of {name} was not recovered (bytes 3251-3252), so its amplitudes may not be true."
    if sign := POLARITIES.get(binary.get(3257, 0)):
        yield (
            f"The polarity of {name} (bytes 3257-3258) makes a rise in pressure or an upward motion {sign}. The "
            "samples keep their sign, which the fitted wavelet or its scale takes up."
        )
    if binary.get(3229) == 4 or (header["horizontal_sum"] > 1).any():
        where = "bytes 3229-3230" if binary.get(3229) == 4 else reader.label("horizontal_sum")
        yield f"Traces of {name} are stacked over several positions ({where}), and each is modelled as one shot's."
    if tests := np.count_nonzero(header["data_use"] == 2):
        yield f"{tests:,} traces of {name} are marked as tests ({reader.label('data_use')}). data.dead masks traces."
    if (muted := header["mute_end"] > np.maximum(header["mute_start"], 0)).any():
        yield (
            f"{muted.sum():,} traces of {name} were muted, until {span_of(header['mute_end'][muted])} ms (bytes "
            "111-114). Simulated traces are not, so keep the muted times out of data.window."
        )


def _of_source(reader: HeaderReader, header: Header) -> Iterator[str]:
    name = reader.file.path.name
    binary = reader.file.binary
    # Records of an impulsive source are not correlated either, so a sweep must be stated too.
    swept = any(binary.get(byte, 0) > 0 for byte in (3233, 3235, 3237)) or (header["sweep_length"] > 0).any()
    swept = swept or np.isin(header["source_kind"], VIBRATORS).any()
    uncorrelated = (header["correlated"] == 1) | ((header["correlated"] == 0) & (binary.get(3249) == 1))
    if swept and uncorrelated.any():
        yield (
            f"{name} holds a vibrator's records that are not correlated (bytes 125-126 or 3249-3250). Correlate them "
            "with the sweep before inverting them."
        )
    if 2 <= (code := binary.get(3259, 0)) <= 8:
        yield (
            f"By the vibratory polarity of {name} (bytes 3259-3260), its signal lags the pilot by about "
            f"{45 * (code - 1)} degrees. That is not undone, so leave wavelet.kind unknown."
        )
    if np.isin(header["source_kind"], HORIZONTAL_SOURCES).any():
        yield (
            f"The source of {name} acts horizontally ({reader.label('source_kind')}), so it makes mostly shear waves. "
            "Only P waves are modelled."
        )


def _of_times(reader: HeaderReader, header: Header) -> Iterator[str]:
    name = reader.file.path.name
    # Lag A runs from the start of the trace to the time break, and lag B from there to the shot.
    lags = header["lag_a"].astype(float) + header["lag_b"]
    if (unexplained := (lags != 0) & ~np.isclose(lags, -header["delay"].astype(float))).any():
        yield (
            f"The lag times of {name} (bytes 105-108) add up to {span_of(lags[unexplained])} ms, and are not applied: "
            "only the delay says when the first sample was taken. If that is wrong, set data.delay."
        )
    corrections = (header["source_static"] != 0) | (header["receiver_static"] != 0)
    if (corrections & (header["total_static"] == 0)).any() and "total_static" not in reader.given:
        yield (
            f"{name} has source or receiver statics (bytes 99-102), but no total that was applied, so its times are "
            "taken as recorded. If one of them was applied, set data.headers.total_static to 99 or 101."
        )


def _of_differences(reader: HeaderReader, header: Header) -> Iterator[str]:
    name = reader.file.path.name
    for field, what in AMPLITUDES.items():
        # A count of 0 means one shot.
        values = np.maximum(header[field], 1) if field == "vertical_sum" else header[field]
        if values.min() != values.max():
            yield (
                f"The {what} ({reader.label(field)}) differs between traces of {name}, and is not allowed for. If it "
                "differs only between shots, set wavelet.per_shot = true; otherwise export the traces on one scale."
            )
    for field, what in FILTERS.items():
        if header[field].min() != header[field].max():
            yield (
                f"The {what} filter ({reader.label(field)}) differs between traces of {name}, and is not allowed for. "
                "Keep data.band to the frequencies that all of them pass."
            )
