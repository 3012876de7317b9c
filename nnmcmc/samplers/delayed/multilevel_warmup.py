"""The warm-up of multilevel MCMC: error models, subchain lengths, step sizes and the fraction of direct steps."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Generator, Tensor

from nnmcmc.approx.gaussian import Gaussian
from nnmcmc.problem.target import Point
from nnmcmc.samplers.adaptation.covariance import CovarianceWindows
from nnmcmc.samplers.adaptation.step_size import DualAveraging
from nnmcmc.samplers.base import Adaptation, Chains
from nnmcmc.samplers.delayed.kernel import DelayedInfo, DelayedState
from nnmcmc.samplers.delayed.levels import Level, Solves
from nnmcmc.samplers.delayed.nested import Nested, nest
from nnmcmc.samplers.initialisation.start import DEPTH
from nnmcmc.util.serialisation import storable

# All are empirical.
REFITS = (1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 3 / 4)  # When the error models are fitted, as fractions of warm-up.
CORRELATION = 0.1  # A subchain stops growing once its two ends are no more correlated than this.
ACCEPTANCE = 0.4  # A subchain also stops growing once the level above accepts no more than this.
LONGEST = 200  # The most steps of the coarsest level that tuning gives to one fine step.
LONGEST_ABOVE = 10  # The longest subchain of any other level, or of HMC's trajectories.
GOOD_FIT = 0.8  # A Gaussian whose direct steps are accepted this often is kept. An estimate would only add noise.
FORGETTING = 0.05  # Of the running mean that the correlation is taken about.
FIRST_FRACTION = 0.5  # Of direct steps. Warm-up keeps to at most this, so that it sees enough of the others.
RAREST = 0.1  # The minimum fraction of direct steps, and of the others.
PREFERENCE = 3  # A jump that came through the levels counts as this many direct ones.
POOR = 0.25  # If a level accepts less than this at a fit of the error models, the worst level is left out.
TRIAL = 1 / 4  # The fraction of warm-up before which no level is left out.
FEWEST_TRIALS = 16  # Subchains since the last fit, without which no level is left out.


@storable("multilevel warm-up")
@dataclass(frozen=True)
class MultilevelWarmup(Adaptation):
    """Tunes a ``Nested`` kernel, and leaves each level's acceptance among the chains' facts.

    The two kinds of step are chosen by their mean squared jumps. If the lengths are free and one of several coarse
    levels does not pay, the warm-up ends early, and the facts hold that level's index as ``poor``.

    Attributes:
        gaussian: the latest guess at the posterior, in whose standard deviations jumps are measured.
        step_size, direct_step_size: the tuning of the innermost kernel, and of the direct one.
        subchains: the tuning of each coarse level's length; empty if the lengths were given.
        sums: a total and a count of each thing that is averaged, since the error models were last fitted.
        position, mean: where the chains are, and its running mean.
    """

    steps: int
    gaussian: Gaussian
    step_size: DualAveraging
    direct_step_size: DualAveraging
    subchains: tuple[DualAveraging, ...]
    windows: CovarianceWindows | None
    solves: Solves
    sums: dict[str, tuple[float, float]]
    position: Tensor
    mean: Tensor
    done: int = 0

    @property
    def progress(self) -> float:
        return self.done / self.steps

    def update(self, chains: Chains, info: Any, generator: Generator) -> Chains:
        kernel, state, fine = chains.kernel, chains.state, chains.density
        levels: list[Any] = [fine, *(layer.surrogate for layer in kernel.layers)]
        after = self._observed(kernel, levels, state, info)
        finished = after.done == self.steps
        refit = not finished and after.done in [math.ceil(fraction * self.steps) for fraction in REFITS]
        if refit and after._has_poor_level():
            facts = chains.facts | {"poor": after.solves.worst(levels)}
            return replace(chains, adaptation=replace(after, steps=after.done), facts=facts)
        if refit or finished:
            fraction = after._fraction(kernel.fraction)
            kernel = replace(kernel, fraction=min(fraction, 1 - RAREST if finished else FIRST_FRACTION))
        windows, gaussian = self.windows.update(after.done, state) if self.windows else (None, None)
        after = replace(after, windows=windows)
        if (after._mean("direct") or 0) > GOOD_FIT:
            gaussian = None
        if gaussian:
            kernel = kernel.preconditioned_by(gaussian)
            step_size, direct = after.step_size.restarted(), after.direct_step_size.restarted()
            after = replace(after, gaussian=gaussian, step_size=step_size, direct_step_size=direct)
        if refit:
            levels[1:] = after.solves.fit(levels)
            after = replace(after, sums={})
        if finished:
            levels = [chains.start.target, *(replace(level, keeps_output=False) for level in levels[1:])]
            rates = [after._mean(f"level {number}") for number in range(len(levels))]
            chains = replace(chains, facts=chains.facts | {"acceptance": rates, "direct": after._mean("direct")})
            state = state._replace(point=Point(*state.point[:3]))
        kernel = after._retuned(kernel, levels[1:])
        if refit or finished or gaussian:
            state = kernel.init(state.point, levels[0])
        return replace(chains, density=levels[0], kernel=kernel, state=state, adaptation=after)

    def _observed(self, kernel: Nested, levels: list[Level], state: DelayedState, info: Any) -> "MultilevelWarmup":
        """Take in one step."""
        scale = self.gaussian.factor.variances().rsqrt()
        squares = ((info.proposal.position - self.position) * scale).square().sum(1).nan_to_num(0, 0, 0)
        jumps = info.acceptance_rate * squares
        mean = self.mean.lerp(state.point.position.mean(0), FORGETTING)
        after = replace(self, position=state.point.position, mean=mean, done=self.done + 1)
        if info.delayed is None:
            tuning = self.direct_step_size.update(float(info.acceptance_rate.mean()))
            after = replace(after, direct_step_size=tuning, solves=self.solves.plus(levels, state, info.accepted))
            return after._plus("direct", info.acceptance_rate)._plus("direct jump", jumps)

        infos, subchains = [info.delayed], list(self.subchains)
        for number in range(len(levels) - 1):
            solved = torch.cat([one.solved for one in infos])
            rates = torch.cat([one.acceptance_rate for one in infos])[solved]
            after = after._plus(f"level {number}", rates)
            if subchains and len(rates):
                wanted = min(float(rates.mean()) - ACCEPTANCE, self._correlation(infos, solved, scale) - CORRELATION)
                tuning = subchains[number]
                subchains[number] = tuning.update(wanted if tuning.current > 1 else max(wanted, 0))
            infos = [inner for one in infos for inner in one.inner]
        after = after._plus(f"level {len(levels) - 1}", torch.cat([one.acceptance_rate for one in infos]))
        rate = float(torch.cat([kernel.innermost.tuning_rate(one) for one in infos]).mean())
        near = info.proposal.log_density > state.point.log_density - DEPTH * (len(scale) + DEPTH)
        solves = self.solves.plus(levels, info.delayed.proposed, near)
        after = replace(after, step_size=self.step_size.update(rate), subchains=tuple(subchains), solves=solves)
        return after._plus("delayed jump", jumps)

    def _correlation(self, infos: list[DelayedInfo], moved: Tensor, scale: Tensor) -> float:
        """Return the correlation between the two ends of the subchains that moved."""
        first = (torch.cat([one.origin for one in infos])[moved] - self.mean) * scale
        last = (torch.cat([one.proposal.position for one in infos])[moved] - self.mean) * scale
        return float((2 * (first * last).sum() / (first.square() + last.square()).sum()).nan_to_num(0))

    def _retuned(self, kernel: Nested, coarse: list[Level]) -> Nested:
        """Return the kernel with the values to try next or, once warm-up has ended, with those to keep."""

        def value(tuning: DualAveraging) -> float:
            return tuning.final if self.done == self.steps else tuning.current

        lengths = [] if self.subchains else [layer.steps for layer in kernel.layers]
        for tuning in reversed(self.subchains):
            lengths.insert(0, max(1, min(round(value(tuning)), LONGEST // math.prod(lengths))))
        delayed = nest(kernel.innermost.retuned(step_size=value(self.step_size)), coarse, lengths)
        return replace(kernel, delayed=delayed, direct=kernel.direct.retuned(step_size=value(self.direct_step_size)))

    def _has_poor_level(self) -> bool:
        trials = self.sums.get("delayed jump", (0.0, 0))[1]
        if len(self.subchains) < 2 or self.done < TRIAL * self.steps or trials < FEWEST_TRIALS:
            return False
        return any((self._mean(f"level {number}") or 0) < POOR for number in range(len(self.subchains)))

    def _fraction(self, before: float) -> float:
        direct, delayed = self._mean("direct jump"), self._mean("delayed jump")
        if direct is None or delayed is None or not direct + delayed:
            return before
        return max(direct / (direct + PREFERENCE * delayed), RAREST)

    def _plus(self, name: str, values: Tensor) -> "MultilevelWarmup":
        total, count = self.sums.get(name, (0.0, 0))
        return replace(self, sums=self.sums | {name: (total + float(values.sum()), count + len(values))})

    def _mean(self, name: str) -> float | None:
        total, count = self.sums.get(name, (0.0, 0))
        return total / count if count else None
