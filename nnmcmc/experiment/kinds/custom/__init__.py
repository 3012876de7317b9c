"""Experiments on the user's own model: a Python function, or an UM-Bridge server."""
