"""Tuning a kernel during warm-up: its step size and its covariance."""
