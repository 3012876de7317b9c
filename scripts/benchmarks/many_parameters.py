"""Default ``hmc`` through the Python API on thousands of parameters, and the roughness of its prior for rock."""

import lasio
import numpy as np
import scipy.sparse
import torch
from scipy.stats import norm
from torch import Tensor

import nnmcmc
from benchmarks import moments
from benchmarks.harness import Benchmark
from nnmcmc.plotting import tables

CELL = 0.3  # Degrees.
FALSE_ALARM = 0.01

SMOOTHNESS = {"log": "", "smoothness": ".2f"}
DARCY = (
    "The run takes {minutes:.1f} minutes and {gradients:,.0f} gradients, and its 90% intervals hold {held:.1%} of the "
    "truth."
)
CLOSED_FORM = {
    "against the closed form": "",
    "RMS error, in Monte Carlo errors": ".2f",
    "the worst": ".1f",
    "what chance allows": ".1f",
}
RAYLEIGH = "The run takes {minutes:.0f} minutes, at rank {rank:,}."


def roughness(benchmark: Benchmark) -> None:
    """Fit the Matern smoothness of sonic logs: half the slope of log slowness's variogram, from 5 to 100 m."""
    for path in sorted((benchmark.data / "wells").glob("*.las")):
        log = lasio.read(path)
        sonic = log["DT" if "DT" in log.curvesdict else "DTCO"]
        values = np.log(np.where(sonic > 0, sonic, np.nan))
        step = abs(np.median(np.diff(log.depth_m)))
        lags = np.unique((np.geomspace(5, 100, 10) / step).round().astype(int))
        variogram = [np.nanmean((values[lag:] - values[:-lag]) ** 2) for lag in lags]
        benchmark.row(SMOOTHNESS, f"`{path.name}`", np.polyfit(np.log(lags), np.log(variogram), 1)[0] / 2)


def other_model(benchmark: Benchmark) -> None:
    """Run default ``hmc`` on 2,048 cells of conductivity in Darcy flow, with a truth from the prior."""
    shape = (32, 64)
    torch.manual_seed(0)
    prior = nnmcmc.LogMaternPrior(shape, median=1.0, log_sd=0.5, length=(4, 10), smoothness=1.0)
    model = _Darcy(shape)
    clean = model((truth := prior.sample())[None])[0]
    sigma = 0.02 * float(clean.std())
    posterior = nnmcmc.Posterior(
        prior, nnmcmc.GaussianLikelihood(model, clean + sigma * torch.randn_like(clean), sigma)
    )
    result = nnmcmc.sample(posterior, "hmc", seed=0, progress=False)
    summary = result.summary
    low, high = np.quantile(result.draws.numpy(), [0.05, 0.95], axis=(0, 1))
    print(tables.verdict(summary), summary["tuned"], *summary["warnings"], sep="\n    ")
    held = np.mean((low < truth.numpy()) & (truth.numpy() < high))
    minutes, gradients = summary["seconds"] / 60, summary["fine_solves"] / 2
    benchmark.say(DARCY, minutes=minutes, gradients=gradients, held=held)
    met = summary["converged"] and minutes < 15 and gradients < 30_000
    measured = f"{minutes:.1f} minutes, {gradients:,.0f} gradients"
    benchmark.target("it converges in 15 minutes and 30,000 gradients", measured, met)


class _Darcy:
    """The heads at 48 wells while each of 8 others is pumped, with zero head around the grid.

    The five-point scheme is solved by eliminating a column of cells at a time.
    """

    def __init__(self, shape: tuple[int, int]) -> None:
        self.shape = shape
        self.rates = torch.zeros(shape[1], shape[0], 8, dtype=torch.float64)
        for index, (row, column) in enumerate((row, column) for row in (10, 22) for column in (10, 24, 40, 54)):
            self.rates[column, row, index] = 1

    def __call__(self, conductivity: Tensor) -> Tensor:
        resistance = 1 / conductivity.view(-1, 1, *self.shape).mT
        edged = torch.nn.functional.pad(resistance, (1, 1, 1, 1), mode="replicate")[:, 0]
        across, down = 2 / (edged[:, 1:, 1:-1] + edged[:, :-1, 1:-1]), 2 / (edged[:, 1:-1, 1:] + edged[:, 1:-1, :-1])
        own = across[:, 1:] + across[:, :-1] + down[..., 1:] + down[..., :-1]
        blocks = own.diag_embed() - down[..., 1:-1].diag_embed(1) - down[..., 1:-1].diag_embed(-1)
        links = across.unbind(1)
        inverses: list[Tensor] = []
        partial: list[Tensor] = []
        for block, rates, link in zip(blocks.unbind(1), self.rates, links, strict=False):
            if inverses:
                block = block - link[:, :, None] * inverses[-1] * link[:, None]
                rates = rates + link[:, :, None] * partial[-1]
            inverses.append(torch.linalg.inv(block))
            partial.append(inverses[-1] @ rates)
        heads = [partial[-1]]
        for inverse, head, link in zip(inverses[-2::-1], partial[-2::-1], links[-2::-1], strict=False):
            heads.append(head + inverse @ (link[:, :, None] * heads[-1]))
        return torch.stack(heads[4::5], dim=1)[:, :, 4::8]


class _Paths(nnmcmc.AdjointModel):
    """Each path's mean slowness, by a sparse matrix."""

    def __init__(self, matrix: scipy.sparse.csr_array) -> None:
        self.matrix = matrix

    def predict(self, parameters: Tensor) -> np.ndarray:
        return self.matrix @ parameters.numpy()

    def jvp(self, parameters: Tensor, vectors: Tensor) -> np.ndarray:
        return (self.matrix @ vectors.numpy().T).T

    def vjp(self, parameters: Tensor, weights: Tensor) -> np.ndarray:
        return (self.matrix.T @ weights.numpy().T).T


def australia(benchmark: Benchmark) -> None:
    """Run default ``hmc`` on Rayleigh-wave slownesses at 5 s (Magrini and others, 2023), against the closed form.

    The sampler is not told that the model is linear. The prior is a Matern field on the rectangle around the file's
    11,916 cells, which alone are scored.
    """
    with np.load(benchmark.data / "field" / "australia_5s.npz") as file:
        kernel = scipy.sparse.csr_array((file["jac_data"], file["jac_indices"], file["jac_indptr"]), file["jac_shape"])
        slowness, corners = 1e3 * file["slowness"], file["grid_mesh"][:, [0, 2]]  # In s/km.
    rows, columns = np.round((corners - corners.min(0)) / CELL).astype(int).T
    shape = rows.max() + 1, columns.max() + 1
    cells = rows * shape[1] + columns
    on_grid = scipy.sparse.csr_array(
        (kernel.data, cells[kernel.indices], kernel.indptr), (len(slowness), np.prod(shape))
    )
    prior = nnmcmc.MaternPrior(shape, slowness.mean(), sd=0.02, length=2.0, spacing=CELL, smoothness=1.0)
    sigma = 0.006  # The file gives no errors. This is 2%.
    posterior = nnmcmc.Posterior(prior, nnmcmc.GaussianLikelihood(_Paths(on_grid), torch.tensor(slowness), sigma))
    result = nnmcmc.sample(posterior, "hmc", seed=0, progress=False)
    summary = result.summary
    print(tables.verdict(summary), tables.spending(summary), summary["tuned"], *summary["warnings"], sep="\n    ")
    print(f"    The draws' RMS residual is {result.stats['misfit'].mean():.2f} sigma.")
    benchmark.say(RAYLEIGH, minutes=summary["seconds"] / 60, rank=summary["tuned"]["rank"])
    draws = result.draws.numpy()[..., cells]
    mean, sd = _closed_form(prior, cells, kernel / sigma, slowness / sigma)
    limit = norm.isf(FALSE_ALARM / (4 * len(cells)))
    for name, (found, error), exact in (
        ("means", moments.mean(draws), mean),
        ("log standard deviations", moments.log_deviation(draws), np.log(sd)),
    ):
        scores = (found - exact) / error
        spread, worst = np.sqrt(np.mean(scores**2)), np.abs(scores).max()
        benchmark.row(CLOSED_FORM, name, spread, worst, limit)
        measured = f"in Monte Carlo errors, RMS {spread:.2f} and at most {worst:.1f}, where chance allows {limit:.1f}"
        benchmark.target(f"the {name} match the closed form", measured, summary["converged"] and worst < limit)


def _closed_form(
    prior: nnmcmc.MaternPrior, cells: np.ndarray, kernel: scipy.sparse.csr_array, data: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The posterior's means and standard deviations on some cells, by dense algebra. The noise is 1."""
    covariance = np.empty((len(cells), len(cells)))
    for part in np.array_split(np.arange(len(cells)), 24):
        units = torch.nn.functional.one_hot(torch.tensor(cells[part]), len(prior.mean)).double()
        covariance[part] = prior.factor.covariance_times(units).numpy()[:, cells]
    precision = _inverse(covariance)
    normal = (kernel.T @ kernel).tocoo()
    precision[normal.row, normal.col] += normal.data
    covariance = _inverse(precision)
    centre = prior.mean.numpy()[cells]
    return centre + covariance @ (kernel.T @ (data - kernel @ centre)), np.sqrt(covariance.diagonal())


def _inverse(matrix: np.ndarray) -> np.ndarray:
    return torch.cholesky_inverse(torch.linalg.cholesky(torch.from_numpy(matrix))).numpy()
