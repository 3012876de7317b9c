"""A forward model that gives its own derivatives, as products with its Jacobian and with that matrix's transpose."""

from typing import Any

import torch
from torch import Tensor

from nnmcmc.problem.forward import refuse_second_pass
from nnmcmc.util.arrays import tensor_of
from nnmcmc.util.errors import InputError


class AdjointModel:
    """The base class of a forward model that has its own linearised and adjoint solvers.

    A subclass writes ``predict``, ``jvp`` and ``vjp``, and needs no autograd. ``HMC`` and ``fit_laplace`` then take
    exact products with the Gauss-Newton Hessian, in place of differences. For those, both methods are called many times
    at one point, so they may keep what they have factorised there. Without ``jvp``, differences are taken.

    Example:
        >>> class Squares(nnmcmc.AdjointModel):
        ...     def predict(self, parameters):
        ...         return parameters**2
        ...
        ...     def jvp(self, parameters, vectors):
        ...         return 2 * parameters * vectors
        ...
        ...     def vjp(self, parameters, weights):
        ...         return 2 * parameters * weights
        >>> Squares()(torch.tensor([[3.0, 4.0]])).tolist()
        [[9.0, 16.0]]
    """

    def predict(self, parameters: Tensor) -> Any:
        """Solve for the data of one model. A subclass must write this.

        Args:
            parameters: the model, ``(dim,)``.

        Returns:
            Its data, as a tensor or a NumPy array.
        """
        raise NotImplementedError(f"{type(self).__name__} must write predict.")

    def jvp(self, parameters: Tensor, vectors: Tensor) -> Any:
        """Apply the Jacobian J to some vectors, as a linearised solver does. A subclass may leave this out.

        Args:
            parameters: the ``(dim,)`` model at which J is taken.
            vectors: ``(k, dim)``.

        Returns:
            J v for each of them, as ``(k, *data_shape)``.
        """
        raise NotImplementedError(f"{type(self).__name__} must write jvp.")

    def vjp(self, parameters: Tensor, weights: Tensor) -> Any:
        """Apply the transposed Jacobian to some weights, as an adjoint solver does. A subclass must write this.

        Args:
            parameters: the ``(dim,)`` model at which J is taken.
            weights: ``(k, *data_shape)``.

        Returns:
            J^T w for each of them, as ``(k, dim)``.
        """
        raise NotImplementedError(f"{type(self).__name__} must write vjp.")

    def __call__(self, parameters: Tensor) -> Tensor:
        """Predict the data of a batch of models. Autograd's gradient comes from ``vjp``.

        Args:
            parameters: ``(n, dim)``, a row for each model.

        Returns:
            The ``(n, *data_shape)`` data.
        """
        if not isinstance(parameters, Tensor) or parameters.ndim != 2:
            raise InputError("An AdjointModel takes (n, dim) parameters, a row a model, and no dict of named ones.")
        return _Predict.apply(parameters, self)


def normal_products(model: AdjointModel, parameters: Tensor, vectors: Tensor, scale: Tensor) -> Tensor:
    """Multiply ``(k, dim)`` vectors by J^T scale^2 J, where ``scale`` has the data's shape."""
    changes = _call(model, "jvp", parameters, vectors.to(parameters.dtype), scale.shape)
    return _call(model, "vjp", parameters, changes * scale.square(), parameters.shape).double()


def _call(model: AdjointModel, method: str, parameters: Tensor, rows: Tensor, shape: torch.Size) -> Tensor:
    """Call ``jvp`` or ``vjp`` on copies, since it may write to its arguments, and check the shape of each row."""
    returned = tensor_of(getattr(model, method)(parameters.detach().clone(), rows.detach().clone()))
    if returned.shape != (len(rows), *shape):
        raise InputError(
            f"{type(model).__name__}.{method} returned shape {tuple(returned.shape)} for {len(rows)} rows, and must "
            f"return {(len(rows), *shape)}."
        )
    return returned.to(parameters.device)


class _Predict(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, parameters: Tensor, model: AdjointModel) -> Tensor:
        ctx.model = model
        ctx.save_for_backward(parameters)
        return torch.stack([tensor_of(model.predict(row.detach().clone())) for row in parameters]).to(parameters.device)

    @staticmethod
    def backward(ctx: Any, outer: Tensor) -> tuple[Tensor, None]:
        refuse_second_pass()
        (parameters,) = ctx.saved_tensors
        pairs = zip(parameters, outer, strict=True)
        gradients = [_call(ctx.model, "vjp", row, weights[None], row.shape) for row, weights in pairs]
        return torch.cat(gradients).to(parameters.dtype), None
