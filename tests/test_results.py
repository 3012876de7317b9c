"""The results file, the blocks of the docs that are made from it, and the command that writes it."""

import json
import re
import sys

import numpy as np
import pytest

from benchmarks import command
from benchmarks.results import blocks, pages, store
from benchmarks.results.figures import Figures, row_text
from benchmarks.sections import SECTIONS

ENTRIES = store.read(store.ROOT / store.COMMITTED)
TEXTS = {page.relative_to(store.ROOT).as_posix(): page.read_text(encoding="utf-8") for page in pages.pages(store.ROOT)}
BLOCK = "<!-- results: {} -->\n<!-- end of results -->\n"
SPEEDS = {"solver": "", "seconds": ".1f"}


def test_no_block_is_stale():
    stale = [page for page, text in TEXTS.items() if pages.filled(text, ENTRIES) != text]
    assert not stale, "Run scripts/benchmark --tables."


def test_every_section_has_an_entry_and_one_block():
    assert set(ENTRIES) == {*SECTIONS, "suite", "compare_langevin"}
    shown = [name for text in TEXTS.values() for name in pages.named(text) if name != "headline"]
    assert sorted(shown) == sorted(ENTRIES)


def test_every_entry_says_where_it_is_from():
    for name, entry in ENTRIES.items():
        assert re.fullmatch(r"[0-9a-f]{7,}", entry["commit"]), name
        assert all(entry[key] for key in ("method", "command", "date")), name
        assert entry["machine"]["processor"], name
        assert entry["tables"] or entry["sentences"] or entry["remarks"], name


def test_every_section_states_its_method():
    assert not [name for name, section in SECTIONS.items() if not section.__doc__]


def test_each_headline_figure_leads_to_its_block():
    assert len(re.findall("^- ", blocks.headline(ENTRIES), re.MULTILINE)) == len(blocks.HEADLINE)
    assert all(name in pages.named(TEXTS[f"docs/benchmarks/{page}.md"]) for name, page, _ in blocks.HEADLINE)


@pytest.mark.parametrize(
    ("style", "value", "shown"),
    [
        (".2g", 2049.0, "2,000"),
        (".2g", 0.0000951, "0.000095"),
        (".2g", 0.0, "0"),
        (",.0f", [2051, 34], "2,051; 34"),
        ("range .1f", [1.72, 1.4, 1.5], "1.4 to 1.7"),
        ("range .0%", [0.851, 0.849], "85%"),
        ("{} of {}", [3, 9], "3 of 9"),
        ("{} m", 75, "75 m"),
        (".1f", "failed", "failed"),
        ("", False, "no"),
    ],
)
def test_a_cell_is_shown_in_its_format(style, value, shown):
    assert row_text({"": style}, [value]) == f"| {shown} |"


def test_figures_are_plain_data():
    figures = Figures()
    figures.row(SPEEDS, "a", np.float32(0.1))
    figures.row(SPEEDS, "b", np.inf)
    figures.target("quick", "no", np.False_)
    entry = json.loads(json.dumps(figures.as_entry(), allow_nan=False))
    assert entry["tables"] == [{"columns": SPEEDS, "rows": [["a", 0.1], ["b", None]]}]
    with pytest.raises(ValueError, match="shorter"):
        figures.row(SPEEDS, "c")


def test_a_broken_block_is_refused():
    with pytest.raises(ValueError, match="no section nothing"):
        pages.filled(BLOCK.format("nothing"), ENTRIES)
    with pytest.raises(ValueError, match="lacks its last line"):
        pages.filled("<!-- results: nuts -->\nProse that must not be lost.\n" + BLOCK.format("bias"), ENTRIES)


@pytest.fixture
def clone(tmp_path, monkeypatch):
    """A root with one page, and two sections of which the first fails until the file ``mended`` exists."""

    def first(benchmark):
        """Fail at first."""
        (benchmark.folder / "run").mkdir()
        if not (tmp_path / "mended").exists():
            sys.exit("A run failed.")
        benchmark.row(SPEEDS, "first", 1.0)

    def second(benchmark):
        """Count the calls."""
        calls.append(None)
        benchmark.row(SPEEDS, "second", len(calls))
        benchmark.say("It is {lead:.0f} times as fast.", lead=3.2)
        benchmark.target("five times", "3.2", False)

    calls = []
    (tmp_path / store.COMMITTED).parent.mkdir(parents=True)
    store.merge(tmp_path / store.COMMITTED, {"first": ENTRIES["nuts"], "second": ENTRIES["bias"] | {"outdated": "old"}})
    (tmp_path / "README.md").write_text(f"Before.\n\n{BLOCK.format('first, second')}\nAfter.\n")
    monkeypatch.setattr(command, "ROOT", tmp_path)
    monkeypatch.setattr(command, "SECTIONS", {"first": first, "second": second})
    monkeypatch.setenv("NNMCMC_DATA", str(tmp_path))
    return tmp_path


def test_a_trial_keeps_what_it_finished_and_only_record_changes_the_docs(clone):
    out, page, committed = clone / "trial", clone / "README.md", clone / store.COMMITTED
    assert command.main(["--tables"]) == 0
    before = page.read_text(), committed.read_text()
    assert "**From an older version:** old." in before[0]

    assert command.main([f"--out={out}"]) == 1
    (entry,) = store.read(out / store.NAME).values()
    assert (entry["method"], entry["values"]) == ("Count the calls.", {"lead": 3.2})
    assert entry["command"].endswith("scripts/benchmark --only second")
    assert (page.read_text(), committed.read_text()) == before

    (clone / "mended").touch()
    command.main([f"--out={out}", "--resume", "--record"])
    assert store.read(committed) == store.read(out / store.NAME)
    text = page.read_text()
    assert "| first | 1.0 |\n| second | 1.0 |\n\nIt is 3 times as fast.\n\n- **Aim missed:** five times." in text
    assert "older" not in text
    assert "transcribed" not in text
    assert (text[:7], text[-7:]) == ("Before.", "After.\n")


@pytest.mark.parametrize("options", [[], ["--resume"]])
def test_a_folder_that_is_no_benchmarks_is_left_alone(clone, options):
    (mine := clone / "mine" / "first").mkdir(parents=True)
    with pytest.raises(SystemExit):
        command.main([f"--out={mine.parent}", *options])
    assert list(mine.parent.iterdir()) == [mine]
