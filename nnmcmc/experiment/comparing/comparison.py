"""The comparison of runs as a whole: its verdicts, tables and figures, and the page that holds them."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from nnmcmc._version import __version__
from nnmcmc.experiment.comparing import changes, quantities, scores
from nnmcmc.experiment.comparing.runs import LAYERS, SECTION, Run, has_same_data, open_runs
from nnmcmc.plotting.contents import MAX_PANELS, Plot
from nnmcmc.plotting.page import Notice, Part, document
from nnmcmc.plotting.pictures import draw_all
from nnmcmc.plotting.tables import Table
from nnmcmc.plotting.trust import doubt
from nnmcmc.plotting.words import rounded
from nnmcmc.util.errors import listed
from nnmcmc.util.files import new_file, numbered

DEFAULT_FILE = Path("comparison.html")
TABULATED = 40  # Places, up to which each run's values are listed.
MEASURE = (
    f"A difference counts as small if, at {changes.MOST:.0%} of the places, the median moves by at most "
    f"{changes.SMALL_SHIFT:g} standard deviations, and the interval's width by a factor of at most "
    f"{changes.SMALL_FACTOR:g}. In runs that have converged, chance alone seldom gives more."
)


def write_comparison(
    folders: Sequence[Path], out: Path | None, overwrite: bool, different_data: bool
) -> tuple[Path, list[Part]]:
    """Compare each run with the first, and write the page. Return its file, by default a new one, and its parts."""
    runs = open_runs(folders, different_data)
    found = quantities.quantities(runs)
    out = out or next(path for path in numbered(DEFAULT_FILE) if overwrite or not path.exists())
    with new_file(out, (".html", ".htm"), overwrite) as file:
        failures: list[str] = []
        pictures = draw_all([lambda: _plots(runs)], failures)
        warnings = scores.doubts(runs) + _datums(runs)
        cautions = [Notice("bad", "Read this comparison with care.", (), warnings)] * bool(warnings)
        verdicts = [_verdict(runs, index, found) for index in range(1, len(runs))]
        missing = [Notice("warning", "Some figures are missing.", (), failures)] * bool(failures)
        parts = [
            Part("answer", "The answer", [*cautions, *verdicts, MEASURE]),
            Part("results", "The results, overlaid", [*missing, *pictures, *_values(runs, found[0])]),
            Part("settings", "The settings", [changes.settings_table(runs) or "No setting is known to differ."]),
        ]
        if all(has_same_data(runs[0], run) for run in runs[1:]):
            parts.append(Part("held-out", "Held-out data", scores.held_out(runs)))
            parts.append(Part("evidence", "The evidence", scores.evidence(runs)))
        else:
            words = "The runs were fitted to different data, so neither their fit nor their evidence can be compared."
            parts.append(Part("held-out", "Held-out data and the evidence", [words]))
        title = f"A comparison of {', '.join(run.name for run in runs[:-1])} and {runs[-1].name}"
        page = document(title, [f"Drawn by nnmcmc {__version__}"], parts, failures).page
        file.write_text(page, encoding="utf-8", errors="replace")
    return out, parts


def _verdict(runs: list[Run], index: int, found: list[quantities.Quantity]) -> Notice:
    """Say whether one run's answer differs from the first's by enough to matter."""
    first, other = runs[0], runs[index]
    each = [changes.change_of(quantity, index) for quantity in found]
    is_moved = any(change.is_moved for change in each if change.quantity.decides)
    is_resized = any(change.is_resized for change in each if change.quantity.decides)
    effect = " and ".join(["moves the answer"] * is_moved + ["changes the error bars"] * is_resized)
    is_partly = any(change.is_moved or change.is_resized for change in each)
    cause = changes.what_changed(first, other)
    if doubt(first.summary) or doubt(other.summary):
        outcome = f"the results {'differ' if is_partly else 'agree'}, but a run is in doubt, so that may mean nothing"
    elif not has_same_data(first, other):
        outcome = f"the data differ, and the results {'differ too' if effect else 'agree'}"
    elif cause is None:
        outcome = f"they have the same posterior, and their results {'do NOT agree' if is_partly else 'agree'}"
    elif effect:
        outcome = f"{cause} matters. It {effect}"
    else:
        outcome = f"{cause} {'matters only where the data say little' if is_partly else 'hardly matters'}"
    keys = changes.differing_keys(first, other)
    sentences = [f"They differ in {listed(keys, 6)}."] * bool(keys) + [change.in_words() for change in each]
    is_good = not (is_partly or doubt(first.summary) or doubt(other.summary))
    return Notice("good" if is_good else "warning", f"{other.name} against {first.name}: {outcome}.", sentences)


def _datums(runs: list[Run]) -> list[str]:
    datums = list(dict.fromkeys(run.datum for run in runs if run.datum))
    return [f"Depths are below {' and '.join(datums)}. They are overlaid as if those were one level."] * (
        len(datums) > 1
    )


def _values(runs: list[Run], quantity: quantities.Quantity) -> list[Table]:
    if len(quantity.places) > TABULATED:
        return []

    def cell(median: float, low: float, high: float) -> str:
        return "{} ({} to {})".format(*(rounded(value, high - low) for value in (median, low, high)))

    rows = [[place, *(cell(*own) for own in quantity.values[..., at])] for at, place in enumerate(quantity.places)]
    title = "Medians and 90% intervals" + f", {quantity.unit}" * bool(quantity.unit)
    return [Table(title, ["", *(run.name for run in runs)], rows)]


def _plots(runs: list[Run]) -> Iterator[Plot]:
    from nnmcmc.plotting import comparison_figures as figures

    names = [run.name for run in runs]
    bands = "Each run's median and 90% interval."
    if runs[0].form == SECTION:
        sections = [run.section for run in runs if run.section]
        values = quantities.section_bands(sections)
        shifts = [changes.shifts_of(values[0], other) for other in values[1:]]
        caption = f"On the cells of {names[0]}. The shifts are from its medians, in standard deviations."
        yield "sections", "The medians", caption, lambda: figures.sections(sections[0], names, values, shifts)
        yield "columns", "Down the section", bands, lambda: figures.columns(sections[0], names, values)
    elif runs[0].form == LAYERS:
        depths = quantities.shared_depths(runs)
        layers = [quantities.layers_of(run) for run in runs]
        times = quantities.two_way_times(runs, depths)
        yield "profiles", "The profiles", bands, lambda: figures.profiles(names, layers, depths, times)
    else:
        shown = quantities.shared_names(runs)[:MAX_PANELS]
        draws = [run.groups["posterior"]["parameters"].sel(parameter=shown).to_numpy() for run in runs]
        yield "parameters", "Densities", "Each run's posterior.", lambda: figures.densities(names, shown, draws)
