"""A run's report: a page that embeds its figures. A figure that fails is left out, and the page says so."""

import base64
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from importlib.resources import files
from pathlib import Path
from typing import Any, NamedTuple
from warnings import catch_warnings, filterwarnings

from nnmcmc.plotting import contents, tables
from nnmcmc.plotting.contents import Groups, Plot, Summary


class Report(NamedTuple):
    """A page, its ``pictures`` as PNG by name, and a sentence for each figure that could not be drawn."""

    page: str
    pictures: dict[str, bytes]
    failures: list[str]


def draw_report(
    name: str,
    summary: Summary,
    groups: Groups,
    table: tuple[str, list[str], list[list[str]]],
    findings: list[str],
    figures: Callable[[Summary, Groups], Iterable[Plot]],
) -> Report:
    """Draw a run's report, from its kind's table, findings and figures. The figures of all runs come last."""
    setup = groups["constant_data"]
    return _report(
        name,
        [lambda: figures(summary, groups), lambda: contents.common_plots(summary, groups)],
        summary=summary,
        findings=findings,
        verdict=tables.verdict(summary),
        fit_verdict=tables.fit_verdict(summary),
        spending=tables.spending(summary),
        tables=filter(None, (table, tables.comparison(summary))),
        data_name=setup.attrs.get("data_name"),
        solvers=setup.attrs.get("solvers", ""),
        uncalibrated=setup.attrs["likelihood"] == "relative-residual",
    )


def draw_progress(name: str, status: str, warnings: list[str], spent: dict[str, Any] | None) -> Report:
    """Draw the report of a run that has no draws yet."""
    plans = [lambda: [contents.costs(spent["phases"])]] if spent else []
    return _report(name, plans, summary={"warnings": warnings}, verdict=status)


def _report(name: str, plans: Iterable[Callable[[], Iterable[Plot]]], **fields: Any) -> Report:
    import jinja2

    drawn, failures = _draw(plans)
    pictures = {figure: png for figure, (_, _, png) in drawn.items()}
    sections = [(figure, *words, base64.b64encode(png).decode()) for figure, (*words, png) in drawn.items()]
    template = jinja2.Template(files(__package__).joinpath("page.html").read_text(encoding="utf-8"), autoescape=True)
    return Report(template.render(name=name, sections=sections, failures=failures, **fields), pictures, failures)


def _draw(plans: Iterable[Callable[[], Iterable[Plot]]]) -> tuple[dict[str, tuple[str, str, bytes]], list[str]]:
    """Return each figure's title, caption and PNG by name, and the failures. Of two of one name, the first stays."""
    import matplotlib

    drawn: dict[str, tuple[str, str, bytes]] = {}
    failures: list[str] = []

    @contextmanager
    def excused(what: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            cause = " ".join(str(error).split())
            failures.append(f"{what} could not be drawn ({type(error).__name__}: {cause:.200}). The results are whole.")

    # A user's own settings may ask for TeX, to which a name is a program.
    style = matplotlib.rc_context({"text.usetex": False, "text.parse_math": True})
    with tempfile.TemporaryDirectory() as scratch, style, catch_warnings():
        filterwarnings("ignore", "Glyph .* missing from")
        for plan in plans:
            with excused("Some figures"):
                for name, title, caption, draw in plan():
                    with excused(f'The figure "{title}"'):
                        if name not in drawn and (figure := draw()) is not None:
                            figure.savefig(path := Path(scratch, f"{name}.png"), dpi=100)
                            drawn[name] = title, caption, path.read_bytes()
    return drawn, failures
