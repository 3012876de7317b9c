"""Earth models, surveys and wave solvers. SI units; depth is positive down; grids are ``(nz, nx)``."""
