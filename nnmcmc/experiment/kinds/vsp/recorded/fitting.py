"""The fits that come before sampling. They settle what the data leave open, the roughness and the noise.

They draw only from ``data.seed``, so runs with different seeds sample one posterior.
"""

import math
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from nnmcmc.approx.mode.search import find_modes
from nnmcmc.approx.optimisers.gauss_newton import GaussNewton
from nnmcmc.experiment.kinds.vsp.recorded.comparison import Comparison
from nnmcmc.experiment.kinds.vsp.recorded.resolve import Experiment
from nnmcmc.problem.evaluator import Evaluator
from nnmcmc.problem.likelihoods import Function, GaussianLikelihood
from nnmcmc.problem.target import Target
from nnmcmc.run.context import RunContext
from nnmcmc.seismic.roughness import SIZES, Roughness
from nnmcmc.util.context import BATCH

ITERATIONS = 8
FRACTIONS = (1.0, 0.5, 0.2, 0.0)  # Of a step, that are tried.
PROBE = 2e-3  # Of a relative slowness.
NOISY = 3.0  # A bad trace's residual is over this many times the median one,
UNEXPLAINED = 0.7  # and over this fraction of the trace itself.


class Fit(NamedTuple):
    """A fitted model. ``residual`` is ``(traces, coefficients)``, before any whitening."""

    comparison: Comparison
    velocities: Tensor
    residual: np.ndarray


def fit(experiment: Experiment, context: RunContext) -> Fit:
    data = experiment.settings.data
    warnings = experiment.warnings
    points = {"2d": [False], "3d": [True]}.get(str(data.spreading), [False, True])
    sensors = {"pressure": [False], "vertical": [True]}.get(str(data.sensor), [False, True])
    options = [Comparison(experiment, *choice) for choice in product(points, sensors)]
    start = _search(options[0], context)
    with context.phase("noise and roughness"):
        best = min(
            (_descend(option, start, context) for option in options), key=lambda fit: np.square(fit.residual).sum()
        )
        best = _without_bad_traces(best, context)
        uniform = best
        best = _settled(best, context)
        if (freer := uniform.comparison.freer()) is not None:
            other = _settled(_descend(freer, best.velocities, context), context)
            if _is_better(other, best):
                best = other
                why = "the shots differ in time or shape" if experiment.wavelet is None else "the given one is off"
                warnings.append(
                    f"A wavelet fitted{' for each shot' * freer.per_shot} explains the data better, and is used. "
                    f"Either {why}, or it stands in for what the layers leave out. wavelet.per_shot = false forbids it."
                )
    if best.comparison.roughness is not None and best.comparison.roughness.size >= SIZES[-1]:
        warnings.append(
            f"The rock's variation within the layers is at its limit of {SIZES[-1]:.0%}, so it probably stands in for "
            "something else, and the velocities may be wrong. Check solver.free_surface, the geometry and the tops."
        )
    return best


def _search(comparison: Comparison, context: RunContext) -> Tensor:
    experiment = comparison.experiment
    coarse = comparison.likelihood(1) if experiment.uses_coarse else None
    target = Target.of(experiment.posterior(comparison.likelihood(0), coarse), context)
    target, (best, *secondary), *_ = find_modes(
        target, torch.Generator(experiment.device).manual_seed(experiment.settings.data.seed)
    )
    if secondary:
        experiment.warnings.append(
            f"{len(secondary) + 1} separate models fit about equally well, and only the best is sampled. Narrow "
            "the prior."
        )
    return _inside(experiment, target.prior.to_parameters(best.centre[None])[0])


def _inside(experiment: Experiment, velocities: Tensor) -> Tensor:
    low, high = velocities.new_tensor(experiment.low), velocities.new_tensor(experiment.high)
    return velocities.clamp(low + (high - low) / 1e3, high - (high - low) / 1e3)


def _descend(comparison: Comparison, velocities: Tensor, context: RunContext) -> Fit:
    """Descend to the nearest optimum of uniform layers, under white noise."""
    target = Target.of(comparison.experiment.posterior(comparison.likelihood(0)), context)
    search = GaussNewton(target, torch.ones_like(velocities), None)
    start = search.fit(target.prior.to_free(velocities[None])[0], target.fine.residual)
    assert start is not None
    best = search.descend(start, target.fine.residual, ITERATIONS, rough=True)[0]
    found = _inside(comparison.experiment, target.prior.to_parameters(best.position[None])[0])
    return Fit(comparison, found, best.raw.double().cpu().numpy())


def _without_bad_traces(fit: Fit, context: RunContext) -> Fit:
    """Weight the worst traces down until their residual is the median one, and fit again."""
    comparison = fit.comparison
    experiment = fit.comparison.experiment
    sizes = np.linalg.norm(fit.residual, axis=1)
    levels = sizes / np.linalg.norm(experiment.windows.tapers, axis=1)
    bad = (levels > NOISY * np.median(levels)) & (sizes > UNEXPLAINED * np.linalg.norm(comparison.observed, axis=1))
    if not bad.any():
        return fit
    worst = experiment.record.numbers[np.argsort(-levels * bad)[: min(bad.sum(), 5)]]
    experiment.warnings.append(
        f"{bad.sum():,} traces fit far worse than the rest, and are weighted down; the worst first: trace "
        f"{', '.join(map(str, worst))}. data.dead masks them."
    )
    trust = np.where(bad, np.median(levels) / levels.clip(min=1e-300), 1)
    return _descend(replace(comparison, trust=trust), fit.velocities, context)


def _is_better(freer: Fit, plain: Fit) -> bool:
    """Whether chi-square falls by four standard deviations more than the further unknowns would gain by chance."""
    noise = freer.comparison.noise
    sd = freer.comparison.noise_sd
    assert noise is not None
    worse, better = (np.square(fit.residual / sd).sum() for fit in (plain, freer))
    further = freer.comparison.unknowns - plain.comparison.unknowns
    return bool((worse - better) / noise.redundancy > further + 4 * math.sqrt(2 * further))


def _settled(uniform: Fit, context: RunContext) -> Fit:
    """Fit the layers and their roughness together by Gauss-Newton, and measure the noise after each step."""
    start = uniform.velocities
    residual = uniform.residual
    experiment = uniform.comparison.experiment
    if experiment.settings.likelihood.kind != "gaussian":
        return uniform._replace(comparison=uniform.comparison.with_noise(residual))
    layers = replace(experiment.layers, velocities=start.cpu().numpy())
    highest = experiment.fine.max_velocity
    rough = Roughness.uniform(layers, experiment.solver_error)
    if experiment.settings.model.roughness:
        rough = Roughness.in_cells_of(layers, experiment.solver_error, experiment.cell, experiment.fine.spacing / 2)
    comparison = replace(uniform.comparison, roughness=rough).with_noise(residual)
    for iteration in range(ITERATIONS):
        assert comparison.noise is not None
        forward = comparison.forward(0)
        names = [f"cell {cell + 1}" for cell in range(len(rough.basis))]
        likelihood = GaussianLikelihood(forward, forward.data, comparison.noise.redundancy**0.5)
        solve = Evaluator(likelihood, "fine", names, context).residual
        here = start.new_tensor(rough.best)
        rough, gain = rough.stepped(*_normal_equations(solve, rough.in_cells(here, highest), rough.cells.velocities))
        trials = here + (here.new_tensor(rough.best) - here) * here.new_tensor(FRACTIONS)[:, None]
        residuals = solve(rough.in_cells(trials, highest))
        priors = (trials[:, rough.layers :] / here.new_tensor(rough.prior_sd)).square().sum(1)
        misfits = (likelihood.misfit_of(residuals) + priors).nan_to_num(np.inf)
        best = int(misfits.where(rough.allows(trials, highest) | (here.new_tensor(FRACTIONS) == 0), np.inf).argmin())
        rough = replace(rough, best=trials[best].cpu().numpy())
        residual = (residuals[best] / likelihood.scale).cpu().numpy() * comparison.noise_sd
        comparison = replace(comparison, roughness=rough).with_noise(residual)
        context.progress((iteration + 1) / ITERATIONS)
        if gain < len(here) or not FRACTIONS[best]:
            break
    return Fit(comparison, _inside(experiment, start.new_tensor(rough.velocities)), residual)


def _normal_equations(solve: Function, cells: Tensor, reference: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return J'J and J'r, in the cells' slownesses relative to those of the ``reference`` velocities."""
    residual = solve(cells[None])[0].flatten()
    probes = 1 / (1 / cells + torch.diag(PROBE / cells.new_tensor(reference)))
    rows = residual.repeat(len(cells) + 1, 1)
    for some, room in zip(probes.split(BATCH), rows[:-1].split(BATCH), strict=True):
        room.copy_((solve(some).flatten(1) - residual) / PROBE)
    products = torch.stack([part.double() @ part.double().T for part in rows.split(2**15, dim=1)]).sum(0).cpu().numpy()
    return products[:-1, :-1], products[:-1, -1]
