"""What the text around a table says of it: its units, its well, and whether its times are two-way."""

import re
from collections.abc import Iterator

from nnmcmc.io.headings import Heading
from nnmcmc.io.units import unit_of

MOST_LINES, LONGEST = 500, 300  # Of the text that is read, and characters of each line.
ONE_WAY, TWO_WAY = "owt|1wt|(one|1)way", "twt|2wt|(two|2)way"

# What a statement of a unit, or a heading, is about. The first that fits counts.
_SUBJECTS = {
    "other": r"water|kelly|rig\b|floor|casing|sampl|interval|static|delay|spacing|diameter|(kb|datum|ground) elev",
    "error": r"err|uncert|std|sigma|\bsd\b",
    "offset": r"offset|distance|\b[srg]?x\b",
    "depth": r"depth|tvd|elev|\bmd|\b[srg]?z\b",
}
# A unit that no number stands beside: "25 m" and "KB (m): 25" give one value, and say nothing of the columns.
_UNIT = re.compile(r"(?:\bin\s|[:=(\[,;\t]|\band\s)\s*([^\W\d_]+)(?![\w/'-]|[)\]\s:=,;]*[-+]?\d|\s*/|\sper\b)")
_WELL = re.compile(
    r"\b(?i:well(?:bore)?|borehole)(?i:[ _]?(?:name|id|no\b\.?))?(?:\s*[:=][\s,;]*|[\s,;#]+(?=[A-Z\d]|\S*\d))([^,;\t]+)"
)
_PAGE = re.compile(r"\s{2,}.*|[\s(-]*\b(page|sheet|cont(inued|d)?)\b.*", re.IGNORECASE)


def stated_units(titles: list[str], heading: Heading, units: dict[str, float]) -> set[str]:
    """Those of ``units`` that the text gives for this column or, failing that, for all of its kind."""
    statements = [(subject, unit) for subject, unit in _statements(titles) if unit in units]
    own = _subject(" ".join(heading.words))
    return {unit for subject, unit in statements if subject == own} or {
        unit for subject, unit in statements if subject is None
    }


def says_two_way(titles: list[str]) -> bool | None:
    """None if the text names neither one-way nor two-way times, or both."""
    text = re.sub(r"[ _-]way", "way", " ".join(line[:LONGEST] for line in titles[:MOST_LINES]).lower())
    one, two = (bool(re.search(rf"\b({pattern})\b", text)) for pattern in (ONE_WAY, TWO_WAY))
    return two if one != two else None


def well_named(line: str) -> str | None:
    """The name in a title such as "Well A-1, page 2"."""
    found = _WELL.search(line[:LONGEST].replace('"', ""))
    return (_PAGE.sub("", found[1]).strip(" .:=#") or None) if found else None


def _statements(titles: list[str]) -> Iterator[tuple[str | None, str]]:
    for line in titles[:MOST_LINES]:
        line, start = line[:LONGEST].lower().replace('"', ""), 0
        for found in _UNIT.finditer(line):
            subject = line[start : found.start()]
            # A lone s or m after a comma is more often an initial, or the S of S-wave.
            if (unit := unit_of(found[1])) and (len(found[1]) > 1 or found[0][0] in "i([" or _is_cue(line)):
                yield _subject(re.split(r"[.;]\s", subject)[-1]), unit
                start = found.end()


def _is_cue(line: str) -> bool:
    return bool(re.search(r"unit|depth|time|tvd|owt|twt", line))


def _subject(text: str) -> str | None:
    return next((subject for subject, pattern in _SUBJECTS.items() if re.search(pattern, text)), None)
