"""The parts of ``scripts/benchmark``. Each section is a function of a ``Benchmark``."""
