"""The sampling methods, by name."""

from nnmcmc.samplers.adam_langevin import AdamLangevin
from nnmcmc.samplers.adaptive_metropolis import AdaptiveMetropolis
from nnmcmc.samplers.classic import ClassicNNMCMC
from nnmcmc.samplers.hmc import HMC
from nnmcmc.samplers.laplace_mh import LaplaceMH
from nnmcmc.samplers.lipschitz_ula import LipschitzULA
from nnmcmc.samplers.mala import MALA
from nnmcmc.samplers.manifold import ManifoldMALA, StochasticNewton
from nnmcmc.samplers.metropolis import Metropolis
from nnmcmc.samplers.nnmcmc import NNMCMC
from nnmcmc.samplers.pcn import PCN
from nnmcmc.samplers.protocol import Sampler
from nnmcmc.samplers.sgld import SGLD
from nnmcmc.samplers.stochastic_svgd import StochasticSVGD
from nnmcmc.samplers.subsampled import SubsampledMH, SubsampledTwoStage
from nnmcmc.samplers.svgd import SVGD
from nnmcmc.samplers.two_stage import TwoStage
from nnmcmc.samplers.ula import ULA
from nnmcmc.util.errors import require_choice

METHODS: dict[str, type[Sampler]] = {
    method.name: method
    for method in (
        *(NNMCMC, ClassicNNMCMC, TwoStage, AdaptiveMetropolis, Metropolis, PCN),
        *(HMC, MALA, ManifoldMALA, StochasticNewton, LaplaceMH, SubsampledTwoStage),
        *(ULA, LipschitzULA, SGLD, AdamLangevin, SubsampledMH, SVGD, StochasticSVGD),
    )
}


def by_name(name: str) -> type[Sampler]:
    require_choice("method", name, METHODS)
    return METHODS[name]
