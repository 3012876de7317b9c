import numpy as np
import pytest
from las_text import las

from nnmcmc import InputError
from nnmcmc.io.las import read_sonic

ROWS = [(100, 250), (101, 400), (102, 500)]


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", **settings):
        (tmp_path / "well.las").write_bytes(text.encode(encoding))
        return read_sonic(tmp_path / "well.las", **settings)

    return read


@pytest.mark.parametrize(
    ("curve", "value"),
    [
        ("DT.US/M", 250),
        ("DTCO.us/ft", 76.2),
        ("AC.µs/F", 76.2),
        ("dtc.USEC/FT", 76.2),
        ("VP.KM/S", 4),
        ("DT.USPF", 76.2),
    ],
)
def test_units(read, curve, value):
    log = read(las([(1000, value), (1001, value)], "DEPT.FT", [curve]))
    assert log.depth == pytest.approx([304.8, 305.1048])
    assert 1 / log.slowness == pytest.approx([4000, 4000])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("ending", ["\r\n", "\r"])
def test_encodings_and_line_endings(read, encoding, ending):
    assert 1 / read(las(ROWS).replace("\n", ending), encoding).slowness == pytest.approx([4000, 2500, 2000])


def test_nulls_spikes_repeats_and_upward_logs(read):
    rows = [
        (105, -999.25),
        (104, 500),
        (103, 1),
        (102, -9999),
        (101, 300),
        (101, 500),
        (100, 250),
        (-999.25, 300),
    ]
    log = read(las(rows))
    assert log.depth.tolist() == [100, 101, 104]
    assert 1e6 * log.slowness == pytest.approx([250, 400, 500])


def test_shear_and_empty_curves_are_passed_over_unless_named(read):
    text = las([(depth, 600, -999.25, 300) for depth in (1, 2)], curves=["DTSM.US/M", "DT.US/M", "DTCO.US/M"])
    assert read(text).curve == "DTCO"
    assert read(text, curve="dtsm").curve == "DTSM"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (las(ROWS, curves=["GR.API"]), "no sonic curve. Its curves are DEPT, GR"),
        (las([(1, -999.25), (2, -999.25)]), "holds no values"),
        (las(ROWS, curves=["DT."]), "Write US/F, US/M or M/S"),
        (las(ROWS, "TIME.S"), "must be depth"),
        (las([(1, 70), (2, 80)]), "which no rock has"),
        (las([(1, 250), (2,), (3,), (4, 250)]), "Export it again"),
        (las([]), "no curves with data"),
        ("depth,dt\n1,2\n", "cannot be read as a LAS file"),
        ("", "is empty"),
        ("PK\x03\x04\x00\x00\x01", "not a text file"),
    ],
)
def test_bad_logs(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@pytest.mark.parametrize(
    ("name", "top", "bottom", "median"),
    [
        ("midland_university_6-17", 788.5, 2776.4, 4125),
        ("nlog_L07-01", 358.3, 3915.8, 3870),
        ("f3_F02-1_us_per_m", 48.0, 1499.9, 1979),
        ("poseidon_boreas1", 2820.5, 5174.5, 3874),
    ],
)
def test_public_wells(public_data, name, top, bottom, median):
    log = read_sonic(public_data / "wells" / f"{name}.las")
    assert log.depth[[0, -1]] == pytest.approx([top, bottom], abs=0.06)
    assert np.median(1 / log.slowness) == pytest.approx(median, abs=1)
