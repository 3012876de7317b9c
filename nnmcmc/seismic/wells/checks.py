"""Whether a profile explains its times: held-out prediction, the residuals' structure, and what rock can do.

A check fails only if the miss is both large enough to matter, and rare among data that the model itself simulates.
"""

from typing import Any

import numpy as np
from scipy.stats import norm

from nnmcmc.seismic.wells.profile import Profile

BLOCKS = 10
SIMULATIONS = 200
LARGEST_BLOCK = 500  # Picks. A larger survey is checked in more blocks.
BAND = norm.isf(0.05)
# The rest are empirical.
RARE = 4.0  # Standard deviations.
LEAST_HELD = 0.7
MOST_CORRELATION = 0.3  # Above what the model expects.
MOST_CHI_SQUARE = 2.0  # For each pick.
MOST_OUTLIERS = 0.15
MOST_SCATTER = 0.05  # Of the range of the times.
FASTEST = 8500.0  # m/s.


def check_fit(profile: Profile, slowness: np.ndarray) -> dict[str, Any]:
    """Return the findings, with a sentence in ``faults`` for each check that fails. ``slowness`` holds draws."""
    model = profile.model
    arrivals = profile.arrivals
    sizes = profile.sizes(profile.typical)
    precision = model.precision(sizes)
    data = np.column_stack([model.data, model.simulate(sizes, SIMULATIONS, np.random.default_rng(0)).T])
    weighted = precision @ data  # The first column is observed, and the others are simulated.
    depths = arrivals.depth[arrivals.used]
    good = ~profile.outliers[arrivals.used]

    misses, deviations = np.zeros_like(data), np.zeros(len(data))
    count = max(min(BLOCKS, len(arrivals.levels)), len(depths) // LARGEST_BLOCK)
    for levels in np.array_split(arrivals.levels, count):
        rows = np.flatnonzero(np.isin(depths, levels))
        covariance = np.linalg.pinv(precision.block(rows), 1e-14, hermitian=True)
        misses[rows], deviations[rows] = covariance @ weighted[rows], np.sqrt(covariance.diagonal().clip(min=0))
    held = (np.abs(misses) < BAND * deviations[:, None])[good].mean(0)

    order = np.lexsort((depths, arrivals.offset[arrivals.used].round(-1)))
    residuals = weighted[order[good[order]]]
    correlations = (residuals[1:] * residuals[:-1]).sum(0) / np.square(residuals).sum(0).clip(min=1e-300)
    chi_squares = (data * weighted).sum(0) / good.sum()
    scatter = float(np.median(profile.noise * model.scales[good]) / np.ptp(arrivals.time[arrivals.used]).clip(1e-12))

    faults = []
    if held[0] < LEAST_HELD and held[0] < held[1:].min():
        faults.append(f"when blocks of them are left out in turn, the 90% band holds only {held[0]:.0%}")
    if _is_far(correlations, MOST_CORRELATION):
        expected = correlations[1:].mean()
        faults.append(f"neighbouring residuals have a correlation of {correlations[0]:.2f}, and not {expected:.2f}")
    if _is_far(chi_squares, MOST_CHI_SQUARE - 1):
        faults.append(f"they scatter {np.sqrt(chi_squares[0]):.1f} times as much as their errors allow")
    if (~good).sum() > max(MOST_OUTLIERS * len(good), 2):
        faults.append(f"{(~good).mean():.0%} of them are outliers")
    if scatter > MOST_SCATTER:
        faults.append(f"their error is {scatter:.0%} of their whole range")
    if span := _too_fast(profile.edges, slowness):
        faults.append(f"from {span[0]:.0f} to {span[1]:.0f} m they need a velocity that no rock has")
    return {
        "explained": not faults,
        "faults": faults,
        "held_out_coverage": float(held[0]),
        "held_out_width": float(np.median(2 * BAND * (deviations * model.scales)[good])),
        "residual_correlation": float(correlations[0]),
        "expected_correlation": float(correlations[1:].mean()),
        "chi_square": float(chi_squares[0]),
    }


def _is_far(values: np.ndarray, least: float) -> bool:
    """Whether the first value exceeds the mean of the others by over ``least``, and by more than chance allows."""
    return bool(values[0] - values[1:].mean() > max(least, RARE * values[1:].std()))


def _too_fast(edges: np.ndarray, slowness: np.ndarray) -> tuple[float, float] | None:
    """Return the depths between which the time is most surely shorter than that of the fastest rock, if it is."""
    spare = np.pad(((slowness - 1 / FASTEST) * np.diff(edges)).cumsum(1), ((0, 0), (1, 0)))
    covariance = np.cov(spare.T)
    variances = covariance.diagonal()[:, None] + covariance.diagonal() - 2 * covariance
    scores = np.triu((spare.mean(0)[:, None] - spare.mean(0)) / np.sqrt(variances.clip(min=1e-30)), 1)
    top, bottom = np.unravel_index(scores.argmax(), scores.shape)
    return (float(edges[top]), float(edges[bottom])) if scores.max() > RARE else None
