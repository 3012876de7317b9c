"""The checks that can deny a run convergence. Each fault is a sentence that says why, and what to try."""

import torch
from torch import Tensor

from nnmcmc.samplers.initialisation.start import Start

MISSED_MASS = 0.02  # In modes that no chain visited, from which a run has not converged. Empirical.


def search_faults(start: Start, draws: Tensor) -> list[str]:
    """Return what the mode search holds against ``(chains, draws, dim)`` draws."""
    return _unvisited_modes(start, draws) + (poor_fit(start) if start.several_optima else [])


def _unvisited_modes(start: Start, draws: Tensor) -> list[str]:
    """Return a sentence if the search found modes of some mass that no draw is nearest to."""
    if len(start.modes) < 2:
        return []
    prior = start.target.prior
    position = prior.to_free(draws.flatten(0, 1).to(prior.device))
    nearest = torch.stack([mode.whiten(position).norm(dim=1) for mode in start.modes]).argmin(0)
    masses = position.new_tensor([mode.log_mass for mode in start.modes]).softmax(0)
    missed = float(masses[nearest.bincount(minlength=len(masses)) == 0].sum())
    if missed < MISSED_MASS:
        return []
    return [
        f"The posterior has several modes, and the chains never reached about {missed:.0%} of its mass. "
        "Do not rely on the intervals. Use nnmcmc, which crosses between modes, or narrow the prior to one."
    ]


def poor_fit(start: Start) -> list[str]:
    """Return a sentence if even the best model fits far worse than the noise allows."""
    target = start.target
    if not (misfit := target.likelihood.poor_fit(target.fine.minimum_misfit, target.dim)):
        return []
    advice = "Do not rely on the intervals. Check the data, their noise level, the prior and the model."
    if start.several_optima:
        advice = (
            "The starts ended in different optima, so the search has probably failed to find the right one, and the "
            "intervals are wrong. Give a better start, and check the prior's bounds."
        )
    return [f"The data are fitted far worse than the noise allows: {misfit}. {advice}"]
