"""The warm-up that most methods share."""

from dataclasses import dataclass, replace

from torch import Generator

from nnmcmc.samplers.adaptation.covariance import CovarianceWindows
from nnmcmc.samplers.adaptation.step_size import DualAveraging
from nnmcmc.samplers.base import Adaptation, Chains, Info
from nnmcmc.util.serialisation import storable


@storable("warm-up")
@dataclass(frozen=True)
class Warmup(Adaptation):
    """Tune a kernel's ``step_size`` and ``factor`` for a number of steps. With neither tuner, it is a burn-in.

    Args:
        steps: of each chain. None of them is kept.
        step_size: a ``DualAveraging``, to tune the kernel's ``step_size``.
        windows: a ``CovarianceWindows``, to refine the kernel's ``factor``.
        done: the steps made so far.

    Example:
        >>> warmup = samplers.Warmup(200, samplers.DualAveraging(kernel.step_size, wanted=0.3))
        >>> chains = samplers.Chains.of(start, kernel, warmup)
    """

    steps: int
    step_size: DualAveraging | None = None
    windows: CovarianceWindows | None = None
    done: int = 0

    @property
    def progress(self) -> float:
        return self.done / self.steps if self.steps else 1.0

    def update(self, chains: Chains, info: Info, generator: Generator) -> Chains:
        kernel, state = chains.kernel, chains.state
        done = self.done + 1
        step_size = self.step_size and self.step_size.update(float(kernel.tuning_rate(info).mean()))
        windows, gaussian = self.windows.update(done, state) if self.windows else (None, None)
        if gaussian:
            kernel = kernel.preconditioned_by(gaussian)
            state = kernel.init(state.point, chains.density)
            step_size = step_size and step_size.restarted()
        if step_size:
            kernel = kernel.retuned(step_size=step_size.current if done < self.steps else step_size.final)
        adaptation = replace(self, step_size=step_size, windows=windows, done=done)
        return replace(chains, kernel=kernel, state=state, adaptation=adaptation)
