"""The results file, ``docs/benchmarks/results.json``, and the blocks of the docs that are made from it."""
