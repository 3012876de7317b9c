"""Fitting a function to examples: an MLP, or any scikit-learn regressor in its place."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import torch
from torch import Generator, Tensor, nn

from nnmcmc.errors import InputError
from nnmcmc.ledger import Ledger
from nnmcmc.randomness import borrowed_globals, child_seed

HELD_OUT = 0.2


@dataclass(frozen=True)
class Network:
    """An MLP's shape and its training by Adam. Training stops after ``patience`` epochs with no gain."""

    hidden: tuple[int, ...]
    activation: type[nn.Module]
    learning_rate: float
    batch_size: int
    epochs: int
    patience: int

    def build(self, inputs: int, device: torch.device) -> nn.Sequential:
        layers: list[nn.Module] = []
        for before, after in pairwise((inputs, *self.hidden)):
            layers += [nn.Linear(before, after, device=device, dtype=torch.float32), self.activation()]
        last = nn.Linear(self.hidden[-1], 1, device=device, dtype=torch.float32)
        # It starts as the zero function, so a network that learns nothing does no harm.
        nn.init.zeros_(last.weight)
        nn.init.zeros_(last.bias)
        return nn.Sequential(*layers, last, nn.Flatten(0))


class Estimator(nn.Module):
    """A fitted scikit-learn regressor. It runs on the host, and has no weights that can be saved."""

    def __init__(self, regressor: Any) -> None:
        super().__init__()
        self.regressor = regressor

    def forward(self, inputs: Tensor) -> Tensor:
        predicted = self.regressor.predict(inputs.detach().nan_to_num(0, 0, 0).cpu().numpy())
        return torch.as_tensor(predicted, device=inputs.device).reshape(-1)


def check_regressor(regressor: Any) -> None:
    if regressor is None:
        return
    if isinstance(regressor, type) or not (hasattr(regressor, "fit") and hasattr(regressor, "predict")):
        raise InputError(f"regressor must be a scikit-learn regressor such as SVR(), not {regressor!r}.")


def regress(
    inputs: Tensor,
    targets: Tensor,
    weights: Tensor,
    network: Network,
    regressor: Any,
    generator: Generator,
    ledger: Ledger,
) -> nn.Module:
    """A module from ``(n, k)`` float32 inputs to ``(n,)``. Inputs and targets should be of order one."""
    seed = child_seed(generator)
    with borrowed_globals(seed, inputs.device):
        if regressor is not None:
            return _fit_estimator(regressor, inputs, targets, weights)
        from sklearn.model_selection import train_test_split

        from nnmcmc.surrogate.training import train

        rows = train_test_split(range(len(inputs)), test_size=HELD_OUT, random_state=seed)
        examples = (inputs.float(), targets.float(), (weights / weights.mean()).float())
        fitted, held_out = (tuple(column[part] for column in examples) for part in rows)
        module = network.build(inputs.shape[1], inputs.device)
        train(module, fitted, held_out, network, ledger)
        return module.to(inputs.device).requires_grad_(False).eval()


def _fit_estimator(regressor: Any, inputs: Tensor, targets: Tensor, weights: Tensor) -> Estimator:
    from sklearn.base import clone
    from sklearn.utils.validation import has_fit_parameter

    regressor = clone(regressor, safe=False)
    weighted = has_fit_parameter(regressor, "sample_weight")
    extra = {"sample_weight": (weights / weights.mean()).cpu().numpy()} if weighted else {}
    regressor.fit(inputs.float().cpu().numpy(), targets.cpu().numpy(), **extra)
    return Estimator(regressor)
