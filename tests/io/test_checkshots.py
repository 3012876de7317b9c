import pytest

from nnmcmc import InputError
from nnmcmc.io.checkshots import CheckShotReading, read_check_shots

ROWS = "100,50\n200,90\n300,125\n"


@pytest.fixture
def read(tmp_path):
    def read(text, **keys):
        (tmp_path / "shots.csv").write_text(text)
        read.warnings = []
        return read_check_shots(tmp_path / "shots.csv", CheckShotReading(**keys), read.warnings)

    return read


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("MD (m),TVD (m),TVDSS (m),OWT (ms)\n130,121,100,50\n240,221,200,90\n350,321,300,125\n", {}),
        ("Depth,TWT\nm,s\n100,0.1\n200,0.18\n300,0.25\n", {}),
        ("depth,time\n100,100\n200,180\n300,250\n", {"length_unit": "m", "time_unit": "ms", "two_way": True}),
        ("tvd_m,owt_ms\n0,0\n" + ROWS + "200,90\n", {}),
        ("level [m],pick 2 [ms]\n" + ROWS, {"depth_column": "level", "time_column": "pick 2 [ms]", "two_way": False}),
        ("Depth (mSS),Time (ms TWT)\n100,100\n200,180\n300,250\n", {}),
        ("Vertical depth (m)   One way time (ms)\n" + ROWS.replace(",", "   "), {}),
        (
            "Vertical,Measured,Observed,Vertical\nDepth,Depth,Time,Time\nm,m,ms,ms OWT\n"
            + ROWS.replace(",", ",999,999,"),
            {},
        ),
        ("TVD below sea level (m),Offset (m),First break (ms),OWT (ms)\n" + ROWS.replace(",", ",500,300,"), {}),
        (
            "VERSION 1\nBEGIN HEADER\nZ\nTWT picked\nWell\nEND HEADER\n"
            '-100 -100 "A 1"\n-200 -180 "A 1"\n-300 -250 "A 1"',
            {"length_unit": "m", "time_unit": "ms"},
        ),
    ],
)
def test_other_forms_of_one_table(read, text, keys):
    shots = read(text, **keys)
    assert shots.depths == pytest.approx([100, 200, 300])
    assert shots.times == pytest.approx([0.05, 0.09, 0.125])
    assert not read.warnings


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("tvd_m,time_ms\n" + ROWS, "data.two_way settles it"),
        ("md_m,owt_ms\n" + ROWS, "only measured depths"),
        ("tvd_m,offset_m,owt_ms\n" + ROWS.replace(",", ",50,"), "set survey.offset = 0"),
        ("tvd_m,gun distance (m),owt_ms\n" + ROWS.replace(",", ",50,"), "is not used"),
        ("tvd_m,owt_ms\n" + ROWS + "End of report\n", "from line 5; left out"),
        ("tvd_m,owt_ms\n" + ROWS + "400,510\n500,190\n600,220\n", "neighbours: line 5"),
    ],
)
def test_an_assumption_is_stated(read, text, warning):
    read(text)
    assert warning in " ".join(read.warnings)


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        ("tvd_m,owt\n" + ROWS, {}, "Set data.time_unit"),
        ("tvd,owt_ms\n" + ROWS, {}, "Set data.length_unit"),
        ("tvd_m,owt_s\n" + ROWS, {}, "which no rock has"),
        ("tvd_m,owt_ms\n" + ROWS, {"two_way": True}, "data.two_way is true"),
        ("tvd_m,owt_ms\n" + ROWS + "400,1 50\n", {}, "line 5"),
        ("tvd_m,owt_ms\n100,50\n", {}, "fewer than two depths"),
        (ROWS, {}, "needs a header"),
        ("well,tvd_m,owt_ms\nA,100,50\nB,200,90\n", {}, "holds 2 wells"),
    ],
)
def test_bad_tables(read, text, keys, message):
    with pytest.raises(InputError, match=message):
        read(text, **keys)
