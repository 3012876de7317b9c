"""Text files as people save them: in UTF-8, UTF-16 or a Windows code page, with any line ending."""

import codecs
from pathlib import Path

from nnmcmc.errors import InputError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_text(path: Path, what: str) -> str:
    """The file's text with ``\\n`` line endings. ``what`` names it in errors."""
    try:
        raw = path.read_bytes()
    except FileNotFoundError:
        raise InputError(f"The {what} {path} does not exist. Check the path.") from None
    except (OSError, ValueError) as error:
        raise InputError(f"The {what} {path} cannot be read: {getattr(error, 'strerror', error)}.") from None
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and raw[:2].count(0) == 1:
        encoding = "utf-16-le" if raw[0] else "utf-16-be"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        text = raw.decode("cp1252", errors="replace")
    text = text.rstrip("\x00\x1a")  # Padding, and the end-of-file mark of DOS.
    if "\x00" in text:
        raise InputError(f"The {what} {path} is not a text file. Unpack or convert it first.")
    if not text.strip():
        raise InputError(f"The {what} {path} is empty.")
    return text.replace("\r\n", "\n").replace("\r", "\n")
