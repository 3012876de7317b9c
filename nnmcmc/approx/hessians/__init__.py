"""Hessians of the log posterior, as products with vectors and as low-rank spectra."""
