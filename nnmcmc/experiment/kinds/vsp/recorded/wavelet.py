"""The ``[wavelet]`` table: the source's wavelet if it is known, and the times that it spans."""

from pathlib import Path

import torch

from nnmcmc.experiment.kinds.vsp.recorded.record import Record
from nnmcmc.experiment.kinds.vsp.settings import Settings
from nnmcmc.io.wavelet import Wavelet, read_wavelet
from nnmcmc.seismic.survey import DELAY, ricker
from nnmcmc.util.errors import InputError

PERIODS = 5.0  # An unknown wavelet's default length.
BEFORE = 0.4  # The fraction of it that precedes its peak.
MOST_PERIODS = 40


def known_wavelet(settings: Settings, record: Record, warnings: list[str]) -> Wavelet | None:
    table = settings.wavelet
    table.kind = table.kind or ("file" if table.file else "unknown")
    used = {"file": ("file", "sample_interval", "start"), "unknown": ("start", "length"), "ricker": ()}[table.kind]
    if unused := [
        key for key in ("file", "sample_interval", "start", "length") if key not in used and getattr(table, key)
    ]:
        warnings.append(f"wavelet.kind is {table.kind}, so wavelet.{unused[0]} is ignored.")
    if table.kind == "file":
        return wavelet_of(settings, warnings)
    if table.kind == "unknown":
        return None
    frequency = settings.survey.frequency
    band = record.band
    if not 0.5 < frequency / band.peak < 2:
        warnings.append(f"survey.frequency is {frequency:g} Hz, but the data are strongest at {band.peak:.3g} Hz.")
    times = torch.linspace(0, 2 * DELAY / frequency, 121, dtype=torch.float64, device="cpu")
    return Wavelet(ricker(times, frequency).numpy(), float(times[1]), 0.0)


def wavelet_of(settings: Settings, warnings: list[str]) -> Wavelet:
    table = settings.wavelet
    if not table.file:
        raise InputError("The wavelet is to come from a file, but wavelet.file is not set.")
    return read_wavelet(Path(table.file), table.sample_interval, table.start, warnings)


def span_of(settings: Settings, record: Record, wavelet: Wavelet | None, delay: float) -> tuple[float, float]:
    if wavelet is not None:
        return wavelet.span
    table = settings.wavelet
    period = 1 / record.band.peak
    table.length = table.length or float(f"{PERIODS * period:.3g}")
    if table.length > MOST_PERIODS * period:
        raise InputError(
            f"wavelet.length is in seconds, and may be at most {MOST_PERIODS * period:.2g} for these data."
        )
    if table.start is None:
        table.start = float(f"{delay - min(BEFORE * table.length, BEFORE * PERIODS * period):.3g}")
    return table.start, table.start + table.length
