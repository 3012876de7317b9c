"""Tables as people save them. Each is the same survey in another form, or is refused with advice that works."""

import re

import numpy as np
import openpyxl
import pytest
from las_text import las

from nnmcmc import InputError
from nnmcmc.experiment.inspection import inspect
from nnmcmc.io.observations import read_observations
from nnmcmc.io.table import TableReading

LEVELS = [(600, 286), (800, 381), (1000, 446), (1200, 510)]
CHECK_SHOTS = {"kind": "checkshot", "picks": 4, "top": 600, "bottom": 1200, "max_one_way_time": 0.51}
RAYS = [(sz, rz, np.hypot(30, sz - rz) / 2000) for sz in (4, 12) for rz in (4, 12, 20)]
PICKS = {"kind": "picks", "picks": 6, "source_depth": [4, 12], "receiver_depth": [4, 20], "median_velocity": 2000}


def rows(form, levels=LEVELS):
    """``form`` may use the depth d, the one-way time t in ms, the depth in feet and the two-way time."""
    return "".join(form.format(d=d, t=t, feet=d / 0.3048, twice=2 * t) + "\n" for d, t in levels)


def rays(form):
    return "".join(form.format(s=s, r=r, t=t, ms=1e3 * t, us=round(1e6 * t)) + "\n" for s, r, t in RAYS)


OTHER = [(d + 10, t + 40) for d, t in LEVELS]
PLAIN = "tvd_m,owt_ms\n" + rows("{d},{t}")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "table.csv"


@pytest.fixture
def facts(path):
    def facts(text, *keys, encoding="utf-8", kind=None):
        if text is not None:
            path.write_bytes(text.encode(encoding))
        return inspect(path, kind, keys)

    return facts


def holds(found, wanted):
    for key, value in wanted.items():
        assert found[key] == (value if isinstance(value, str) else pytest.approx(value, rel=1e-4)), key


def save_workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, lines in sheets.items():
        sheet = book.create_sheet(name)
        for line in lines:
            sheet.append(line)
    book.save(path)


SAME = {
    "thousands points": "tvd_m;owt_ms\n" + rows("{d:,};{t}").replace(",", "."),
    "thousands points and tabs": "tvd_m\towt_ms\n" + rows("{d:,}\t{t}").replace(",", "."),
    "thousands commas in quotes": "tvd_m,owt_ms\n" + rows('"{d:,.1f}",{t}'),
    "whole thousands in quotes": "tvd_m,owt_ms\n" + rows('"{d:,}",{t}'),
    "thousands commas and spaces": "tvd_m owt_ms\n" + rows("{d:,} {t:.1f}"),
    "thousands spaces": "tvd_m;owt_ms\n" + rows("{d:_};{t},0").replace("_", "\N{NARROW NO-BREAK SPACE}"),
    "thousands apostrophes": "tvd_m;owt_ms\n" + rows("{d:_.2f};{t}").replace("_", "'"),
    "three decimals": "tvd_km;owt_s\n0.600;0.286\n0.800;0.381\n1.000;0.446\n1.200;0.510\n",
    "units in the cells": "tvd_m,owt_ms\n" + rows("{d} m,{t}ms"),
    "units in the title": "Depths in feet\nTVD,Offset (m),First break (ms)\n" + rows("{feet},0,{t}"),
    "two units in the title": "KB 25 m; depths in ft and times in msec\nTVD,OWT\n" + rows("{feet},{t}"),
    "units below": "TVD,OWT\n" + rows("{feet},{t}") + "Units: ft, ms\n",
    "a value in the title": "Water depth (ft): 95\nTVD,Offset (m),First break (ms)\n" + rows("{d},0,{t}"),
    "two-way in the title": "Times are two-way\nTVD (m),Time (ms)\n" + rows("{d},{twice}"),
    "two-way on the line above": ",Two way\nDepth (m),Time (ms)\n" + rows("{d},{twice}"),
    "a line break in each heading": '"TVD\n(m)","OWT\n(ms)"\n' + rows("{d},{t}"),
    "P beside S": "tvd_m,S owt_ms,P time (ms)\n" + rows("{d},{twice},{t}"),
    "Ts and Tp": "Depth (m),Ts (ms),Tp (ms)\n" + rows("{d},{twice},{t}"),
    "shear beside an unnamed wave": "Depth (m),Shear OWT (ms),Time (ms)\n" + rows("{d},{twice},{t}"),
    "a footer after a column of text": "well,tvd_m,owt_ms,remark\n" + rows("A,{d},{t},good") + "Picked by JS\n",
    "a total, and one name in two spellings": "well,tvd_m,owt_ms\nALPHA,600,286\n"
    + rows("Alpha,{d},{t}", LEVELS[1:])
    + "Total,3600,1623\n",
    "an average in another language": "Nr;tvd_m;owt_ms\n" + rows("1;{d};{t}") + "Mittelwert;900;405,75\n",
    "a last row that is called Total": "top,tvd_m,owt_ms\n" + rows("Shale,{d},{t}", LEVELS[:3]) + "Total,1200,510\n",
    "row names": '"tvd_m" "owt_ms"\n' + "".join(f'"{at}" {d} {t}\n' for at, (d, t) in enumerate(LEVELS, 1)),
    "labels like comments": "well,tvd_m,owt_ms\n" + rows("#3,{d},{t}"),
    "units in the cells alone": "TVD,OWT\n" + rows("{d} m,{t} ms"),
    "a sentence about the well": "Well: A-1\n" + PLAIN.replace("1000", "# well TD extended here\n1000"),
    "a place that looks like a unit": "Location: Jackson, MS\nCoordinates in feet\nmd_m,TVD,owt_ms\n"
    + rows("{d},{d},{t}"),
    "names on three lines": "Vertical,Observed,Vertical\nDepth,Travel,Travel\nfrom SRD,Time,Time\n(m),(ms),(ms)\n"
    + rows("{d},{twice},{t}"),
    "a footer with a date": "tvd_m owt_ms\n" + rows("{d} {t}") + "Picked on 12 March 2020\n",
    "remarks of any length": "tvd_m owt_ms remark\n600 286\n800 381 noisy, shot 3 again\n1000 446 good\n1200 510\n",
    "remarks without a heading": "tvd_m,owt_ms\n600,286,noisy\n800,381\n1000,446 # again\n1200,510\n",
    "a remark on two lines": 'tvd_m,owt_ms,note\n600,286,"weak,\nshot twice"\n' + rows("{d},{t},", LEVELS[1:]),
    "ditto marks": "tvd_m,owt_ms,note\n" + rows('{d},{t},"'),
    "names with spaces": "well   tvd_m   owt_ms\n" + rows("Alpha 1   {d}   {t}"),
    "panels": "TVD (m)\tOWT (ms)\tTVD (m)\tOWT (ms)\n600\t286\t800\t381\n1000\t446\t1200\t510\n",
    "ragged panels apart": "tvd_m,owt_ms,,tvd_m,owt_ms\n600,286,,1200,510\n800,381,,,\n1000,446\n",
    "every line a comment": "# Survey\n#\tTVD (m)\tOWT (ms)\n" + rows("#\t{d}\t{t}"),
    "pages": "Well A-1, page 1\ntvd_m,owt_ms\n600,286\n800,381\nWell A-1, page 2\ntvd_m,owt_ms\n1000,446\n1200,510\n",
    "two alphabets": "深度 Depth (m),时间 OWT (ms)\n" + rows("{d},{t}"),
    "rows that are not valid": "tvd_m,owt_ms,Valid\n" + rows("{d},{t},TRUE") + "1400,100,FALSE\n",
    "a time-depth LAS": las([(d, 2 * t) for d, t in LEVELS] + [(1400, -999.25)], curves=["TWT.MS"]),
}


@pytest.mark.parametrize("text", SAME.values(), ids=SAME)
def test_check_shots_in_another_form(facts, text):
    holds(facts(text), CHECK_SHOTS)


def test_the_wave_that_is_taken_is_named_and_can_be_chosen(facts):
    assert "P-wave times of table.csv are taken, from P time (ms)" in facts(SAME["P beside S"])["warnings"][0]
    assert facts(None, "data.time_column=S owt_ms")["max_one_way_time"] == 1.02


@pytest.mark.parametrize(
    ("header", "form", "error"),
    [
        ("twt_ms,owt_error_ms", "{twice},1", 0.001),
        ("twt_ms,error_ms", "{twice},2", 0.001),
        ("owt_ms,TWT uncertainty (ms)", "{t},2", 0.001),
        ("twt_s,twt_err_ms,owt_err_us", "{twice}e-3,2,1000", 0.001),
        ("twt_ms,error %", "{twice},10", 0.051),
    ],
)
def test_an_error_keeps_its_own_unit(facts, header, form, error):
    assert facts(f"tvd_m,{header}\n" + rows("{d}," + form))["error"][1] == pytest.approx(error)


WELLS = {
    "a column": "Wellbore name,tvd_m,owt_ms\n" + rows("A-1,{d},{t}") + rows("B-2,{d},{t}", OTHER),
    "a column of numbers": "Well #,tvd_m,owt_ms\n" + rows("7,{d},{t}") + rows("12,{d},{t}", OTHER),
    "a name given once": "Borehole,tvd_m,owt_ms\nA" + rows(",{d},{t}") + "B" + rows(",{d},{t}", OTHER),
    "a column in another language": "Brønn,tvd_m,owt_ms\n" + rows("Sør,{d},{t}") + rows("Nord,{d},{t}", OTHER),
    "blocks": f"# Well A-1\n{PLAIN}\n# Well B-2\ntvd_m,owt_ms\n" + rows("{d},{t}", OTHER),
    "one header": "tvd_m,owt_ms\nWell: alpha\n" + rows("{d},{t}") + "Well: beta\n" + rows("{d},{t}", OTHER),
    "bare titles": f"North\n{PLAIN}\nSouth\ntvd_m,owt_ms\n" + rows("{d},{t}", OTHER),
    "sorted by depth": "ID,tvd_m,owt_ms\n"
    + "".join(f"1,{d},{t}\n2,{e},{u}\n" for (d, t), (e, u) in zip(LEVELS, OTHER, strict=True)),
    "an empty line": f"{PLAIN}\n" + rows("{d},{t}", OTHER),
    "no titles": f"{PLAIN}tvd_m,owt_ms\n" + rows("{d},{t}", OTHER),
    "panels": "Well A,,Well B,\ntvd_m,owt_ms,tvd_m,owt_ms\n" + rows("{d},{t},{d},{twice}"),
}


@pytest.mark.parametrize("text", WELLS.values(), ids=WELLS)
def test_two_wells_need_the_key_that_the_message_gives(facts, text):
    with pytest.raises(InputError, match="holds 2 wells") as refusal:
        facts(text)
    name = re.search(r'data.well = "(.*?)"', str(refusal.value))[1]
    holds(facts(None, f"data.well={name}"), CHECK_SHOTS)
    with pytest.raises(InputError, match="has no well C-3"):
        facts(None, "data.well=C-3")


def test_runs_that_agree_are_one_well(facts):
    found = facts("run,tvd_m,owt_ms\n" + rows("down,{d},{t}") + rows("again,{d},{t}.5"))
    assert (found["picks"], "start again at line 6" in found["warnings"][0]) == (8, True)
    assert facts(None, "data.well=1")["picks"] == 4


def test_a_decay_is_not_taken_for_thousands(path):
    path.write_text("100\n36.788\n13.534\n4.979\n1.832\n")
    assert read_observations(path, None, TableReading(), []).tolist() == [100, 36.788, 13.534, 4.979, 1.832]


def test_a_list_of_names_is_one_well(facts):
    assert facts(WELLS["a column"], 'data.well=["A-1", "b-2"]')["picks"] == 8


@pytest.mark.parametrize(
    ("text", "keys", "encoding"),
    [
        ("Глубина;Время\n" + rows("{d};{t}"), ["data.depth_column=Глубина", "data.time_column=Время"], "utf-8"),
        ("Глубина;Время\n" + rows("{d};{t}"), ["data.depth_column=Глубина", "data.time_column=Время"], "cp1251"),
        ("深度,时间\n" + rows("{d},{t}"), ["data.depth_column=深度", "data.time_column=时间"], "gb18030"),
        ("Βάθος  Χρόνος\n" + rows("{d}  {t}"), ['data.columns=["tvd", "owt"]'], "cp1253"),
        (rows("{d},9,{t}"), ['data.columns=["tvd", "", "owt"]'], "ascii"),
        ("Depth,Depth,Time\n" + rows("{feet},{d},{t}"), ['data.columns=["", "tvd", "owt"]'], "ascii"),
        ("Depth (logger),Time (picked)\n" + rows("{d},{t}"), [], "ascii"),
        ("Depths in feet. Depths in metres.\nTVD,OWT\n" + rows("{d},{t}"), [], "ascii"),
    ],
)
def test_keys_name_the_columns_and_their_units(facts, text, keys, encoding):
    with pytest.raises(InputError, match=r"data\.(columns|length_unit)"):
        facts(text, encoding=encoding)
    holds(facts(None, *keys, "data.length_unit=m", "data.time_unit=ms"), CHECK_SHOTS)


def test_the_error_that_is_set_replaces_a_column_that_cannot_be_read(facts):
    with pytest.raises(InputError, match=r"set data\.error"):
        facts("tvd_m,owt_ms,error (samples)\n" + rows("{d},{t},2"))
    holds(facts(None, "data.error=0.001"), CHECK_SHOTS)


@pytest.mark.parametrize(
    "line", ["#900,400", "#DIV/0!,400", "900,#N/A", "900,", "about 900,400", "900,400?", "9OO,400", "900;400"]
)
@pytest.mark.parametrize("place", [0, 1, 3, 5])
def test_no_row_that_holds_a_pick_is_dropped_silently(facts, line, place):
    line = "900,400" if place == 0 else line  # Above the header, any other is a title.
    lines = PLAIN.splitlines()
    try:
        said = " ".join(facts("\n".join([*lines[:place], line, *lines[place:]]), kind="checkshot")["warnings"])
    except InputError as error:
        said = str(error)
    assert f"line {place + 1}" in said


def test_a_time_beside_a_sonic_is_found_to_be_two_way(facts):
    log = las([(1000 + at, 800 + at, 500) for at in range(9)], curves=["TIME.MS", "DT.US/M"])
    assert facts(log)["kind"] == "log"
    found = facts(None, kind="checkshot")
    assert (found["levels"], found["max_one_way_time"]) == (9, 0.404)
    assert "taken as two-way" in found["warnings"][0]
    assert facts(None, "data.two_way=false")["max_one_way_time"] == 0.808


def test_a_workbook_is_read_from_the_sheet_that_holds_the_table(path, facts):
    table = [["Survey"], [], [None, "TVD\n(km)", "OWT (ms)"], *([None, d / 1e3, t] for d, t in LEVELS)]
    save_workbook(path, Notes=[["Shot in", 2020]], Picks=table)
    holds(facts(None), CHECK_SHOTS)
    save_workbook(path, A=[["tvd_m", "owt_ms"], *OTHER], B=table)
    with pytest.raises(InputError, match=r'sheets A, B. Choose one, as in data.sheet = "A"'):
        facts(None)
    holds(facts(None, "data.sheet=B"), CHECK_SHOTS)
    path.write_bytes(path.read_bytes().replace(b"worksheets/sheet2", b"worksheets/sheet7"))
    with pytest.raises(InputError, match=r"no sheet B|damaged"):
        facts(None, "data.sheet=B")


SENSORS = "6 # sensors\n#x y\n0 -4\n0 -12\n0 -20\n30 -4\n30 -12\n30 -20\n"
PAIRS = "".join(f"{s // 8 + 1} {r // 8 + 4} {t:.7f}\n" for s, r, t in RAYS)
SAME_PICKS = {
    "stacked": "Source,Source,Receiver,Receiver,\nX (m),Z (m),X (m),Z (m),Time (ms)\n" + rays("0,{s},30,{r},{ms}"),
    "merged cells": "Source,,Receiver,,\nX,Z,X,Z,Time\nm,m,m,m,ms\n" + rays("0,{s},30,{r},{ms}"),
    "P beside S": "sx_m,sz_m,rx_m,rz_m,ts_ms,tp_ms\n" + rays("0,{s},30,{r},99,{ms}"),
    "y points up": "sx_m,sy_m,gx_m,gy_m,t_s\n" + rays("0,-{s},30,-{r},{t}"),
    "valid": "sx_m,sz_m,gx_m,gz_m,t_s,valid\n" + rays("0,{s},30,{r},{t},1") + "0,50,30,4,1,0\n",
    "sgt": f"{SENSORS}6 # picks\n#s g t\n{PAIRS}",
    "sgt without names": SENSORS.replace("#x y\n", "") + f"6\n{PAIRS}0\n",
    "sgt in three coordinates": re.sub(r"(?m)(-\d+)$", r"\1 0", SENSORS).replace("x y", "x y z")
    + "7\n# s g t valid\n"
    + PAIRS.replace("\n", " 1\n")
    + "3 4 0.5 0\n",
}


@pytest.mark.parametrize("text", SAME_PICKS.values(), ids=SAME_PICKS)
def test_picks_in_another_form(facts, text):
    holds(facts(text), PICKS)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"{SENSORS}7\n#s g t\n{PAIRS}", "counts 7 picks, and holds 6"),
        (f"{SENSORS}5\n#s g t\n{PAIRS}", "line 16: more picks than the 5"),
        (f"{SENSORS}1\n#s g t\n0 4 0.015\n", "no sensor 0"),
    ],
)
def test_a_sgt_file_whose_counts_are_wrong_is_refused(facts, text, message):
    with pytest.raises(InputError, match=message):
        facts(text)


def test_a_mark_that_nothing_settles_needs_the_key(facts):
    text = "sx_m;sz_m;rx_m;rz_m;t_us;error %\n" + rays("0;{s};30;{r};{us:,};2").replace(",", ".")
    with pytest.raises(InputError, match=r"thousands separator.*data\.decimal"):
        facts(text)
    holds(facts(None, "data.decimal=comma"), PICKS | {"error": [0.0003, 0.00034]})
    assert facts(None, "data.decimal=point")["time"][0] == pytest.approx(15e-6)


VALUES = [2.0, 1.551, 1.202, 0.932]


@pytest.mark.parametrize(
    ("text", "column"),
    [
        ("value\n{}\n{}\n{}\n{}\n", "value"),
        ("value\n{}\n{}\n{}\n{}\n", None),
        ("{}\n{}\n{}\n{}\n", None),
        ("day;value\nMon;{}\nTue;{}\nWed;{}\nThu;{}\n", None),
        ("{};{};{};{}\n", None),
        ('t,value\n0,"{}"\n1,"{}"\n2,"{}"\n3,"{}"\n', 2),
        ('t,value\n0,"{}"\n1,"{}"\n2,"{}"\n3,"{}"\nMeasured in the lab\n', "Value"),
        ("day;значение\nMon;{}\nTue;{}\nWed;{}\nThu;{}\n", 2),
        ("day;значение\nMon;{}\nTue;{}\nWed;{}\nThu;{}\n", "значение"),
    ],
)
@pytest.mark.parametrize("decimal", ["point", "comma"])
def test_the_data_of_a_custom_experiment(path, text, column, decimal):
    path.write_text(text.format(*(str(value).replace(".", "," if decimal == "comma" else ".") for value in VALUES)))
    reading = TableReading(decimal=decimal if text.startswith("{}\n") else None)  # Or 2,0 is two columns.
    assert read_observations(path, column, reading, []).tolist() == VALUES


def test_custom_data_in_a_workbook(path):
    save_workbook(path, Data=[["t", "value"], *enumerate(VALUES)])
    for column in (2, "value"):
        assert read_observations(path, column, TableReading(), []).tolist() == VALUES


@pytest.mark.parametrize("cell", ["n/a", "#DIV/0!", "about 2.0"])
@pytest.mark.parametrize("column", [None, "value"])
def test_a_bad_first_value_of_one_column_is_no_title(path, cell, column):
    path.write_text(f"value\n{cell}\n1.5\n1.2\n")
    with pytest.raises(InputError, match="line 2"):
        read_observations(path, column, TableReading(), [])
