"""The mode of a posterior of many parameters, by L-BFGS in the Gauss-Newton metric, from one start."""

import torch
from torch import Generator, Tensor

from nnmcmc.approx.hessians.metric import Spectrum, fit_metric
from nnmcmc.approx.optimisers.lbfgs import lbfgs
from nnmcmc.problem.target import Target
from nnmcmc.util.errors import InputError
from nnmcmc.util.factors import Factor, stretch

# Both are empirical.
FITS = 5  # The most times that the metric is fitted, each time nearer to the mode.
RELAXATION = 10.0  # The factor by which the damping falls.


def mode_in_metric(
    target: Target,
    start: Tensor,
    base: Factor,
    generator: Generator,
    rank: int | None = None,
    guess: Spectrum | None = None,
) -> tuple[Tensor, Spectrum]:
    """Return the mode that a ``(dim,)`` start leads to, and the metric at a point within the posterior's bulk.

    The first descent is damped, as in Levenberg and Marquardt's method, and the damping is lowered in turns. So what
    the data fix best is fitted first, and a long step in a weak direction does not carry the search to another valley.
    ``base`` is the prior's covariance, and ``rank`` and ``guess`` are as for ``fit_metric``.
    """
    with target.context.phase("mode search"):
        if not target.evaluate(start[None]).log_density.isfinite():
            raise InputError("The posterior is not finite at its start. Check the model there, or give another start.")
    peak = start
    for fit in range(FITS):
        guess = fit_metric(target, peak[None], base, generator, rank, guess)
        with target.context.phase("mode search"):
            damping = float(guess.eigenvalues[:1].sum()) * (fit == 0 and not target.is_gaussian)
            gained = 0.0
            while (damping := damping / RELAXATION) > 1:
                peak, gain = _ascent(target, peak, base, guess, damping)
                gained += gain
            peak, gain = _ascent(target, peak, base, guess)
        if gained + gain < target.dim / 2 or target.is_gaussian:  # A typical draw lies dim / 2 below the mode.
            break
    assert guess is not None
    return peak, guess


def _ascent(
    target: Target, start: Tensor, base: Factor, metric: Spectrum, damping: float = 0.0
) -> tuple[Tensor, float]:
    """Maximise log p - damping |u|^2 / 2, where u is the step in the prior's whitened coordinates.

    Returns:
        The ``(dim,)`` position, and the gain.
    """
    ratios = ((1 + damping) / (1 + damping + metric.eigenvalues)).sqrt()
    unit = (1 + damping) ** -0.5

    def narrowed(rows: Tensor) -> Tensor:
        return unit * stretch(rows, metric.directions, ratios)

    def value_and_grad(step: Tensor) -> tuple[float, Tensor]:
        white = narrowed(step[None])
        point, gradient = target.value_and_grad(start + base.colour(white))
        value = point.log_density - damping * white.square().sum() / 2
        return float(value), narrowed(base.pull(gradient) - damping * white)[0]

    step, values = lbfgs(value_and_grad, torch.zeros_like(start))
    return start + base.colour(narrowed(step[None]))[0], max(values) - values[0] if values else 0.0
