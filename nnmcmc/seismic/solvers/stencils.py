"""Finite differences on a grid of unit spacing, and the time steps that they allow."""

import math

import numpy as np

# The second derivative's weights, from the centre outward.
SECOND_DERIVATIVE = {
    2: (-2.0, 1.0),
    4: (-5 / 2, 4 / 3, -1 / 12),
    8: (-205 / 72, 8 / 5, -1 / 5, 8 / 315, -1 / 560),
}


def first_derivative(order: int) -> np.ndarray:
    """Return weights F on a node and the ``order / 2`` after it, such that -F^T F is the second derivative exactly.

    The second derivative's polynomial has a double root at 1, and its other roots in reciprocal pairs. F takes
    one of each (the Fejer-Riesz factorisation): those that put its weight on the first two nodes.
    """
    half = SECOND_DERIVATIVE[order]
    roots = np.roots(np.polydiv([*half[:0:-1], *half], [1, -2, 1])[0])
    weights = np.poly([1, *roots[abs(roots) > 1]]).real[::-1]
    return weights / (weights @ np.arange(len(weights)))


def flux_offset(order: int) -> float:
    """Return how far after its first node ``first_derivative`` is centred, in cells."""
    weights = first_derivative(order)
    return float(weights @ np.arange(len(weights)) ** 2 / 2)


def courant_limit(order: int) -> float:
    """Return the limit of sqrt(2) v dt / h, below which the leapfrog scheme is stable."""
    centre, *others = SECOND_DERIVATIVE[order]
    return 2 / math.sqrt(abs(centre) + 2 * sum(map(abs, others)))


def stable_step(spacing: float, max_velocity: float, order: int) -> float:
    """Return the longest stable time step, in s, less a margin of 3%."""
    return 0.97 * courant_limit(order) * spacing / (math.sqrt(2) * max_velocity)


def fastest_group(order: int, courant: float) -> float:
    """Return the scheme's highest group velocity, over the true velocity, where v dt / h is ``courant``."""
    centre, *others = SECOND_DERIVATIVE[order]
    wavenumber = np.linspace(0, math.pi, 65)[1:-1]
    value = -centre - sum(2 * weight * np.cos(away * wavenumber) for away, weight in enumerate(others, 1))
    slope = sum(2 * away * weight * np.sin(away * wavenumber) for away, weight in enumerate(others, 1))
    total = np.add.outer(value, value)  # The dispersion relation is 4 sin^2(omega / 2) = courant^2 total.
    squared = np.add.outer(np.square(slope), np.square(slope)) / (total * (4 - courant**2 * total).clip(min=1e-3))
    return max(1.0, math.sqrt(squared.max()))
