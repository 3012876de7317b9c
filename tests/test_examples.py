import runpy
from pathlib import Path

import numpy as np
import pytest

EXAMPLE = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "aristoff_bangerth.py"))


@pytest.mark.parametrize("number", [2, 3, 4])
def test_the_membrane_gives_the_published_test_vectors(number, public_data):
    folder = public_data / "aristoff-bangerth"
    theta, data = np.loadtxt(folder / f"input.{number}.txt").ravel(), np.loadtxt(folder / "z_hat.txt")
    np.testing.assert_allclose(EXAMPLE["Membrane"]()(theta), np.loadtxt(folder / f"output.{number}.z.txt"), rtol=1e-9)
    likelihood = EXAMPLE["posterior_of"](data).likelihood
    published = float(np.loadtxt(folder / f"output.{number}.loglikelihood.txt"))
    assert float(likelihood(likelihood.data.new_tensor(theta)[None])) == pytest.approx(published, rel=1e-9)


def test_its_adjoint_gives_the_slope():
    generator, membrane = np.random.default_rng(0), EXAMPLE["Membrane"](16)
    theta, step, weights = generator.lognormal(size=64), 1e-6 * generator.normal(size=64), generator.normal(size=169)
    change = weights @ (membrane(theta + step) - membrane(theta - step)) / 2
    assert membrane.gradient(theta, weights) @ step == pytest.approx(change, rel=1e-6)
