"""Experiments of the kind ``tomography``: a grid of slownesses from travel times."""
