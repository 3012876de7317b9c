"""A polynomial plus an MLP, which learns from many examples: a coarse model's, or those of many parameters."""

from functools import cache
from typing import Any

import torch
from torch import Generator, Tensor, nn

from nnmcmc.approx.surrogate.examples import Examples, Frame
from nnmcmc.approx.surrogate.regression import Estimator, Network, Part, Perceptron
from nnmcmc.util.arrays import TINY
from nnmcmc.util.context import Context
from nnmcmc.util.randomness import borrowed_globals, child_seed
from nnmcmc.util.serialisation import storable

# All are empirical.
NETWORK = Network((96, 96), "SiLU", learning_rate=3e-2, batch_size=0, epochs=800, patience=0)  # In one batch.
UNITS_PER_PARAMETER = 2  # In the first layer, if that makes more.
FULL_QUADRATIC = 40  # Above this many parameters, cross terms are too many to fit.
WEIGHT_POWER = (2.0, 0.75)  # An example's error counts as (1 + its depth) to minus this: of a misfit, and a residual.
FREE = 100.0  # The constant and linear terms are penalised this much less, squared.
FEATURE_SCALE = 3  # So are the network's features, times the weight that training gave each.
PENALTIES = (-6, 3, 19)  # Of ridge regression: the first and last powers of ten, and how many.


@storable("polynomial and network")
class Regression(Part):
    """Maps ``(n, dim)`` inputs to ``(n, k)``. With d their offsets from ``centre``, and z = d @ whitening:

    monomials(z) @ coefficients + z . (z @ curvature) + amplitude * network(d / spread)

    The network's inputs are not rotated, as a model often bends along its axes.
    """

    centre: Tensor
    whitening: Tensor
    spread: Tensor
    coefficients: Tensor
    curvature: Tensor
    amplitude: Tensor
    network: nn.Module | None

    def forward(self, inputs: Tensor) -> Tensor:
        offsets = inputs - self.centre
        z = offsets @ self.whitening
        outputs = (_linear(z) if len(self.coefficients) == 1 + z.shape[1] else monomials(z)) @ self.coefficients
        if self.curvature.numel():
            outputs = outputs + torch.linalg.vecdot(z @ self.curvature, z)[:, None]
        if self.network is not None:
            outputs = outputs + self.amplitude * self.network((offsets / self.spread).float()).view_as(outputs)
        return outputs


def monomials(z: Tensor) -> Tensor:
    """Return 1, each z_i, and each z_i z_j with i <= j (only the squares, above ``FULL_QUADRATIC`` parameters)."""
    if z.shape[1] > FULL_QUADRATIC:
        products = z * z
    else:
        first, second = _pairs(z.shape[1], z.device)
        products = (z.T.index_select(0, first) * z.T.index_select(0, second)).T
    return torch.cat([torch.ones_like(z[:, :1]), z, products], dim=1)


def monomial_count(dim: int) -> int:
    """Return the number of a quadratic's coefficients."""
    return 1 + dim + (dim if dim > FULL_QUADRATIC else dim * (dim + 1) // 2)


def fit_quadratic(examples: Examples, frame: Frame) -> Regression:
    """Fit a full quadratic to examples with gradients, which are linear in it. That takes only dim + 1 of them."""
    assert examples.gradients is not None
    z, weights = frame.whiten(examples.inputs), _weights(examples)
    fitted = _ridge(_linear(z), _white_gradients(examples, frame), weights, 1)
    curvature = (fitted[1:] + fitted[1:].T) / 4
    constant = (examples.outputs[:, 0] - torch.linalg.vecdot(z @ curvature + fitted[0], z)).median()
    return _regression(frame, torch.cat([constant[None], fitted[0]])[:, None], curvature)


def fit_network(examples: Examples, frame: Frame, regressor: Any, generator: Generator, context: Context) -> Regression:
    """Fit a polynomial, and train a network or a scikit-learn ``regressor`` on what no polynomial can fit."""
    inputs, seed = ((examples.inputs - frame.centre) / frame.spread).float(), child_seed(generator)
    z, weights = frame.whiten(examples.inputs), _weights(examples)
    if examples.gradients is not None and regressor is None:
        rest = _white_gradients(examples.less(fit_quadratic(examples, frame)), frame) * weights
        to_white = (torch.linalg.inv(frame.whitening) / frame.spread).T
        network, amplitude = _trained(inputs, rest, weights, _linear(z), seed, context, to_white)
        alone = _regression(frame, z.new_zeros(1 + z.shape[1], 1), None, amplitude, network)
        quadratic = fit_quadratic(examples.less(alone), frame)
        return _regression(frame, quadratic.coefficients, quadratic.curvature, amplitude, network)

    importance = examples.importance
    terms, targets, free = monomials(z), examples.outputs * importance, 1 + z.shape[1]
    coefficients = _ridge(terms, targets, weights, free)
    rest = targets - terms @ coefficients
    if regressor is not None:
        amplitude = (rest * weights).square().mean().sqrt().clamp(min=TINY)
        estimator = Estimator(regressor, inputs, rest[:, 0] / amplitude, weights[:, 0] ** 2, seed)
        return _regression(frame, coefficients, None, amplitude, estimator)
    # The network supplies features, and a ridge regression weighs them with the polynomial's terms.
    network = _trained(inputs, rest * weights, weights, terms[:, : len(z) // 2], seed, context)[0]
    gains = FEATURE_SCALE * network.last_layer.weight.double().norm(dim=0)
    both = _ridge(torch.cat([terms, network.hidden(inputs) * gains], dim=1), targets, weights, free) / importance
    coefficients, own = both.split([terms.shape[1], len(gains)])
    network.last_layer.weight.copy_((gains[:, None] * own).T)
    network.last_layer.bias.zero_()
    return _regression(frame, coefficients, None, None, network)


def _regression(
    frame: Frame, coefficients: Tensor, curvature: Tensor | None, amplitude: Tensor | None = None, network: Any = None
) -> Regression:
    return Regression(
        **frame._asdict(),
        coefficients=coefficients,
        curvature=coefficients[:0] if curvature is None else curvature,
        amplitude=coefficients.new_ones(()) if amplitude is None else amplitude,
        network=network,
    )


def _trained(
    inputs: Tensor, rest: Tensor, weights: Tensor, terms: Tensor, seed: int, context: Context, *to_white: Tensor
) -> tuple[Perceptron, Tensor]:
    """Train a network on weighted targets, apart from their part along ``terms``. Also return the targets' size."""
    size = rest.square().sum(1).mean().sqrt().clamp(min=TINY)

    def fit() -> Perceptron:
        from nnmcmc.approx.surrogate.training import train_beside

        given = inputs.clone(), rest / size, weights, torch.linalg.qr(terms * weights)[0], *to_white
        dim, (first, *later) = inputs.shape[1], NETWORK.hidden
        sizes = dim, max(first, UNITS_PER_PARAMETER * dim), *later
        with borrowed_globals(seed, inputs.device):
            module = Perceptron(sizes, NETWORK.activation, inputs.device, 1 if to_white else rest.shape[1])
            train_beside(module, tuple(part.float() for part in given), NETWORK, context)
        return module.to(inputs.device).requires_grad_(False).eval()

    return context.cached(f"training {seed}", (inputs, rest), fit), size


def _weights(examples: Examples) -> Tensor:
    """Return the ``(n, 1)`` roots of the examples' weights. Accuracy matters less the further one is below the peak."""
    weights = (1 + examples.depth[:, None]) ** -WEIGHT_POWER[examples.outputs.shape[1] > 1]
    return weights / weights.square().mean().sqrt()


def _white_gradients(examples: Examples, frame: Frame) -> Tensor:
    assert examples.gradients is not None
    return examples.gradients.nan_to_num(0, 0, 0) @ torch.linalg.inv(frame.whitening).T


def _linear(z: Tensor) -> Tensor:
    return torch.nn.functional.pad(z, (1, 0), value=1.0)


@cache
def _pairs(dim: int, device: torch.device) -> tuple[Tensor, ...]:
    return torch.triu_indices(dim, dim, device=device).unbind()


def _ridge(terms: Tensor, targets: Tensor, weights: Tensor, free: int) -> Tensor:
    """Fit a ridge regression, with the one penalty for all targets that leave-one-out error prefers."""
    scales = torch.ones_like(terms[0])
    scales[:free] = FREE
    mean = (weights.square() * targets).mean(0)  # Noise makes it huge, so that even a slight penalty would bias it.
    left, values, right = torch.linalg.svd(terms * scales * weights, full_matrices=False)
    wanted = (targets - mean) * weights
    along = left.T @ wanted
    errors = []
    penalties = torch.logspace(*PENALTIES, dtype=values.dtype, device=values.device)
    for kept in values.square() / (values.square() + penalties[:, None]):
        missed = (wanted - left @ (kept[:, None] * along)).norm(dim=1) / (1 - left.square() @ kept)
        errors.append(missed.square().mean())
    penalty = penalties[torch.stack(errors).nan_to_num(torch.inf).argmin()]
    coefficients = scales[:, None] * (right.T @ ((values / (values.square() + penalty))[:, None] * along))
    coefficients[0] += mean
    return coefficients
