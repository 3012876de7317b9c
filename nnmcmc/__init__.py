"""Exact Bayesian inversion for expensive forward models.

The names in ``__all__`` are the public API. Everything else in the package may change between releases.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from nnmcmc._version import __version__

if TYPE_CHECKING:
    from nnmcmc.adapters.numpy_model import NumPyModel
    from nnmcmc.adapters.umbridge import UMBridgeModel
    from nnmcmc.cluster import Workers
    from nnmcmc.errors import InputError, ModelError
    from nnmcmc.estimates import find_map, fit_laplace
    from nnmcmc.grid_priors import DepthBoundsPrior, LaplacianPrior, MaternPrior
    from nnmcmc.likelihoods import GaussianLikelihood, RelativeResidual
    from nnmcmc.posterior import Posterior
    from nnmcmc.result import Result
    from nnmcmc.samplers import (
        HMC,
        MALA,
        NNMCMC,
        PCN,
        SGLD,
        SVGD,
        ULA,
        AdamLangevin,
        AdaptiveMetropolis,
        ClassicNNMCMC,
        LaplaceMH,
        LipschitzULA,
        ManifoldMALA,
        Metropolis,
        StochasticNewton,
        StochasticSVGD,
        SubsampledMH,
        SubsampledTwoStage,
        TwoStage,
    )
    from nnmcmc.sampling import sample, train
    from nnmcmc.seismic.acoustic_grid import AcousticGrid
    from nnmcmc.seismic.helmholtz_grid import HelmholtzGrid
    from nnmcmc.seismic.rays import StraightRays
    from nnmcmc.separable import Separable

__all__ = [
    "HMC",
    "MALA",
    "NNMCMC",
    "PCN",
    "SGLD",
    "SVGD",
    "ULA",
    "AcousticGrid",
    "AdamLangevin",
    "AdaptiveMetropolis",
    "ClassicNNMCMC",
    "DepthBoundsPrior",
    "GaussianLikelihood",
    "HelmholtzGrid",
    "InputError",
    "LaplaceMH",
    "LaplacianPrior",
    "LipschitzULA",
    "ManifoldMALA",
    "MaternPrior",
    "Metropolis",
    "ModelError",
    "NumPyModel",
    "Posterior",
    "RelativeResidual",
    "Result",
    "Separable",
    "StochasticNewton",
    "StochasticSVGD",
    "StraightRays",
    "SubsampledMH",
    "SubsampledTwoStage",
    "TwoStage",
    "UMBridgeModel",
    "Workers",
    "__version__",
    "find_map",
    "fit_laplace",
    "sample",
    "train",
]

# Loaded on first use, so that `nnmcmc --help` does not wait for torch. The names not listed here are samplers.
_MODULES = {
    "AcousticGrid": "seismic.acoustic_grid",
    "DepthBoundsPrior": "grid_priors",
    "GaussianLikelihood": "likelihoods",
    "HelmholtzGrid": "seismic.helmholtz_grid",
    "InputError": "errors",
    "LaplacianPrior": "grid_priors",
    "MaternPrior": "grid_priors",
    "ModelError": "errors",
    "NumPyModel": "adapters.numpy_model",
    "Posterior": "posterior",
    "RelativeResidual": "likelihoods",
    "Result": "result",
    "Separable": "separable",
    "StraightRays": "seismic.rays",
    "UMBridgeModel": "adapters.umbridge",
    "Workers": "cluster",
    "find_map": "estimates",
    "fit_laplace": "estimates",
    "sample": "sampling",
    "train": "sampling",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'nnmcmc' has no attribute {name!r}")
    return getattr(import_module(f"nnmcmc.{_MODULES.get(name, 'samplers')}"), name)


def __dir__() -> list[str]:
    return __all__
