"""Whether two points are on one hill: the hill-valley test (Ursem, 1999), and its extension along a curved ridge."""

import math

from torch import Tensor

from nnmcmc.approx.gaussian import Mode
from nnmcmc.approx.mode.descents import Descents
from nnmcmc.problem.target import Target

# All are empirical.
VALLEY = 1.0  # A dip in log density that parts two hills.
PATH = (0.13, 0.34, 0.58, 0.81)  # Where a line is solved: unevenly, lest a row of modes hide its valleys.
HALVINGS = 8  # Of the stretch of a ridge that is tested.
PROGRESS = 0.85  # Each must shorten it to this fraction.


def has_valley(target: Target, first: Mode, second: Mode) -> bool:
    """Say whether the density dips on the straight line between two centres."""
    line = first.centre.lerp(second.centre, first.centre.new_tensor(PATH)[:, None])
    inner = target.evaluate_many(line).log_density.tolist()
    values = [first.log_density, *inner, second.log_density]
    return any(value < min(max(values[: i + 1]), max(values[i + 2 :])) - VALLEY for i, value in enumerate(inner))


def on_one_ridge(descents: Descents, first: Mode, second: Mode) -> bool:
    """Say whether a ridge joins two optima that have a valley on the straight line between them.

    A descent from halfway ends at one of two separate optima, but on a ridge it ends between them. The longer part is
    then tested in the same way, until it is short enough to be straight.
    """

    def distance(one: Tensor, other: Tensor) -> float:
        return float(((one - other) / descents.scale).norm())

    lowest = min(first.log_density, second.log_density) - VALLEY
    for _ in range(HALVINGS):
        start = descents.starts_at(descents.target.evaluate((first.centre + second.centre)[None] / 2))
        if not start[0].log_density > -math.inf:
            return False
        (middle,) = descents.descend(start, lambda position, value, hope: value > lowest + VALLEY / 2, lowest + VALLEY)
        further = max(first, second, key=lambda end: distance(end.centre, middle.centre))
        shorter = distance(further.centre, middle.centre) < PROGRESS * distance(first.centre, second.centre)
        if middle.log_density < lowest or not shorter:
            return False
        first, second = further, middle
        if not has_valley(descents.target, first, second):
            return True
    return False
