"""How well predicted spectra match recorded ones. Arrays are ``(shots, channels, frequencies)``."""

import math

import torch
from torch import Tensor

from nnmcmc.seismic.shots.errors import ErrorModel
from nnmcmc.seismic.shots.neighbours import TINY, power
from nnmcmc.seismic.shots.wavelets import best_wavelets

# All are empirical.
WEAK = 0.1  # The fraction of a shot's mean power below which a trace counts for less.
CLEAR = 9.0  # The least power of a trace whose own phase is sure, over the noise's,
NOTCH = 0.25  # and over its neighbours'.


def even_weights(model: ErrorModel, data: Tensor) -> Tensor:
    """Return weights that depend on no model, under which near and far traces count alike, but the weakest do not."""
    around = model.neighbours.mean(power(data))
    usual = (around * model.live).sum(1, keepdim=True) / model.live.sum(1, keepdim=True)
    return model.live * (around + WEAK * usual).clamp(min=TINY).rsqrt()


def unexplained(green: Tensor, data: Tensor, weights: Tensor) -> Tensor:
    """Return the fraction of the weighted data's power that the best wavelets leave, at each frequency."""
    green, data = green * weights, data * weights
    residual = data - green * best_wavelets(green, data)
    return residual.abs().square().sum((0, 1)) / data.abs().square().sum((0, 1)).clamp(min=TINY)


def out_of_phase(model: ErrorModel, predicted: Tensor, data: Tensor, noise: Tensor) -> Tensor:
    """Return the fraction of the traces that are over a quarter of a cycle from their prediction, at each frequency.

    A model that skips a cycle passes through such traces on the way from those that it fits to those that it skips
    (Shah and others, 2012). A trace counts if it stands clear of the ``noise``'s variance, and is in no notch. One
    that is out of phase alone is more likely a reversed channel.
    """
    own = power(data)
    turned = data * predicted.conj().sgn()
    clear = (
        (own > CLEAR * _uncorrelated(noise, turned, model.live))
        & (own > NOTCH * model.neighbours.mean(own))
        & model.live
    )
    out = clear & (turned.real < 0)
    padded = torch.nn.functional.pad(out, (0, 0, 1, 1))
    return (out & (padded[:, 2:] | padded[:, :-2])).sum((0, 1)) / clear.sum((0, 1)).clamp(min=1)


def _uncorrelated(noise: Tensor, turned: Tensor, live: Tensor) -> Tensor:
    """Lower the noise's variance to what differs from trace to trace, since a poor fit passes for noise too.

    ``turned`` is the data less the predicted phase. A second difference has six times the variance of white noise.
    """
    ratios = (power(turned.diff(2, 1)) / noise[:, 1:-1].clamp(min=TINY))[live[:, 2:, 0]]
    return noise * (ratios.median(0).values / (6 * math.log(2))).clamp(max=1)
