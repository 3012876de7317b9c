"""What several kinds of experiment share: layers, grids, and observed and synthetic data."""
