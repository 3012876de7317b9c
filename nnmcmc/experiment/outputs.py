"""The files that a run derives from its draws, written so that no other file is ever replaced or removed.

A list in the checkpoint's folder has the checksum of each file that the run wrote. Without that list, as in a run
of 0.1.0 or one whose checkpoint was deleted, the run's files are known by their contents.
"""

import base64
import csv
import filecmp
import hashlib
import json
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from nnmcmc.experiment.folder import CHECKPOINT, FILTER, LAYERS, REPORT, SECTIONS, SUMMARY
from nnmcmc.experiment.legacy import FIGURE_NAMES
from nnmcmc.io.layer_table import is_unedited
from nnmcmc.io.segy_writer import is_section
from nnmcmc.util.files import numbered, replacing

WRITTEN = "written.sha256"
FIGURES = "figures"

_NUMBER = re.compile(r"-\d+(?=\.\w+$)")
_NAMES = re.compile(
    "|".join([*map(re.escape, (FILTER, LAYERS, REPORT)), rf"({'|'.join(SECTIONS)})\.sgy", r"figures/.*\.png"])
)


class Outputs:
    """A run's derived files, by relative name. If a user's file has the name, the next is taken: layers-2.csv.

    Attributes:
        warnings: a sentence for each file that took another name.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._list = folder / CHECKPOINT / WRITTEN
        self.warnings: list[str] = []
        present = [path for pattern in ("*", f"{FIGURES}/*") for path in folder.glob(pattern) if path.is_file()]
        present = [path for path in present if not path.is_symlink()]
        if self._list.is_file():
            listed = set(self._list.read_text(encoding="utf-8", errors="replace").splitlines())
            named = {folder / entry.partition("  ")[2] for entry in listed}
            self._ours = {path for path in present if path in named and self._entry(path, path) in listed}
        else:
            usual = [path for path in present if _NAMES.fullmatch(path.relative_to(folder).as_posix())]
            self._ours = _known_by_contents(folder, [path for path in usual if not _NUMBER.search(path.name)])

    def place(self, name: str) -> Path:
        """Return the path where the file of this name is, or will be, written."""
        places = numbered(self.folder / name)
        return next(path for path in places if path in self._ours or not (path.exists() or path.is_symlink()))

    @contextmanager
    def writing(self, name: str) -> Iterator[Path]:
        """Give a place to write to, which becomes the file once it is whole."""
        path = self.place(name)
        path.parent.mkdir(exist_ok=True)
        with replacing(path) as partial:
            yield partial
            self._note([self._entry(path, partial)])
        self._ours.add(path)
        if path != (usual := self.folder / name) and usual.is_file() and filecmp.cmp(usual, path, shallow=False):
            self._note([self._entry(usual, path)])  # It is the run's own after all.
            self._ours ^= {path, usual}
            path.unlink()
        elif path != usual:
            self.warnings.append(f"{name} is not as the run wrote it, so it is left alone. The run's is {path.name}.")

    def remove(self, pattern: str) -> None:
        """Remove the run's own files whose usual names fit a glob pattern."""
        self._note([])
        for path in [path for path in self._ours if Path(self._usual_name(path)).match(pattern)]:
            path.unlink(missing_ok=True)
            self._ours.remove(path)

    def _usual_name(self, path: Path) -> str:
        return _NUMBER.sub("", path.relative_to(self.folder).as_posix())

    def _entry(self, path: Path, contents: Path) -> str:
        with contents.open("rb") as file:
            return f"{hashlib.file_digest(file, 'sha256').hexdigest()}  {path.relative_to(self.folder).as_posix()}"

    def _note(self, entries: list[str]) -> None:
        """Add to the list of checksums. It only grows, and before the file changes, so it holds through any kill."""
        known = [] if self._list.exists() else [self._entry(path, path) for path in sorted(self._ours)]
        self._list.parent.mkdir(exist_ok=True)
        with self._list.open("a", encoding="utf-8") as file:
            file.write("".join(f"{entry}\n" for entry in known + entries))


def _known_by_contents(folder: Path, paths: list[Path]) -> set[Path]:
    ours = {path for path in paths if path.suffix != ".png" and _looks_written(path, folder / SUMMARY)}
    pages = [path.read_bytes() for path in ours if path.suffix == ".html"]  # A report embeds its figures.
    return ours | {path for path in paths if path.suffix == ".png" and any(_embeds(page, path) for page in pages)}


def _embeds(page: bytes, picture: Path) -> bool:
    """Whether a report has this picture under this name. A user's copy of a figure has another name."""
    named = picture.stem in FIGURE_NAMES.split() or b'<img id="%s"' % os.fsencode(picture.stem) in page
    return named and base64.b64encode(picture.read_bytes()) in page


def _looks_written(path: Path, summary: Path) -> bool:
    """Whether a filter, a table of layers, a section or a report is as a run with this summary would write it."""
    if path.name == FILTER:
        return summary.exists()
    if path.name == LAYERS:
        with suppress(OSError, ValueError, KeyError, TypeError, csv.Error):
            return is_unedited(path, json.loads(summary.read_bytes())["parameters"])
        return False
    with path.open("rb") as file:
        head = file.read(3200)
    if path.name == REPORT:
        return b" - nnmcmc</title>" in head and path.read_bytes().rstrip().endswith(b"</html>")
    return is_section(head)
