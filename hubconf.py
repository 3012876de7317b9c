"""Entry points for ``torch.hub.load``. See docs/filters.md."""

from pathlib import Path as _Path
from typing import Any as _Any

import torch

dependencies = ["torch", "deepwave", "numba", "pydantic", "safetensors", "scipy"]


class _RelativeResiduals(torch.nn.Module):
    def __init__(self, misfit: torch.nn.Module) -> None:
        super().__init__()
        self.misfit = misfit

    def forward(self, velocities: torch.Tensor) -> torch.Tensor:
        if velocities.ndim != 2 or velocities.shape[1] != 9:
            raise ValueError(f"The filter takes (n, 9) velocities in m/s, not shape {tuple(velocities.shape)}.")
        residuals = self.misfit(velocities).clamp(min=0).sqrt()
        return residuals.to(velocities.dtype if velocities.is_floating_point() else torch.float32)


def midland_filter(pretrained: bool = True, device: _Any = "cpu") -> torch.nn.Module:
    """From ``(n, 9)`` layer velocities in m/s to ``(n,)`` predicted relative residuals of the experiment ``midland``.

    It is accurate only around the posterior. Without ``pretrained``, its quadratic is zero and its network random.
    """
    from nnmcmc.approx.surrogate.saved import read_filter

    module = read_filter(_Path(__file__).parent / "checkpoints" / "midland.safetensors", torch.device(device)).module()
    if not pretrained:
        module.coefficients.zero_()
        for layer in module.requires_grad_().train().modules():
            if isinstance(layer, torch.nn.Linear):
                layer.reset_parameters()
    return _RelativeResiduals(module).train(not pretrained)


def midland_posterior(pretrained: bool = True, device: _Any = "cpu") -> _Any:
    """The ``Posterior`` of the experiment ``midland``. It has no weights, so ``pretrained`` changes nothing."""
    from nnmcmc.experiment.kinds import problem_of
    from nnmcmc.experiment.loading import built_in, load
    from nnmcmc.experiment.resolve import resolve
    from nnmcmc.run.context import RunContext

    return problem_of(resolve(load(str(built_in()["midland"])), str(device)), RunContext()).posterior
