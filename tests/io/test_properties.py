"""Whatever form a file takes, it reads to what was written. However it is damaged, it reads or is plainly refused."""

import json
from contextlib import suppress

import numpy as np
import openpyxl
import pytest
import segyio
from hypothesis import given
from hypothesis import strategies as st
from las_text import las
from segy_bytes import segy, traces

from nnmcmc import InputError
from nnmcmc.experiment.inspection import inspect
from nnmcmc.io.checkshots import CheckShotReading, read_check_shots
from nnmcmc.io.geometry import Geometry
from nnmcmc.io.segy_writer import write_section, write_waveforms
from nnmcmc.io.sonic import LogReading, read_sonic
from nnmcmc.io.velocity_model import ModelReading, read_velocity_model
from nnmcmc.io.waveforms import WaveformReading, open_waveforms

one_of = st.sampled_from
generators = st.integers(0, 2**32).map(np.random.default_rng)
shapes = st.tuples(st.integers(1, 12), st.integers(20, 300))
encodings = one_of(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
endings = one_of(["\n", "\r\n", "\r"])


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("properties") / "file"


@given(generators, shapes, one_of([1, 2, 3, 5, 6, 7, 8, 9]), one_of("><"), st.integers(0, 2), st.integers(0, 3))
def test_any_segy_reads_to_its_samples(path, rng, shape, code, order, revision, texts):
    values = rng.normal(size=shape) * 10.0 ** rng.integers(-9, 9) if code in (1, 5, 6) else rng.integers(-99, 99, shape)
    path.write_bytes(segy(values, code=code, order=order, revision=revision, texts=texts))
    found = open_waveforms(path, WaveformReading(), [])
    assert found.interval == 0.002
    np.testing.assert_allclose(found.load()[0], values, rtol=2e-6)


@given(generators, shapes | st.just((3, 257)), one_of("><"))
def test_any_seismic_unix_file_reads_to_its_samples(path, rng, shape, order):
    values = rng.normal(size=shape).astype("f4")
    path.write_bytes(traces(values, order=order))
    assert np.array_equal(open_waveforms(path, WaveformReading(), []).load()[0], values)


@given(generators, shapes, st.integers(1, 32_767), one_of([1, 100, 5000]))
def test_what_is_written_reads_back_and_opens_in_segyio(path, rng, shape, microseconds, reach):
    values, shots = rng.normal(size=shape).astype("f4"), np.sort(rng.integers(1, 4, shape[0]))
    places = rng.uniform(0, reach, (4, shape[0]))
    written = Geometry(*places, np.abs(places[0] - places[2]))
    write_waveforms(path, values, microseconds / 1e6, shots, written)
    found = open_waveforms(path, WaveformReading(), [])
    assert np.array_equal(found.load()[0], values)
    assert found.interval == pytest.approx(microseconds / 1e6)
    for name, lengths in vars(written).items():
        assert getattr(found.geometry, name) == pytest.approx(lengths, abs=1.1e-3)
    with segyio.open(path, ignore_geometry=True) as file:
        assert np.array_equal(file.trace.raw[:], values)
        assert segyio.tools.dt(file) == microseconds
        assert np.array_equal(file.attributes(9)[:], shots)


@given(generators, shapes, st.floats(-500, 5000), st.floats(0.01, 100))
def test_a_written_section_reads_back_as_a_model(path, rng, shape, top, step):
    velocity = rng.uniform(1500, 6000, shape[::-1])
    write_section(path, velocity, top, step, 25.0 * np.arange(shape[0]), "TITLE")
    model = read_velocity_model(path, ModelReading(), [])
    np.testing.assert_allclose(model.velocity, velocity, rtol=1e-6)
    assert (model.top, model.spacing[0]) == pytest.approx((top, step))


@given(
    generators,
    one_of([",", ";", "\t", "    ", ";,", "\t,"]),
    one_of(["tvd", "Depth", "TVDSS", "z"]),
    one_of([("owt", 1), ("One-Way-Time", 1), ("TWT", 2), ("two_way_time", 2)]),
    one_of(["{}_{}", "{} ({})", "{}[{}]"]),
    one_of([("m", 1), ("ft", 0.3048)]),
    one_of([("s", 1), ("ms", 1e-3), ("µs", 1e-6)]),
    one_of(["", "Check shots, Sø 1\n\n", "# 2 runs; depth and time\n", "Depth against time\nRun of 12 3 2020\n"]),
    one_of([1, -1]),
    encodings,
    endings,
)
def test_any_table_of_check_shots(path, rng, marks, depth, time, form, length, clock, title, sign, encoding, ending):
    steps = rng.uniform(5, 300, rng.integers(2, 30))
    depths, times = np.cumsum(steps), np.cumsum(steps / rng.uniform(1500, 6000, len(steps)))
    separator, commas = marks.removesuffix(",") or ",", len(marks) == 2
    rows = [
        f"{sign * depths[at] / length[1]:.6f}{separator}{time[1] * times[at] / clock[1]:.9f}\n" + "\n" * rng.integers(2)
        for at in rng.permutation([*range(len(steps)), 0])
    ]
    header = form.format(depth, length[0]) + separator + form.format(time[0], clock[0])
    text = f"{title}{header}\n" + "".join(rows).replace(".", "," if commas else ".")
    path.write_bytes(text.replace("\n", ending).encode(encoding))
    shots = read_check_shots(path, CheckShotReading(), [])
    assert shots.depths == pytest.approx(depths)
    assert shots.times == pytest.approx(times, abs=1e-9)


@given(
    generators,
    one_of([("M", 1), ("FT", 0.3048), ("F", 0.3048)]),
    one_of([("DT.US/M", 1e6, -1), ("DTCO.us/ft", 304_800, -1), ("VP.KM/S", 1e-3, 1), ("VEL.FT/S", 1 / 0.3048, 1)]),
    one_of([-999.25, -9999, 9999.25, 0, "NaN"]),
    st.tuples(st.booleans(), st.booleans(), st.booleans()),
    encodings,
    endings,
)
def test_any_log(path, rng, length, curve, null, choices, encoding, ending):
    (upward, wrapped, commas), count = choices, rng.integers(6, 40)
    depths, velocities, lost = 1000 + 2.0 * np.arange(count), rng.uniform(1500, 6000, count), np.arange(count) % 5 == 2
    rows = [
        (f"{depth / length[1]:.5f}" + "\n" * wrapped, 42, null if gap else f"{curve[1] * velocity ** curve[2]:.6f}")
        for depth, velocity, gap in zip(depths, velocities, lost, strict=True)
    ]
    rows = [[str(cell).replace(".", "," if commas else ".") for cell in row] for row in rows[:: -1 if upward else 1]]
    text = las(rows, f"DEPT.{length[0]}", ["GR.API", curve[0]]).replace(
        "WRAP. NO", "WRAP. YES" if wrapped else "WRAP. NO"
    )
    path.write_bytes(text.replace("\n", ending).encode(encoding))
    log = read_sonic(path, LogReading(), [])
    assert log.depth == pytest.approx(depths[~lost])
    assert 1 / log.slowness == pytest.approx(velocities[~lost])


# A separator, a decimal mark and a thousands mark, as spreadsheets and loggers of different countries pair them.
notations = one_of(
    [
        (",", ".", ""),
        (",", ".", ","),
        (",", ",", ""),
        (";", ",", "."),
        (";", ",", "\xa0"),
        (";", ".", "'"),
        (";", ",", ""),
    ]
    + [(separator, *marks) for separator in ("\t", "|", "   ") for marks in ((".", ""), (".", ","), (",", "."))]
)


def spelt(value, places, decimal, thousands):
    return f"{value:,.{places}f}".translate({ord(","): thousands, ord("."): decimal})


def written(lines, separator):
    def quoted(cell):
        return f'"{cell}"' if separator[0] in cell or "\n" in cell else cell

    return "".join(separator.join(map(quoted, cells)) + "\n" for cells in lines)


@given(
    generators,
    notations,
    st.tuples(st.integers(0, 4), one_of([1, 2, 4])),
    one_of(["in the name", "in a cell's second line", "in a row below", "in the title"]),
    st.integers(1, 3),
    st.tuples(st.booleans(), st.booleans(), st.booleans()),
    one_of(["utf-8", "utf-8-sig", "utf-16", "cp1252", "xlsx"]),
)
def test_any_layout_and_notation(path, rng, notation, places, units, panels, extras, encoding):
    (separator, *marks), (remarks, footer, reverse) = notation, extras
    steps = rng.uniform(50, 300, rng.integers(6, 30))
    depths, times = np.cumsum(steps).round(places[0]), np.cumsum(steps / 2.5).round(places[1])
    columns = [("TVD", "m", depths, places[0]), ("OWT", "ms", times, places[1])][:: -1 if reverse else 1]
    form = {"in the name": "{} ({})", "in a cell's second line": "{}\n({})"}.get(units, "{}")
    form = form.replace("\n", " ") if separator == "   " else form
    lines = [["Depths in metres and times in ms"]] * (units == "in the title")
    lines += [([form.format(*column[:2]) for column in columns] + ["Remark"] * remarks) * panels]
    lines += [([column[1] for column in columns] + ["-"] * remarks) * panels] * (units == "in a row below")
    rows = [
        [spelt(values[at], digits, *marks) for *_, values, digits in columns] + [f"shot {at}, good"] * remarks
        for at in range(len(steps))
    ]
    lines += [[cell for row in rows[at : at + panels] for cell in row] for at in range(0, len(rows), panels)]
    lines += [["Picked on 3 May"]] * footer
    if encoding == "xlsx":
        book = openpyxl.Workbook()
        for cells in lines:
            book.active.append(cells)
        book.save(path)
    else:
        path.write_bytes(written(lines, separator).encode(encoding))
    shots = read_check_shots(path, CheckShotReading(), [])
    assert shots.depths == pytest.approx(depths)
    assert shots.times == pytest.approx(times / 1e3)


@given(generators, notations, st.integers(0, 4), st.booleans(), st.integers(1, 7))
def test_any_notation_of_a_log_with_a_bad_row(path, rng, notation, places, named, bad):
    separator, *marks = notation
    if separator == "|" or (separator in ",;" and marks != [".", ""]):
        separator, marks = " ", [mark.strip() for mark in marks]
    depths, slowness = 990 + 2.0 * np.arange(9), rng.uniform(200, 600, 9).round(2)
    rows = [
        [spelt(depth, places, *marks), spelt(value, 2, *marks), "7"]
        for depth, value in zip(depths, slowness, strict=True)
    ]
    rows[bad].pop(rng.integers(3))
    text = las([[separator.join(row)] for row in rows], curves=["DT.US/M", "GR.API"])
    if named:
        delimiter = {",": "COMMA", "\t": "TAB"}.get(separator, "SPACE")
        text = text.replace("2.0 :", f"3.0 :\nDLM. {delimiter} :").replace("~Curve", "~Sonic_Definition")
        text = text.replace("~ASCII", "~Sonic_Data | Sonic_Definition")
    path.write_text(text)
    log = read_sonic(path, LogReading(), warnings := [])
    assert log.depth == pytest.approx(np.delete(depths, bad))
    assert 1e6 * log.slowness == pytest.approx(np.delete(slowness, bad))
    assert "left out" in warnings[0]


WAVES = np.random.default_rng(0).normal(size=(3, 20))
SOUND = [
    segy(WAVES, {41: [-5, -10, -15], 73: 20}, revision=2),
    traces(WAVES, {81: [5, 10, 15]}, order="<"),
    las([(100 + row, 250 + row) for row in range(9)]).encode(),
    b"md_m,tvdss_m,owt_s,offset_m\n120,100,0.05,9\n220,200,0.09,9\n320,300,0.125,9\n",
    b"sx_m,sz_m,rx_m,rz_m,t_ms,std_ms\n0,1,5,2,3.1,0.1\n0,2,5,1,3.2,0.1\n",
    b"time_ms,amplitude\n0,0\n2,1\n4,-1\n6,0\n",
    b"1.5 1.6 1.7 1.8 1.9 2.0 2.1\n" * 3,
]


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("sound", SOUND, ids=["segy", "su", "las", "check shots", "picks", "wavelet", "model"])
@given(st.data())
def test_a_damaged_file_is_read_or_plainly_refused(path, sound, data):
    damaged, places = bytearray(sound), st.integers(3200 * (len(sound) > 3200), len(sound) - 1)
    for place, byte in data.draw(st.lists(st.tuples(places, st.integers(0, 255) | one_of(b"\n ,-.e09")), max_size=6)):
        damaged[place] = byte
    path.write_bytes(damaged[: data.draw(st.none() | places)])
    with suppress(InputError):
        assert json.loads(json.dumps(inspect(path, None, []), allow_nan=False))["kind"]
