"""Langevin methods, with and without a Metropolis test."""
