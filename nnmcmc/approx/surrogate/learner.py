"""Fitting the surrogate to the solves so far: parting the posterior into regions, and choosing each one's expert."""

import math
from dataclasses import dataclass, field
from itertools import combinations
from typing import Any

import torch
from torch import Generator, Tensor

from nnmcmc.approx.gaussian import Mode
from nnmcmc.approx.surrogate.examples import DEEPEST, Examples, Frame, TrainingSet, coordinates_for, depth_of
from nnmcmc.approx.surrogate.experts import Expert, Experts, TrustRegion, nearest
from nnmcmc.approx.surrogate.network import Regression, fit_network, fit_quadratic
from nnmcmc.approx.surrogate.process import fit_process
from nnmcmc.problem.target import Point, Target, concatenate

# All are empirical.
FRAME_DRAWS = (12, 64)  # For each parameter, and at least: the points that a frame is measured on.
SEPARATION = 5.0  # Two regions are one unless their centres are this many standard deviations apart.
EXTRA_DIMENSIONS = 3  # A Gaussian's bulk is taken to reach a chi-squared of dim plus this.
TAIL = (0.001, 2.0)  # The tails end where this fraction of the mass lies lower, and this much in log density beyond.
NETWORK_FROM = (12, 300)  # A network joins in above this many parameters, once there are so many fine solves.
PROCESS, NETWORK, COARSE = "process", "network", "coarse"


@dataclass
class Region:
    """A part of the posterior that lies apart from the rest, with the experts that compete for it.

    Attributes:
        typical: points that are spread as the posterior is there, in the surrogate's coordinates.
        best: the expert that predicted the latest solves best, before it saw them.
    """

    modes: list[Mode]
    typical: Tensor
    experts: dict[str, Expert] = field(default_factory=dict)
    best: str = PROCESS

    @property
    def frame(self) -> Frame:
        return Frame.of(self.typical)


class Learner:
    """Holds the examples, and fits up to three experts in each region.

    - ``process``: a Gaussian process on the fine solves, which makes the most of a few.
    - ``network``: a network on the same, which copes with many parameters.
    - ``coarse``: a network on the coarse model's solves, and a process on its errors (Kennedy and O'Hagan, 2000).
    """

    def __init__(
        self, target: Target, modes: tuple[Mode, ...], regressor: Any, with_gradients: bool, generator: Generator
    ) -> None:
        self.target = target
        self.regressor = regressor
        self.generator = generator
        self.prior = coordinates_for(target.prior)
        self.fine = TrainingSet(target, self.prior is not None, with_gradients)
        self.unit = 1 / target.likelihood.weight(modes[0].misfit, target.dim)
        self._draws = max(FRAME_DRAWS[0] * target.dim, FRAME_DRAWS[1])
        self.regions = [Region([mode], self.inputs(mode.draw(self._draws, generator))) for mode in modes]
        self._merge_touching()
        self._bulk = float(target.dim + EXTRA_DIMENSIONS)
        self._followed = 0
        self._coarse_solves: list[Point] = []
        self._coarse_network: Regression | None = None
        self._coarse_examples: Examples | None = None

    def inputs(self, position: Tensor) -> Tensor:
        """Convert free coordinates to the surrogate's."""
        return position if self.prior else self.target.prior.transform(position)

    def note_tails(self, log_density: Tensor, log_weights: Tensor) -> None:
        """Note how far the log density falls before the tails end, from weighted draws of the surrogate's posterior."""
        levels, order = log_density.sort()
        lowest = levels[int((log_weights[order].softmax(0).cumsum(0) < TAIL[0]).sum())]
        self._bulk = max(self.target.dim + EXTRA_DIMENSIONS, 2 * (float(levels[-1] - lowest) + TAIL[1]) / DEEPEST)

    def learn_coarse(self, solves: Point) -> None:
        """Add solves of the corrected coarse model, and train the primary region's network on all of them."""
        self._coarse_solves.append(solves.rows(solves.log_density.isfinite()))
        point = concatenate(self._coarse_solves)
        if len(point.misfit) <= 2 * self.target.dim:
            return
        depth = depth_of(point.log_density, self._bulk)
        self._coarse_examples = Examples(
            self.inputs(point.position), point.misfit[:, None] / self.unit, None, depth, self._bulk
        )
        self._coarse_network = self._network(self._coarse_examples, self.regions[0].frame)
        self.regions[0].best = COARSE

    def judge(self, fresh: Point) -> None:
        """Make each region's best expert the one that predicts these solves best. None has seen them."""
        fresh = fresh.rows(fresh.log_density.isfinite())
        inputs = self.inputs(fresh.position)
        owners = nearest([region.frame for region in self.regions], inputs)
        for index, region in enumerate(self.regions):
            if (own := owners == index).any() and len(region.experts) > 1:
                truth = fresh.misfit[own] / self.unit
                errors = {
                    name: float((expert(inputs[own]) - truth).abs().log1p().mean())
                    for name, expert in region.experts.items()
                }
                region.best = min(errors, key=errors.__getitem__)

    def fit(self) -> Experts | None:
        """Refit every expert, and return the best of each region. None if the model failed nearly everywhere."""
        examples = self.fine.examples(self.unit, self._bulk) if self.fine.solves else None
        failed = self.regions[0].typical[:0]
        if examples:
            failed = self.inputs((point := self.fine.point).position[point.misfit.isinf()])
            self._follow(examples.rows(slice(self._followed, None)))
            self._followed = len(examples.depth)
        frames = [region.frame for region in self.regions]
        for index, (region, frame) in enumerate(zip(self.regions, frames, strict=True)):
            own = examples and examples.rows(nearest(frames, examples.inputs) == index)
            if own is not None and len(own.inputs) <= self.target.dim + 1:
                own = None
            region.experts = {}
            if index == 0 and self._coarse_examples:
                region.experts[COARSE] = self._on_coarse(frame, self._coarse_examples, own, failed)
            if own:
                region.experts |= self._on_fine(region, frame, own._replace(depth=own.depth - own.depth.min()), failed)
        self.regions = [region for region in self.regions if region.experts]
        chosen = [region.experts.get(region.best) or next(iter(region.experts.values())) for region in self.regions]
        unit, free = map(frames[0].centre.new_tensor, (self.unit, self.fine.free))
        return Experts(self.prior, chosen, unit, free) if chosen else None

    def _follow(self, fresh: Examples) -> None:
        """Move each region toward its latest solves, leaving out those beyond the tails, where the surrogate erred."""
        inputs = fresh.inputs[fresh.depth <= DEEPEST]
        owners = nearest([region.frame for region in self.regions], inputs)
        for index, region in enumerate(self.regions):
            own = inputs[owners == index]
            region.typical = torch.cat([own, region.typical])[: max(2 * len(own), self._draws)]
        self._merge_touching()

    def _on_fine(self, region: Region, frame: Frame, own: Examples, failed: Tensor) -> dict[str, Expert]:
        trusted = TrustRegion.around(own, failed, frame)
        base = self._laplace(region.modes[0], own) if own.outputs.shape[1] == 1 else None
        process = fit_process(own.less(base), frame, self.generator)
        experts = {PROCESS: Expert.of(own.outputs, trusted, base=base, process=process)}
        if self.regressor is not None or (self.target.dim > NETWORK_FROM[0] and self.fine.solves >= NETWORK_FROM[1]):
            scalar = own if self.regressor is None else own.summed()
            experts[NETWORK] = Expert.of(
                scalar.outputs, trusted, base=base, network=self._network(scalar.less(base), frame)
            )
        return experts

    def _on_coarse(self, frame: Frame, coarse: Examples, own: Examples | None, failed: Tensor) -> Expert:
        network, process, seen = self._coarse_network, None, coarse
        if own:
            own = own.summed()._replace(gradients=None)
            process = fit_process(own.less(network), frame, self.generator)
            inputs, outputs = torch.cat([own.inputs, coarse.inputs]), torch.cat([own.outputs, coarse.outputs])
            seen = Examples(inputs, outputs, None, torch.cat([own.depth, coarse.depth]), own.bulk)
        return Expert.of(seen.outputs, TrustRegion.around(seen, failed, frame), network=network, process=process)

    def _network(self, examples: Examples, frame: Frame) -> Regression:
        return fit_network(examples, frame, self.regressor, self.generator, self.target.context)

    def _laplace(self, mode: Mode, own: Examples) -> Regression | None:
        """Return the misfit that the mode's Gaussian implies, as a quadratic, if that explains much of the examples.

        With many parameters, the search has measured more curvatures than the examples could.
        """
        target = self.target
        position = mode.draw(self._draws, self.generator)
        inputs = self.inputs(position)

        def implied(inputs: Tensor) -> Tensor:
            free = inputs if self.prior else target.prior.transform.inv(inputs)
            return (mode.whiten(free).square().sum(1) + 2 * target.prior.evaluate(free)[1])[:, None]

        values, gradients = torch.autograd.functional.vjp(implied, inputs, inputs.new_ones(len(inputs), 1))
        if not (values.isfinite().all() and gradients.isfinite().all()):
            return None
        quadratic = fit_quadratic(Examples(inputs, values, gradients, 0 * values[:, 0], self._bulk), Frame.of(inputs))
        before, after = (_spread(part.outputs) for part in (own, own.less(quadratic)))
        return quadratic if after < before / 2 else None

    def _merge_touching(self) -> None:
        """Join regions that are not separate by Fisher's discriminant, such as the arcs of a ring."""
        frames = [region.frame for region in self.regions]
        covariances = [torch.cov(region.typical.T).reshape(len(frames[0].centre), -1) for region in self.regions]
        homes = list(range(len(frames)))
        for first, second in combinations(range(len(frames)), 2):
            offset = frames[first].centre - frames[second].centre
            pooled = (covariances[first] + covariances[second]) / 2
            if not float(offset @ torch.linalg.solve_ex(pooled, offset)[0]) > SEPARATION**2:
                kept, gone = sorted((homes[first], homes[second]))
                homes = [kept if home == gone else home for home in homes]
        for region, home in zip(self.regions, homes, strict=True):
            if region is not (other := self.regions[home]):
                other.modes += region.modes
                both = torch.cat([other.typical, region.typical])
                other.typical = both[torch.randperm(len(both), generator=self.generator, device=both.device)]
        self.regions = [self.regions[home] for home in sorted(set(homes))]


def _spread(values: Tensor) -> float:
    """Return the median absolute deviation."""
    return float((values - values.median()).abs().median().nan_to_num(math.inf))
