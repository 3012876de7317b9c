"""The course of SVGD's descent: when it refits its kernel, when it has levelled off, and how well it ended."""

import math

import numpy as np
from torch import Tensor

COOLING = 0.25  # The last share of the iterations, in which the step falls to zero.
WINDOW = 25  # The fewest iterations that the misfit is averaged over, and the first at which a Hessian is refitted.
LEVEL = 0.02  # A change in the mean misfit that is none, as a share of the particles' scatter in it.
NARROW, WIDE = 0.8, 1.5  # Spreads that are warned of.


def is_refit(done: int, total: int) -> bool:
    """After 25, 50, 100, ... steps, while enough are left to settle in."""
    return done % WINDOW == 0 and (done // WINDOW).bit_count() == 1 and done <= (1 - COOLING) * total


def is_level(misfits: tuple[float, ...], steps_a_pass: int, scatter: float) -> bool:
    """Whether the last fifth of the run is no better than the fifth before. Only whole passes are compared."""
    passes = (len(misfits) - 1) // steps_a_pass
    window = max(passes // 5, math.ceil(WINDOW / steps_a_pass), 3)
    if passes < 3 * window or (len(misfits) - 1) % steps_a_pass:
        return False
    means = np.reshape(misfits[-2 * window * steps_a_pass :], (2, window, steps_a_pass)).mean(2)
    noise = np.diff(means[1]).std() / math.sqrt(window)
    return bool(abs(means[0].mean() - means[1].mean()) <= LEVEL * scatter + noise)


def spread_of(position: Tensor, gradient: Tensor) -> float:
    """Minus the covariance of each coordinate with its gradient, averaged. Stein's identity makes it 1 for true draws.

    On a Gaussian it is the particles' variance as a share of the true one, averaged over the principal directions.
    """
    return -float(((position - position.mean(0)) * gradient).sum()) / position.numel()


def judge_spread(spread: float, count: int, dim: int) -> list[str]:
    sentences, instead = [], "For error bars, use stochastic-svgd or an exact method."
    if count <= dim:
        sentences.append(
            f"There are {count:,} particles for {dim:,} parameters. SVGD then underestimates the variance badly, and "
            f"more so the longer it runs. {instead}"
        )
    if 0 <= spread < NARROW:
        sentences.append(
            f"By their own gradients, the particles hold about {100 * spread:.2g}% of the posterior's variance, "
            "averaged over all directions, so the intervals are too narrow."
            f"{f' Raise chains. {instead}' * (count > dim)}"
        )
    elif not NARROW <= spread <= WIDE:
        sentences.append(
            f"The particles have not settled: Stein's identity gives {spread:.3g}, where true draws give 1. Part of "
            "their spread is left from where they began."
        )
    return sentences
