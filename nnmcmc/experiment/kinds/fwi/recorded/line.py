"""Where a file's sources and receivers lie in the section, and which of its traces are fitted."""

import numpy as np

from nnmcmc.experiment.kinds.fwi.recorded.traces import Traces
from nnmcmc.experiment.kinds.fwi.settings import Data
from nnmcmc.seismic.grid import HALF_WIDTH
from nnmcmc.seismic.shots.spread import Spread
from nnmcmc.util.errors import InputError, listed

# All are empirical.
EASTWARD = 0.98  # The least cosine between a line and the map's x axis, at which the start is taken to share that axis.
CROOKED = 1e-3  # Of the longest offset: what the projection may shorten one by, before the line is called crooked.
FEWEST = 3  # Traces in a shot. Its wavelet can fit one exactly.
NAMED = 10


def positions(traces: Traces, span: tuple[float, float] | None, warnings: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Return the ``(traces, 2)`` depths and xs of the sources and of the receivers. ``span`` is the start's, in x.

    On a crooked line, each receiver is moved along the section until it is at its true offset.
    """
    geometry = traces.geometry
    name = traces.file.path.name
    source_x, receiver_x = geometry.source_x, geometry.receiver_x
    if (easting := geometry.easting) is not None:
        apart = receiver_x - source_x
        shortened = (geometry.offset - np.abs(apart))[traces.live].max()
        receiver_x = source_x + np.where(apart < 0, -geometry.offset, geometry.offset)
        origin = "from its western end"
        if span and span[0] <= np.median(easting) <= span[1] and np.ptp(easting) >= EASTWARD * np.ptp(source_x):
            shift = float(np.mean(easting - source_x))
            source_x, receiver_x, origin = source_x + shift, receiver_x + shift, "as on the map"
        text = f"The line of {name} is projected onto a straight one, along which x is measured {origin}."
        if shortened > CROOKED * geometry.offset.max():
            text += (
                f" It is crooked: receivers are moved by up to {shortened:.3g} m to keep their offsets, and the ground "
                "is taken to be the same on both sides."
            )
        warnings.append(text)
    return np.column_stack([geometry.source_depth, source_x]), np.column_stack([geometry.receiver_depth, receiver_x])


def spread_of(
    traces: Traces,
    table: Data,
    ends: tuple[np.ndarray, np.ndarray],
    spacing: float,
    fastest: float,
    warnings: list[str],
) -> tuple[Spread, np.ndarray]:
    """Gather the usable traces into shots, and say which of those are fitted. ``ends`` are from the first node."""
    name = traces.file.path.name
    distances = traces.geometry.distance
    usable = traces.live & (distances >= (0 if table.offsets else HALF_WIDTH * spacing))  # The source is spread so far.
    end = traces.ends
    if table.end_mute:
        end = np.minimum(end, np.interp(distances, *np.array(table.end_mute).T))
    if late := int((usable & ~(reached := distances / fastest < end)).sum()):
        warnings.append(f"{late:,} traces of {name} end before a wave through the start could reach them; left out.")
    usable &= reached
    keys = np.column_stack([traces.file.shots, ends[0].round(6)])[usable]
    _, shots, counts = np.unique(keys, axis=0, return_inverse=True, return_counts=True)
    if not (enough := counts[shots.ravel()] >= FEWEST).any():
        raise InputError(
            f"No shot of {name} has {FEWEST} usable traces, which its unknown wavelet needs. Check that a shot's "
            "traces share their source's position, and check data.offsets, data.end_mute and the start."
        )
    if few := int((counts < FEWEST).sum()):
        warnings.append(f"{few:,} shots of {name} have under {FEWEST} usable traces; left out.")
    chosen = np.flatnonzero(usable)[enough]
    spread = Spread.of(traces.file.shots[chosen], ends[0][chosen], ends[1][chosen], chosen)
    if missing := sorted(set(table.held_out or ()) - set(spread.numbers.tolist())):
        raise InputError(
            f"data.held_out names {listed([str(number) for number in missing], NAMED)}, but the usable shots of {name} "
            f"are numbered from {spread.numbers.min()} to {spread.numbers.max()}."
        )
    if not (fitted := ~np.isin(spread.numbers, table.held_out or [])).any():
        raise InputError("data.held_out names every shot, which leaves none to fit.")
    return spread, fitted
