"""Improving a mixture proposal on a cheap density, by refitting it to the draws of chains that propose from it.

This is adaptive independent Metropolis-Hastings, ended before any draw is kept. A mixture
has no more components than its draws can fit, and with many parameters one population of particles fits very few.
"""

from dataclasses import replace

import torch
from torch import Generator, Tensor

from nnmcmc.approx.proposals.fitting import fit_mixture
from nnmcmc.approx.proposals.mixture import Mixture
from nnmcmc.problem.target import Density
from nnmcmc.samplers.mcmc.multiple_try import MultipleTry, adjusted_step

# All are empirical.
CHAINS = 1024
ROUNDS = 3
DRAWS = 4  # Of each chain in a round,
THIN = 16  # so many steps apart. With fewer, the chains do not fill a narrow arm, and later ones stick in it.
FITS = 2  # In a round. Each may double the components.
KEPT_WEIGHT = 0.1  # Of the first mixture, which covers tails that the draws have missed.


def refined(first: Mixture, position: Tensor, density: Density, generator: Generator) -> Mixture:
    """Return a closer fit to ``density`` than ``first``, from chains that begin at some rows of ``position``."""
    kernel = MultipleTry(proposal=first, walk_steps=1)
    point = density.evaluate(
        position[torch.randperm(len(position), generator=generator, device=position.device)[:CHAINS]]
    )
    draws: list[Tensor] = []
    for _ in range(ROUNDS):
        state = kernel.init(point, density)
        for _ in range(DRAWS):
            for _ in range(THIN):
                state, info = kernel.step(state, density, generator)
                kernel = replace(kernel, step_size=adjusted_step(kernel, float(info.walked.mean())))
            draws.append(state.point.position)
        point, so_far = state.point, torch.cat(draws)
        for _ in range(FITS):
            kernel = replace(kernel, proposal=fit_mixture(so_far, 0 * so_far[:, 0], kernel.proposal, generator))
    return kernel.proposal.joined(first, KEPT_WEIGHT)
