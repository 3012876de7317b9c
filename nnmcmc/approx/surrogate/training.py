"""Training an MLP with Lightning, leaving no files and printing nothing."""

import copy
import logging
import math
import os
import signal
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import lightning.pytorch as lightning
import torch
from lightning.pytorch.plugins.environments import LightningEnvironment
from torch import Tensor, nn

from nnmcmc.util.context import Context

if TYPE_CHECKING:
    from nnmcmc.approx.surrogate.regression import Network, Perceptron

PENALTY = 3e-4  # On the first and last layers of a network with nothing held out. Empirical.

Examples = tuple[Tensor, ...]  # inputs, targets, weights


class _Batches:
    """Shuffled minibatches of tensors that are already on the device; a DataLoader would go row by row."""

    def __init__(self, examples: Examples, size: int) -> None:
        self.examples = examples
        self.size = size

    def __len__(self) -> int:
        return -(-len(self.examples[0]) // self.size)

    def __iter__(self) -> Iterator[Examples]:
        order = torch.randperm(len(self.examples[0]), device=self.examples[0].device)
        for rows in order.tensor_split(len(self)):
            yield tuple(column[rows] for column in self.examples)


class _Task(lightning.LightningModule):
    """Training a module on some examples by Adam, at a rate that falls along a cosine."""

    interval = "epoch"  # What ``network.epochs`` counts, for the schedule.

    def __init__(self, module: "Perceptron", examples: Examples, network: "Network", context: Context) -> None:
        super().__init__()
        self.module = module
        self.examples = examples
        self.network = network
        self.context = context

    def configure_optimizers(self) -> Any:
        optimiser = torch.optim.Adam(self.parameters(), lr=self.network.learning_rate, fused=True)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, self.network.epochs)
        return [optimiser], [{"scheduler": schedule, "interval": self.interval}]


class _EarlyStopping(_Task):
    """Training on minibatches, until the loss on ``examples``, which are held out, stops falling."""

    def __init__(self, module: "Perceptron", examples: Examples, network: "Network", context: Context) -> None:
        super().__init__(module, examples, network, context)
        self.losses: list[float] = []
        self.minimum_loss = float(self.loss(examples).detach())
        self.best_weights = copy.deepcopy(module.state_dict())

    def loss(self, batch: Examples) -> Tensor:
        inputs, targets, weights = batch
        errors = (self.module(inputs) - targets) * weights.sqrt()
        return nn.functional.huber_loss(errors, torch.zeros_like(errors))

    def training_step(self, batch: Examples, index: int) -> Tensor:
        return self.loss(batch)

    def on_train_epoch_end(self) -> None:
        """Validate. Lightning's own loop and logging would cost as much as the epoch."""
        with torch.no_grad():
            self.losses.append(loss := float(self.loss(self.examples)))
        if loss < self.minimum_loss:
            self.minimum_loss, self.best_weights = loss, copy.deepcopy(self.module.state_dict())
        since_best = len(self.losses) - 1 - self.losses.index(min(self.losses))
        self.trainer.should_stop = since_best >= self.network.patience or not math.isfinite(loss)
        self.context.progress(self.current_epoch / self.network.epochs, f"epoch {self.current_epoch + 1}")


class _Penalised(_Task):
    """Training on every example at once. A penalty keeps each unit to a few inputs."""

    interval = "step"

    def training_step(self, step: int, index: int) -> Tensor:
        inputs, targets, weights, basis, *slopes = self.examples
        predicted = self.module(inputs.requires_grad_(bool(slopes))).view(len(inputs), -1)
        if slopes:  # The targets are gradients, in the coordinates that this matrix leads to.
            predicted = torch.autograd.grad(predicted.sum(), inputs, create_graph=True)[0] @ slopes[0]
        errors = predicted * weights - targets
        errors = errors - basis @ (basis.T @ errors)
        first = next(self.module.parameters())
        self.context.progress(step / self.network.epochs, f"epoch {step + 1}")
        size = first.abs().sum() + self.module.last_layer.weight.square().sum()
        return errors.square().sum(1).mean() + PENALTY * size


class _IsolatedTrainer(lightning.Trainer):
    """A trainer that ignores the environment, the working folder and installed plug-ins, and leaves signals alone.

    Lightning takes defaults from environment variables that are named after the trainer's class. So those that
    are meant for the user's own trainers, such as ``PL_TRAINER_MAX_STEPS``, do not reach this subclass.
    """

    def __init__(self, epochs: int, device: torch.device) -> None:
        super().__init__(
            accelerator=device.type,
            devices=1 if device.index is None or device.type == "cpu" else [device.index],
            plugins=[LightningEnvironment()],  # One process, even inside a cluster job.
            max_epochs=epochs,
            barebones=True,
            default_root_dir=os.devnull,  # Under SLURM, it would resume from any hpc_ckpt_*.ckpt in this folder.
        )
        self.callbacks: list[lightning.Callback] = []  # Any installed package may have added its own.
        # Lightning would answer SIGTERM by exiting with status 0. Afterwards it would set every signal's handler
        # again, which removes those that were set outside Python. It has no public switch for either.
        self._signal_connector.register_signal_handlers = lambda: None  # type: ignore[method-assign]


@contextmanager
def _contained() -> Iterator[None]:
    """Keep Lightning's banners, tips and handling of Ctrl-C out of the caller's program."""
    loggers = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric")]
    levels = [logger.level for logger in loggers]
    on_interrupt = signal.getsignal(signal.SIGINT)
    for logger in loggers:
        logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings(), torch.enable_grad():
            warnings.simplefilter("ignore")
            yield
    except SystemExit as stop:
        if not isinstance(stop.__context__, KeyboardInterrupt):
            raise
        if on_interrupt is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, on_interrupt)
        raise KeyboardInterrupt from None
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


def train(module: "Perceptron", fitted: Examples, held_out: Examples, network: "Network", context: Context) -> None:
    """Train in place, and keep the weights that did best on the held-out examples."""
    task = _EarlyStopping(module, held_out, network, context)
    _fit(task, _Batches(fitted, network.batch_size), network.epochs, fitted[0].device)
    module.load_state_dict(task.best_weights)


def train_beside(module: "Perceptron", examples: Examples, network: "Network", context: Context) -> None:
    """Train in place, on what a linear fit leaves.

    ``examples`` are the inputs, the weighted targets, the weights' roots, and an orthonormal basis of that fit. If a
    matrix follows them, the targets are the module's gradient times it (Czarnecki and others, 2017).
    """
    _fit(_Penalised(module, examples, network, context), range(network.epochs), 1, examples[0].device)


def _fit(task: lightning.LightningModule, batches: Any, epochs: int, device: torch.device) -> None:
    with _contained():
        _IsolatedTrainer(epochs, device).fit(task, batches)
