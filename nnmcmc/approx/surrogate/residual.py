"""The surrogate for a curved posterior. It predicts the residual itself, compressed, and takes its norm.

A residual is far smoother in the parameters than its norm: where it is quadratic, the misfit is a quartic.
"""

from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from nnmcmc.approx.surrogate.quadratic import EXTRA_DIMENSIONS, coordinates_for, monomials, whitening_of
from nnmcmc.approx.surrogate.regression import Network, Perceptron, Surrogate
from nnmcmc.problem.target import Target
from nnmcmc.util.arrays import TINY
from nnmcmc.util.randomness import borrowed_globals, child_seed
from nnmcmc.util.serialisation import storable

# All are empirical.
NETWORK = Network((96, 96), "SiLU", learning_rate=3e-2, batch_size=0, epochs=800, patience=0)  # In one batch.
COMPONENTS = 96  # Of a compressed residual,
MINIMUM_VARIANCE = 1e-5  # each with this fraction of the first's. Below it, float32 leaves them far from orthogonal.
WEIGHT_POWER = 0.75  # As for the quadratic surrogate, but of the weights' roots.
FREE = 100.0  # The constant and linear terms are penalised this much less, squared.
FEATURE_SCALE = 3  # So are the network's features, times the weight that training gave each.
PENALTIES = (-6, 3, 19)  # Of ridge regression: the first and last powers of ten, and how many.


@storable("residual surrogate")
class ResidualSurrogate(Surrogate):
    """Maps ``(n, dim)`` parameters to ``(n,)`` predicted misfits. With d their offsets from ``centre``:

    misfit = remainder + |monomials(d @ whitening) @ coefficients + network(d / spread)|^2
    """

    centre: Tensor
    whitening: Tensor
    spread: Tensor
    coefficients: Tensor
    remainder: Tensor

    def inputs(self, parameters: Tensor) -> tuple[Tensor, Tensor]:
        """Return the quadratic's terms, and the network's inputs: unrotated, as a model often bends along its axes."""
        offsets = self.coordinates(parameters) - self.centre
        return monomials(offsets @ self.whitening), (offsets / self.spread).float()

    def forward(self, parameters: Tensor) -> Tensor:
        terms, scaled = self.inputs(parameters)
        residual = terms @ self.coefficients
        if self.network is not None:
            residual += self.network(scaled).view_as(residual)
        return self.remainder + torch.linalg.vecdot(residual, residual)


@dataclass(frozen=True)
class Compression:
    """Residuals as their parts along orthonormal directions, and last the length of what those leave out.

    The first direction is that of ``origin``, the residual at the mode. Noise then adds nothing to what is left out.
    """

    origin: Tensor
    basis: Tensor | None

    @staticmethod
    def of(origin: Tensor, examples: Tensor) -> "Compression":
        """Find the principal components of ``(n, m)`` finite residuals."""
        if len(origin) <= COMPONENTS:
            return Compression(origin, None)
        first = (origin / origin.norm()).nan_to_num(0)[None]
        changes = examples - origin
        changes.addmm_(changes @ first.T, first, alpha=-1)
        values, vectors = (part[..., -COMPONENTS:] for part in torch.linalg.eigh((changes @ changes.T).double()))
        kept = values > MINIMUM_VARIANCE * values[-1]
        return Compression(origin, torch.cat([first, (vectors[:, kept] / values[kept].sqrt()).T.to(changes) @ changes]))

    def __call__(self, residuals: Tensor) -> Tensor:
        """Compress ``(n, m)`` residuals to ``(n, k)`` in float64, with the same norms."""
        if self.basis is None:
            return residuals.double()
        changes = residuals - self.origin
        parts = (changes @ self.basis.T).double()
        rest = (changes.square().sum(1, dtype=torch.float64) - parts.square().sum(1)).clamp(min=0).sqrt()
        parts[:, 0] += self.origin.double().norm()
        return torch.cat([parts, rest[:, None]], dim=1)


def fit_residual_surrogate(
    target: Target, position: Tensor, parts: Tensor, typical: Tensor, with_network: bool, generator: Generator
) -> ResidualSurrogate:
    """Fit to compressed residuals at free coordinates. The network supplies features, and a ridge fit weighs them."""
    likelihood = target.likelihood
    prior = coordinates_for(target.prior)
    centre, whitening, spread = whitening_of(typical if prior else target.prior.transform(typical))
    fitted = ResidualSurrogate(
        prior, centre=centre, whitening=whitening, spread=spread, remainder=centre.new_tensor(likelihood.remainder)
    )
    misfits = parts.square().sum(1) + likelihood.remainder
    minimum = min(target.fine.minimum_misfit, float(misfits.min()))
    excess = (misfits - minimum) * likelihood.weight(minimum, target.dim) / (target.dim + EXTRA_DIMENSIONS)
    weights = (1 + excess[:, None]) ** -WEIGHT_POWER  # Accuracy matters less the further a point is below the peak.
    weights /= weights.square().mean().sqrt()
    terms, scaled = fitted.inputs(target.prior.to_parameters(position))
    coefficients = _ridge(terms, parts, weights, 1 + target.dim)
    if with_network:
        network = _features(
            target, scaled, terms * weights, (parts - terms @ coefficients) * weights, weights, generator
        )
        last = network.last_layer
        gains = FEATURE_SCALE * last.weight.double().norm(dim=0)
        both = _ridge(torch.cat([terms, network.hidden(scaled) * gains], dim=1), parts, weights, 1 + target.dim)
        coefficients, own = both.split([terms.shape[1], len(gains)])
        last.weight.copy_((gains[:, None] * own).T)
        last.bias.zero_()
        fitted.network = network
    fitted.register_buffer("coefficients", coefficients)
    return fitted


def _features(
    target: Target, inputs: Tensor, terms: Tensor, rest: Tensor, weights: Tensor, generator: Generator
) -> Perceptron:
    """Train a network on what no quadratic can fit."""
    seed = child_seed(generator)

    def fit() -> Perceptron:
        from nnmcmc.approx.surrogate.training import train_beside

        targets = rest / rest.square().sum(1).mean().sqrt().clamp(min=TINY)
        examples = inputs, targets.float(), weights.float(), torch.linalg.qr(terms)[0].float()
        with borrowed_globals(seed, inputs.device):
            module = Perceptron((inputs.shape[1], *NETWORK.hidden), NETWORK.activation, inputs.device, rest.shape[1])
            train_beside(module, examples, NETWORK, target.context)
        return module.to(inputs.device).requires_grad_(False).eval()

    return target.context.cached(f"training {seed}", (inputs, rest), fit)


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
