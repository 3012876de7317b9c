"""A run's figures, its tables and its one-page report."""

from nnmcmc.report.page import draw_progress, draw_report

__all__ = ["draw_progress", "draw_report"]
