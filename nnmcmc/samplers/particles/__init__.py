"""Stein variational methods, whose chains are interacting particles."""
