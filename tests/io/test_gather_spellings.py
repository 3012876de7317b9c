"""One gather, written in random ordinary spellings of SEG-Y, Seismic Unix and SEG-2, reads back the same."""

import json
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from segy_bytes import extensions, record, seg2, segy, traces

from nnmcmc import InputError
from nnmcmc.experiment.inspection import inspect
from nnmcmc.io.waveforms import WaveformReading, open_waveforms

one_of = st.sampled_from
orders = one_of("><")
UNSIGNED = (10, 11, 12, 15, 16)


@dataclass
class Gather:
    """Lengths are in the file's unit, and multiples of ten, so that any scalar holds them. Times are in ms."""

    counts: list[np.ndarray]
    exponents: np.ndarray
    shots: np.ndarray
    offsets: np.ndarray
    depths: np.ndarray
    ground: int
    delay: int
    interval: float


@st.composite
def gathers(draw):
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    shots, levels, samples = draw(st.integers(1, 3)), draw(st.integers(2, 5)), draw(st.integers(150, 250))
    lengths = samples - rng.integers(0, 20, shots * levels) * draw(st.booleans())
    return Gather(
        counts=[rng.integers(-99, 99, length) for length in lengths],
        exponents=rng.integers(0, 9, shots * levels) * draw(st.booleans()),
        shots=np.repeat(7 + np.arange(shots), levels),
        offsets=np.repeat(10 * rng.integers(1, 9, shots), levels),
        depths=np.tile(10 * np.cumsum(rng.integers(1, 4, levels)), shots),
        ground=draw(one_of([0, 420])),
        delay=draw(one_of([0, 20, -10])),
        interval=draw(one_of([0.25, 0.5, 2.0])),
    )


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("gathers") / "gather"


def stored(values, scalar):
    return np.asarray(values) * -scalar if scalar < 0 else np.asarray(values) / (scalar or 1)


def trace_headers(draw, gather):
    across, up = draw(one_of([0, 1, 10, -10, -1000])), draw(one_of([0, 1, 10, -100, -10_000]))
    east = draw(one_of([0, 500_000]))
    headers = {9: gather.shots, 29: draw(one_of([0, 1, 11])), 69: up, 71: across, 109: gather.delay}
    headers |= {73: stored(east + gather.offsets, across), 81: stored(east, across), 37: gather.offsets}
    return headers | {41: stored(gather.ground - gather.depths, up), 45: stored(gather.ground, up)}


def check(path, contents, gather, metres=1.0, **keys):
    path.write_bytes(contents)
    found = open_waveforms(path, WaveformReading(**keys), [])
    samples, live = found.load()
    assert not found.faults
    assert live.all()
    for trace, counts, exponent in zip(samples, gather.counts, gather.exponents, strict=True):
        np.testing.assert_allclose(trace, np.pad(counts, (0, len(trace) - len(counts))) / 2**exponent, rtol=1e-6)
    assert found.lengths.tolist() == [len(counts) for counts in gather.counts]
    assert found.shots.tolist() == gather.shots.tolist()
    assert found.interval == pytest.approx(gather.interval / 1e3)
    assert found.delays == pytest.approx(gather.delay / 1e3)
    assert found.geometry.offset == pytest.approx(metres * gather.offsets)
    assert found.geometry.receiver_depth == pytest.approx(metres * gather.depths)
    assert found.geometry.source_depth == pytest.approx(0)


@given(gathers(), st.integers(0, 2), one_of([1, 2, 3, 5, 6, 7, 8, 9, *UNSIGNED]), orders, st.booleans(), st.data())
def test_any_segy(path, gather, revision, code, order, feet, data):
    draw, count = data.draw, len(gather.counts)
    if code in UNSIGNED:
        gather.counts = [counts + 100 for counts in gather.counts]
    headers, binary = trace_headers(draw, gather) | {169: gather.exponents}, {3255: 1 + feet}
    further, trailers = None, 0
    if revision:
        clock = draw(one_of([0, 1, 10, -10]))
        headers |= {109: stored(gather.delay, clock), 215: clock}
    if revision == 2:
        trailers = draw(st.integers(0, 2))
        binary |= {3297: ("I", 0x01020304), 3513: ("Q", count), 3529: ("i", draw(one_of([trailers, -1])))}
    if revision == 2 and draw(st.booleans()):
        fields = {17: gather.shots, 97: gather.offsets, 145: 1e3 * gather.interval, 49: gather.ground}
        fields |= draw(one_of([{33: gather.ground - gather.depths}, {41: gather.depths}]))
        headers |= dict.fromkeys((9, 41, 45, 73, 81), 0)
        own, encoding = draw(st.integers(0, 2)), draw(one_of(["ascii", "cp037"]))
        further = [block + bytes(240 * own) for block in extensions(count, fields, order, encoding)]
        binary |= {3507: (draw(one_of("hi")), 1 + own)}
        binary |= {3502: ("B", binary[3507][0] == "h" and draw(st.booleans()))}
    texts = draw(st.integers(0, 2))
    contents = segy(gather.counts, headers, code, order, round(1e3 * gather.interval), revision, texts, binary, further)
    check(path, contents + record("((Notes))") * trailers, gather, 0.3048 if feet else 1.0)


@settings(max_examples=50)
@given(gathers(), orders, st.data())
def test_any_seismic_unix_file(path, gather, order, data):
    values = [counts / 2**exponent for counts, exponent in zip(gather.counts, gather.exponents, strict=True)]
    contents = traces(values, trace_headers(data.draw, gather), 5, order, round(1e3 * gather.interval))
    check(path.with_suffix(".su"), contents, gather)


@settings(max_examples=100)
@given(
    gathers(),
    orders,
    one_of([("METERS", 1.0), ("FEET", 0.3048), ("INCHES", 0.0254), ("centimeters", 0.01)]),
    one_of(["{:.10g}", "{:.8f}", "{:+.8E}", "  {:.10g} "]),
    one_of([(" ", "."), ("\t", "."), (", ", "."), (" ", ",")]),
    one_of([b"\0", b"\r\n"]),
    st.data(),
)
def test_any_seg2(path, gather, order, unit, form, marks, terminator, data):
    def spelt(*numbers):
        return marks[0].join(form.format(number).replace(".", marks[1]) for number in numbers)

    count = len(gather.counts)
    codes = data.draw(st.integers(1, 5) | st.lists(st.integers(1, 5), min_size=count, max_size=count))
    gather.counts = [counts * data.draw(one_of([1, 256])) for counts in gather.counts]
    if codes == 3:
        gather.counts = [counts * 4096 for counts in gather.counts]  # These need the exponents.
    strings = {
        "SHOT_SEQUENCE_NUMBER": gather.shots.tolist(),
        "DESCALING_FACTOR": [spelt(2.0**-exponent) for exponent in gather.exponents],
        "RECEIVER_LOCATION": [spelt(3, 0, gather.ground - depth) for depth in gather.depths],
        "SOURCE_LOCATION": [spelt(3 + offset, 0, gather.ground) for offset in gather.offsets],
    }
    timing = {"SAMPLE_INTERVAL": spelt(gather.interval / 1e3), "DELAY": spelt(gather.delay / 1e3)}
    defaults = {"UNITS": unit[0], "NOTE": "first line\nDELAY 9"}
    data.draw(one_of([strings, defaults])).update(timing)
    contents = seg2(gather.counts, strings, defaults, codes, order, terminator, data.draw(st.integers(0, 9)))
    check(path, contents, gather, unit[1])


WAVES = np.random.default_rng(0).integers(-99, 99, (3, 8))
SOUND = {
    "extended": segy(WAVES, {73: 20}, revision=2, binary={3507: 1}, further=extensions(3, {41: [5, 10, 15], 97: 9})),
    "seg2": seg2(WAVES, {"RECEIVER_LOCATION": ["0 0 -5", "0 0 -10", "0 0 -15"], "DESCALING_FACTOR": "1E-05"}, code=3),
}


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("name", SOUND)
@given(st.data())
def test_a_damaged_file_is_read_or_plainly_refused(path, name, data):
    damaged = bytearray(SOUND[name])
    places = st.integers(3200 * (len(damaged) > 3200), len(damaged) - 1)
    for place, byte in data.draw(st.lists(st.tuples(places, st.integers(0, 255) | one_of(b" ,-.E09")), max_size=6)):
        damaged[place] = byte
    path.write_bytes(damaged)
    with suppress(InputError):
        assert json.loads(json.dumps(inspect(path, None, []), allow_nan=False))["kind"]
