"""Experiments of the kind ``fwi``: a grid of velocities from simulated or recorded shots."""
