"""Velocity profiles from times in a well: its path, the model of rock and errors, the fit and its checks."""
