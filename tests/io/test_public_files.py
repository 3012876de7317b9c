"""Each public file, against the values that its source gives."""

import numpy as np
import pytest
import segyio

from nnmcmc import InputError
from nnmcmc.experiment.inspection import inspect
from nnmcmc.io.waveforms import WaveformReading, open_waveforms

SMALL = {"traces": 25, "samples": 50, "min": 1.2, "max": 5.2405}
SAMPLE_LOG = {"top": 1669.75, "bottom": 1670, "median_velocity": 1e6 / 123.45}
LOGS = "comma_decimal cp1252 duplicate_mnemonic utf16le_bom utf8_bom v12 v20 v20_tab v30"
FILES = {
    "wells/midland_university_6-17.las": {"top": 788.5, "bottom": 2776.4, "median_velocity": 4125},
    "wells/nlog_L07-01.las": {"top": 358.3, "bottom": 3915.8, "median_velocity": 3870},
    "wells/f3_F02-1_us_per_m.las": {"top": 48, "bottom": 1499.9, "median_velocity": 1979},
    "wells/poseidon_boreas1.las": {"top": 2820.5, "bottom": 5174.5, "median_velocity": 3874, "curve": "DTCO"},
    **{f"las/{name}.las": SAMPLE_LOG for name in LOGS.split()},
    "las/kansas_wrapped.las": {"curve": "ACTC", "top": 1783.5 * 0.3048},
    "models/marm_50.dat": {"shape": [61, 220], "unit": "km/s", "min": 1500},
    "models/marmousi_small.txt": {"shape": [120, 200], "unit": "m/s", "min": 1500},
    "models/BGCompass_tti.jld": {"shape": [171, 325], "spacing": [12.5, 12.5], "min": 1480},
    "field/boreas1_checkshot.csv": {"picks": 212, "levels": 208, "top": 486, "max_one_way_time": 1.6466},
    "field/arrenaes_AM13.csv": {"picks": 702, "median_velocity": 1.397e8},
    "refraction/koenigsee.sgt": {"picks": 714, "source_x": [-4.5, 51.5]},
    "refraction/refrapy_2.sgt": {"picks": 207},
    "refraction/schilthorn.data": {"picks": 595, "error": [0.005, 0.005]},
    "field/yilmaz_shot16_be.su": {"traces": 48, "samples": 1325, "dt": 0.004, "source_x": None},
    "field/near_surface_gather.sgy": {"traces": 96, "samples": 1000, "dt": 0.00025},
    "segy/small_ibm_be.sgy": SMALL | {"dt": 0.004},
    "segy/small_ibm_le.sgy": SMALL | {"dt": 0.004},
    "segy/small_be.su": SMALL | {"dt": None},
    "segy/small_le.su": SMALL | {"dt": None},
    "segy/f3_int16_be.sgy": {"traces": 414, "samples": 75, "dt": 0.004, "min": -10239, "max": 10827},
    "segy/multi_text.sgy": {"traces": 1, "samples": 1},
    "segy/shot_gather.sgy": {"traces": 61, "samples": 25, "dt": 0.001},
    "segy/delay_scalar.sgy": {"traces": 1, "samples": 251, "dt": 0.004, "delay": [1, 1]},
}


@pytest.mark.parametrize("name", FILES)
def test_it_reads_to_its_known_values(public_data, name):
    facts = inspect(public_data / name, None, [])
    for key, value in FILES[name].items():
        assert facts.get(key) == (value if isinstance(value, str | None) else pytest.approx(value, rel=3e-4)), key


def test_the_survey_report_of_boreas_gives_the_picks_of_its_plain_table(public_data):
    report, plain = (
        inspect(public_data / "field" / name, None, ["data.length_unit=m"])
        for name in ("Boreas1_vel.txt", "boreas1_checkshot.csv")
    )
    for key in ("picks", "levels", "top", "bottom", "max_one_way_time", "measured_depth"):
        assert report[key] == plain[key]


@pytest.mark.parametrize("name", ["v12_wrapped", "v20_wrapped"])
def test_a_wrapped_log_whose_sonic_is_all_null(public_data, name):
    with pytest.raises(InputError, match="holds no values"):
        inspect(public_data / "las" / f"{name}.las", None, [])


def test_a_wrong_geometry_is_noticed(public_data):
    assert "cannot be right" in " ".join(inspect(public_data / "field/near_surface_gather.sgy", None, [])["warnings"])


@pytest.mark.parametrize("name", ["segy/small_ibm_be.sgy", "segy/f3_int16_be.sgy", "field/near_surface_gather.sgy"])
def test_every_sample_is_the_one_that_segyio_reads(public_data, name):
    with segyio.open(public_data / name, ignore_geometry=True) as file:
        assert np.array_equal(open_waveforms(public_data / name, WaveformReading(), []).load()[0], file.trace.raw[:])
