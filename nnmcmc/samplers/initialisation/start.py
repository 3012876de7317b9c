"""The record of where chains start, and the initialisation that scatters them around the posterior's modes."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Generator, Tensor

from nnmcmc.approx.gaussian import Gaussian, Mode
from nnmcmc.approx.laplace import LaplaceApproximation
from nnmcmc.approx.mode import ModeSearch, find_modes
from nnmcmc.problem.target import Point, Target
from nnmcmc.util.errors import InputError
from nnmcmc.util.randomness import normal
from nnmcmc.util.serialisation import storable

# R-hat needs starts that are wider than the posterior (Gelman and Rubin, 1992). The numbers are empirical.
OVERDISPERSION = 1.3
SHRINKAGE = 0.7  # Of the offset of a start that is too unlikely, on each new attempt.
ATTEMPTS = 30
DEPTH = 4  # A start is too unlikely when its log density is DEPTH * (dim + DEPTH) below the mode's.


@storable("start")
@dataclass(frozen=True)
class Start:
    """What an initialisation returns.

    Attributes:
        target: the density to sample. It is in float64 if the one given could not resolve the posterior.
        point: a row for each chain.
        guess: the best guess at the posterior's mean and covariance.
        preconditioner: what the moves should be shaped by, and ``preconditioner_name`` its name in the settings.
        modes, several_optima, searches, agreed: what the mode search found, if there was one.
        laplace: the approximation that is the preconditioner, if one is.
    """

    target: Target
    point: Point
    guess: Gaussian
    preconditioner: Gaussian
    preconditioner_name: str
    modes: tuple[Mode, ...] = ()
    several_optima: bool = False
    laplace: LaplaceApproximation | None = None
    searches: int = 0
    agreed: bool = True


@dataclass(frozen=True)
class AroundModes:
    """Initialise chains by searching for the modes from several starts, and scattering the chains around them.

    Example:
        >>> start = samplers.AroundModes()(target, 4, generator)
        >>> start.point.position.shape
        torch.Size([4, 2])
    """

    def __call__(self, target: Target, chains: int, generator: Generator) -> Start:
        """Search for the modes, and place the chains.

        Args:
            target: the density to sample.
            chains: how many there are.
            generator: the run's source of random numbers.

        Returns:
            A start. It has the chains' ``point``, a Gaussian ``guess`` at the posterior, and the ``target`` to sample
                from then on.
        """
        return start_around(find_modes(target, generator), chains, generator)


def start_around(found: ModeSearch, chains: int, generator: Generator) -> Start:
    """Scatter the chains over every mode of a search, so that R-hat can tell if they do not mix."""
    target = found.target
    modes = tuple(replace(mode, stencil=None) for mode in found.modes)  # A stencil is as large as several solves.
    homes = [modes[chain % len(modes)] for chain in range(chains)]
    centres = torch.stack([mode.centre for mode in homes])
    factors = torch.stack([mode.factor.matrix for mode in homes])
    peaks = centres.new_tensor([mode.log_density for mode in homes])
    point = scatter(target, centres, peaks, lambda: (factors @ normal(generator, chains, target.dim, 1))[..., 0])
    return start_at(found, point, modes[0])


def scatter(
    target: Target, centres: Tensor, peaks: Tensor, offsets: Callable[[], Tensor], depth: float = DEPTH
) -> Point:
    """Find a point near each centre, whose log density is in ``peaks``, that is not far less likely than it."""
    lowest = peaks - depth * (target.dim + DEPTH)
    todo = torch.ones(len(centres), dtype=torch.bool, device=centres.device)
    point = None
    with target.context.phase("warm-up"):
        for attempt in range(ATTEMPTS):
            trial = target.evaluate(centres + OVERDISPERSION * SHRINKAGE**attempt * offsets(), todo)
            point = trial if point is None else trial.where(todo & (trial.log_density > point.log_density), point)
            todo = point.log_density < lowest
            if not todo.any():
                break
    assert point is not None
    alive = point.log_density > -math.inf
    if not alive.any():
        raise InputError("The model returns NaN all around its best fit, so no chain can start.")
    best = point.log_density.argmax().expand(len(centres))
    return point.where(alive, Point(*(field[best] for field in point)))


def start_at(found: ModeSearch, point: Point, guess: Gaussian) -> Start:
    """Record a search, for chains that start at points which are already solved."""
    modes = tuple(replace(mode, stencil=None) for mode in found.modes)  # A stencil is as large as several solves.
    start = Start(found.target, point, guess, guess, "dense", modes, found.several_optima)
    return replace(start, searches=found.searches, agreed=found.agreed)
