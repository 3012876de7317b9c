"""The No-U-Turn kernel, which doubles each chain's trajectory until it turns back, and draws one of its points."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from nnmcmc.problem.target import Point, Target
from nnmcmc.samplers.base import everywhere, select
from nnmcmc.samplers.mcmc.leapfrog import DIVERGENCE, Leapfrog, Phase
from nnmcmc.samplers.preconditioned import GradientState
from nnmcmc.util.randomness import accept, quick_normal, uniform
from nnmcmc.util.serialisation import storable


class NUTSInfo(NamedTuple):
    """What one trajectory of each chain did.

    Attributes:
        proposal: the point that was drawn, and ``energy`` the Hamiltonian there.
        acceptance_rate: the mean of min(1, exp(-error in energy)) over the leapfrog steps.
        tree_depth: the doublings that were begun, and ``n_steps`` the leapfrog steps that they took.
        diverging: whether it ended because the integrator was unstable.
        refined: whether any step was split into shorter ones.
        reached_wall: whether it ended at a point with no density or no gradient, though it was stable.
        reached_max_treedepth: whether it ended only because it might not double again.
    """

    proposal: Point
    accepted: Tensor
    acceptance_rate: Tensor
    energy: Tensor
    step_size: Tensor
    tree_depth: Tensor
    n_steps: Tensor
    diverging: Tensor
    refined: Tensor
    reached_wall: Tensor
    reached_max_treedepth: Tensor

    def statistics(self) -> dict[str, Tensor]:
        return {name: getattr(self, name) for name in self._fields if name not in ("proposal", "accepted")}


class _Tree(NamedTuple):
    """A stretch of trajectory that grows at ``front``, with one point drawn in proportion to exp(-energy)."""

    back: Phase
    front: Phase
    momentum_sum: Tensor
    log_weight: Tensor
    draw: Phase


@storable("nuts")
@dataclass(frozen=True, kw_only=True)
class NoUTurn(Leapfrog):
    """Multinomial NUTS (Betancourt, 2017). The chains double in step, and those that have ended cost no solves."""

    max_tree_depth: int

    def step(self, state: GradientState, density: Target, generator: Generator) -> tuple[GradientState, NUTSInfo]:
        end = Phase.of(state, quick_normal(generator, *state.gradient.shape))
        energy = end.energy
        tree = _Tree(end, end, end.momentum, torch.zeros_like(energy), end)
        builder = _Builder(self, density, energy, generator)
        step_size = torch.full_like(energy, self.step_size)
        signed_step = step_size[:, None]
        tree_depth = torch.zeros_like(builder.n_steps)
        for depth in range(self.max_tree_depth):
            tree_depth += builder.active
            turn = uniform(generator, len(energy)) < 0.5
            signed_step = select(turn, -signed_step, signed_step)
            tree = tree._replace(back=select(turn, tree.front, tree.back), front=select(turn, tree.back, tree.front))
            tree = builder.join(tree, builder.grow(tree.front, signed_step, depth), favour_new=True)
            if not builder.active.any():
                break
        moved, _, energy = tree.draw
        return moved, NUTSInfo(
            proposal=moved.point,
            accepted=(moved.point.position != state.point.position).any(1),
            acceptance_rate=builder.acceptance_sum / builder.n_steps,
            energy=energy,
            step_size=step_size,
            tree_depth=tree_depth,
            n_steps=builder.n_steps,
            diverging=builder.diverging,
            refined=builder.refined,
            reached_wall=builder.reached_wall,
            reached_max_treedepth=builder.active,
        )


class _Builder:
    """Builds the trees of one step, and keeps their tallies. Only a tree's draw has meaning in a row that has ended."""

    def __init__(self, kernel: NoUTurn, density: Target, energy: Tensor, generator: Generator) -> None:
        self.kernel = kernel
        self.density = density
        self.energy = energy
        self.generator = generator
        self.active = everywhere(len(energy), energy.device)
        self.diverging = ~self.active
        self.reached_wall = ~self.active
        self.refined = ~self.active
        self.n_steps = torch.zeros_like(energy, dtype=torch.int64)
        self.acceptance_sum = torch.zeros_like(energy)

    def grow(self, end: Phase, step: Tensor, depth: int) -> _Tree:
        """Build the tree of 2^depth leapfrog steps beyond an end. A chain stops as soon as any part of it fails."""
        if depth == 0:
            return self._leapfrog(end, step)
        first = self.grow(end, step, depth - 1)
        return self.join(first, self.grow(first.front, step, depth - 1)) if self.active.any() else first

    def join(self, old: _Tree, new: _Tree, favour_new: bool = False) -> _Tree:
        """Join two trees, and end the chains that then turn back. Those that ended within ``new`` draw none of it."""
        log_weight = torch.logaddexp(old.log_weight, new.log_weight)
        take = accept(new.log_weight - (old.log_weight if favour_new else log_weight), self.generator) & self.active
        momentum_sum = old.momentum_sum + new.momentum_sum
        self.active = self.active & _moves_apart(old.back, new.front, momentum_sum)
        if old.back is not old.front:
            # Stan's checks of each half with the other's nearest point. They catch a whole that has come full circle.
            self.active &= _moves_apart(old.back, new.back, old.momentum_sum + new.back.momentum)
            self.active &= _moves_apart(old.front, new.front, new.momentum_sum + old.front.momentum)
        return _Tree(old.back, new.front, momentum_sum, log_weight, select(take, new.draw, old.draw))

    def _leapfrog(self, end: Phase, step: Tensor) -> _Tree:
        halfway, position = self.kernel.kick_and_drift(end, step)
        reached, outcome = self.kernel.finish(end, halfway, self._evaluate(position), step, self.active, self.density)
        log_weight = (self.energy - reached.energy).nan_to_num(-math.inf, -math.inf, -math.inf)
        self.n_steps += self.active
        self.acceptance_sum += log_weight.clamp(max=0).exp()
        if outcome is not None:
            self.refined |= outcome.refined
            self.reached_wall |= outcome.wall
            self.diverging |= outcome.diverging
            self.active = self.active & ~outcome.failed
        if (drifted := self.active & (log_weight < -DIVERGENCE)).any():
            self.diverging |= drifted
            self.active = self.active & ~drifted
        return _Tree(reached, reached, reached.momentum, log_weight, reached)

    def _evaluate(self, position: Tensor) -> GradientState:
        """Solve the active rows in one batch. The others get NaN, and so no weight."""
        if self.active.all():
            return self.kernel.at(position, self.density)
        rows = self.active.nonzero()[:, 0]
        point, gradient = self.kernel.at(position[rows], self.density)
        misfit, log_density, gradient = (
            values.new_full((len(position), *values.shape[1:]), math.nan).index_copy_(0, rows, values)
            for values in (point.misfit, point.log_density, gradient)
        )
        return GradientState(Point(position, misfit, log_density), gradient)


def _moves_apart(one: Phase, other: Phase, momentum_sum: Tensor) -> Tensor:
    """Apply the generalised no-U-turn criterion (Betancourt, 2017) to the stretch between two ends."""
    return (
        torch.linalg.vecdot(one.momentum, momentum_sum).minimum(torch.linalg.vecdot(other.momentum, momentum_sum)) > 0
    )
