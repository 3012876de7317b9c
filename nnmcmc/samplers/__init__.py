"""The sampling methods, by name, and the parts that another package builds its own from.

The names in ``__all__`` are those parts. Like those of ``nnmcmc`` itself, they keep working in later releases.
"""

from importlib.metadata import entry_points

from nnmcmc.samplers.adaptation.covariance import CovarianceWindows
from nnmcmc.samplers.adaptation.step_size import DualAveraging
from nnmcmc.samplers.adaptation.warmup import Warmup
from nnmcmc.samplers.auto import Auto
from nnmcmc.samplers.base import Chains, Kernel, Sampler
from nnmcmc.samplers.delayed.classic import ClassicNNMCMC
from nnmcmc.samplers.delayed.kernel import DelayedAcceptance
from nnmcmc.samplers.delayed.multilevel import Multilevel
from nnmcmc.samplers.delayed.nnmcmc import NNMCMC
from nnmcmc.samplers.delayed.subsampled import SubsampledMH, SubsampledTwoStage
from nnmcmc.samplers.delayed.two_stage import TwoStage
from nnmcmc.samplers.initialisation.start import AroundModes
from nnmcmc.samplers.langevin.adam import AdamLangevin
from nnmcmc.samplers.langevin.mala import MALA
from nnmcmc.samplers.langevin.manifold import ManifoldMALA, StochasticNewton
from nnmcmc.samplers.langevin.sgld import SGLD
from nnmcmc.samplers.langevin.ula import ULA, LipschitzULA
from nnmcmc.samplers.mcmc.hmc import HMC
from nnmcmc.samplers.mcmc.metropolis_hastings import MetropolisHastings
from nnmcmc.samplers.mcmc.nuts import NUTS
from nnmcmc.samplers.mcmc.pcn import PCN, LaplaceMH
from nnmcmc.samplers.mcmc.random_walk import AdaptiveMetropolis, Metropolis
from nnmcmc.samplers.particles.smc import SMC
from nnmcmc.samplers.particles.stochastic_svgd import StochasticSVGD
from nnmcmc.samplers.particles.svgd import SVGD
from nnmcmc.util.errors import InputError, require_choice
from nnmcmc.util.serialisation import storable

__all__ = [
    "AroundModes",
    "Chains",
    "CovarianceWindows",
    "DelayedAcceptance",
    "DualAveraging",
    "Kernel",
    "MetropolisHastings",
    "Sampler",
    "Warmup",
    "storable",
]

ENTRY_POINTS = "nnmcmc.samplers"
METHODS: dict[str, type[Sampler]] = {
    method.name: method
    for method in (
        *(Auto, NNMCMC, SMC, ClassicNNMCMC, TwoStage, Multilevel, AdaptiveMetropolis, Metropolis, PCN),
        *(NUTS, HMC, MALA, ManifoldMALA, StochasticNewton, LaplaceMH, SubsampledTwoStage),
        *(ULA, LipschitzULA, SGLD, AdamLangevin, SubsampledMH, SVGD, StochasticSVGD),
    )
}


def by_name(name: str) -> type[Sampler]:
    """Return a built-in method, or one that an installed package offers as an entry point."""
    if name in METHODS:
        return METHODS[name]
    offered = entry_points(group=ENTRY_POINTS)
    require_choice("method", name, [*METHODS, *offered.names])
    try:
        method = offered[name].load()
    except Exception as error:
        raise InputError(f"The method {name} cannot be loaded from {offered[name].value}: {error}") from error
    is_sampler = isinstance(method, type) and issubclass(method, Sampler) and "__dataclass_fields__" in dir(method)
    if not is_sampler or getattr(method, "name", None) != name:
        raise InputError(f"{offered[name].value} must be a dataclass derived from Sampler, whose name is {name!r}.")
    return method
