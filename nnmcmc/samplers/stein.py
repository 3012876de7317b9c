"""The Stein direction (Liu and Wang, 2016), for a kernel Q^-1 exp(-|m - m'|_Q^2 / 2h).

With Q^-1 = F F^T, that is the scalar kernel in F's white space (Wang, Tang, Bajaj and Liu, 2019), so all here is white.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

APART = 1e-12  # Squared distances under this share of the largest are rounding.


class Pull(NamedTuple):
    """``direction`` is the number of particles times phi, ``(n, dim)``. ``weights`` is the ``(n, n)`` scalar kernel."""

    direction: Tensor
    weights: Tensor
    bandwidth: float


def stein_pull(white: Tensor, force: Tensor, narrow: bool, bandwidth: float | None = None) -> Pull:
    """``force`` is the log density's gradient at each particle.

    By default 2h is the median squared distance. If ``narrow``, it is divided by log(n + 1), so that all of a
    particle's neighbours together weigh about as much as it does itself.
    """
    centred = white - white.mean(0)
    products = centred @ centred.T
    lengths = products.diagonal()
    squares = (lengths[:, None] + lengths - 2 * products).clamp_(min=0)
    if bandwidth is None:
        apart = squares[squares > APART * squares.max()]
        bandwidth = float(apart.median()) / 2 / (math.log(len(white) + 1) if narrow else 1) if len(apart) else 1.0
    weights = squares.div_(-2 * bandwidth).exp_()
    direction = weights @ torch.add(force, centred, alpha=-1 / bandwidth)
    return Pull(direction.addcmul_(centred, weights.sum(1, keepdim=True), value=1 / bandwidth), weights, bandwidth)
