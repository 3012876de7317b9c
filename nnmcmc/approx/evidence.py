"""Inferring a Matern prior's scales from the data, by maximising the evidence (empirical Bayes).

The model is linearised at the posterior's mode. The data then say that ``rows`` times the field is ``values``, with
standard normal errors, and the evidence of any Gaussian prior is a Gaussian density of as many dimensions as rows.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from nnmcmc.approx.gaussian import Gaussian
from nnmcmc.approx.hessians.metric import Spectrum
from nnmcmc.approx.mode.large import mode_in_metric
from nnmcmc.approx.optimisers.lbfgs import lbfgs
from nnmcmc.problem.priors import Prior
from nnmcmc.problem.priors.grids import LogMaternPrior, Spectral, matern_waves
from nnmcmc.problem.target import Target
from nnmcmc.util.serialisation import storable

# A scale's logarithm has a normal prior of this standard deviation about its first guess. Without that, a length that
# the data cannot resolve would run to zero.
HYPERPRIOR = 1.0
# The rest are empirical.
UNIT = 0.1  # Of the optimiser's steps in those logarithms, which is about their error.
ITERATIONS = 20
ROUNDS = 6  # The most times that the mode is found and the scales are fitted,
SETTLED = 0.2  # until none of their logarithms changes by more than this, nor the data by this many sigma.


@storable("matern scales")
class Scales(NamedTuple):
    """Factors on a prior's ``log_sd`` in its top and bottom rows, and on its lengths down and across.

    Between those rows the factor on ``log_sd`` is geometric.
    """

    top: float = 1.0
    bottom: float = 1.0
    down: float = 1.0
    across: float = 1.0

    def applied_to(self, prior: LogMaternPrior) -> LogMaternPrior:
        """Return the prior with these factors in it."""
        log_sd = _log_sd(prior, prior.log_sd.new_tensor(self).log())
        length = prior.length[0] * self.down, prior.length[1] * self.across
        options = {"spacing": prior.spacing, "smoothness": prior.smoothness}
        return LogMaternPrior(prior.shape, prior.median, log_sd, length, **options)  # type: ignore[arg-type]


class _Linearised(NamedTuple):
    """``rows`` times the field is ``values``, with errors whose standard deviations are ``errors``.

    Each row is scaled to a variance of 1 under the prior that it was found with, which lets it be in float32.
    """

    rows: Tensor
    values: Tensor
    errors: Tensor


def infer_scales(
    target: Target,
    start: Tensor,
    generator: Generator,
    free: tuple[bool, ...] = (True,) * 4,
    revise: Callable[[Target, Gaussian], tuple[Target, float]] | None = None,
) -> tuple[Scales, Tensor]:
    """Find the mode and the most probable scales in turn, from the target's ``LogMaternPrior`` as a first guess.

    Args:
        start: ``(dim,)``, in free coordinates.
        free: which of the four factors to infer. With none, the prior may be of any kind.
        revise: gives the target of the next round, from that of this one and its Laplace approximation, and by how
            many standard deviations of the noise that has changed the data.

    Returns:
        The factors on that guess, and the last mode.
    """
    guess = target.prior.distribution
    scales, mode, metric = Scales(), start, None
    for _ in range(ROUNDS):
        base = target.prior.gaussian(generator)[1]
        mode, metric = mode_in_metric(target, mode, base, generator, guess=metric)
        before, change, prior = scales, 0.0, target.prior
        if any(free):
            assert isinstance(guess, LogMaternPrior)
            with target.context.phase("prior"):
                scales = _most_evident(target, mode, metric, guess, scales, free)
            prior = Prior(scales.applied_to(guess))
        if revise:
            target, change = revise(target, Gaussian(mode, metric.covariance(base)))
        target = target.with_prior(prior)
        if max(change, *(abs(math.log(new / old)) for new, old in zip(scales, before, strict=True))) < SETTLED:
            break
    return scales, mode


def _most_evident(
    target: Target, mode: Tensor, metric: Spectrum, guess: LogMaternPrior, scales: Scales, free: tuple[bool, ...]
) -> Scales:
    """Return the factors on ``guess`` that make the data most probable. The target's prior has ``scales``."""
    if not len(metric.eigenvalues):
        return scales
    data = _linearised(target, mode, metric)
    first = mode.new_tensor(scales).log()
    unit = UNIT * mode.new_tensor(free)

    def value_and_grad(step: Tensor) -> tuple[float, Tensor]:
        logs = first + unit * step
        value, gradient = _log_evidence(data, guess, logs)
        return value - float(logs.square().sum()) / (2 * HYPERPRIOR**2), unit * (gradient - logs / HYPERPRIOR**2)

    step = lbfgs(value_and_grad, torch.zeros_like(first), ITERATIONS)[0]
    return Scales(*(first + unit * step).exp().tolist())


def _linearised(target: Target, mode: Tensor, metric: Spectrum) -> _Linearised:
    centre, base = target.prior.free_gaussian() or (None, None)
    assert centre is not None and isinstance(base, Spectral)  # noqa: PT018
    white = base.whiten((mode - centre)[None])[0]
    likelihood_gradient = base.pull(target.value_and_grad(mode[None])[1])[0] + white
    roots, errors = metric.eigenvalues.sqrt(), (1 + metric.eigenvalues).rsqrt()
    values = roots * (metric.directions @ white) + metric.directions @ likelihood_gradient / roots
    rows = base.whiten_transposed(metric.directions * (roots * errors)[:, None])
    return _Linearised(rows.float(), values * errors, errors)


def _log_evidence(data: _Linearised, guess: LogMaternPrior, logs: Tensor) -> tuple[float, Tensor]:
    """Return the log evidence, up to a constant, and its gradient by the logarithms of the four factors."""
    with torch.enable_grad():
        leaf = logs.clone().requires_grad_()
        seen = _factor(guess, leaf).pull(data.rows)
    plain = seen.detach()
    root, failed = torch.linalg.cholesky_ex((plain @ plain.T).double() + torch.diag(data.errors.square()))
    if failed:
        return -math.inf, torch.zeros_like(logs)
    precision = torch.cholesky_inverse(root)
    weights = precision @ data.values
    value = -root.diagonal().log().sum() - weights @ data.values / 2
    (gradient,) = torch.autograd.grad(seen, leaf, (torch.outer(weights, weights) - precision).float() @ plain)
    return float(value), gradient


def _factor(guess: LogMaternPrior, logs: Tensor) -> Spectral:
    """Return the covariance of ``Scales.applied_to`` in float32, such that autograd can follow it."""
    lengths = logs.new_tensor(guess.length) / logs.new_tensor(guess.spacing) * logs[2:].exp()
    down, across, amplitudes = matern_waves(guess.shape, lengths, guess.smoothness)
    plain = Spectral(down.float(), across.float(), amplitudes.T.float(), torch.ones_like(guess.log_sd).float())
    return replace(plain, gain=_log_sd(guess, logs).float() / plain.variances().sqrt())


def _log_sd(guess: LogMaternPrior, logs: Tensor) -> Tensor:
    depth = torch.linspace(0, 1, guess.shape[0], dtype=logs.dtype, device=logs.device)[:, None]
    return (guess.log_sd.view(guess.shape) * torch.lerp(logs[0], logs[1], depth).exp()).flatten()
