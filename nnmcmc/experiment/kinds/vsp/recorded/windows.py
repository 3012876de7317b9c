"""The part of each trace that is fitted, and the part before it in which the noise is measured."""

import numpy as np

from nnmcmc.experiment.kinds.vsp.recorded.record import Record
from nnmcmc.experiment.kinds.vsp.settings import Settings
from nnmcmc.seismic.processing import Windows
from nnmcmc.util.errors import InputError


def fitted_windows(settings: Settings, record: Record, arrivals: np.ndarray, end: float, onset: float) -> Windows:
    data = settings.data
    tick = record.band.interval
    # The default is not written into the settings, since a given window also bounds the picking.
    first, last = (np.full(len(arrivals), edge) for edge in data.window or (min(onset, 0.0), end))
    if data.mute is not None:
        if min(data.mute) < 0:
            raise InputError(
                f"data.mute is the seconds kept before and after the arrival, both above 0; not {data.mute}."
            )
        first, last = np.maximum(first, arrivals - data.mute[0]), np.minimum(last, arrivals + data.mute[1])
    first, last = np.maximum(np.ceil(first / tick - 1e-3), record.first), np.minimum(last // tick, record.last)
    return Windows.between(first.astype(int), last.astype(int), record.band)


def quiet_windows(record: Record, onsets: np.ndarray) -> Windows:
    """Make the windows before the arrivals. Those that are shorter than two periods have a length of zero."""
    last = np.minimum(onsets // record.band.interval, record.last).astype(int)
    windows = Windows.between(record.first, last, record.band)
    length = np.where(windows.length >= 4 * windows.edge, windows.length, 0)
    if length.sum() < 100 * windows.edge:
        raise InputError(
            f"{record.name} has too few samples before its first arrivals to measure the noise. Set likelihood.noise "
            "to unknown."
        )
    return Windows(windows.first, length, windows.edge)
