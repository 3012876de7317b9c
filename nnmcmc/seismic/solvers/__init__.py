"""Solvers of the constant-density acoustic wave equation, p_tt / v^2 - laplacian(p) = wavelet * delta."""
