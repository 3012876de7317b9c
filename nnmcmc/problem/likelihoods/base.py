"""What a sampler may ask of any likelihood, and the likelihood of a bare callable."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from nnmcmc.util.arrays import tensor_of
from nnmcmc.util.errors import InputError

Function = Callable[[Tensor], Tensor]
Model = Callable[[Any], Tensor]  # Of ``(n, dim)`` parameters, or of a dict of tensors with a leading ``n``.


def returned_tensor(value: Any, parameters: Tensor, what: str) -> Tensor:
    try:
        return tensor_of(value).to(parameters.device)
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"The {what} must return a tensor, not {type(value).__name__}.") from None


class Likelihood:
    """What a sampler may ask of any likelihood. Unless a subclass says otherwise, log L = -misfit / 2."""

    rows: int | None = None  # How many rows of data a minibatch can choose from.
    remainder = 0.0
    # What log L lacks of being the log density of the data, which the evidence needs. None if it is no such density.
    log_normaliser: float | None = 0.0

    def misfit(self, parameters: Tensor) -> Tensor:
        """Return the ``(n,)`` misfits of ``(n, dim)`` parameters, in float64."""
        raise NotImplementedError

    def __call__(self, parameters: Tensor) -> Tensor:
        """Evaluate the log-likelihood, without its constant.

        Args:
            parameters: ``(n, dim)``, a row for each model.

        Returns:
            The ``(n,)`` log-likelihoods, in float64.

        Example:
            >>> likelihood(torch.tensor([[2.0, 0.7], [1.0, 0.5]])).shape
            torch.Size([2])
        """
        return self.from_misfit(self.misfit(parameters))

    def minibatch(self, parameters: Tensor, rows: Tensor) -> Tensor:
        """Estimate the misfit without bias, from some rows of the data."""
        raise NotImplementedError

    def by_rows(self, parameters: Tensor, rows: Tensor) -> Tensor:
        """Return what each of these rows adds to the misfit, as ``(n, len(rows))``."""
        raise NotImplementedError

    def misfit_and_gradient(self, parameters: Tensor, rows: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Return ``(n,)`` misfits and their ``(n, dim)`` gradients, in float64; with ``rows``, of a minibatch."""
        leaf = parameters.detach().requires_grad_()
        with torch.enable_grad():  # On a copy, since a model may write to its argument.
            misfit = self.misfit(leaf.clone()) if rows is None else self.minibatch(leaf, rows)
            return misfit.detach(), torch.autograd.grad(misfit.sum(), leaf)[0].double()

    def from_misfit(self, misfit: Tensor) -> Tensor:
        return -0.5 * misfit

    def slope(self, misfit: Tensor) -> Tensor | float:
        """Return d(log L) / d(misfit), as a number or ``(n, 1)``."""
        return -0.5

    def to_misfit(self, log_likelihood: Tensor) -> Tensor:
        return -2.0 * log_likelihood

    def weight(self, least_misfit: float, dim: int) -> float:
        """Return -2 d(log L) / d(misfit) at a typical posterior draw, given the misfit at the mode."""
        return 1.0

    score_name = "negative log-likelihood"

    def score(self, misfit: Tensor) -> Tensor:
        """Return the misfit as people read it; ``score_name`` says what that is."""
        return 0.5 * misfit

    def poor_fit(self, least_misfit: float, dim: int) -> str | None:
        """Return a sentence if even the best model fits far worse than the noise allows."""
        return None


class BareLikelihood(Likelihood):
    """A user's callable from ``(n, dim)`` parameters to ``(n,)`` log-likelihoods."""

    def __init__(self, function: Function) -> None:
        self.function = function

    def misfit(self, parameters: Tensor) -> Tensor:
        value = returned_tensor(self.function(parameters), parameters, "log-likelihood")
        if value.shape != parameters.shape[:1]:
            raise InputError(
                f"The log-likelihood returned shape {tuple(value.shape)} for parameters of shape "
                f"{tuple(parameters.shape)}. It must return one value a row: ({len(parameters)},)."
            )
        return self.to_misfit(value.double())
