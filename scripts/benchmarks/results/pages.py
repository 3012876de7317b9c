"""Fill the marked blocks of the docs and the README from the committed results file."""

import fcntl
import os
import re
from pathlib import Path

from benchmarks.results import blocks, store
from benchmarks.results.figures import Entry

OPENING, CLOSING = "<!-- results: {} -->", "<!-- end of results -->"
OPENED = re.compile(f"^{OPENING.format('(.+)')}$", re.MULTILINE)
BLOCK = re.compile(f"{OPENED.pattern}(?:(?!^<!-- results:)[\\s\\S])*?^{CLOSING}$", re.MULTILINE)


def pages(root: Path) -> list[Path]:
    """List the files that may hold blocks."""
    return [root / "README.md", *sorted((root / "docs").rglob("*.md"))]


def named(text: str) -> list[str]:
    """List the sections that a page's blocks show. One block may name several, with commas between."""
    return [name for names in OPENED.findall(text) for name in names.split(", ")]


def filled(text: str, entries: dict[str, Entry]) -> str:
    """Return a page's text with each block made afresh."""
    if unknown := set(named(text)) - {"headline", *entries}:
        raise ValueError(f"{store.COMMITTED} has no section {', '.join(sorted(unknown))}.")

    def made(found: re.Match) -> str:
        if found[1] == "headline":
            body = blocks.headline(entries)
        else:
            body = blocks.block({name: entries[name] for name in found[1].split(", ")})
        return f"{OPENING.format(found[1])}\n\n{body}\n\n{CLOSING}"

    text, count = BLOCK.subn(made, text)
    if count != len(OPENED.findall(text)):
        raise ValueError(f"A block of results lacks its last line, {CLOSING}.")
    return text


def record(entries: dict[str, Entry], root: Path) -> None:
    """Merge entries, if any, into the committed file, and bring every block up to date."""
    file = root / store.COMMITTED
    folder = os.open(file.parent, os.O_RDONLY)
    try:
        fcntl.flock(folder, fcntl.LOCK_EX)  # Two runs may record at once.
        store.merge(file, entries)
        entries = store.read(file)
        for page in pages(root):
            text = page.read_text(encoding="utf-8")
            if (fresh := filled(text, entries)) != text:
                page.write_text(fresh, encoding="utf-8")
                print(f"Updated {page.relative_to(root)}.", flush=True)
    finally:
        os.close(folder)
