"""Recorded 2-D shots, fitted in the frequency domain: their spectra, their forward model and their errors."""
