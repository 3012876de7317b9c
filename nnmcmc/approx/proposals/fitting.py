"""Fitting a mixture of Student-t distributions to weighted draws, by expectation maximisation (EM)."""

import math
from dataclasses import replace

import torch
from torch import Generator, Tensor

from nnmcmc.approx.proposals.mixture import Mixture
from nnmcmc.util.randomness import choose, normal

# All are empirical.
FREEDOMS = (1, 2, 4, 8, 16, 32, 64)  # The degrees of freedom that are tried.
LIGHTEST_TAILS = 8  # The most degrees of freedom of a proposal, unless it has more dimensions than that.
MOST_COMPONENTS = 48
ITERATIONS = (3, 12)  # Of EM: from a fitted mixture, and after a split.
PENALTY = 1.5  # In log-likelihood, for each number of a mixture. Akaike's criterion would have 1.
DRAWS_PER_NUMBER = 2  # A component with fewer effective draws than this for each of its numbers keeps its shape,
FEWEST_DRAWS = 0.5  # and one with fewer than this is dropped. So a light mode stays for as long as it has a draw.
SPLIT_OFFSET = 0.7  # In units of the component's scale.
SPLIT_SCALES = (0.7, 1.0)  # They differ, so that a funnel's neck can part from its mouth.


def fit_mixture(position: Tensor, log_weights: Tensor, guess: Mixture, generator: Generator) -> Mixture:
    """Refit ``guess`` to weighted ``(n, dim)`` draws, with up to twice as many components if they fit better.

    The tails are made heavier than those that fit best, since a chain sticks where its proposal's are too light.
    """
    usable = log_weights > -math.inf
    position, weights = position[usable], log_weights[usable].softmax(0)
    weights = weights / weights.square().sum()  # They then add up to the effective number of draws.
    best, score = _fitted(position, weights, guess, ITERATIONS[0])
    if split := _split(position, weights, best, generator):
        finer, finer_score = _fitted(position, weights, split, ITERATIONS[1])
        best = finer if finer_score > score else best
    return replace(best, freedom=min(max(best.freedom // 2, 1), max(LIGHTEST_TAILS, position.shape[1])))


def _fitted(position: Tensor, weights: Tensor, mixture: Mixture, iterations: int) -> tuple[Mixture, float]:
    """Run EM, and then choose the degrees of freedom. Also return the penalised log-likelihood."""
    for _ in range(iterations):
        mixture = _improved(position, weights, mixture)
    distances = mixture.distances(position)
    tried = [replace(mixture, freedom=freedom) for freedom in FREEDOMS]
    scores = torch.stack([weights @ one.log_joint(distances).logsumexp(1) for one in tried])
    return tried[int(scores.argmax())], float(scores.max()) - PENALTY * len(mixture) * _numbers(position.shape[1])


def _improved(position: Tensor, weights: Tensor, mixture: Mixture) -> Mixture:
    """Take one step of EM for Student-t components (Peel and McLachlan, 2000), in each one's whitened coordinates."""
    dim = position.shape[1]
    white = mixture.whiten(position)
    distances = torch.linalg.vector_norm(white, dim=2).square_()
    claims = weights[:, None] * mixture.log_joint(distances).softmax(1)
    counts = claims.sum(0)
    robust = claims * (mixture.freedom + dim) / (mixture.freedom + distances)
    robust = (robust / robust.sum(0)).nan_to_num_(0).T[..., None]
    white = white.transpose(0, 1)
    shift = robust.mT @ white
    measured = (counts >= counts.max().clamp(max=DRAWS_PER_NUMBER * _numbers(dim)))[:, None, None]
    shift = shift * measured
    white = white - shift
    # The old scale counts as dim + 1 draws, which keeps the new one positive definite.
    kept = ((dim + 1) / (counts + dim + 1))[:, None, None].where(measured, 1.0)
    identity = torch.eye(dim, dtype=white.dtype, device=white.device)
    scales = (1 - kept) * ((robust * white).mT @ white) + kept * identity
    centres = mixture.centres + (mixture.factors @ shift.mT)[..., 0]
    moved = Mixture(counts.log(), centres, mixture.factors @ torch.linalg.cholesky(scales), mixture.freedom)
    return moved.only(counts >= counts.max().clamp(max=FEWEST_DRAWS))


def _split(position: Tensor, weights: Tensor, mixture: Mixture, generator: Generator) -> Mixture | None:
    """Part in two each component that has the draws for it, along the direction in which they are least Gaussian."""
    dim = position.shape[1]
    room = min(MOST_COMPONENTS - len(mixture), len(mixture))
    able = mixture.log_weights.exp() * weights.sum() > 4 * PENALTY * _numbers(dim)
    order = mixture.log_weights.argsort(descending=True)
    if not len(chosen := order[able[order]][: max(room, 0)]):
        return None
    white = mixture.whiten(position)
    owners = choose(mixture.log_joint(white.square().sum(2)), generator)
    directions = torch.stack([_least_gaussian(white[owners == k, k], weights[owners == k], generator) for k in chosen])
    offsets = SPLIT_OFFSET * (mixture.factors[chosen] @ directions[..., None])[..., 0]
    log_weights = mixture.log_weights.index_add(0, chosen, offsets.new_full(chosen.shape, -math.log(2)))
    factors = mixture.factors.index_copy(0, chosen, SPLIT_SCALES[0] * mixture.factors[chosen])
    return Mixture(
        torch.cat([log_weights, log_weights[chosen]]),
        torch.cat([mixture.centres.index_add(0, chosen, offsets), mixture.centres[chosen] - offsets]),
        torch.cat([factors, SPLIT_SCALES[1] * mixture.factors[chosen]]),
        mixture.freedom,
    )


def _least_gaussian(white: Tensor, weights: Tensor, generator: Generator) -> Tensor:
    """Return a unit vector along which whitened draws are skewed or two-peaked, by FastICA (Hyvarinen, 1999)."""
    dim = white.shape[1]
    weights = weights / weights.sum()
    directions = torch.nn.functional.normalize(normal(generator, dim, 2 * dim), dim=0)
    for _ in range(ITERATIONS[1]):
        bent = (white @ directions).tanh()
        directions = (white.T * weights) @ bent - (weights @ (1 - bent**2)) * directions
        directions = torch.nn.functional.normalize(directions, dim=0)
    along = white @ directions
    along = along / (weights @ along**2).sqrt()
    # Two peaks give a kurtosis near the least that the skewness allows.
    slack = weights @ along**4 - (weights @ along**3) ** 2
    return directions[:, slack.nan_to_num(math.inf).argmin()]


def _numbers(dim: int) -> int:
    """Return how many numbers describe one component."""
    return (dim + 1) * (dim + 2) // 2
