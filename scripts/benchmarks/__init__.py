"""The parts of ``scripts/benchmark``.

Each section is a function of a ``Benchmark``, to which it gives its figures. Its docstring is recorded as their method.
"""
