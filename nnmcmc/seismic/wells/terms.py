"""The Gaussian terms that make up a well's times: those of the rock, and those of the measurement.

The rock is log slowness in thin cells. It varies by power laws, as sonic logs do, whose sizes change with depth.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.spatial.distance import cdist

CELLS = 300  # About so many span the picks. A level is an edge, unless there are more levels than that.
# The Hurst exponents of power laws, and their weights. Sonic logs have 0.09 to 0.26, and a random walk has 0.5.
POWER_LAWS = {"roughness": {0.1: 1.0}, "trend": {0.5: 0.7, 1.0: 2.5}}
KNOTS = 4  # Depths at which the size of the variation is inferred.
ANCHORS = 150  # Points that a correlated error is interpolated from, at most.
# The rest are empirical. They are standard deviations of log slowness, or a median and a log standard deviation.
LEVEL = 1.0
CONTRAST = 0.3  # At an interface.
OVERBURDEN = 0.35  # What lies above the first level, such as the sea or weathered ground, against the rock below.
VARIATION = {"roughness": (0.04, 1.0), "trend": (0.2, 0.8)}
BY_DEPTH = (1.0, 0.5)
UNIFORM = (1e-5, 0.3)  # The roughness that stands for none.


@dataclass(frozen=True)
class Term:
    """Independent standard normal effects, times ``factor``, times the product of the parameters named in ``size``.

    Attributes:
        acts_on: "rock", the cells' log slowness; "rays", which is the same in the times but no part of the result; or
            "times".
    """

    name: str
    factor: np.ndarray
    acts_on: Literal["rock", "rays", "times"]
    size: tuple[str, ...] = ()


@dataclass(frozen=True)
class Terms:
    """Terms, with the median and the log standard deviation of each log-normal parameter that sizes them."""

    each: tuple[Term, ...] = ()
    priors: dict[str, tuple[float, float]] = field(default_factory=dict)

    def __add__(self, other: "Terms") -> "Terms":
        return Terms(self.each + other.each, self.priors | other.priors)


def cell_edges(top: float, levels: np.ndarray, tops: np.ndarray, bottom: float) -> np.ndarray:
    """Divide the ground from ``top`` to ``bottom`` into cells, with edges at the ``tops`` and the rising ``levels``."""
    kept = levels[np.unique(np.linspace(0, len(levels) - 1, min(len(levels), CELLS)).round().astype(int))]
    fixed = np.unique(np.r_[top, kept, tops, bottom])
    spans = np.array([levels[0] - top, np.ptp(levels), bottom - levels[-1]])
    usual = np.maximum(spans / [CELLS / 8, CELLS, CELLS / 8], spans[1] / CELLS)
    part = (fixed[:-1] >= levels[0]).astype(int) + (fixed[:-1] >= levels[-1])
    counts = np.maximum(np.diff(fixed) // usual[part], 1).astype(int)
    pieces = [np.linspace(a, b, count, endpoint=False) for a, b, count in zip(fixed, fixed[1:], counts, strict=False)]
    return np.r_[np.concatenate(pieces), fixed[-1]]


def uniform_layers(edges: np.ndarray, tops: np.ndarray) -> Terms:
    """Return the terms of rock that changes only at the ``tops``."""
    roughness = Term("roughness", _power_laws(edges, POWER_LAWS["roughness"]), "rock", ("roughness",))
    return Terms((_layers(edges, tops), roughness), {"roughness": UNIFORM})


def varying_rock(edges: np.ndarray, tops: np.ndarray, first: float, last: float) -> Terms:
    """Return the terms of rock that also varies between the ``tops``. The levels run from ``first`` to ``last``."""
    centres = (edges[1:] + edges[:-1]) / 2
    layers = _layers(edges, tops)
    terms = [replace(layers, factor=np.column_stack([layers.factor, OVERBURDEN * (centres < first)]))]
    priors = dict(VARIATION)
    factors = {name: _power_laws(edges, laws) for name, laws in POWER_LAWS.items()}
    for knot, weights in enumerate(hats(centres, first, last, KNOTS).T, 1):
        priors[local := f"variation at knot {knot}"] = BY_DEPTH
        for name, factor in factors.items():
            terms.append(Term(name, (factor * np.sqrt(weights))[:, weights > 0], "rock", (name, local)))
    return Terms(tuple(terms), priors)


def sharp_interfaces(edges: np.ndarray, levels: np.ndarray, tops: np.ndarray) -> Terms:
    """Return the term of interfaces, each of which lies somewhere within two levels of one of the ``tops``."""
    near = np.searchsorted(levels, tops)
    spans = zip(levels[(near - 2).clip(min=0)], levels[(near + 2).clip(max=len(levels) - 1)], strict=True)
    places = [edges[(edges >= first) & (edges <= last)] for first, last in spans]
    factor = np.hstack([CONTRAST * steps(edges, one) / math.sqrt(max(len(one), 1)) for one in places])
    return Terms((Term("interfaces", factor, "rock"),))


def steps(edges: np.ndarray, tops: np.ndarray) -> np.ndarray:
    """Return ``(cells, tops)``: 1 in the cells below each top."""
    return (edges[:-1, None] >= tops).astype(float)


def hats(values: np.ndarray, first: float, last: float, count: int) -> np.ndarray:
    """Return the ``(values, count)`` weights of linear interpolation between evenly spaced knots."""
    return np.column_stack([np.interp(values, np.linspace(first, last, count), unit) for unit in np.eye(count)])


def correlated(points: np.ndarray) -> np.ndarray:
    """Return a factor of the Matern 3/2 correlation of ``(n, axes)`` points, given in correlation lengths."""
    anchors = [0]
    nearest = np.linalg.norm(points - points[0], axis=1)
    while len(anchors) < ANCHORS and nearest.max() > 0.4:
        anchors.append(int(nearest.argmax()))
        nearest = np.minimum(nearest, np.linalg.norm(points - points[anchors[-1]], axis=1))
    distances = math.sqrt(3) * cdist(points[anchors], points)
    across = (1 + distances) * np.exp(-distances)
    return solve_triangular(cholesky(across[:, anchors], lower=True), across, lower=True).T


def _layers(edges: np.ndarray, tops: np.ndarray) -> Term:
    return Term("layers", np.column_stack([np.full(len(edges) - 1, LEVEL), CONTRAST * steps(edges, tops)]), "rock")


def _power_laws(edges: np.ndarray, laws: dict[float, float]) -> np.ndarray:
    """Return a factor of the cell means of Riemann-Liouville fractional Brownian motions, of one white noise."""
    edges = edges / np.ptp(edges)
    lags = (edges[:, None] - edges).clip(min=0)
    twice_integrated = sum(weight * lags ** (h + 1.5) / ((h + 0.5) * (h + 1.5)) for h, weight in laws.items())
    heights = np.diff(edges)
    return -np.diff(np.diff(twice_integrated, axis=0), axis=1) / heights[:, None] / np.sqrt(heights)
