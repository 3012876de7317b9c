"""Distributions that are cheap to draw from and to evaluate, which samplers propose from."""
