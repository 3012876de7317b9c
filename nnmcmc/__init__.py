"""Exact Bayesian inversion for expensive forward models.

The names in ``__all__`` are the public API. Everything else in the package may change between releases.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from nnmcmc._version import __version__
from nnmcmc.util import moved as _moved

if TYPE_CHECKING:
    from nnmcmc.adapters.numpy_model import NumPyModel
    from nnmcmc.adapters.umbridge import UMBridgeModel
    from nnmcmc.experiment.kind import Kind
    from nnmcmc.experiment.settings import Settings, SettingsTable
    from nnmcmc.problem.adjoint import AdjointModel
    from nnmcmc.problem.forward import Separable
    from nnmcmc.problem.likelihoods import GaussianLikelihood, RelativeResidual
    from nnmcmc.problem.posterior import Posterior
    from nnmcmc.problem.priors.flat import Flat
    from nnmcmc.problem.priors.grids import DepthBoundsPrior, LaplacianPrior, LogMaternPrior, MaternPrior
    from nnmcmc.run.cluster import Workers
    from nnmcmc.run.estimates import find_map, fit_laplace, fit_prior
    from nnmcmc.run.result import Result
    from nnmcmc.run.sampling import sample, train
    from nnmcmc.samplers import (
        HMC,
        MALA,
        NNMCMC,
        NUTS,
        PCN,
        SGLD,
        SMC,
        SVGD,
        ULA,
        AdamLangevin,
        AdaptiveMetropolis,
        ClassicNNMCMC,
        LaplaceMH,
        LipschitzULA,
        ManifoldMALA,
        Metropolis,
        Multilevel,
        StochasticNewton,
        StochasticSVGD,
        SubsampledMH,
        SubsampledTwoStage,
        TwoStage,
    )
    from nnmcmc.seismic.acoustic_grid import AcousticGrid
    from nnmcmc.seismic.bent_rays import BentRays
    from nnmcmc.seismic.helmholtz_grid import HelmholtzGrid
    from nnmcmc.seismic.rays import StraightRays
    from nnmcmc.util.errors import InputError, ModelError

__all__ = [
    "HMC",
    "MALA",
    "NNMCMC",
    "NUTS",
    "PCN",
    "SGLD",
    "SMC",
    "SVGD",
    "ULA",
    "AcousticGrid",
    "AdamLangevin",
    "AdaptiveMetropolis",
    "AdjointModel",
    "BentRays",
    "ClassicNNMCMC",
    "DepthBoundsPrior",
    "Flat",
    "GaussianLikelihood",
    "HelmholtzGrid",
    "InputError",
    "Kind",
    "LaplaceMH",
    "LaplacianPrior",
    "LipschitzULA",
    "LogMaternPrior",
    "ManifoldMALA",
    "MaternPrior",
    "Metropolis",
    "ModelError",
    "Multilevel",
    "NumPyModel",
    "Posterior",
    "RelativeResidual",
    "Result",
    "Separable",
    "Settings",
    "SettingsTable",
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
    "fit_prior",
    "sample",
    "train",
]

# Loaded on first use, so that `nnmcmc --help` does not wait for torch. The names not listed here are samplers.
_MODULES = {
    "AcousticGrid": "seismic.acoustic_grid",
    "AdjointModel": "problem.adjoint",
    "BentRays": "seismic.bent_rays",
    "DepthBoundsPrior": "problem.priors.grids",
    "Flat": "problem.priors.flat",
    "GaussianLikelihood": "problem.likelihoods",
    "HelmholtzGrid": "seismic.helmholtz_grid",
    "InputError": "util.errors",
    "Kind": "experiment.kind",
    "LaplacianPrior": "problem.priors.grids",
    "LogMaternPrior": "problem.priors.grids",
    "MaternPrior": "problem.priors.grids",
    "ModelError": "util.errors",
    "NumPyModel": "adapters.numpy_model",
    "Posterior": "problem.posterior",
    "RelativeResidual": "problem.likelihoods",
    "Result": "run.result",
    "Separable": "problem.forward",
    "Settings": "experiment.settings",
    "SettingsTable": "experiment.settings",
    "StraightRays": "seismic.rays",
    "UMBridgeModel": "adapters.umbridge",
    "Workers": "run.cluster",
    "find_map": "run.estimates",
    "fit_laplace": "run.estimates",
    "fit_prior": "run.estimates",
    "sample": "run.sampling",
    "train": "run.sampling",
}

_moved.install()


def __getattr__(name: str) -> Any:
    if name in _moved.MOVED:
        return import_module(f"nnmcmc.{name}")
    if name not in __all__:
        raise AttributeError(f"module 'nnmcmc' has no attribute {name!r}")
    return getattr(import_module(f"nnmcmc.{_MODULES.get(name, 'samplers')}"), name)


def __dir__() -> list[str]:
    return __all__
