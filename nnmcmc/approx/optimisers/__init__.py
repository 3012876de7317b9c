"""Local optimisers of a posterior density."""
