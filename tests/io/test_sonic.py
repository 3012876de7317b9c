import numpy as np
import pytest
from las_text import las

from nnmcmc import InputError
from nnmcmc.io.sonic import LogReading, read_sonic

ROWS = [(100, 250), (101, 400), (102, 500)]


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", **settings):
        (tmp_path / "well.las").write_bytes(text.encode(encoding))
        read.warnings = []
        return read_sonic(tmp_path / "well.las", LogReading(**settings), read.warnings)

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
        (las(ROWS, curves=["DT."]), "no unit. Set model.unit"),
        (las(ROWS, "DT.US/M", ["GR.API"]), "a curve of depth first"),
        (las(ROWS, "TIME.S"), "must be depth"),
        (las([(1, 70), (2, 80)]), "which no rock has"),
        (las([(1, 250), (2,), (3,), (4, 250)]), "Export it again"),
        (las([]), "no curves with data"),
        ("depth,dt\n1,2\n2,3\n", "set model.depth_unit to m or ft"),
        ("", "is empty"),
        ("PK\x03\x04\x00\x00\x01", "not a text file"),
    ],
)
def test_bad_logs(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_keys_settle_missing_and_contradictory_units(read):
    assert 1 / read(las(ROWS, "DEPT.", ["DT."]), unit="us/m", depth_unit="m").slowness[0] == pytest.approx(4000)
    torn = las(ROWS).replace("~Well", "~Well\nSTRT.FT 100 :")
    with pytest.raises(InputError, match=r"in M under ~Curve, and in FT under ~Well. Set model.depth_unit"):
        read(torn)
    assert read(torn, depth_unit="ft").depth[0] == pytest.approx(30.48)


def test_a_spike_is_replaced_and_a_bed_is_kept(read):
    slowness = np.full(200, 250.0)
    slowness[50], slowness[120:140] = 600, 500
    text = las(list(zip(1000 + 0.15 * np.arange(200), slowness, strict=True)))
    assert (1e6 * read(text).slowness[[50, 130]]).round().tolist() == [250, 500]
    assert round(1e6 * read(text, despike=False).slowness[50]) == 600


@pytest.mark.parametrize(
    "text",
    [
        las(ROWS).replace("100 250", "100,0 250,0"),
        las([(-depth, value) for depth, value in ROWS]),
        las([(f"{depth}\n", value) for depth, value in ROWS]).replace("WRAP. NO", "WRAP. YES"),
        las([(f"{depth},", value) for depth, value in ROWS])
        .replace("2.0 :", "3.0 :\nDLM. COMMA :")
        .replace("~Curve", "~Core_Definition\nTOP.M :\n~Core_Data\n7\n~Log_Definition")
        .replace("~ASCII", "~Log_Data | Log_Definition"),
        las([(depth + 30, value, depth) for depth, value in ROWS], curves=["DT.US/M", "TVD.M"]),
        "Well 7\n\nDepth (m);DT (µs/m)\n100;250,0\n101;400\n101,5;-999,25\n102;500\n",
        "vp_km_s,md_m\n2,102\n2.5,101\n4,100\n",
    ],
    ids=["decimal commas", "negative depths", "wrapped", "version 3", "vertical depth", "table", "table of velocity"],
)
def test_other_forms_of_one_log(read, text):
    log = read(text)
    assert log.depth == pytest.approx([100, 101, 102])
    assert 1 / log.slowness == pytest.approx([4000, 2500, 2000])


LONG = [(998 + at, 40 + at, 60, 250, 2.3) for at in range(7)]
CURVES = ["GR.API", "CALI.MM", "DT.US/M", "RHOB.G/C3"]


@pytest.mark.parametrize(
    "form",
    ["{0:,} {1} {2} {3:.3f} {4}", "{0:,.1f} {1} {2} {3} {4}", "{0:,} {1} {2} {3} 2", "{0:_.0f} {1} {2} {3},0 2,3"],
)
def test_thousands_marks(read, form):
    log = read(las([[form.format(*row).replace("_", ".")] for row in LONG], curves=CURVES))
    assert log.depth.tolist() == list(range(998, 1005))


@pytest.mark.parametrize(
    "form", ["{} {} {} {} {}", "{}\n{} {} {} {}", "{}\n{} {} {}\n{}"], ids=["plain", "wrapped", "twice"]
)
@pytest.mark.parametrize("lost", range(5))
@pytest.mark.parametrize("bad", [1, 3, 6])
def test_a_row_that_has_lost_a_value_is_left_out_and_moves_no_other(read, form, lost, bad):
    rows = [
        [form.format(*(cell if (at, place) != (bad, lost) else "" for place, cell in enumerate(row)))]
        for at, row in enumerate(LONG)
    ]
    log = read(las(rows, curves=CURVES).replace("WRAP. NO", "WRAP. YES" if "\n" in form else "WRAP. NO"))
    assert len(log.depth) >= 5
    assert set(log.depth) <= set(range(998, 1005)) - {998 + bad}
    assert 1 / log.slowness == pytest.approx(4000)
    assert "do not match its 5 curves" in read.warnings[0]


def test_version_3_names_its_sections_and_may_hold_several_runs(read):
    top = las([]).partition("~Curve")[0].replace("2.0 :", "3.0 :\nDLM. COMMA :")
    text = top + (
        "~Log_Definition\nDEPT.M :\nGR.API :\n~Log_Data | Log_Definition\n5,40\n6,41\n"
        "~Sonic_Parameter\nTOOL. A :\n~Sonic_Definition\nDEPT.M :\nDT.US/M :\n"
        "~Sonic_Data[1] | Sonic_Definition\n100,250\n101,400\n~Sonic_Data[2] | Sonic_Definition\n102,500\n"
    )
    assert 1 / read(text).slowness == pytest.approx([4000, 2500, 2000])


def test_a_table_of_two_wells_needs_a_key(read):
    text = "Depths in feet\nUWI,depth,dt_us_m\nA,100,250\nA,101,250\nB,100,500\nB,101,500\n"
    with pytest.raises(InputError, match=r'model.well_name = "A"'):
        read(text)
    log = read(text, well_name="B")
    assert (log.depth[0], 1 / log.slowness[0]) == pytest.approx((30.48, 2000))


@pytest.mark.parametrize("mark", ",.")
def test_whole_depths_that_all_have_a_thousands_mark(read, mark):
    assert read(las([(f"1{mark}00{at}", 250) for at in range(5)])).depth.tolist() == list(range(1000, 1005))


def test_decimal_commas_beside_a_null_with_a_point(read):
    log = read(las([("970,000", "250,000"), ("971,000", -999.25), ("972,000", "250,000")]))
    assert (log.depth.tolist(), 1 / log.slowness[0]) == ([970, 972], pytest.approx(4000))
