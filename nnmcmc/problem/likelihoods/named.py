"""Models of named parameters, as models of the vectors that samplers work with."""

import copy
from typing import Any

import torch
from torch import Tensor

from nnmcmc.problem.forward import Separable
from nnmcmc.problem.layout import Layout
from nnmcmc.problem.likelihoods.base import BareLikelihood, Likelihood, Model
from nnmcmc.problem.likelihoods.residual import ResidualLikelihood
from nnmcmc.util.errors import InputError

TAKEN_FOR_A_TENSOR = ("'dict'", "not dict", "'slice'", "slice(")  # Words of the errors that a dict then causes.


class _Named:
    """Calls a model with a dict. Each tensor is a copy, so that writing to one spoils no gradient of another."""

    def __init__(self, model: Any, layout: Layout) -> None:
        self.model = model
        self.layout = layout

    def __call__(self, parameters: Tensor, *rows: Any) -> Tensor:
        parts = self.layout.split(parameters).items()
        try:
            return self.model({name: part.clone(memory_format=torch.contiguous_format) for name, part in parts}, *rows)
        except (AttributeError, KeyError, TypeError) as error:
            if not any(words in str(error) for words in TAKEN_FOR_A_TENSOR):
                raise
            raise InputError(
                f"The model raised {type(error).__name__}: {error}. Under a dict of priors it gets a dict of tensors, "
                f"so take its parameters by name, as in p[{next(iter(self.layout.shapes))!r}]."
            ) from error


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
