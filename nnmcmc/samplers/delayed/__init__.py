"""Delayed acceptance: chains whose moves are tried on a cheap surrogate before the fine model is solved."""
