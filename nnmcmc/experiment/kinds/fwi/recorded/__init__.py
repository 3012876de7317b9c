"""Full-waveform inversion of recorded shots, from ``data.file``."""
