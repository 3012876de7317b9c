"""Telling a column of P-wave times from one of S-wave times, by its heading."""

import re
from dataclasses import replace

from nnmcmc.io.headings import Heading, matching
from nnmcmc.io.table import Table
from nnmcmc.io.units import SECONDS

_WAVES = {"P": r"p|pp|pwave|compressional", "S": r"s|sh|sv|ps|swave|shear"}
_IN_A_WORD = re.compile(r"(?!times$)(?:([ps])(?:t|owt|twt|time)|(?:t|owt|twt|time)([ps]))")


def wave_of(heading: Heading) -> tuple[str | None, Heading]:
    """Return P or S, if the heading names the wave, and the heading without that."""
    for at, word in enumerate(heading.words):
        wave = next((wave for wave, pattern in _WAVES.items() if re.fullmatch(pattern, word)), None)
        rest = ""
        if joined := _IN_A_WORD.fullmatch(word):
            wave = (joined[1] or joined[2]).upper()
            rest = word[1:] if joined[1] else word[:-1]
        if wave:
            words = tuple(word for word in (*heading.words[:at], rest, *heading.words[at + 1 :]) if word != "wave")
            return wave, replace(heading, words=words if any(words) or heading.unit not in SECONDS else ("time",))
    return None, heading


def without_waves(headings: list[Heading]) -> list[Heading]:
    return [wave_of(heading)[1] for heading in headings]


def of_waves(headings: list[Heading], wanted: set[str | None]) -> list[Heading]:
    """Return the headings without their waves. Those of another wave lose their names, and match nothing."""
    return [plain if wave in wanted else replace(plain, words=()) for wave, plain in map(wave_of, headings)]


def of_same_wave(headings: list[Heading], time: int) -> list[Heading]:
    """Apply ``of_waves`` to the columns that go with a time: those of its wave, and those that name none."""
    return of_waves(headings, {None, wave_of(headings[time])[0] or "P"})


def chosen_wave(table: Table, times: str, key: str) -> str | None:
    """Choose a wave among the columns that fit ``times``: P, or else None for those that name none, or else S."""
    timed = {
        wave_of(table.headings[at])[0]: table.headings[at] for at in matching(without_waves(table.headings), times)
    }
    wave = next((wave for wave in ("P", None) if wave in timed), "S")
    file = table.path.name
    if "S" in timed:
        table.warning(
            f"{timed['S'].text} of {file} is taken as an S-wave time, so the velocities are those of S waves."
            if wave == "S"
            else f"The P-wave times of {file} are taken, from {timed[wave].text}, and not {timed['S'].text}. "
            f"{key} chooses."
        )
    return wave
