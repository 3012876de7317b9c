"""A run's report: the answer first, then what it rests on, and the sampler's statistics last."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from nnmcmc.plotting import contents, tables
from nnmcmc.plotting.contents import ANSWER, SAMPLER, TRUST, Groups, Plot, Summary
from nnmcmc.plotting.page import Block, Document, Notice, Part, document
from nnmcmc.plotting.pictures import draw_all, excused
from nnmcmc.plotting.tables import Table
from nnmcmc.plotting.trust import trust
from nnmcmc.plotting.words import counted

TITLES = {
    ANSWER: "The answer",
    contents.DATA: "The data",
    contents.PHYSICS: "Physics",
    contents.NOISE: "Noise",
    contents.PRIOR: "Prior",
    contents.FIT: "The fit to the data",
    contents.POSTERIOR: "The prior beside the posterior",
    contents.CORRELATIONS: "Correlations",
    SAMPLER: "The sampler",
}
ASSUMPTIONS = (contents.PHYSICS, contents.NOISE, contents.PRIOR)
INTRODUCTIONS = {
    contents.POSTERIOR: "The prior is what was assumed before the data, and the posterior is what is known after "
    "them. Where the two look alike, the data say little, and the answer rests on the prior.",
    contents.CORRELATIONS: "A correlation near +1 means that two values are too high or too low together. Near -1, "
    "they trade off: the data fix their sum better than either one.",
}
SAMPLING = (
    "The posterior is known through models that are drawn from it, by Markov chains. ESS, the effective sample size, "
    "is how many independent draws they are worth, and should be about 400 or more. R-hat compares the chains, and "
    "should be about 1.01 or less. The worst of many parameters may miss those a little, by chance."
)


class Heading(NamedTuple):
    title: str
    byline: Sequence[str | None]


class Contents(NamedTuple):
    """What a kind says of a run. The functions may fail, at the cost of their own part of the page.

    ``record`` ends the report, and says what is needed to repeat the run.
    """

    table: Table
    statements: Callable[[], Mapping[str, Sequence[str]]]
    figures: Callable[[], Iterable[Plot]]
    record: Sequence[Block]


def draw_report(heading: Heading, summary: Summary, groups: Groups, own: Contents) -> Document:
    """Draw a finished run's report."""
    failures: list[str] = []
    said: dict[str, list[str]] = {}
    with excused("The report's text could not be written", failures):
        said = {part: list(filter(None, sentences)) for part, sentences in own.statements().items()}
    pictures = draw_all([own.figures, lambda: contents.common_plots(summary, groups)], failures)
    for part in {*said, *(picture.part for picture in pictures)} - {*TITLES, TRUST}:
        failures.append(f"The report has no part {part!r}, so that is left out. Its parts are {', '.join(TITLES)}.")
    blocks: dict[str, list[Block]] = {part: [" ".join(said[part])] if said.get(part) else [] for part in TITLES}
    blocks[ANSWER] = list(said.get(ANSWER, ()))  # Each of these sentences is a paragraph.
    calibrated = groups["constant_data"].attrs["likelihood"] != "relative-residual"
    verdict = trust(summary, calibrated, said.get(TRUST, ()), summary["warnings"] + failures)
    blocks[ANSWER].insert(0 if verdict.level == "bad" else len(blocks[ANSWER]), verdict)
    values, mixing = tables.without_mixing(own.table)
    blocks[SAMPLER][:0] = _sampling(summary, groups["constant_data"].attrs.get("solvers", ""))
    blocks[SAMPLER] += filter(None, (mixing, tables.comparison(summary)))
    for part, some in blocks.items():
        drawn: list[Block] = [picture for picture in pictures if picture.part == part]
        some += [*drawn[:1], values, *drawn[1:]] if part == ANSWER else drawn
        if some and part in INTRODUCTIONS:
            some.insert(0, INTRODUCTIONS[part])
    parts = [Part(part, TITLES[part], some, part in ASSUMPTIONS) for part, some in blocks.items() if some]
    if (first := next((index for index, part in enumerate(parts) if part.minor), None)) is not None:
        parts.insert(first, Part("assumptions", "The assumptions", []))
    return document(*heading, [*parts, Part("record", "Versions and inputs", own.record, minor=True)], failures)


def draw_progress(heading: Heading, status: str, warnings: list[str], spent: dict[str, Any] | None) -> Document:
    """Draw the report of a run that has no draws yet."""
    failures: list[str] = []
    pictures = draw_all([lambda: [contents.costs(spent["phases"])]] if spent else [], failures)
    notice = Notice("warning", "There is no answer yet.", [status], warnings + failures)
    return document(*heading, [Part(ANSWER, TITLES[ANSWER], [notice, *pictures])], failures)


def _sampling(summary: Summary, solvers: str) -> list[str]:
    size = f"{counted(summary['chains'], 'chain')} of {counted(summary['draws'], 'draw')}"
    if "particles" in summary and summary["draws"] == 1:
        size = f"{summary['chains']} particles"
    if (thin := summary.get("thin") or 1) > 1:
        size += f", one in every {thin}"
    facts = f"{tables.verdict(summary)} It kept {size}, with seed {summary['seed']}."
    cost = f"It took {tables.spending(summary)} A solve is one run of the forward model, and a gradient counts as two."
    return [SAMPLING] * (tables.minimum_ess(summary) is not None) + [facts, f"{cost} {solvers}".strip()]
