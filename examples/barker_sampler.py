"""A sampler: the Barker proposal (Livingstone and Zanella, 2022), which uses the gradient only to choose signs."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch.nn.functional import logsigmoid

from nnmcmc.samplers import AroundModes, Chains, DualAveraging, MetropolisHastings, Sampler, Warmup, storable


@storable("barker.state")
class State(NamedTuple):
    point: Any
    gradient: torch.Tensor  # In the whitened coordinates of the kernel's factor.


@storable("barker.kernel")
@dataclass(frozen=True, kw_only=True)
class BarkerKernel(MetropolisHastings):
    step_size: float
    factor: Any

    def init(self, point, density):
        return self.at(point.position, density)

    def at(self, position, density):
        point, gradient = density.value_and_grad(position)
        return State(point, self.factor.pull(gradient))

    def propose(self, state, density, generator):
        step = torch.empty_like(state.gradient).normal_(0, self.step_size, generator=generator)
        keep = torch.empty_like(step).uniform_(generator=generator) < torch.sigmoid(step * state.gradient)
        step = step.where(keep, -step)
        proposed = self.at(state.point.position + self.factor.colour(step), density)
        return proposed, (logsigmoid(-step * proposed.gradient) - logsigmoid(step * state.gradient)).sum(1)


@dataclass(frozen=True, kw_only=True)
class Barker(Sampler):
    name = "barker"
    needs_gradient = True
    warmup: int = 200

    def init(self, target, chains, generator):
        start = AroundModes()(target, chains, generator)
        kernel = BarkerKernel(step_size=1.0, factor=start.guess.factor)
        return Chains.of(start, kernel, Warmup(self.warmup, DualAveraging(kernel.step_size, wanted=0.57)))
