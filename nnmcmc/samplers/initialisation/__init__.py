"""Where chains start, and with what covariance."""
