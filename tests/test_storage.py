"""Thinning, running moments, and draws that go to a file."""

import numpy as np
import pytest
import torch
from scipy.stats import skew
from targets import gaussian, linear, skewed

import nnmcmc


def run(posterior=None, method="mala", **options):
    posterior = posterior or skewed().posterior
    return nnmcmc.sample(posterior, method, **{"draws": 700, "seed": 0, "progress": False} | options)


@pytest.mark.parametrize(("method", "thin"), [("mala", 7), ("metropolis", 300)])
def test_thinning_keeps_the_moments_of_all_draws(method, thin, tmp_path):
    whole, thinned = run(method=method), run(method=method, thin=thin, file=tmp_path / "draws.npy")
    assert thinned.draws.equal(whole.draws[:, ::thin])
    assert thinned.stats["lp"].equal(whole.stats["lp"][:, ::thin])
    assert thinned.summary["acceptance"] == whole.summary["acceptance"]
    np.testing.assert_array_equal(np.load(tmp_path / "draws.npy"), thinned.draws.transpose(0, 1))
    flat = whole.draws.flatten(0, 1).numpy()
    np.testing.assert_allclose(thinned.moments, [flat.mean(0), flat.var(0, ddof=1), skew(flat)], rtol=1e-9)


def test_the_file_is_whole_while_the_run_goes_on_and_after_ctrl_c(tmp_path):
    file, seen = tmp_path / "draws.npy", []

    def watching(m):
        if file.stat().st_size:
            seen.append(np.load(file))
            if len(seen) == 10:
                raise KeyboardInterrupt
        return linear(m)

    with pytest.raises(KeyboardInterrupt) as raised:
        run(gaussian(None, watching).posterior, file=file, thin=2)
    assert seen[0].shape == (128, 4, 3)
    assert raised.value.result.draws.shape == (4, 133, 3)
    np.testing.assert_array_equal(np.load(file)[:128], seen[0])


def test_a_file_that_exists_is_left_alone(tmp_path):
    (file := tmp_path / "mine.npy").write_text("mine")
    with pytest.raises(nnmcmc.InputError, match="exists"):
        run(file=file)
    assert file.read_text() == "mine"


def test_draws_that_cannot_fit_are_refused_with_the_cure():
    posterior = nnmcmc.Posterior(torch.distributions.Normal(torch.zeros(10_000), 1.0), lambda m: m[:, 0])
    with pytest.raises(nnmcmc.InputError, match=r"GB.*Set thin"):
        run(posterior, draws=10**9)
