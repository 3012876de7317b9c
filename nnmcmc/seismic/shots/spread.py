"""Where a line's shots were fired and recorded. Each shot has receivers of its own, as on a rolling spread."""

from dataclasses import dataclass, fields

import numpy as np


@dataclass(frozen=True)
class Spread:
    """A row for each shot, and a column for each of its channels, in their order along the line or down the hole.

    Attributes:
        sources: ``(shots, 2)`` depths and xs, in metres.
        receivers: ``(shots, channels, 2)``, likewise. A shot with fewer channels repeats its last.
        traces: ``(shots, channels)``, the index of each channel's trace; or -1 for such a repeat.
        numbers: ``(shots,)``, as the file has them.
    """

    sources: np.ndarray
    receivers: np.ndarray
    traces: np.ndarray
    numbers: np.ndarray

    @staticmethod
    def of(numbers: np.ndarray, sources: np.ndarray, receivers: np.ndarray, indices: np.ndarray) -> "Spread":
        """Gather traces, from each one's shot number, ``(traces, 2)`` positions and index. A shot has one source."""
        keys = np.column_stack([numbers, sources.round(6)])
        _, first, shot, counts = np.unique(keys, axis=0, return_index=True, return_inverse=True, return_counts=True)
        along = int(np.ptp(receivers, axis=0).argmax())
        order = np.lexsort((receivers[:, along], receivers[:, 1], shot.ravel()))
        channels = np.arange(counts.max())
        traces = order[(counts.cumsum() - counts)[:, None] + np.minimum(channels, counts[:, None] - 1)]
        live = channels < counts[:, None]
        return Spread(sources[first], receivers[traces], np.where(live, indices[traces], -1), numbers[first])

    def __getitem__(self, shots: np.ndarray) -> "Spread":
        return Spread(*(getattr(self, field.name)[shots] for field in fields(self)))

    @property
    def live(self) -> np.ndarray:
        """Whether each of the ``(shots, channels)`` has a trace."""
        return self.traces >= 0

    @property
    def distances(self) -> np.ndarray:
        """The ``(shots, channels)`` lengths of the straight lines from source to receiver."""
        return np.linalg.norm(self.receivers - self.sources[:, None], axis=-1)

    @property
    def channel_spacing(self) -> float:
        """The usual distance from one channel to the next."""
        steps = np.linalg.norm(np.diff(self.receivers, axis=1), axis=-1)
        return float(np.median(steps[steps > 0])) if steps.any() else np.inf
