"""Models of named parameters, as models of the vectors that samplers work with."""

import copy
from typing import Any

from torch import Tensor

from nnmcmc.problem.forward import Separable
from nnmcmc.problem.layout import Layout
from nnmcmc.problem.likelihoods.base import BareLikelihood, Likelihood, Model
from nnmcmc.problem.likelihoods.residual import ResidualLikelihood


class _Named:
    """Calls a model with a dict of contiguous tensors."""

    def __init__(self, model: Any, layout: Layout) -> None:
        self.model = model
        self.layout = layout

    def __call__(self, parameters: Tensor, *rows: Any) -> Tensor:
        return self.model({name: part.contiguous() for name, part in self.layout.split(parameters).items()}, *rows)


class _NamedRows(_Named, Separable):
    def __init__(self, model: Separable, layout: Layout) -> None:
        super().__init__(model, layout)
        self.data_shape = model.data_shape

    def rows_at_once(self, gradient: bool) -> int | None:
        return self.model.rows_at_once(gradient)


def by_name(likelihood: Likelihood, layout: Layout) -> Likelihood:
    """Return a copy of a likelihood whose model is given a dict, unless it is one of this package's grid models."""
    other = copy.copy(likelihood)
    if isinstance(other, BareLikelihood):
        other.function = _named(other.function, layout)
    elif isinstance(other, ResidualLikelihood):
        other.forward = _named(other.forward, layout)
    return other


def _named(model: Any, layout: Layout) -> Model:
    if isinstance(model, _Named):  # It is the likelihood of another posterior.
        model = model.model
    if not isinstance(model, Separable):
        return _Named(model, layout)
    takes_cells = type(model).__call__.__module__.startswith("nnmcmc.")
    return model if takes_cells else _NamedRows(model, layout)
