"""How well predicted spectra match recorded ones. Arrays are ``(shots, channels, frequencies)``."""

import torch
from torch import Tensor

from nnmcmc.seismic.shots.errors import ErrorModel
from nnmcmc.seismic.shots.neighbours import TINY, power
from nnmcmc.seismic.shots.wavelets import best_wavelets

# All are empirical.
WEAK = 0.1  # The fraction of a shot's mean power below which a trace counts for less.
CLEAR = 9.0  # The least power of a trace whose own phase is sure, over the noise's,
NOTCH = 0.25  # and over its neighbours'.
COHERENT = 0.7  # The least coherence, over neighbouring traces, of a difference in phase that is not noise.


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
    (Shah and others, 2012). A trace counts if it stands clear of the ``noise``'s variance, and is in no notch; or else
    if its difference in phase is like its neighbours', and then by their mean.
    """
    mean_of = model.neighbours.mean
    product = data * predicted.conj()
    mean = torch.complex(mean_of(product.real), mean_of(product.imag))
    clear = (power(data) > CLEAR * noise) & (power(data) > NOTCH * mean_of(power(data)))
    counted = (clear | (mean.abs() > COHERENT * mean_of(product.abs()))) & model.live
    return (counted & (product.where(clear, mean).real < 0)).sum((0, 1)) / counted.sum((0, 1)).clamp(min=1)
