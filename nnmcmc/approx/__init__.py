"""Approximations of a posterior: its modes, its curvature there, proposals and surrogates."""
