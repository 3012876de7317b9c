"""A fixed suite of posteriors with known answers, which ``scripts/suite`` runs. See docs/benchmarks/suite.md."""

from benchmarks.suite import applied, lynx_hare, multimodal, rotated, shapes
from benchmarks.suite.problem import Problem

PROBLEMS: dict[str, Problem] = {
    problem.name: problem for group in (shapes, multimodal, lynx_hare, rotated, applied) for problem in group.problems()
}
