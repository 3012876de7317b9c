import numpy as np
import pytest

from nnmcmc import InputError
from nnmcmc.io.picks import PickReading, read_picks

HEADER, ROWS = "sx_m,sz_m,rx_m,rz_m,t_ms,std_ms\n", "0,2,5,1.5,39.5,0.8\n0,3.25,5,4,41,0.5\n"
CLEAN = HEADER + ROWS


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", warnings=None, **keys):
        (tmp_path / "picks.csv").write_bytes(text.encode(encoding))
        picks = read_picks(tmp_path / "picks.csv", PickReading(**keys), [] if warnings is None else warnings)
        return np.column_stack([picks.sources, picks.receivers, picks.times, picks.errors])

    return read


def test_values_are_in_si_with_depth_first(read):
    np.testing.assert_allclose(read(CLEAN), [[2, 0, 1.5, 5, 0.0395, 0.0008], [3.25, 0, 4, 5, 0.041, 0.0005]])


@pytest.mark.parametrize(
    "text",
    [
        CLEAN.replace("\n", "\r\n"),
        "# " + HEADER.replace("ms", "s") + CLEAN,
        CLEAN.replace(",", "\t").replace("3.25", "3.250").replace(".", ","),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "    "),
        CLEAN.replace(",", ", ").upper(),
        CLEAN.replace("\n", ",,\n") + ",,,,,,,\n",
        "Borehole 1, to 3\n# picked twice\n\n" + HEADER + "\n" + ROWS + "# end\n",
        "# " + CLEAN.replace(",", " "),
        "sx,sz,rx,rz,t,std\nm,m,m,m,ms,ms\n" + ROWS,
        '"Source X (m)","Source depth (m)","Receiver X [m]","Receiver depth [m]","Time, ms","Error"\n' + ROWS,
        "Source x (m)  Source z (m)  Receiver x (m)  Receiver z (m)  Time (ms)  Error (ms)\n" + ROWS.replace(",", "  "),
        "sx (m) sz (m) rx (m) rz (m) t (ms) std (ms)\n" + ROWS.replace(",", " "),
        HEADER + "0,-2,5,-1.5,39.5,0.8\n0,-3.25,5,-4,41,0.5\n",
        "id,t_s,err_us,zs_cm,xs_cm,zr_cm,xr_cm,sy\na,0.0395,800,200,0,150,500,7\nb,4.1E-2,500,325,0,400,500,7\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_table_as_people_save_it(read, text, encoding):
    np.testing.assert_allclose(read(text, encoding), read(CLEAN))


def test_keys_supply_what_the_file_lacks(read):
    found = read("sx,sz,rx,rz,t\n0,10,20,10,5\n", time_unit="us", length_unit="ft", error=1e-7)
    np.testing.assert_allclose(found, [[3.048, 0, 3.048, 6.096, 5e-6, 1e-7]])


def test_rows_without_a_pick_and_repeats_are_reported(read):
    assert len(read(CLEAN + "0,2,5,2,,\n0,2,5,3,-999.25,1\n0,2,5,1.5,39.5,0.8\n", warnings=(warnings := []))) == 3
    assert "2 rows of picks.csv have no time above zero, from line 4" in warnings[0]
    assert "1 rows of picks.csv repeat" in warnings[1]


def test_rows_that_begin_as_comments_and_depths_that_may_point_up_are_reported(read):
    read(HEADER + "0,0.3,5,-10,40,1\n#0,0.3,5,-20,40,1\n", warnings=(warnings := []))
    assert "If z points up" in warnings[0]
    assert "1 rows of picks.csv are comments or text, from line 3" in warnings[1]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (ROWS, {}, "needs a header such as"),
        (HEADER, {}, "no rows"),
        (CLEAN.replace("rz_m", "other"), {}, "no column for receiver depth among sx_m"),
        (CLEAN.replace("_ms", ""), {}, "Set data.time_unit"),
        (CLEAN.replace("_m,", ","), {}, "Set data.length_unit"),
        (CLEAN.replace("std_ms", "std (samples)"), {}, "neither a time nor a percentage"),
        (CLEAN, {"time_unit": "s"}, "says ms"),
        (CLEAN.replace("std_ms", "quality"), {}, "set data.error"),
        (CLEAN.replace("std_ms", "time_ms"), {"error": 1}, "two columns for the time"),
        (CLEAN + "0,2,5\n", {}, "line 4: 3 values under 6"),
        (CLEAN + "0,2,5,1,39,5,0,8\n", {}, "line 4: 8 values"),
        (CLEAN + "0,2,5,x,40,1\n", {}, "line 4: rz_m is 'x'"),
        (
            "sx_m;sz_m;rx_m;rz_m;t_us;sd\n0;5;50;2;25.040;100\n",
            {},
            "may be thousands separators",
        ),
        (CLEAN.replace("std_ms", "std_s"), {}, "exceed its longest time"),
        (CLEAN + "# " + CLEAN.replace("ms", "us"), {}, "line 4: a second, different header"),
        (CLEAN.replace("t_ms", "Pick #"), {}, "no column for time"),
        ("sx_m,s_northing,sz,rx,r_northing,rz,t_s,sd\n0,0,2,5,3,1,1,1\n", {}, "model is 2-D"),
        (CLEAN + "0,,5,1,40,1\n", {}, "position is missing"),
        (CLEAN + "0,2,5,1,40,0\n", {}, "not above zero"),
        (CLEAN + "5,1,5,1,40,1\n", {}, "in one place"),
        ("sx_m,sy_m,sz_m,rx_m,ry_m,rz_m,t_s,sd\n0,0,2,5,3,1,1,1\n", {}, "model is 2-D"),
    ],
)
def test_what_is_ambiguous_or_broken_is_refused(read, text, options, message):
    with pytest.raises(InputError, match=message):
        read(text, **options)


def test_a_geo_eas_file_is_read_by_its_names(read):
    names = HEADER.strip().split(",")
    text = "\n".join(["Borehole 1 to 3", "6", *names, ROWS.replace(",", " ")])
    np.testing.assert_allclose(read(text), read(CLEAN))
    with pytest.raises(InputError, match="line 11: 2 values"):
        read(text + "1 2\n")


def test_the_public_eas_file_is_radar_in_nanoseconds(public_data):
    (file,) = (public_data / "field").glob("*.eas")
    picks = read_picks(file, PickReading(), warnings := [])
    assert np.median(picks.distances / picks.times) == pytest.approx(0.14e9, rel=0.1)
    assert "SIPPI's radar picks" in warnings[0]
