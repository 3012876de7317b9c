"""Comparing stored runs, for ``nnmcmc compare``."""
