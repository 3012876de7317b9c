"""A run's report: a page that embeds its figures. A figure that fails is left out, and the page says so."""

import base64
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.resources import files
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple
from warnings import catch_warnings, filterwarnings

from nnmcmc.plotting import tables
from nnmcmc.plotting.contents import CAPTIONS, Plan, plans_for

if TYPE_CHECKING:
    from xarray import Dataset


class Report(NamedTuple):
    """``pictures`` are the figures as PNG, by name. ``failures`` has a sentence for each that could not be drawn."""

    page: str
    pictures: dict[str, bytes]
    failures: list[str]


def draw_report(name: str, summary: dict[str, Any], groups: dict[str, "Dataset"]) -> Report:
    setup = groups["constant_data"]
    return _report(
        name,
        plans_for(summary, groups),
        summary=summary,
        findings=tables.findings(summary),
        verdict=tables.verdict(summary),
        spending=tables.spending(summary),
        tables=filter(None, (tables.parameters(summary), tables.comparison(summary))),
        data_name=setup.attrs.get("data_name"),
        solvers=setup.attrs.get("solvers", ""),
        uncalibrated=setup.attrs["likelihood"] == "relative-residual",
    )


def draw_progress(name: str, status: str, warnings: list[str], spent: dict[str, Any] | None) -> Report:
    """The report of a run that has no draws yet."""
    from nnmcmc.plotting import chain_figures

    plan: Plan = iter([("costs", lambda: chain_figures.costs(spent["phases"]) if spent else None)])
    return _report(name, [plan], summary={"warnings": warnings}, verdict=status)


def _report(name: str, plans: list[Plan], **contents: Any) -> Report:
    import jinja2

    pictures, failures = _pictures(plans)
    sections = [(*CAPTIONS[figure], base64.b64encode(png).decode()) for figure, png in pictures.items()]
    template = jinja2.Template(files(__package__).joinpath("page.html").read_text(encoding="utf-8"), autoescape=True)
    return Report(template.render(name=name, sections=sections, failures=failures, **contents), pictures, failures)


def _pictures(plans: list[Plan]) -> tuple[dict[str, bytes], list[str]]:
    import matplotlib

    pictures: dict[str, bytes] = {}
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
                for name, draw in plan:
                    with excused(f'The figure "{CAPTIONS[name][0]}"'):
                        if (figure := draw()) is not None:
                            figure.savefig(path := Path(scratch, f"{name}.png"), dpi=100)
                            pictures[name] = path.read_bytes()
    return pictures, failures
