"""Where ArviZ's own answer would mislead, and what is handed to it."""

import sys
from pathlib import Path

import numpy as np
import pytest
import torch
import xarray

import nnmcmc
from nnmcmc.run import diagnostics

DRAWS = np.random.default_rng(0).normal(size=(4, 200, 2)).cumsum(1)


def numbers(draws):
    """``(dim, 5)``: each parameter's bulk ESS, tail ESS, R-hat and interval."""
    mixed = diagnostics.mixing(draws)
    return np.column_stack([mixed.ess, mixed.ess_tail, mixed.rhat, diagnostics.intervals(draws)])


ORDINARY = {
    "slow": DRAWS,
    "independent, of odd length": np.diff(DRAWS, axis=1),
    "antithetic": np.diff(DRAWS, 2, axis=1),
    "with rejections": np.diff(DRAWS, axis=1).repeat(3, axis=1).round(2) * 100 // 1,
    "one chain narrower": np.diff(DRAWS, axis=1) * np.array([0.3, 1, 1, 1])[:, None, None],
    "short": DRAWS[:, :5],
}


@pytest.mark.parametrize("draws", ORDINARY.values(), ids=ORDINARY)
def test_ordinary_draws_get_the_numbers_of_arviz(draws):
    arviz, dataset = diagnostics.arviz(), xarray.Dataset({"m": (("chain", "draw", "parameter"), draws)})
    tail = arviz.ess(dataset, method="tail", prob=(0.05, 0.95))
    expected = arviz.ess(dataset), tail, arviz.rhat(dataset), arviz.hdi(dataset, 0.9)
    np.testing.assert_allclose(numbers(draws), np.column_stack([one["m"] for one in expected]), rtol=1e-9)


def test_a_chain_that_stood_at_the_largest_value_has_a_small_tail_ess():
    draws = np.random.default_rng(0).normal(size=(4, 500, 1))
    draws[0, 200:310] = 5
    assert diagnostics.mixing(draws).ess_tail[0] < 100


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("unit", [2.0**-600, 2.0**600])
def test_the_unit_does_not_change_the_diagnosis(unit):
    np.testing.assert_array_equal(numbers(unit * DRAWS), numbers(DRAWS) * [1, 1, 1, unit, unit])


@pytest.mark.parametrize("draw", [100, 250], ids=["any draw", "the middle one, which ArviZ drops"])
def test_a_parameter_that_hardly_moved_has_not_converged(draw):
    draws = np.ones((4, 501, 1))
    draws[0, draw] = 2
    mixed = diagnostics.mixing(draws)
    assert mixed.ess[0] <= 3
    assert not mixed.converged


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_draw_that_is_no_number_leaves_only_its_parameter_undefined(value):
    draws = DRAWS.copy()
    draws[0, 3, 0] = value
    spoilt, sound = numbers(draws)
    assert np.isnan(spoilt).all()
    np.testing.assert_array_equal(sound, numbers(DRAWS)[1])


@pytest.mark.parametrize("fault", ["no home to write to", "an empty note"])
def test_an_arviz_that_keeps_its_note_in_the_home_folder_loads(fault, tmp_path, monkeypatch):
    """Versions 0.23.0 and 0.23.1 keep it there, and fail on one that holds no date."""
    (tmp_path / "arviz.py").write_text(
        "import datetime, pathlib\n"
        "note = pathlib.Path.home() / 'note'\n"
        "if note.exists():\n"
        "    datetime.date.fromisoformat(note.read_text())\n"
        "note.write_text('2025-01-01')\n"
    )
    if fault == "an empty note":
        (tmp_path / "home").mkdir()
        (tmp_path / "home" / "note").touch()
    monkeypatch.setitem(sys.modules, "arviz", diagnostics.arviz())  # The real one is put back afterwards.
    del sys.modules["arviz"]
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(Path, "home", lambda: tmp_path / "home")
    assert diagnostics.arviz().note.name == "note"


def names_read_back(names, folder):
    """From the file that ArviZ writes, and from one written as a run's is."""
    prior = torch.distributions.Normal(torch.zeros(len(names)), 1.0)
    posterior = nnmcmc.Posterior(prior, lambda m: -m.square().sum(1), names=names)
    result = nnmcmc.sample(posterior, nnmcmc.PCN(warmup=2), draws=4, seed=0, progress=False)
    assert [row["name"] for row in result.summary["parameters"]] == names
    result.to_arviz().to_netcdf(str(folder / "arviz.nc"))
    xarray.DataTree.from_dict(result._groups()).to_netcdf(folder / "run.nc", engine="h5netcdf")
    files = (xarray.load_dataset(folder / name, group="posterior") for name in ("arviz.nc", "run.nc"))
    return [file["parameter"].to_numpy().tolist() for file in files]


def test_names_come_back_from_netcdf_as_the_same_text(tmp_path):
    names = ["a/b", "rate [/s]", r"$\frac{$", " a b ", "chain", "draw", "parameter", "parameters", "", "1", "nan"]
    names += ["скорость", "速度", "\N{OCTOPUS}", "\u00e9", "e\u0301", "two\nlines", "2020-01-01", "long" * 100]
    assert names_read_back(names, tmp_path) == [names, names]


def test_characters_that_netcdf_cannot_hold_are_written_as_escapes(tmp_path):
    escaped = ["a", r"a\x00", r"a\x00b", r"v\udce9"]
    assert names_read_back(["a", "a\0", "a\0b", "v\udce9"], tmp_path) == [escaped, escaped]
