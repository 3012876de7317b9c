"""The kinds of depth in a well, and the datum that a run works on."""

from dataclasses import dataclass

import numpy as np

from nnmcmc.seismic.wells.path import WellPath

SEA = "sea level"
WELLHEAD = "the wellhead"


@dataclass(frozen=True)
class Frame:
    """A run's depths are vertical, and below the ``datum``.

    Attributes:
        wellhead: its height above the datum, if that is known.
        hole: the well's path, or the table's pairs of depths. Its ``down`` is below the wellhead if that is known, and
            otherwise below the datum.
    """

    datum: str
    wellhead: float | None = None
    hole: WellPath | None = None

    def of_measured(self, measured: np.ndarray) -> np.ndarray:
        """Turn measured depths into the run's. Without a ``hole``, the well is taken as vertical."""
        return (measured if self.hole is None else self.hole.vertical(measured)) - (self.wellhead or 0.0)

    def columns(self, depths: np.ndarray) -> dict[str, np.ndarray]:
        """Return the run's depths, and the same in each other kind that is known, by the names of their columns."""
        below = depths + (self.wellhead or 0.0)
        others = {
            "md_m": None if self.hole is None else self.hole.along(below),
            "tvd_m": None if self.wellhead is None else below,
            "tvdss_m": depths if self.datum == SEA else None,
        }
        return {"depth_m": depths} | {name: values for name, values in others.items() if values is not None}
