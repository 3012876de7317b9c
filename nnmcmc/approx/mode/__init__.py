"""Finding the posterior's mode and its shape there. Every sampler starts from these."""

from nnmcmc.approx.gaussian import Mode
from nnmcmc.approx.mode.search import find_mode, scatter, start_chains

__all__ = ["Mode", "find_mode", "scatter", "start_chains"]
