"""What the commands print, and the status that they exit with."""

import json
import re
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, NoReturn

import typer
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from nnmcmc.plotting import tables
from nnmcmc.plotting.page import Notice, Part
from nnmcmc.util.errors import InputError, ModelError

if TYPE_CHECKING:
    from nnmcmc.experiment.kind import Kind

FAILED = 1
BAD_INPUT = 2
NOT_CONVERGED = 3


def _printable(text: str) -> str:
    """Escape control characters, which a terminal would obey and not show."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff]", lambda found: ascii(found[0])[1:-1], text)


def _say(label: str, style: str, message: str) -> None:
    Console(stderr=True, soft_wrap=True).print(Text.assemble((f"{label}: ", style), _printable(message)))


def warn(sentences: Iterable[str]) -> None:
    for sentence in sentences:
        _say("Warning", "bold yellow", sentence)


def _stop(message: str, error: BaseException, status: int) -> NoReturn:
    notes = getattr(error, "__notes__", ())
    _say("Error", "bold red", " ".join([message, *notes]).replace(" \n", "\n"))
    raise typer.Exit(status)


@contextmanager
def plain_errors() -> Iterator[None]:
    """Give one message and an exit status, for every failure that is not a bug in nnmcmc."""
    try:
        yield
    except InputError as error:
        _stop(str(error), error, BAD_INPUT)
    except (ModelError, OSError) as error:
        _stop(str(error), error, FAILED)
    except KeyboardInterrupt as error:
        _stop("Interrupted.", error, FAILED)


def show_facts(facts: dict[str, Any], as_json: bool) -> None:
    def shown(value: Any) -> str:
        if isinstance(value, float):
            return f"{value:.7g}"
        return "not given" if value is None else _printable(str(value))

    if as_json:
        print(json.dumps(facts, indent=2, allow_nan=False))
        return
    for key, value in facts.items():
        if key != "warnings":
            joint = {"shape": " x ", "spacing": " x ", "shot_numbers": ", "}.get(key, " to ")
            print(f"{key.replace('_', ' '):<19}{joint.join(map(shown, value if isinstance(value, list) else [value]))}")
    sys.stdout.flush()
    warn(facts["warnings"])


def _show_table(title: str, header: list[str], rows: list[list[str]]) -> None:
    table = Table(title=title, box=box.SIMPLE_HEAD)
    for index, name in enumerate(header):
        table.add_column(Text(_printable(name)), justify="right" if index else "left", overflow="fold")
    for row in rows:
        table.add_row(*(Text(_printable(cell)) for cell in row))
    Console().print(table)


def show_parts(parts: Sequence[Part]) -> None:
    """Print a document without its figures. Its first part comes last, where it stays in sight."""
    for block in (block for part in [*parts[1:], parts[0]] for block in part.blocks):
        if isinstance(block, tables.Table):
            _show_table(*block)
        elif isinstance(block, Notice):
            print(
                _printable("\n".join([block.headline, *(f"  {text}" for text in (*block.sentences, *block.warnings))]))
            )
        elif isinstance(block, str):
            print(_printable(block))


def show_summary(summary: dict[str, Any], kind: "Kind") -> None:
    """Print a run's tables, findings, verdict, costs and warnings."""
    for table in filter(None, (kind.table(summary), tables.comparison(summary))):
        _show_table(*table)
    verdicts = tables.verdict(summary), tables.fit_verdict(summary), tables.spending(summary)
    print(_printable("\n".join(filter(None, [*kind.findings(summary), *verdicts]))))
    sys.stdout.flush()
    warn(summary["warnings"])
