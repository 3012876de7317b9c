"""Fitting a function to examples: an MLP, or any scikit-learn regressor in its place."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, cast

import torch
from torch import Generator, Tensor, nn

from nnmcmc.problem.priors import Prior
from nnmcmc.util.context import Context
from nnmcmc.util.errors import InputError
from nnmcmc.util.randomness import borrowed_globals, child_seed
from nnmcmc.util.serialisation import storable

HELD_OUT = 0.2  # The fraction of the examples that decide when training stops. Empirical.
ACTIVATIONS = {"ReLU": nn.ReLU, "SiLU": nn.SiLU}


class Part(nn.Module):
    """A module that is made of its keyword arguments alone: tensors, and other modules or None."""

    def __init__(self, **fields: Tensor | nn.Module | None) -> None:
        super().__init__()
        for name, value in fields.items():
            if isinstance(value, Tensor):
                self.register_buffer(name, value)
            else:
                self.register_module(name, value)

    def stored(self) -> dict[str, Any]:
        return {**self._buffers, **self._modules}


class Surrogate(nn.Module):
    """A network and some named tensors, which together map ``(n, dim)`` parameters to ``(n,)`` predictions.

    It works in the free coordinates of ``prior``, or without one in the parameters themselves.
    """

    def __init__(self, prior: Prior | None, network: Any = None, **buffers: Tensor) -> None:
        super().__init__()
        self.prior = prior
        self.network = network
        for name, value in buffers.items():
            self.register_buffer(name, value)

    def coordinates(self, parameters: Tensor) -> Tensor:
        """Return the parameters in the coordinates that this works in."""
        return self.prior.to_free(parameters) if self.prior else parameters.double()

    def stored(self) -> dict[str, Any]:
        return {"prior": self.prior, "network": self.network, **dict(self.named_buffers(recurse=False))}


@storable("perceptron")
class Perceptron(nn.Sequential):
    """An MLP from ``(n, k)`` to ``(n,)`` or ``(n, outputs)``. ``sizes`` are those of its input and hidden layers."""

    def __init__(self, sizes: Sequence[int], activation: str, device: torch.device | str, outputs: int = 1) -> None:
        layers: list[nn.Module] = []
        for before, after in pairwise((*sizes, outputs)):
            layers += [nn.Linear(before, after, device=device, dtype=torch.float32), ACTIVATIONS[activation]()]
        super().__init__(*layers[:-1], nn.Flatten(0) if outputs == 1 else nn.Identity())
        # It starts as the zero function, so a network that learns nothing does no harm.
        for values in self.last_layer.parameters():
            nn.init.zeros_(values)

    @property
    def last_layer(self) -> nn.Linear:
        return cast(nn.Linear, self[-2])

    def hidden(self, inputs: Tensor) -> Tensor:
        """Return the last hidden layer's outputs."""
        return nn.Sequential(*list(self)[:-2])(inputs)

    def stored(self) -> dict[str, Any]:
        return {"weights": dict(self.state_dict()), "activation": type(self[1]).__name__}

    @classmethod
    def restored(cls, weights: dict[str, Tensor], activation: str) -> "Perceptron":
        sizes = [weights[f"{2 * layer}.weight"].shape[1] for layer in range(len(weights) // 2)]
        outputs = len(weights[f"{2 * len(sizes) - 2}.bias"])
        module = cls(sizes, activation, "meta", outputs)  # On that device, it draws no random numbers.
        module.load_state_dict(weights, assign=True)
        return module.requires_grad_(False).eval()


@dataclass(frozen=True)
class Network:
    """An MLP's shape and its training by Adam. Training stops after ``patience`` epochs with no gain."""

    hidden: tuple[int, ...]
    activation: str
    learning_rate: float
    batch_size: int
    epochs: int
    patience: int


@storable("scikit-learn regressor")
class Estimator(nn.Module):
    """A scikit-learn regressor, on the host. It has no weights to save, so a checkpoint holds its examples."""

    def __init__(self, regressor: Any, inputs: Tensor, targets: Tensor, weights: Tensor, seed: int) -> None:
        from sklearn.base import clone
        from sklearn.utils.validation import has_fit_parameter

        super().__init__()
        self._made_of = {"regressor": regressor, "inputs": inputs, "targets": targets, "weights": weights, "seed": seed}
        self.regressor = clone(regressor, safe=False)
        weighted = has_fit_parameter(regressor, "sample_weight")
        extra = {"sample_weight": (weights / weights.mean()).cpu().numpy()} if weighted else {}
        with borrowed_globals(seed, inputs.device):
            self.regressor.fit(inputs.float().cpu().numpy(), targets.cpu().numpy(), **extra)

    def forward(self, inputs: Tensor) -> Tensor:
        predicted = self.regressor.predict(inputs.detach().nan_to_num(0, 0, 0).cpu().numpy())
        return torch.as_tensor(predicted, device=inputs.device).reshape(-1)

    def stored(self) -> dict[str, Any]:
        return self._made_of


def check_regressor(regressor: Any) -> None:
    """Refuse anything but None or a scikit-learn regressor."""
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
    context: Context,
) -> nn.Module:
    """Fit a module from ``(n, k)`` float32 inputs to ``(n,)``. Inputs and targets should be of order one."""
    seed = child_seed(generator)
    if regressor is not None:
        return Estimator(regressor, inputs, targets, weights, seed)

    def fit() -> Perceptron:
        from sklearn.model_selection import train_test_split

        from nnmcmc.approx.surrogate.training import train

        rows = train_test_split(range(len(inputs)), test_size=HELD_OUT, random_state=seed)
        examples = (inputs.float(), targets.float(), (weights / weights.mean()).float())
        parts = (torch.tensor(part, device=inputs.device) for part in rows)
        fitted, held_out = (tuple(column[part] for column in examples) for part in parts)
        with borrowed_globals(seed, inputs.device):
            module = Perceptron((inputs.shape[1], *network.hidden), network.activation, inputs.device)
            train(module, fitted, held_out, network, context)
        return module.to(inputs.device).requires_grad_(False).eval()

    return context.cached(f"training {seed}", (inputs, targets, weights), fit)
