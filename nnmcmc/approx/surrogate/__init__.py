"""Cheap stand-ins for the fine model: the corrected coarse model, and the surrogates trained on it."""
