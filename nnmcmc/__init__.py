"""Exact Bayesian inversion for expensive forward models.

The names in ``__all__`` are the public API. Everything else in the package may change between releases.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from nnmcmc._version import __version__

if TYPE_CHECKING:
    from nnmcmc.errors import InputError, ModelError
    from nnmcmc.likelihoods import GaussianLikelihood, RelativeResidual
    from nnmcmc.posterior import Posterior
    from nnmcmc.result import Result
    from nnmcmc.samplers import NNMCMC, AdaptiveMetropolis, ClassicNNMCMC, Metropolis, TwoStage
    from nnmcmc.sampling import sample
    from nnmcmc.seismic.acoustic_grid import AcousticGrid

__all__ = [
    "NNMCMC",
    "AcousticGrid",
    "AdaptiveMetropolis",
    "ClassicNNMCMC",
    "GaussianLikelihood",
    "InputError",
    "Metropolis",
    "ModelError",
    "Posterior",
    "RelativeResidual",
    "Result",
    "TwoStage",
    "__version__",
    "sample",
]

# Loaded on first use, so that `nnmcmc --help` does not wait for torch.
_MODULES = {
    "NNMCMC": "samplers",
    "AcousticGrid": "seismic.acoustic_grid",
    "AdaptiveMetropolis": "samplers",
    "ClassicNNMCMC": "samplers",
    "GaussianLikelihood": "likelihoods",
    "InputError": "errors",
    "Metropolis": "samplers",
    "ModelError": "errors",
    "Posterior": "posterior",
    "RelativeResidual": "likelihoods",
    "Result": "result",
    "TwoStage": "samplers",
    "sample": "sampling",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'nnmcmc' has no attribute {name!r}")
    return getattr(import_module(f"nnmcmc.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
