"""The Helmholtz solver's CPU kernels against a dense solve."""

import math

import numpy as np
import pytest
import torch

from nnmcmc.seismic.solvers.frontal import GROUP, Frontal
from nnmcmc.seismic.solvers.simd import LANES

SHOTS, RECEIVERS = GROUP * LANES + 3, 7


def complex_noise(random, *shape):
    return random.normal(size=shape) + 1j * random.normal(size=shape)


def stations(random, count, nodes):
    """Three taps each, in no order. Some lie on the grid's edge."""
    taps = random.permutation(3 * count) % count, random.integers(nodes, size=3 * count), random.normal(size=3 * count)
    matrix = np.zeros((nodes, count))
    np.add.at(matrix, (taps[1], taps[0]), taps[2])
    return (torch.tensor(taps[0]), torch.tensor(taps[1]), torch.tensor(taps[2]).float()), matrix


def problem(shape):
    random = np.random.default_rng(0)
    index = np.arange(math.prod(shape)).reshape(shape)
    corners = np.stack([index[:-1, :-1], index[:-1, 1:], index[1:, :-1], index[1:, 1:]], -1).reshape(-1, 4)
    cells = complex_noise(random, 2, len(corners), 4, 4)
    cells += cells.swapaxes(2, 3)
    areas = 30 + complex_noise(random, 2, index.size)
    (sent, sources), (heard, receivers) = (stations(random, count, index.size) for count in (SHOTS, RECEIVERS))
    frontal = Frontal(shape, torch.tensor(cells), torch.tensor(areas), sent, heard)

    def inverse(frequency, diagonal):
        matrix = np.diag(areas[frequency] * diagonal)
        np.add.at(matrix, (corners[:, :, None], corners[:, None]), cells[frequency])
        inner = np.ix_(*[index[1:-1, 1:-1].ravel()] * 2)
        result = np.zeros_like(matrix)
        result[inner] = np.linalg.inv(matrix[inner])
        return result

    return frontal, inverse, areas, sources, receivers, 1 + random.random((3, index.size))


@pytest.mark.parametrize("shape", [(4, 5), (5, 30), (18, 13)])
def test_data_and_gradient_match_a_dense_solve(shape):
    frontal, inverse, areas, sources, receivers, diagonals = problem(shape)
    frequencies = np.array([1, 0, 1])
    strengths = complex_noise(np.random.default_rng(1), RECEIVERS, SHOTS)
    strengths[:5, :LANES] = strengths[:, -3:] = 0  # As in a rolling spread.
    factors = frontal.factorise(diagonals, frequencies)
    for factor, frequency, diagonal in zip(factors, frequencies, diagonals, strict=True):
        green = inverse(frequency, diagonal)
        data, solved = frontal.record(factor, np.eye(SHOTS), RECEIVERS, True)
        assert np.array_equal(frontal.record(factor, np.eye(SHOTS), RECEIVERS, False)[0], data)
        products = (areas[frequency] * (green @ sources * (green @ receivers @ strengths)).sum(1)).real
        pairs = (data, receivers.T @ green @ sources), (frontal.gradient(solved, frequency, strengths), products)
        for ours, dense in pairs:
            np.testing.assert_allclose(ours, dense, atol=1e-5 * np.abs(dense).max())


def test_a_matrix_that_fails_has_infinite_growth_and_disturbs_no_other():
    frontal, *_, diagonals = problem((18, 13))
    good = [frontal.growth(factor) for factor in frontal.factorise(diagonals, np.zeros(3, int))]
    diagonals[1] = np.nan
    growths = [frontal.growth(factor) for factor in frontal.factorise(diagonals, np.zeros(3, int))]
    assert growths == [good[0], math.inf, good[2]]
    assert 0 < good[1] < 10
