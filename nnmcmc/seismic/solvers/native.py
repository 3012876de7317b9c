"""The native solver: a compiled CPU kernel, with its adjoint behind autograd."""

from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nnmcmc.problem.forward import refuse_second_pass
from nnmcmc.seismic.solvers.band import snapshot_interval
from nnmcmc.seismic.solvers.plan import Plan
from nnmcmc.seismic.solvers.pml import widest_useful
from nnmcmc.seismic.solvers.propagator import Propagator
from nnmcmc.seismic.solvers.solver import Solver, squared_courant
from nnmcmc.seismic.solvers.tapes import Tapes
from nnmcmc.seismic.solvers.threads import in_threads


class Native(Solver):
    """One thread a shot of a model, on as many threads as torch uses.

    It sums a gradient over every ``gradient_interval`` steps: by default, as few as hold the wavelet's band. Its
    border is the plan's, or a narrower one that absorbs as well.
    """

    def __init__(self, plan: Plan, gradient_interval: int | None = None) -> None:
        plan = replace(plan, border=min(plan.border, widest_useful(plan.shape)))
        super().__init__(plan)
        self.propagator = Propagator(plan, gradient_interval or snapshot_interval(plan.wavelet.numpy()))
        self._tapes: Tapes | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_tapes": None}

    def solve(self, velocity: Tensor, shots: Tensor) -> Tensor:
        k = squared_courant(self.plan, velocity, self.plan.bordered_shape)
        return _Waves.apply(k, shots.tolist(), self.propagator, self.tapes() if k.requires_grad else None)

    def gradient_bytes(self) -> float:
        return self.tapes().size

    def tapes(self) -> Tapes:
        """Return the tapes, made for the first gradient, so a solver that gives none needs no room for them."""
        threads = torch.get_num_threads()
        waves = self.propagator
        if self._tapes is None or self._tapes.threads != threads:
            self._tapes = Tapes(waves.snapshots, waves.snapshot_shape, waves.state_shape, threads, self.plan.memory)
        return self._tapes


class _Waves(torch.autograd.Function):
    """The map from k to traces. The first shots are taped as they run; any that has no tape later is run again."""

    @staticmethod
    def forward(ctx: Any, k: Tensor, shots: list[list[int]], waves: Propagator, tapes: Tapes | None) -> Tensor:
        models = k.detach().numpy()
        call = object()
        recorded = np.empty((len(k), len(shots[0]), waves.plan.samples, len(waves.plan.receivers.nodes)), np.float32)

        def run(job: tuple[int, int]) -> None:
            model, index = job
            tape = tapes.blank() if tapes and model * len(shots[0]) + index < tapes.capacity else None
            waves.forward(models[model], shots[model][index], recorded[job], tape)
            if tapes and tape:
                tapes.hold((call, job), tape)

        in_threads(run, product(range(len(k)), range(len(shots[0]))))
        ctx.save_for_backward(k)
        ctx.context = shots, waves, tapes, call
        return torch.from_numpy(recorded)

    @staticmethod
    def backward(ctx: Any, residual: Tensor) -> tuple[Tensor, None, None, None]:
        refuse_second_pass()
        (k,) = ctx.saved_tensors
        shots, waves, tapes, call = ctx.context
        models, residuals = k.detach().numpy(), residual.detach().numpy()

        def run(job: tuple[int, int]) -> np.ndarray:
            model, index = job
            if (tape := tapes.claim((call, job))) is None:
                waves.forward(models[model], shots[model][index], None, tape := tapes.blank())
            image = waves.gradient(models[model], shots[model][index], residuals[job], tape)
            tapes.release(tape)
            return image

        def add(job: tuple[int, int], image: np.ndarray) -> None:
            """Add a shot's image, in order, so that the sum does not depend on which thread finishes first."""
            total[job[0]] += image

        total = np.zeros(k.shape)
        in_threads(run, product(range(len(k)), range(len(shots[0]))), add, tapes.threads)
        total /= np.where(models > 0, models, np.inf).astype(float) ** 2
        return torch.from_numpy(total.astype(np.float32)), None, None, None
