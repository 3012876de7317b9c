"""The sampling methods, by name."""

from nnmcmc.errors import InputError, suggest
from nnmcmc.samplers.adaptive_metropolis import AdaptiveMetropolis
from nnmcmc.samplers.classic import ClassicNNMCMC
from nnmcmc.samplers.metropolis import Metropolis
from nnmcmc.samplers.nnmcmc import NNMCMC
from nnmcmc.samplers.protocol import Sampler
from nnmcmc.samplers.two_stage import TwoStage

__all__ = ["METHODS", "NNMCMC", "AdaptiveMetropolis", "ClassicNNMCMC", "Metropolis", "TwoStage", "by_name"]

METHODS: dict[str, type[Sampler]] = {
    method.name: method for method in (NNMCMC, ClassicNNMCMC, TwoStage, AdaptiveMetropolis, Metropolis)
}


def by_name(name: str) -> type[Sampler]:
    if name not in METHODS:
        raise InputError(f"There is no method {name!r}. {suggest(name, METHODS)}")
    return METHODS[name]
