"""From a solver's name to its class. numba is loaded only for the solvers that need it."""

from collections.abc import Callable
from functools import partial

import torch

from nnmcmc.seismic.solvers.fine import Deepwave
from nnmcmc.seismic.solvers.plan import Plan
from nnmcmc.seismic.solvers.solver import Solver
from nnmcmc.seismic.solvers.upscaling import Upscaling
from nnmcmc.util.errors import InputError, require_choice

KINDS = ("auto", "deepwave", "native")
Factory = Callable[[Plan], Solver]


def kind_on(kind: str, device: torch.device) -> str:
    """Resolve a solver's name to deepwave or native."""
    require_choice("solver", kind, KINDS)
    if kind == "native" and device.type != "cpu":
        raise InputError(f"The native solver runs on a CPU only, not on {device}. Choose auto or deepwave.")
    return kind if kind != "auto" else "native" if device.type == "cpu" else "deepwave"


def finite_differences(kind: str, device: torch.device) -> Factory:
    if kind_on(kind, device) == "deepwave":
        return Deepwave
    from nnmcmc.seismic.solvers.native import Native

    return Native


def upscaling(block: int, device: torch.device) -> Factory:
    if device.type != "cpu":
        return partial(Upscaling, block=block)
    from nnmcmc.seismic.solvers.upscaling_kernel import CompiledUpscaling

    return partial(CompiledUpscaling, block=block)
