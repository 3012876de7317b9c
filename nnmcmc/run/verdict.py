"""The checks that can deny a run convergence. Each fault is a sentence that says why, and what to try."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from nnmcmc.run.diagnostics import MAXIMUM_RHAT, MINIMUM_ESS, Mixing, by_columns, energy_fraction
from nnmcmc.run.storage import Store
from nnmcmc.run.tails import IMPRACTICAL, WeightTail, heavier_tail, kurtosis, weight_tail
from nnmcmc.samplers.base import Chains, Review, Sampler
from nnmcmc.samplers.initialisation.start import Start
from nnmcmc.util.errors import listed

MINIMUM_BFMI = 0.3  # Betancourt (2016).
EXPONENTIAL_KURTOSIS = 9
# The rest are empirical.
MISSED_MASS = 0.02  # In modes or tails that no chain visited, from which a run has not converged.
# A run gives up on a heavy tail of weights once it has so many of them, if so much of the mass is still unseen.
HOPELESS = (2000, 4 * MISSED_MASS)
MODE_ESS = 50  # Effective draws, of whether a chain is in a mode, that its weight must rest on.
SETTLED = 500  # Steps of each chain after which a low E-BFMI is not put down to the start.
# A parameter's moments are unreliable if its Pareto k is over the first, which makes that of its squares
# impractical, and the relative error of its standard deviation is over the second.
HEAVY = (IMPRACTICAL / 2, 0.1)
NAMED = 10  # Parameters, in a warning.
APART = 1.1  # An R-hat that shows long chains to be in different places.


class Evidence(NamedTuple):
    """What a run's stopping rule and its verdict both go by, beside the mixing of its chains.

    Attributes:
        steps: of each chain, after warm-up.
        weights: the tail of the statistic ``log_weight``, if the kernel stores it.
        bfmi: the E-BFMI of the statistic ``energy``, likewise.
    """

    start: Start
    review: Review
    steps: int
    weights: WeightTail | None
    bfmi: float | None

    @staticmethod
    def of(sampler: Sampler, chains: Chains, store: Store) -> "Evidence":
        stats = store.stats()
        review = sampler.review(chains, store.counts | {"draws": store.steps * len(stats["accepted"])})
        weighted = sampler.exact and "log_weight" in stats
        weights = weight_tail(stats["log_weight"].cpu().numpy(), store.thin) if weighted else None
        bfmi = energy_fraction(stats["energy"].cpu().numpy(), chains.density.dim) if "energy" in stats else None
        return Evidence(chains.start, review, store.steps, weights, bfmi)

    @property
    def lasting_faults(self) -> list[str]:
        """The faults that more draws cannot mend. A run that goes on until it converges stops at any."""
        return [*self.review.faults, *search_faults(self.start), *self._statistical_faults(lasting=True)]

    @property
    def passing_faults(self) -> list[str]:
        """The faults that more draws may mend. Such a run goes on while there are any."""
        return self._statistical_faults(lasting=False)

    def _statistical_faults(self, lasting: bool) -> list[str]:
        weights = self._weight_faults() if self._hopeless == lasting else []
        return weights + (self._energy_faults() if (self.steps >= SETTLED) == lasting else [])

    def _energy_faults(self) -> list[str]:
        if self.bfmi is None or self.bfmi >= MINIMUM_BFMI:
            return []
        return [
            f"The chains cross the posterior's levels of energy too slowly (E-BFMI = {self.bfmi:.2f}; {MINIMUM_BFMI} "
            "needed), so they may miss a funnel's neck or a heavy tail, and the intervals may be too narrow. "
            "Reparameterise: write a hierarchical model in its non-centred form. If the traces still drift at their "
            "start, give a longer warmup."
        ]

    @property
    def _hopeless(self) -> bool:
        if (tail := self.weights) is None:
            return False
        return tail.size >= HOPELESS[0] and tail.unseen_mass > HOPELESS[1] and tail.shape > IMPRACTICAL

    def _weight_faults(self) -> list[str]:
        if self.weights is None or self.weights.unseen_mass < MISSED_MASS:
            return []
        more = "More draws would not mend that. Use" if self._hopeless else "Make more draws, or use"
        return [
            f"The proposals are too rare in part of the posterior: their importance weights have a heavy tail (Pareto "
            f"k = {self.weights.shape:.2f}), and about {self.weights.unseen_mass:.0%} of the mass may lie where none "
            f"has reached. The intervals may be too narrow. {more} a method that takes local steps, such as nuts or "
            "adaptive-metropolis."
        ]


def mixing_faults(mixed: Mixing, names: list[str], cap: int | None, cut_short: bool) -> list[str]:
    """Return a sentence if the chains have not mixed.

    ``cap`` is the number of draws of each chain, if the run stopped at its cap. ``cut_short`` says that the run has a
    lasting fault too.
    """
    if mixed.converged:
        return []
    advice = f"It stopped at the cap of {cap:,} draws a chain; raise max_draws." if cap else "Ask for more draws."
    if cut_short:
        advice = "More draws alone would not do: mend the other fault first."
    if not mixed.is_defined:
        return [f"The run has not converged: too few distinct draws to judge. {advice}"]
    low, high = int(mixed.lesser_ess.argmin()), int(mixed.rhat.argmax())
    kind = "tail" if mixed.ess_tail[low] < mixed.ess[low] else "bulk"
    needed, most = mixed.limits
    # Rounded apart, so that an R-hat just over its limit does not look the same as it.
    largest, most = np.ceil(1e3 * mixed.rhat[high]) / 1e3, np.floor(1e3 * most) / 1e3
    sentences = [
        f"The run has not converged: the minimum ESS is {np.floor(mixed.minimum_ess):.0f} ({kind} of {names[low]}; "
        f"{needed:.0f} needed) and the largest R-hat is {largest:.3f} ({names[high]}; at most {most:.4g})."
    ]
    if mixed.rank > 1:
        sentences.append(
            f"Of {len(names):,} parameters, {(mixed.lesser_ess < MINIMUM_ESS).sum():,} have an ESS under {MINIMUM_ESS} "
            f"and {(mixed.rhat > MAXIMUM_RHAT).sum():,} an R-hat over {MAXIMUM_RHAT}, where {mixed.rank - 1:,} may."
        )
    sentences += ["Do not rely on the intervals.", advice]
    if mixed.rhat[high] > APART and mixed.length > MINIMUM_ESS:
        sentences.append("If the traces lie in separate bands, use a method that crosses modes, such as nnmcmc.")
    return [" ".join(sentences)]


def heavy_tails(draws: np.ndarray, names: list[str], mixed: Mixing, doubt: str = "") -> list[str]:
    """Return a sentence if some parameter's tail leaves its mean or standard deviation to a few far draws.

    With a method's ``doubt`` that its chains explore tails, any that is heavier than exponential counts. One that has
    been cut short has too low a k and too low an error to show itself.
    """
    if not mixed.converged:
        return []
    kurtoses = by_columns(kurtosis, draws)
    errors = np.sqrt((kurtoses - 1).clip(min=0) / mixed.lesser_ess) / 2
    suspects = np.flatnonzero(kurtoses > EXPONENTIAL_KURTOSIS if doubt else errors > HEAVY[1])
    shapes = {index: heavier_tail(draws[..., index]) for index in suspects}
    heavy = [f"{names[i]} (Pareto k = {shape:.2f})" for i, shape in shapes.items() if doubt or shape > HEAVY[0]]
    if not heavy:
        return []
    advice = doubt or (
        "The mean and standard deviation hang on a few far draws there, and may not exist. Use the median and the "
        "interval."
    )
    return [f"The posterior has a heavy tail in {listed(heavy, NAMED)}. {advice}"]


def search_faults(start: Start) -> list[str]:
    """Return what the mode search holds against a run, whatever its draws."""
    faults = poor_fit(start) if start.several_optima else []
    if not start.agreed:
        faults.append(
            f"Independent searches for the modes did not agree: after {start.searches:,} of them, new optima were "
            f"still turning up, so modes may be missing beside the {len(start.modes)} found. Do not rely on the "
            "intervals. Use smc, narrow the prior, or give a start near each mode that you expect."
        )
    return faults


def unvisited_modes(start: Start, draws: Tensor, are_chains: bool) -> list[str]:
    """Return a sentence if the search found modes of some mass that the draws miss, or that chains seldom enter."""
    if len(start.modes) < 2:
        return []
    homes = _mode_of_each(start, draws)
    masses = start.modes[0].centre.new_tensor([mode.log_mass for mode in start.modes]).softmax(0)
    shares = homes.flatten().bincount(minlength=len(masses)) / homes.numel()
    entries = homes[:, 1:][homes.diff() != 0].bincount(minlength=len(masses))
    # A chain of two states that seldom switches has an ESS of its entries over 2 p (1 - p).
    unweighed = entries < 2 * MODE_ESS * shares * (1 - shares)
    advice = "Do not rely on the intervals. Use nnmcmc or smc, which cross between modes, or narrow the prior to one."
    if (missed := float(masses[shares == 0].sum())) >= MISSED_MASS:
        return [
            f"The posterior has several modes, and the chains never reached about {missed:.0%} of its mass. {advice}"
        ]
    if are_chains and masses.maximum(shares)[unweighed].sum() >= MISSED_MASS:
        moves = int(entries.sum())
        return [f"The chains moved between the posterior's modes {moves:,} times: too few to weigh them. {advice}"]
    return []


def never_crosses(start: Start, draws: Tensor) -> bool:
    """Say whether there are modes to weigh, and no chain has ever left the one that it began in."""
    return bool(unvisited_modes(start, draws, are_chains=True)) and not _mode_of_each(start, draws).diff().any()


def _mode_of_each(start: Start, draws: Tensor) -> Tensor:
    """Return the index of the mode whose Gaussian is highest at each of ``(chains, draws, dim)`` parameters."""
    prior = start.target.prior
    position = prior.to_free(draws.flatten(0, 1).to(prior.device))
    claims = [mode.log_density - mode.whiten(position).square().sum(1) / 2 for mode in start.modes]
    return torch.stack(claims).argmax(0).view(draws.shape[:2])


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
