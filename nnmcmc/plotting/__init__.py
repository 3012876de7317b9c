"""A run's figures and tables, and the one-page documents that hold them."""
