"""What the text around a table says of it: its units, its well, and whether its times are two-way."""

import re
from collections.abc import Iterator

from nnmcmc.io.headings import Heading
from nnmcmc.io.units import unit_of

MOST_LINES = 500  # Of the text that is read.
LONGEST = 300  # Characters of each line.
ONE_WAY, TWO_WAY = "owt|1wt|(one|1)way", "twt|2wt|(two|2)way"

# What a statement of a unit, or a heading, is about. The first word that names a subject counts.
_SUBJECTS = re.compile(
    r"(?P<other>water|kelly|\brig\b|casing|sampl|interval|static|delay|spacing|diameter|\b(?:total|source) depth)"
    r"|(?P<error>\berr|uncert|\bstd|sigma|\bsd\b)|(?P<across>offset|distance|coord|easting|\b[srg]?x\b)"
    r"|(?P<elevation>elev)|(?P<depth>depth|tvd|\bmd|\b[srg]?z\b)"
)
_CUE = re.compile(r"unit|time|owt|twt|length|position|\ball\b|\bin\s*$|[(\[]\s*$")
# A word that no number stands beside: "25 m" and "KB (m): 25" give one value, and say nothing of the columns.
_WORD = re.compile(r"(?<![\w.'-])(?<!\d )([^\W\d_]+|%)(?![\w'-]|[)\]]*(?:\s*[:=][\s,;]*|\s+|[,;])[-+]?\d)")
_WELL = re.compile(
    r"\b(?i:well(?:bore)?|borehole)(?i:[ _]?(?:name|id|no\b\.?))?"
    r"(?:\s*[:=][\s,;]*|[\s,;#]+(?=[A-Z\d]|\S*\d)(?![^,;\t]*[:=]))([^,;\t]+)"
)
_PAGE = re.compile(r"\s{2,}.*|[\s(-]*\b(page|sheet|cont(inued|d)?)\b.*", re.IGNORECASE)


def stated_units(titles: list[str], heading: Heading, units: dict[str, float]) -> set[str]:
    """Return those of ``units`` that the text gives for this column or, failing that, for all of its kind."""
    statements = [(subject, unit) for subject, unit in _statements(titles) if unit in units]
    own = subject_of(heading)
    return {unit for subject, unit in statements if subject == own} or {
        unit for subject, unit in statements if subject is None
    }


def subject_of(heading: Heading) -> str | None:
    """Return what a column measures, such as "depth" or "error"; None for a time."""
    return _subject(" ".join(heading.words))


def says_two_way(titles: list[str]) -> bool | None:
    """Whether the text says that times are two-way. None if it names neither way, or both."""
    text = re.sub(r"[ _-]way", "way", " ".join(line[:LONGEST] for line in titles[:MOST_LINES]).lower())
    one, two = (bool(re.search(rf"\b({pattern})\b", text)) for pattern in (ONE_WAY, TWO_WAY))
    return two if one != two else None


def well_named(line: str) -> str | None:
    """Return the name in a title such as "Well A-1, page 2"."""
    found = _WELL.search(line[:LONGEST].replace('"', ""))
    name = _PAGE.sub("", found[1]).strip(" .:=#") if found else ""
    is_sentence = sum(word.isalpha() and word.islower() for word in name.split()) > 1
    return None if is_sentence else name or None


def _statements(titles: list[str]) -> Iterator[tuple[str | None, str]]:
    """List each unit that the text states, with its subject, or None if it holds for all."""
    for line in titles[:MOST_LINES]:
        line = line[:LONGEST].lower().replace('"', "")
        start = 0
        listed = "unit" in line  # As in "Units: ft/ms", which is no ratio.
        for found in _WORD.finditer(line):
            before, after = re.split(r"[.;]\s", line[start : found.start()])[-1], line[found.end() :]
            if not (unit := unit_of(found[1])) or re.match(r" survey| ?wave", after):
                continue
            ratio = not listed and (re.match(r"\s*/| per\b", after) or re.search(r"(/\s*|\bper )$", before))
            initial = len(found[1]) == 1 and not (listed or re.search(r"(\bin|[:=(\[])\s*$", before))
            if not (ratio or initial) and (listed or len(found[1]) > 3 or _subject(before) or _CUE.search(before)):
                yield _subject(before), unit
                start = found.end()


def _subject(text: str) -> str | None:
    return found.lastgroup if (found := _SUBJECTS.search(text)) else None
