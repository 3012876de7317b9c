"""Markov chains with a Metropolis test, or another that makes them exact."""
