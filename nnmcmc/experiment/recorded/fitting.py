"""The fits that come before sampling. They settle the spreading, the roughness and the noise.

They draw only from ``data.seed``, so runs with different seeds sample one posterior.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from nnmcmc.experiment.recorded.comparison import Comparison
from nnmcmc.experiment.recorded.resolve import Experiment
from nnmcmc.ledger import Ledger
from nnmcmc.likelihoods import Function, GaussianLikelihood
from nnmcmc.mode.gauss_newton import GaussNewton
from nnmcmc.mode.search import find_mode
from nnmcmc.seismic.roughness import Roughness
from nnmcmc.target import BATCH, Model, Target

ITERATIONS = 8
SHARES = (1.0, 0.5, 0.2, 0.0)  # Of a step, that are tried.
PROBE = 2e-3  # Of a relative slowness.


def fit(experiment: Experiment, ledger: Ledger) -> tuple[Comparison, Tensor]:
    """The comparison to sample with, and the best velocities."""
    settings = experiment.settings
    spreading = settings.data.spreading or "auto"
    first, *others = (
        Comparison(experiment, point) for point in {"auto": (False, True), "2d": (False,), "3d": (True,)}[spreading]
    )
    coarse = first.likelihood(1) if experiment.uses_coarse else None
    target = Target(experiment.posterior(first.likelihood(0), coarse), ledger)
    generator = torch.Generator(experiment.device).manual_seed(settings.data.seed)
    position, *rivals = (mode.position for mode in find_mode(target, generator))
    if rivals:
        experiment.cautions.append(
            f"{len(rivals) + 1} separate models fit about equally well, and only the best is sampled. Narrow the prior."
        )
    with ledger.phase("noise and roughness"):
        fits = [(comparison, *_descend(comparison, position, ledger)) for comparison in (first, *others)]
        comparison, velocities, residual = min(fits, key=lambda fit: np.square(fit[2]).sum())
        comparison = comparison.with_noise(residual)
        if settings.model.roughness:
            return _with_roughness(comparison, velocities, ledger)
    return comparison, velocities


def _descend(comparison: Comparison, position: Tensor, ledger: Ledger) -> tuple[Tensor, np.ndarray]:
    """The velocities of the nearest optimum, and its residual."""
    target = Target(comparison.experiment.posterior(comparison.likelihood(0)), ledger)
    search = GaussNewton(target, torch.ones_like(position), None)
    start = search.fit(position, target.fine.residual)
    assert start is not None
    best = search.descend(start, target.fine.residual, ITERATIONS, rough=True)[0]
    return target.prior.to_parameters(best.position[None])[0], best.raw.double().cpu().numpy()


def _with_roughness(uniform: Comparison, start: Tensor, ledger: Ledger) -> tuple[Comparison, Tensor]:
    """Gauss-Newton on the layers and their roughness together. The noise is measured anew after each step."""
    experiment, highest = uniform.experiment, uniform.experiment.fine.max_velocity
    layers = replace(experiment.layers, velocities=start.cpu().numpy())
    rough = Roughness.none(layers, experiment.cell, experiment.fine.spacing / 2)
    comparison = replace(uniform, roughness=rough)
    for iteration in range(ITERATIONS):
        assert comparison.noise is not None
        forward, names = comparison.forward(0), [f"cell {cell + 1}" for cell in range(len(rough.basis))]
        likelihood = GaussianLikelihood(forward, forward.data, comparison.noise.redundancy**0.5)
        solve, here = Model(likelihood, "fine", names, ledger).residual, start.new_tensor(rough.best)
        rough, gain = rough.stepped(*_normal_equations(solve, rough.in_cells(here, highest), rough.cells.velocities))
        if not rough.size:
            return uniform, start
        trials = here + (here.new_tensor(rough.best) - here) * here.new_tensor(SHARES)[:, None]
        residuals = solve(rough.in_cells(trials, highest))
        misfits = likelihood.misfit_of(residuals) + (trials[:, rough.layers :] / rough.size).square().sum(1)
        best = int(misfits.nan_to_num(np.inf).argmin())
        rough = replace(rough, best=trials[best].cpu().numpy())
        residual = (residuals[best] / likelihood.scale).cpu().numpy() * comparison.deviation
        comparison = replace(comparison, roughness=rough).with_noise(residual)
        ledger.show((iteration + 1) / ITERATIONS)
        if gain < len(here) or not SHARES[best]:
            break
    margin = (experiment.high - experiment.low) / 1e3
    return comparison, start.new_tensor(rough.velocities.clip(experiment.low + margin, experiment.high - margin))


def _normal_equations(solve: Function, cells: Tensor, reference: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """J'J and J'r, in the cells' slownesses relative to those of the ``reference`` velocities."""
    residual = solve(cells[None])[0].flatten()
    probes = 1 / (1 / cells + torch.diag(PROBE / cells.new_tensor(reference)))
    rows = residual.repeat(len(cells) + 1, 1)
    for some, room in zip(probes.split(BATCH), rows[:-1].split(BATCH), strict=True):
        room.copy_((solve(some).flatten(1) - residual) / PROBE)
    products = torch.stack([part.double() @ part.double().T for part in rows.split(2**15, dim=1)]).sum(0).cpu().numpy()
    return products[:-1, :-1], products[:-1, -1]
