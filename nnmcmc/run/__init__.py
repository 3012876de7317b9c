"""Running a sampler: its life cycle, checkpoints and workers, and the summary of its draws."""
