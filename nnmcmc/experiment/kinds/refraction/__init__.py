"""Experiments of the kind ``refraction``: the velocities under a line, from its first arrivals."""
