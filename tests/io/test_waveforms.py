import struct
import tracemalloc

import numpy as np
import pytest
from segy_bytes import segy, traces

from nnmcmc import InputError
from nnmcmc.io.waveforms import WaveformReading, open_waveforms

VALUES = np.random.default_rng(0).normal(size=(6, 200)).astype("f4")
DEPTHS, SOURCES = np.tile([100, 200, 300], 2), np.repeat([50, 150], 3)
WELL = {9: np.repeat([11, 12], 3), 41: -DEPTHS, 49: 5, 73: SOURCES, 81: 10}


@pytest.fixture
def read(tmp_path):
    def read(contents, name="shots.sgy", **keys):
        (tmp_path / name).write_bytes(contents)
        if "positions" in keys:
            (tmp_path / "positions.csv").write_text(keys["positions"])
            keys["positions"] = str(tmp_path / "positions.csv")
        read.warnings = []
        return open_waveforms(tmp_path / name, WaveformReading(**keys), read.warnings)

    return read


@pytest.mark.parametrize(
    ("headers", "binary", "keys"),
    [
        ({}, {}, {}),
        ({69: -100, 41: -100 * DEPTHS, 49: 500, 71: 10, 73: SOURCES / 10, 81: 1}, {}, {}),
        ({69: -1000, 71: -1000} | {byte: WELL[byte] / 0.3048e-3 for byte in (41, 49, 73, 81)}, {3255: 2}, {}),
        ({45: 420, 41: 420 - DEPTHS}, {}, {}),
        ({73: 500_000 + 0.6 * SOURCES, 77: 6e6 + 0.8 * SOURCES, 81: 500_006, 85: 6e6 + 8}, {}, {}),
        ({41: 0, 181: DEPTHS}, {}, {"headers": {"receiver_depth": 181}}),
        (
            {41: 0, 73: 0},
            {},
            {"positions": "sx_m,sz_m,rx_m,rz_m\n" + "".join(map("{},5,10,{}\n".format, SOURCES, DEPTHS))},
        ),
    ],
    ids=["plain", "scalars", "feet", "above sea level", "map coordinates", "other bytes", "table"],
)
def test_one_geometry_in_many_forms(read, headers, binary, keys):
    found = read(segy(VALUES, WELL | headers, binary=binary), **keys)
    assert not found.faults
    geometry = found.geometry
    assert geometry.receiver_depth == pytest.approx(DEPTHS, abs=1e-3)
    assert geometry.source_depth == pytest.approx(5, abs=1e-3)
    assert geometry.offset == pytest.approx(SOURCES - 10, abs=1e-3)
    assert geometry.source_x - geometry.receiver_x == pytest.approx(SOURCES - 10, abs=1e-3)


def test_delays_shots_and_dead_traces(read):
    values = VALUES.copy()
    values[3], values[4, 7] = 0, np.nan
    contents = segy(values, WELL | {109: 250, 215: -10, 29: [1, 2, 1, 1, 1, 1]})
    found = read(contents, dead=[3])
    assert found.delays == pytest.approx(0.025)
    samples, live = found.load()
    assert live.tolist() == [True, False, False, False, False, True]
    assert not samples[~live].any()
    assert read(contents, shots=[12]).traces.tolist() == [3, 4, 5]


def test_traces_of_unequal_length(read):
    found = read(segy([VALUES[0], VALUES[1, :120], VALUES[2]]))
    assert found.lengths.tolist() == [200, 120, 200]
    assert np.array_equal(found.load()[0][1], np.r_[VALUES[1, :120], np.zeros(80)])


def test_further_trace_headers_of_revision_2(read):
    front = bytearray(segy(VALUES, revision=2)[:3600])
    struct.pack_into(">i", front, 3506, 1)
    further = bytearray(240)
    struct.pack_into(">d", further, 96, 50.125)
    further[232:] = b"SEG00001"
    each = [traces([samples], {41: -depth}) for samples, depth in zip(VALUES, DEPTHS, strict=True)]
    found = read(front + b"".join(trace[:240] + further + trace[240:] for trace in each))
    assert np.array_equal(found.load()[0], VALUES)
    assert found.geometry.source_x == pytest.approx(50.125)


@pytest.mark.parametrize(
    ("contents", "fault", "keys"),
    [
        (segy(VALUES, WELL, interval=0), "data.sample_interval", {"sample_interval": 0.002}),
        (segy(VALUES, WELL | {117: 4000}), "2 and 4 ms. Set data.sample_interval", {"sample_interval": 0.002}),
        (segy(VALUES, WELL | {41: DEPTHS}), "data.headers.receiver_depth = 41", {"headers": {"receiver_depth": 41}}),
        (segy(VALUES, WELL | {71: 1000}), "cannot be right", {"headers": {"coordinate_scalar": 0}}),
        (segy(VALUES, WELL | {69: 7}), "not a power of ten", {"headers": {"elevation_scalar": 0}}),
        (segy(VALUES, WELL | {89: 2}), "are angles", {"headers": {"coordinate_units": 0}}),
        (segy(VALUES, WELL | {37: 900}), "data.headers.offset = 0", {"headers": {"offset": 0}}),
        (segy(VALUES, WELL | {29: [12, 13] * 3}), "data.component", {"component": "vertical"}),
    ],
    ids=range(8),
)
def test_an_ambiguity_names_the_key_that_settles_it(read, contents, fault, keys):
    assert fault in " ".join(read(contents).faults)
    assert not read(contents, **keys).faults


@pytest.mark.parametrize(("code", "said", "right"), [(5, 1, "float32"), (1, 5, "ibm")])
def test_mislabelled_samples_are_refused(read, code, said, right):
    contents = segy(VALUES, code=code, binary={3225: said})
    with pytest.raises(InputError, match=f"look like {right}. Set data.format"):
        read(contents)
    assert read(contents, format=right).load()[0] == pytest.approx(VALUES, rel=2e-6)


@pytest.mark.parametrize(
    ("contents", "name", "message"),
    [
        (segy(VALUES)[:-100], "a.sgy", "cut short"),
        (segy(VALUES)[:3600], "a.sgy", "no traces"),
        (traces(VALUES)[:-100], "a.su", "cut short"),
        (b"depth,time\n1,2\n" * 400, "a.sgy", "not a SEG-Y"),
        (b"\x93NUMPY\x01\x00", "a.npy", "not a .npy file"),
        (b"", "a.sgy", "is empty"),
    ],
    ids=range(6),
)
def test_truncated_and_foreign_files(read, contents, name, message):
    with pytest.raises(InputError, match=message):
        read(contents, name)


def test_choosing_a_shot_does_not_read_the_rest(tmp_path):
    path, samples = tmp_path / "large.sgy", np.resize(VALUES, (1, 25_000))
    with path.open("wb") as file:
        file.write(segy(samples, {9: 1}))
        for shot in range(2, 2001):  # The samples are holes in the file.
            file.write(traces(samples[:, :1], {9: shot, 115: 25_000})[:240])
            file.seek(100_000, 1)
        file.truncate()
    tracemalloc.start()
    loaded = open_waveforms(path, WaveformReading(shots=[1]), []).load()[0]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.array_equal(loaded, samples)
    assert peak < path.stat().st_size / 10
