"""How well predicted spectra match recorded ones. Arrays are ``(shots, channels, frequencies)``."""

import torch
from torch import Tensor

from nnmcmc.seismic.shots.errors import ErrorModel, Errors
from nnmcmc.seismic.shots.neighbours import TINY
from nnmcmc.seismic.shots.wavelets import best_wavelets

# Both are empirical.
WEAK = 0.1  # The fraction of a shot's mean power below which a trace counts for less.
COHERENT = 0.7  # The least coherence, over neighbouring traces, of a difference in phase that is not noise.


def even_weights(model: ErrorModel, data: Tensor) -> Tensor:
    """Return weights that depend on no model, under which near and far traces count alike, but the weakest do not."""
    power = model.neighbours.mean(data.abs().square())
    usual = (power * model.live).sum(1, keepdim=True) / model.live.sum(1, keepdim=True)
    return model.live * (power + WEAK * usual).clamp(min=TINY).rsqrt()


def unexplained(green: Tensor, data: Tensor, weights: Tensor) -> Tensor:
    """Return the fraction of the weighted data's power that the best wavelets leave, at each frequency."""
    green, data = green * weights, data * weights
    residual = data - green * best_wavelets(green, data)
    return residual.abs().square().sum((0, 1)) / data.abs().square().sum((0, 1)).clamp(min=TINY)


def out_of_phase(model: ErrorModel, errors: Errors, data: Tensor) -> Tensor:
    """Return the fraction of the traces that are over a quarter of a cycle from their prediction, at each frequency.

    A model that skips a cycle passes through such traces on the way from those that it fits to those that it skips
    (Shah and others, 2012). Only traces whose difference in phase is like their neighbours' are counted.
    """
    product = data * errors.predicted.conj()
    mean = torch.complex(model.neighbours.mean(product.real), model.neighbours.mean(product.imag))
    coherent = (mean.abs() > COHERENT * model.neighbours.mean(product.abs())) & model.live
    return (coherent & (mean.real < 0)).sum((0, 1)) / coherent.sum((0, 1)).clamp(min=1)
