"""The depth at which a velocity is first reached, such as that of bedrock or of the water table."""

import numpy as np


def depths_to(values: np.ndarray, depths: np.ndarray, wanted: float) -> np.ndarray:
    """Return the ``(n, nx)`` depths at which ``(n, nz, nx)`` values first reach ``wanted``; infinite if they never do.

    Values are linear between the rows' ``depths``. One that is reached in the top row is at the ground.
    """
    reached = values >= wanted
    below = reached.argmax(1)
    above = (below - 1).clip(min=0)
    upper, lower = (np.take_along_axis(values, rows[:, None], 1)[:, 0] for rows in (above, below))
    fraction = np.divide(wanted - upper, lower - upper, np.zeros_like(upper), where=below > 0)
    found = np.where(below > 0, depths[above] + fraction * (depths[below] - depths[above]), 0.0)
    return np.where(reached.any(1), found, np.inf)
