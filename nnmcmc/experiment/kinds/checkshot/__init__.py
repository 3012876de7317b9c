"""Experiments of the kind ``checkshot``: layer velocities from times picked in a well."""
