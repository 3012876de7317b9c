"""Finding the posterior's modes and its shape there."""

from nnmcmc.approx.mode.search import ModeSearch, find_modes

__all__ = ["ModeSearch", "find_modes"]
