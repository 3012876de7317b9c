"""A run's figures, its tables and its one-page report."""

from nnmcmc.report.page import draw_report

__all__ = ["draw_report"]
