import h5py
import numpy as np
import pytest
from segy_bytes import segy

from nnmcmc import InputError
from nnmcmc.io.velocity_model import ModelReading, read_velocity_model

MODEL = 1500.0 + 100 * np.arange(12)[:, None] + np.arange(20)


def hdf5(path, **arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)


def npy(path, values):
    with path.open("wb") as file:
        np.save(file, values)


@pytest.mark.parametrize(
    ("write", "keys"),
    [
        (lambda path: npy(path, MODEL / 1e3), {}),
        (lambda path: npy(path, MODEL.T), {"fast_axis": "z"}),
        (lambda path: npy(path, MODEL / 0.3048), {"unit": "ft/s"}),
        (lambda path: np.savetxt(path, MODEL, header="A title"), {}),
        (lambda path: path.write_text("\n".join(";".join(map(str, row / 1e3)) for row in MODEL).replace(".", ",")), {}),
        (lambda path: MODEL.T.astype(">f4").tofile(path), {"shape": [12, 20]}),
        (lambda path: MODEL.astype("<f8").tofile(path), {"shape": [12, 20], "fast_axis": "x"}),
        (lambda path: path.write_bytes(segy(MODEL.T, code=1)), {}),
        (lambda path: hdf5(path, vp=MODEL, rho=MODEL / 2), {}),
        (lambda path: hdf5(path, a=MODEL / 2, b=MODEL), {"dataset": "b"}),
    ],
)
def test_one_model_in_many_forms(tmp_path, write, keys):
    write(tmp_path / "model")
    assert read_velocity_model(tmp_path / "model", ModelReading(**keys), []).velocity == pytest.approx(MODEL)


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda path: npy(path, 10 * MODEL), "Set model.unit"),
        (lambda path: npy(path, MODEL - 1500), "row 1, column 1"),
        (lambda path: npy(path, np.array([{}])), "plain numbers"),
        (lambda path: MODEL.astype("f4").tofile(path), "set model.shape"),
        (lambda path: path.write_text("1500 1600\n1700\n"), "line 2"),
        (lambda path: np.savetxt(path, MODEL.reshape(-1, 3), header="x z vp"), "like a list of positions"),
        (lambda path: path.write_text("#N/A,1500,1500,1500\n1600,1600,1600,1600\n"), "line 1"),
        (lambda path: path.write_text("1.500,5;1.500,5\n1.600,5;1.60.0,5\n"), "line 2"),
        (lambda path: hdf5(path, a=MODEL, b=MODEL), "Set model.dataset to one of a, b"),
    ],
)
def test_bad_models(tmp_path, write, message):
    write(tmp_path / "model")
    with pytest.raises(InputError, match=message):
        read_velocity_model(tmp_path / "model", ModelReading(), [])


def test_a_size_is_checked_before_the_values_are_read(tmp_path):
    with h5py.File(tmp_path / "model", "w") as file:
        file.create_dataset("vp", (10**6, 10**6), "f4", chunks=(100, 100))
    with pytest.raises(InputError, match="the limit is 500,000,000"):
        read_velocity_model(tmp_path / "model", ModelReading(), [])
