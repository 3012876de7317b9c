"""The ground's surface along a line, from the positions of its sensors."""

import numpy as np

STEEPEST = 1.0  # The slope on both sides of a sensor from which it is off the ground: 45 degrees.
AT_AN_END = 2.0  # The same for the one side of the first or the last.


def ground_through(sensors: np.ndarray, surveyed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the ground's ``(points, 2)`` x and elevations, and each of the ``(k, 2)`` sensors' height above it.

    The ground passes through the ``surveyed`` points, and through each sensor that is not on a spike or in a pit. Of
    several at one x, the highest of those that are left is on the ground.
    """
    surveyed = surveyed[np.unique(surveyed[:, 0], return_index=True)[1]]
    candidates = np.unique(sensors[~np.isin(sensors[:, 0], surveyed[:, 0])], axis=0)
    while True:
        highest = np.flatnonzero(np.diff(candidates[:, 0], append=np.inf) > 0)
        points = np.vstack([candidates[highest], surveyed])
        order = points[:, 0].argsort()
        ground = points[order]
        if len(ground) < 3:
            break
        slopes = np.diff(ground[:, 1]) / np.diff(ground[:, 0])
        rises = np.r_[-slopes[0] / AT_AN_END * STEEPEST, slopes], np.r_[-slopes, slopes[-1] / AT_AN_END * STEEPEST]
        off = np.minimum(*np.abs(rises)) * (rises[0] * rises[1] > 0) * (order < len(highest))
        if not (off > STEEPEST).any():
            break
        # Beside a spike, a good sensor seems to be in a pit. The one furthest from the others' level is at fault.
        nearby = np.lib.stride_tricks.sliding_window_view(np.pad(ground[:, 1], 2, "reflect"), 5)
        worst = np.where(off > STEEPEST, np.abs(ground[:, 1] - np.median(nearby, axis=1)), -1).argmax()
        candidates = np.delete(candidates, highest[order[worst]], axis=0)
    return ground, sensors[:, 1] - np.interp(sensors[:, 0], *ground.T)
