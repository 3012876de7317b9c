"""A run's figures, its tables and its one-page report."""

from nnmcmc.plotting.page import Report, draw_progress, draw_report

__all__ = ["Report", "draw_progress", "draw_report"]
