"""The error of a coarse likelihood, learnt from solves of it and of the fine one at the same positions.

The error of the data is taken to be Gaussian (Cui, Fox and O'Sullivan, 2011; Lykkegaard et al., 2023). Its mean is
here a ridge regression, which is their constant where nothing else predicts it. Its covariance has a low rank.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.distributions import Transform

from nnmcmc.problem.forward import sum_of_squares
from nnmcmc.problem.likelihoods import Likelihood, ResidualLikelihood
from nnmcmc.util.factors import stretch
from nnmcmc.util.serialisation import storable

# All are empirical.
RANK = 128  # The most principal components that a regression or a covariance keeps.
NEGLIGIBLE = 1e-6  # A component this much smaller than the first is rounding.
PENALTIES = tuple(10 ** (-power / 2) for power in range(-4, 17))  # To choose from, over the largest eigenvalue.
QUADRATIC = 15  # With up to this many components, a log-likelihood's error is regressed on all of their products.
REACH = 6.0  # Standard deviations, beyond which that polynomial is held constant, so that the density stays proper.


@storable("affine map")
@dataclass(frozen=True)
class Affine:
    """The map of ``(n, p)`` rows to offset + rows @ left @ right, whose matrix has a low rank."""

    offset: Tensor
    left: Tensor
    right: Tensor

    def __call__(self, rows: Tensor) -> Tensor:
        return torch.addmm(self.offset, rows @ self.left, self.right)


@storable("error of the data")
@dataclass(frozen=True)
class DataError:
    """The fine residual less the coarse one.

    Attributes:
        mean: a function of the position and of the coarse residual, side by side.
        directions, shrinkage: how the noise is widened by what the mean leaves, as in ``stretch``.
    """

    mean: Affine
    directions: Tensor
    shrinkage: Tensor

    @staticmethod
    def fitted(position: Tensor, coarse: Tensor, fine: Tensor, weight: float) -> "DataError":
        """Fit it to ``(n, data)`` residuals, in which the noise has the variance 1 / ``weight``."""
        mean, left_out = ridge(torch.cat([position, coarse], dim=1), fine - coarse, position.shape[1])
        _, values, directions = components(left_out, len(left_out))
        return DataError(mean, directions, (1 + weight * values.square() / len(left_out)).rsqrt())

    def log_likelihood(self, likelihood: Likelihood, position: Tensor, output: Tensor) -> Tensor:
        """Return the corrected log-likelihood, from what ``output_of`` gives."""
        residual = stretch(output + self.mean(torch.cat([position, output], dim=1)), self.directions, self.shrinkage)
        return likelihood.from_misfit(sum_of_squares(residual, 1) + likelihood.remainder)


@storable("error of the log-likelihood")
@dataclass(frozen=True)
class LikelihoodError:
    """The fine log-likelihood less the coarse one, as a quadratic, for a level that predicts other data or none."""

    whitening: Affine
    mean: Affine

    @staticmethod
    def fitted(position: Tensor, errors: Tensor) -> "LikelihoodError":
        """Fit it to ``(n,)`` errors."""
        centre = position.mean(0)
        scale = _inverse_deviations(position)
        _, values, directions = components((position - centre) * scale, len(position) // 2)
        left = scale[:, None] * directions.T
        right = torch.diag(math.sqrt(len(position)) / values)
        whitening = Affine(-centre @ left @ right, left, right)
        terms = _terms(whitening(position))
        return LikelihoodError(whitening, ridge(terms, errors[:, None], terms.shape[1])[0])

    def log_likelihood(self, likelihood: Likelihood, position: Tensor, output: Tensor) -> Tensor:
        """Return the corrected log-likelihood, from what ``output_of`` gives."""
        return likelihood.from_misfit(output[:, 0]) + self.mean(_terms(self.whitening(position)))[:, 0]


class CorrectedLikelihood(Likelihood):
    """A coarse likelihood with its error added. ``transform`` leads from free coordinates to the parameters."""

    def __init__(self, coarse: Likelihood, error: DataError | LikelihoodError, transform: Transform) -> None:
        self.coarse = coarse
        self.error = error
        self.transform = transform

    def misfit(self, parameters: Tensor) -> Tensor:
        position = self.transform.inv(parameters.to(torch.float64, copy=True))  # A model may write to its argument.
        if isinstance(self.error, DataError):
            assert isinstance(self.coarse, ResidualLikelihood)
            output = self.coarse.residual(parameters)
        else:
            output = self.coarse.misfit(parameters)
        return self.to_misfit(
            self.error.log_likelihood(self.coarse, position, output.reshape(len(output), -1).double())
        )


def ridge(inputs: Tensor, outputs: Tensor, standardised: int) -> tuple[Affine, Tensor]:
    """Regress rows on rows, with the penalty whose leave-one-out errors are least. Also return those errors.

    The first ``standardised`` columns of the inputs are scaled to unit variance. The others are used as they are.
    """
    count = len(inputs)
    centre, mean = inputs.mean(0), outputs.mean(0)
    scale = torch.ones_like(centre)
    scale[:standardised] = _inverse_deviations(inputs[:, :standardised])
    scores, values, directions = components((inputs - centre) * scale, count // 2)
    outputs = outputs - mean
    along = scores.T @ outputs
    square = outputs @ outputs.T if outputs.shape[1] > count else None
    few = outputs if square is None else _root(square)  # The same errors' norms, from fewer columns.

    def left_out(kept: Tensor, columns: Tensor) -> Tensor:
        leverage = scores.square() @ kept + 1 / count
        return (columns - scores * kept @ (scores.T @ columns)) / (1 - leverage).clamp(min=NEGLIGIBLE)[:, None]

    choices = [values.square() / (values.square() + penalty * values[:1].square()) for penalty in PENALTIES]
    kept = min(choices, key=lambda kept: float(left_out(kept, few).norm()))
    left, right = scale[:, None] * directions.T, (kept / values)[:, None] * along
    return Affine(mean - centre @ left @ right, left, right), left_out(kept, outputs)


def components(rows: Tensor, rank: int) -> tuple[Tensor, Tensor, Tensor]:
    """Return the leading part of the singular value decomposition, of at most ``rank`` and at most ``RANK``."""
    scores, values, directions = torch.linalg.svd(rows, full_matrices=False)
    rank = min(rank, RANK, int((values > NEGLIGIBLE * values[:1]).sum()))
    return scores[:, :rank], values[:rank], directions[:rank].clone()


def _root(square: Tensor) -> Tensor:
    values, vectors = torch.linalg.eigh(square)
    return vectors * values.clamp(min=0).sqrt()


def _inverse_deviations(rows: Tensor) -> Tensor:
    return (rows - rows.mean(0)).square().mean(0).rsqrt().nan_to_num(0, 0, 0)


def _terms(white: Tensor) -> Tensor:
    """Return a quadratic's terms: all of them for a few coordinates, and an isotropic one for more."""
    white = white.clamp(-REACH, REACH)
    dim = white.shape[1]
    if not 0 < dim <= QUADRATIC:
        return torch.cat([white, white.square().sum(1, keepdim=True)], dim=1)
    first, second = torch.triu_indices(dim, dim, device=white.device)
    return torch.cat([white, white[:, first] * white[:, second]], dim=1)
