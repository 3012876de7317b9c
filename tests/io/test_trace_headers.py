"""A header that changes what traces mean is applied, or a warning names it."""

import json
import struct

import numpy as np
import pytest
from command_line import nnmcmc
from segy_bytes import extensions, record, seg2, segy, traces

from nnmcmc import InputError
from nnmcmc.experiment.inspection import inspect
from nnmcmc.experiment.kinds.vsp.recorded.record import read_record
from nnmcmc.experiment.loading import load
from nnmcmc.io.waveforms import WaveformReading, open_waveforms

TIMES = 0.002 * np.arange(200)
PULSE = np.round(1000 * np.exp(-(((TIMES - 0.2) / 0.02) ** 2)) * np.cos(2 * np.pi * 25 * (TIMES - 0.2)))
VALUES, DEPTHS = np.tile(PULSE, (6, 1)), np.tile([200, 300, 400], 2)
SOURCES, HILL, STEPS = np.repeat([300, 600], 3), np.repeat([100, 140], 3), np.tile([0, 2, 4], 2)
WELL = {9: np.repeat([1, 2], 3), 41: -DEPTHS, 73: SOURCES}
DOWNHOLE = {
    "RECEIVER_LOCATION": [f"0 0 {-depth}" for depth in DEPTHS],
    "SOURCE_LOCATION": [f"{x} 0 0" for x in SOURCES],
}


def well(headers=None, **options):
    return segy(VALUES, WELL | (headers or {}), **options)


def extended(fields, headers=None, binary=None, encoding="ascii", **options):
    further = extensions(6, fields, options.get("order", ">"), encoding)
    return well(headers, **{"revision": 2, "binary": binary or {3507: ("i", 1)}, "further": further} | options)


def downhole(strings=None, **options):
    return seg2(VALUES, DOWNHOLE | (strings or {}), **options)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "shots.dat"


@pytest.fixture
def read(path):
    """Read a file as a `vsp` run does. Its warnings, which `inspect` must give too, are left in ``read.warned``."""

    def read(contents, *settings):
        path.write_bytes(contents)
        warnings = []
        found = read_record(load("vsp", [f"data.file={path}", *settings]), warnings)
        facts = inspect(path, None, settings)
        assert facts["warnings"] == [warning for warning in warnings if "; masked" not in warning]
        assert facts["traces"] - facts["dead_traces"] == len(found.numbers)
        read.warned, read.facts = " ".join(facts["warnings"]), facts
        return found

    return read


GEOMETRIES = {
    "under a hill": (well({41: DEPTHS, 45: HILL}), ["data.headers.receiver_depth=41"], 0, 140 - HILL, "wellhead"),
    "a wellhead that is set": (
        well({41: DEPTHS, 45: HILL}), ["data.headers.receiver_depth=41", "data.wellhead=110"], 30, 140 - HILL, "",
    ),
    "a wellhead beside depths": (
        well({41: 150, 45: HILL, 181: DEPTHS}), ["data.headers.receiver_depth=181"], 0, 150 - HILL, "",
    ),
    "depths of both ends": (
        well({41: DEPTHS, 45: HILL}), ["data.headers.receiver_depth=41", "data.headers.source_depth=45"], 0, HILL, "",
    ),
    "depths in the datum's bytes": (well({41: 0, 53: DEPTHS}), ["data.headers.receiver_depth=53"], 0, 0, ""),
    "a datum": (well({41: 150 - DEPTHS, 53: 150, 57: 150}), [], 0, 0, "its datum, at 150 m"),
    "a scaled datum": (well({41: 1500 - 10 * DEPTHS, 53: 1500, 69: -10}), [], 0, 0, "its datum, at 150 m"),
    "a datum overruled": (well({53: 150, 57: 150}), ["data.datum=0"], 0, 0, ""),
    "a datum above the ground": (well({41: 100 - DEPTHS, 45: 100, 57: 150}), [], 0, 0, "data.datum = 150"),
    "that datum, set": (well({41: 100 - DEPTHS, 45: 100, 57: 150}), ["data.datum=150"], 50, 50, ""),
    "the sea floor": (well({41: 0, 65: DEPTHS}), ["data.headers.receiver_depth=65"], 0, 0, ""),
    "extended depths": (extended({41: DEPTHS}, {41: 0}), [], 0, 0, ""),
    "extended depths, named": (extended({41: DEPTHS}, {69: -100}), ["data.headers.receiver_depth=281:f8"], 0, 0, ""),
    "extended depths below the ground": (extended({33: 150, 41: DEPTHS, 49: HILL}), [], 0, 150 - HILL, ""),
    "extended depths and elevations": (extended({33: 150 - DEPTHS, 41: DEPTHS}), [], 0, 0, ""),
    "extended depths below the sea floor": (extended({41: DEPTHS - 80}, {49: 6}), [], 0, 6, ""),
    "extended depths that disagree": (extended({41: 2 * DEPTHS}), [], 0, 0, "receiver_elevation = 0"),
    "those depths, chosen": (extended({41: DEPTHS}, {41: -STEPS}), ["data.headers.receiver_elevation=0"], 0, 0, ""),
    "extended depths as elevations": (extended({33: DEPTHS}, {41: 0}), ["data.headers.receiver_depth=41"], 0, 0, ""),
    "an extended datum": (extended({33: 150 - DEPTHS, 73: 150}), [], 0, 0, "its datum"),
    "a name in EBCDIC": (extended({33: -25.5 - DEPTHS}, encoding="cp037"), [], 25.5, 0, ""),
    "SEG-2": (downhole(), [], 0, 0, ""),
    "SEG-2 with depths": (
        downhole({"RECEIVER_LOCATION": [f"0 0 {z}" for z in DEPTHS]}), ["data.headers.receiver_depth=41"], 0, 0, "",
    ),
    "SEG-2 with depths alone": (
        downhole({"RECEIVER_LOCATION": DEPTHS.tolist()}),
        ["data.headers.receiver_depth=81", "data.headers.receiver_x=0"], 0, 0, "",
    ),
}  # fmt: skip


@pytest.mark.parametrize("case", GEOMETRIES)
def test_depths(read, case):
    contents, settings, deeper, sources, warning = GEOMETRIES[case]
    geometry = read(contents, *settings).geometry
    assert geometry.receiver_depth == pytest.approx(DEPTHS + deeper)
    assert geometry.source_depth == pytest.approx(sources)
    assert geometry.offset == pytest.approx(SOURCES)
    assert warning in read.warned if warning else not read.warned


OWN = bytes(232) + b"ACME0001"  # A further header of a program's own.
SOME = [0, 1, 0, 2, 0, 0]
PRECISE = {17: 2**40 + WELL[9], 97: SOURCES + 0.25}
END = record("((SEG: EndText))", "ascii")


def with_texts(contents, texts):
    return contents[:3600] + texts + contents[3600:]


LAYOUTS = {
    "a count of two bytes": extended(PRECISE, binary={3507: 1}),
    "that count beside a survey's type": extended(PRECISE, binary={3507: 1, 3509: 3}, order="<"),
    "revision 2.1": extended(PRECISE, binary={3502: ("B", 1), 3507: 1, 3509: 3}),
    "revision 2.1 with the older count": extended(PRECISE, binary={3502: ("B", 1), 3507: ("i", 1)}),
    "no count": extended(PRECISE, binary={3507: 0}, revision=1),
    "a header of its own after": extended({}, binary={3507: 2}, further=[one + OWN for one in extensions(6, PRECISE)]),
    "a header of its own before": extended({}, binary={3507: 2}, further=[OWN + one for one in extensions(6, PRECISE)]),
    "counts that vary": extended(
        {},
        binary={3507: ("i", 3)},
        further=[
            one + OWN * more for one, more in zip(extensions(6, PRECISE | {157: np.add(SOME, 1)}), SOME, strict=True)
        ],
    ),
    "an extended count of samples": extended(PRECISE | {137: 200}, {115: 0}, {3507: 1, 3221: 0}),
    "a trailer": extended(PRECISE, binary={3507: 1, 3529: ("i", 1)}) + END,
    "trailers of unknown count": extended(PRECISE, binary={3507: 1, 3529: ("i", -1)}) + record("((Notes))") + END,
    "texts of unknown count": with_texts(extended(PRECISE, binary={3507: 1, 3505: -1}), record("more") + END),
    "a stated first trace": with_texts(extended(PRECISE, binary={3507: 1, 3521: ("Q", 3700)}), bytes(100)),
    "a tape label": b"   1SY2.0RECORD".ljust(128) + extended(PRECISE),
}


@pytest.mark.parametrize("case", LAYOUTS)
def test_layouts_of_revision_2(path, case):
    path.write_bytes(LAYOUTS[case])
    warnings = []
    found = open_waveforms(path, WaveformReading(), warnings)
    assert np.array_equal(found.load()[0], VALUES)
    assert np.array_equal(found.shots, PRECISE[17])
    assert np.array_equal(found.geometry.offset, PRECISE[97])
    assert not warnings + found.faults


FALLING, EQUAL = 2.0**-STEPS, np.ones(6)
SCALES = {
    "weighting": (well({169: STEPS}, code=3), [], FALLING, ""),
    "weighting of floats": (well({169: STEPS}), [], FALLING, "data.headers.weighting = 0"),
    "weighting ignored": (well({169: STEPS}), ["data.headers.weighting=0"], EQUAL, ""),
    "weighting in Seismic Unix": (traces(VALUES, WELL | {169: STEPS}), [], EQUAL, "data.headers.weighting = 169"),
    "that weighting, applied": (
        traces(VALUES, WELL | {169: STEPS}), ["data.headers.weighting=169", "data.length_unit=m"], FALLING, "",
    ),
    "transduction": (well({205: 25, 209: -STEPS}), [], 25 * 10.0**-STEPS, "data.headers.transduction = 0"),
    "transduction in revision 0": (well({205: 1 + STEPS}, revision=0), [], EQUAL, "data.headers.transduction = 205"),
    "that constant, applied": (well({205: 1 + STEPS}, revision=0), ["data.headers.transduction=205"], 1 + STEPS, ""),
    "depths in its bytes": (well({41: 0, 205: DEPTHS}), ["data.headers.receiver_depth=205"], EQUAL, ""),
    "one gain": (well({121: 24}), [], EQUAL, ""),
    "gains": (well({121: 10 * STEPS}), [], EQUAL, "data.headers.gain = 121"),
    "those gains, applied": (well({121: 10 * STEPS}), ["data.headers.gain=121"], 10.0 ** (-STEPS / 2), ""),
    "descaling": (downhole({"DESCALING_FACTOR": FALLING.tolist(), "FIXED_GAIN": STEPS.tolist()}), [], FALLING, ""),
    "polarity": (downhole({"POLARITY": [1, -1] * 3}), [], np.array([1, -1] * 3), "POLARITY of 3 traces"),
}  # fmt: skip


@pytest.mark.parametrize("case", SCALES)
def test_amplitudes(read, case):
    contents, settings, factors, warning = SCALES[case]
    values = read(contents, *settings).values
    assert values @ values[0] / (values[0] @ values[0]) == pytest.approx(factors / factors[0], rel=1e-4)
    assert read.facts["max"] == pytest.approx(1000 * factors.max())
    assert warning in read.warned if warning else not read.warned


@pytest.mark.parametrize(
    ("contents", "settings", "delay", "warning"),
    [
        (well({99: -40, 103: -40}), [], [0.04, 0.04], "data.headers.total_static = 0"),
        (well({103: 100 * STEPS, 109: 500, 215: -10}), [], [0.01, 0.05], "Statics of 0 to 40 ms"),
        (well({99: -40, 103: -40}), ["data.headers.total_static=0"], [0, 0], ""),
        (well({103: -40}), ["data.delay=0.01"], [0.01, 0.01], "not undone"),
        (well({99: -40}), [], [0, 0], "total_static to 99 or 101"),
        (well({99: -40}), ["data.headers.total_static=99"], [0.04, 0.04], "undone"),
        (well({105: -4, 109: 4}), [], [0.004, 0.004], ""),
        (well({107: 20}), [], [0, 0], "lag times"),
        (well({107: 20}), ["data.delay=-0.02"], [-0.02, -0.02], ""),
        (well({109: 20, 215: 77}, revision=0), [], [0.02, 0.02], ""),
        (downhole(defaults={"DELAY": -0.01}), [], [-0.01, -0.01], ""),
        (downhole({"SKEW": 0.001}), [], [0, 0], "SKEW"),
        (downhole({"SKEW": 0.001}), ["data.delay=0.001"], [0.001, 0.001], ""),
    ],
    ids=range(13),
)
def test_times(read, contents, settings, delay, warning):
    found = read(contents, *settings)
    assert read.facts["delay"] == pytest.approx(delay)
    assert found.origin * found.band.interval == pytest.approx(delay[0], abs=found.band.interval)
    assert warning in read.warned if warning else not read.warned


@pytest.mark.parametrize(
    "contents",
    [
        well({29: [12, -1, 1, 123, 130, 25], 117: [2000, 500, 2000, 9, 9, 9], 169: [0, 999, 0, 0, 0, 0]}),
        downhole({"TRACE_TYPE": ["SEISMIC_DATA", "TEST_DATA", None, "UPHOLE", "RADAR_DATA", "TEST_DATA"]}),
    ],
    ids=["SEG-Y", "SEG-2"],
)
def test_traces_that_are_not_seismic_are_left_out(read, contents):
    assert read(contents).numbers.tolist() == [1, 3]
    assert "4 traces of shots.dat are left out" in read.warned
    assert "data.headers.trace_kind = 0" in read.warned
    settings = "data.headers.trace_kind=0", "data.headers.weighting=0", "data.sample_interval=0.002"
    assert len(read(contents, *settings).numbers) == 6


def test_the_components_of_seg2(read):
    contents = downhole({"RECEIVER": ["VERTICAL_GEOPHONE", "SH_HORIZONTAL_GEOPHONE", "HYDROPHONE"] * 2})
    with pytest.raises(InputError, match=r"pressure, vertical, cross-line\. Choose one in data\.component"):
        read(contents)
    assert read(contents, "data.component=vertical").numbers.tolist() == [1, 4]


WARNINGS = {
    "31-32": well({31: 1 + STEPS}),
    "33-34": well({33: 12}),
    "35-36": well({35: [2, 1, 1, 1, 1, 1]}),
    "65-68": well({41: 0, 65: DEPTHS}),
    "111-114": well({113: 150}),
    "123-124": well({123: STEPS}),
    "125-126": well({125: 1, 131: 8000}),
    "149-150": well({149: STEPS}),
    "203-204": well({203: [2, 3] * 3}),
    "217-218": well({217: 5}),
    "3229-3230": well(binary={3229: 4}),
    "3249-3250": well(binary={3249: 1, 3237: 8000}),
    "3251-3252": well(binary={3251: 2}),
    "3253-3254": well(binary={3253: 3}),
    "3257-3258": well(binary={3257: 1}),
    "3259-3260": well(binary={3259: 5}),
    "SEG00001": extended({}, further=[OWN] * 6),
    "in its own way": with_texts(well(revision=2, binary={3505: 1}), record("((SEG: Layout ver 1.0))")),
    "have no position": well({41: np.r_[-DEPTHS[:5], 0], 73: np.r_[SOURCES[:5], 0]}),
    "STACK": downhole({"STACK": (1 + STEPS).tolist()}),
    "FIXED_GAIN": downhole({"FIXED_GAIN": [f"{gain} DB" for gain in STEPS]}),
    "DESCALING_FACTOR": downhole({"DESCALING_FACTOR": [0.5, None] * 3}),
    "STATIC_CORRECTIONS": downhole({"STATIC_CORRECTIONS": "0 0.004 0.004"}),
    "AMPLITUDE_RECOVERY": downhole({"AMPLITUDE_RECOVERY": "AGC 0.1"}),
    "TRACE_SORT": downhole(defaults={"TRACE_SORT": "CDP_STACK"}),
    "no unit of length": downhole(defaults={"UNITS": "NONE"}),
}


@pytest.mark.parametrize("named", WARNINGS)
def test_a_header_that_is_not_applied_is_named(path, named):
    path.write_bytes(WARNINGS[named])
    (warning,) = inspect(path, None, [])["warnings"]
    assert named in warning


def test_the_ordinary_headers_of_a_field_record_get_no_warning(read):
    headers = {29: 1, 31: 4, 33: 1, 35: 1, 89: 1, 95: 12, 119: 1, 121: 24, 125: 1, 141: 200, 149: 3, 203: 3, 217: 4}
    read(well(headers, binary={3229: 1, 3231: 4, 3249: 1, 3251: 1, 3253: 1, 3259: 1, 3503: 1}))
    assert not read.warned


@pytest.mark.parametrize(
    ("contents", "message", "setting"),
    [
        (well({169: 3000}), "data.headers.weighting", "data.headers.weighting=0"),
        (well({205: 1, 209: 999}), "data.headers.transduction", "data.headers.transduction=0"),
        (well({103: 10, 215: 77}), "data.headers.time_scalar", "data.headers.time_scalar=0"),
        (extended({121: 1e300}), "data.headers.receiver_y", "data.headers.receiver_y=0"),
        (well(binary={3225: 0}, order="<"), "data.format", "data.format=float32"),
        (downhole({"DELAY": "soon"}), "DELAY.*data.delay", "data.delay=0"),
        (downhole({"DELAY": "1E9"}), "data.delay", "data.delay=0"),
        (downhole({"DESCALING_FACTOR": "1E999"}), "data.headers.transduction", "data.headers.transduction=0"),
        (downhole({"SAMPLE_INTERVAL": "-1"}), "data.sample_interval", "data.sample_interval=0.002"),
        (downhole({"SAMPLE_INTERVAL": [0.002, 0.004] * 3}), "2 and 4 ms", "data.sample_interval=0.002"),
    ],
    ids=range(10),
)
def test_a_refusal_names_a_key_that_works(read, contents, message, setting):
    with pytest.raises(InputError, match=message):
        read(contents)
    assert read(contents, setting).geometry.receiver_depth == pytest.approx(DEPTHS)


def patched(contents, byte, kind, *numbers):
    damaged = bytearray(contents)
    struct.pack_into(kind, damaged, byte, *numbers)
    return bytes(damaged)


PLAIN = seg2(VALUES)
FIRST = struct.unpack_from("<I", PLAIN, 32)[0]
DAMAGED = {
    "run past its end": PLAIN[:-10],
    "claims 0 traces": patched(PLAIN, 6, "<H", 0),
    "claims 65,535 traces": patched(PLAIN, 6, "<H", 65_535),
    "lies beyond its end": patched(PLAIN, 32, "<I", 2**32 - 1),
    "not where its pointer says": patched(PLAIN, 32, "<I", FIRST + 4),
    "overlap": patched(PLAIN, 36, "<I", FIRST),
    "4,294,967,295 samples": patched(PLAIN, FIRST + 8, "<I", 2**32 - 1),
    "sample format 9": patched(PLAIN, FIRST + 12, "B", 9),
    "more than 250 strings": seg2(VALUES, {f"KEY_{number}": 1 for number in range(251)}),
    "20 times the mean": seg2([np.ones(100_000)] + [np.ones(1)] * 600),
    "the limit is 255": well(revision=2, binary={3507: ("i", 300)}),
    "first trace at byte 7": well(revision=2, binary={3521: ("Q", 7)}),
    "no traces": well(revision=2, binary={3529: ("i", 2**31 - 1)}),
    "have no end": well(binary={3505: -1}),
}


@pytest.mark.parametrize("message", DAMAGED)
def test_a_damaged_file_gives_status_2(path, message):
    path.write_bytes(DAMAGED[message])
    result = nnmcmc("inspect", path)
    assert result.exit_code == 2
    assert message in " ".join(result.output.split())


def test_seismic_unix_that_begins_like_seg2(path):
    path.write_bytes(traces(VALUES, {1: 0x3A55}, order="<"))
    assert inspect(path, None, [])["format"].startswith("Seismic Unix")


def test_a_real_seg2_record(public_data):
    facts = json.loads(nnmcmc("inspect", public_data / "refraction/refrapy_2_shot1.dat", "--json").stdout)
    assert (facts["traces"], facts["samples"], facts["dt"]) == (24, 4000, 0.00025)
    assert (facts["source_x"], facts["receiver_x"]) == ([-2.5, -2.5], [0, 115])
    assert facts["max"] == pytest.approx(111.935, rel=1e-5)  # In mV, as ObsPy's samples and factor give it.
