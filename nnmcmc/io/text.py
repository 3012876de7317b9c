"""Text files as people save them: in UTF-8, UTF-16 or a Windows code page, with any line ending."""

import codecs
import stat
from collections.abc import Sequence
from pathlib import Path

from nnmcmc.util.errors import InputError
from nnmcmc.util.memory import require, size

LARGEST = 1e9  # Bytes.
GROWTH = 6  # Bytes of memory that a byte of text takes while it is parsed.
CODE_PAGES: tuple[str, ...] = ("cp1252", "cp1251", "cp1250", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp874")
CODE_PAGES += ("gb18030", "cp932", "cp949", "cp950", "koi8-r", "cp866", "cp850", "mac-roman")
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def size_of(path: Path, what: str) -> int:
    """Return a file's bytes, and refuse one that is empty or cannot be read. ``what`` names it in errors."""
    try:
        if not stat.S_ISREG((status := path.stat()).st_mode):
            raise OSError(0, "it is a folder" if path.is_dir() else "it is not a plain file")
        path.open("rb").close()
    except FileNotFoundError:
        raise InputError(f"The {what} {path} does not exist. Check the path.") from None
    except (OSError, ValueError) as error:
        raise InputError(f"The {what} {path} cannot be read: {getattr(error, 'strerror', error)}.") from None
    if not status.st_size:
        raise InputError(f"The {what} {path} is empty.")
    return status.st_size


def read_text(path: Path, what: str, largest: float = LARGEST, words: Sequence[str] = ()) -> str:
    """Read text with ``\\n`` line endings. If it is not Unicode, its code page is one that spells ``words``."""
    if (count := size_of(path, what)) > largest:
        raise InputError(f"The {what} {path} has {size(count)}, and the limit is {size(largest)}. Export a part of it.")
    require(GROWTH * count, f"Reading {path}", "Export a part of it.")
    return decoded(path.read_bytes(), f"The {what} {path}", words)


def decoded(raw: bytes, subject: str, words: Sequence[str] = ()) -> str:
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and raw[:2].count(0) == 1:
        encoding = "utf-16-le" if raw[0] else "utf-16-be"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        text = raw.decode(_code_page(raw, words), errors="replace")
    text = text.rstrip("\x00\x1a\r\n")  # Padding, and the end-of-file mark of DOS.
    if "\x00" in text:
        raise InputError(f"{subject} is not a text file. Unpack or convert it first.")
    if not text.strip():
        raise InputError(f"{subject} is empty.")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _code_page(raw: bytes, words: Sequence[str]) -> str:
    wanted = [word.casefold() for word in words if not word.isascii()]
    for name in CODE_PAGES if wanted else ():
        text = raw[: 2**22].decode(name, errors="replace").casefold()
        if any(word in text for word in wanted):
            return name
    return CODE_PAGES[0]


def is_text(path: Path) -> bool:
    """Whether a file is text, by its first bytes. A SEG-Y file may begin with 3,200 of text."""
    return opening(path) is not None


def opening(path: Path) -> str | None:
    """Return the start of a text file, or None for any other."""
    with path.open("rb") as file:
        head = file.read(2**18)
    try:
        text = decoded(head, "")
    except InputError:
        return None
    return text if sum(character < " " and character not in "\t\n\f" for character in text[:4000]) < 4 else None
