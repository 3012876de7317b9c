"""The start and the warm-up of split HMC: a metric at the mode, and then one that is averaged over draws."""

from dataclasses import dataclass, replace

import torch
from torch import Generator, Tensor

from nnmcmc.approx.gaussian import Gaussian
from nnmcmc.approx.hessians.metric import Spectrum, fit_metric, misses_curvature
from nnmcmc.approx.mode.large import mode_in_metric
from nnmcmc.approx.warp import straightened
from nnmcmc.problem.target import Target
from nnmcmc.samplers.adaptation.length import LengthWarmup
from nnmcmc.samplers.adaptation.step_size import DualAveraging
from nnmcmc.samplers.adaptation.warmup import Warmup
from nnmcmc.samplers.base import WARM_UP, Adaptation, Chains, Info
from nnmcmc.samplers.initialisation.preconditioning import warn_if_on_bounds
from nnmcmc.samplers.initialisation.start import Start, scatter
from nnmcmc.samplers.mcmc.split import QUARTER_TURN, SplitHamiltonian
from nnmcmc.util.errors import InputError
from nnmcmc.util.factors import LowRank
from nnmcmc.util.serialisation import storable

GAUSS_NEWTON = "gauss-newton"
# These are empirical.
WARMUP = 80  # Trajectories, by default,
BEFORE_AVERAGING = 0.3  # of which this fraction use the metric at the mode.
AVERAGED = 8  # Draws, at least, whose Hessians are averaged.
ACCEPTANCE = 0.85  # Stiffness varies from place to place, and a chain sticks where the step is too long.
FIRST_STEP = 0.5
SHORT = 0.3  # A step below which the whole Hessian, though far dearer, may be worth its gradients.
DEPTH = 0.7  # A start may lie so far below the mode, for each parameter. Further off the ridge no step is stable.


@storable("metric warm-up")
@dataclass(frozen=True)
class MetricWarmup(Adaptation):
    """The first stage of warm-up, which also gathers the positions and gradients of its second half.

    Attributes:
        then: the steps of the second stage.
        rank: the most directions of the metric.
    """

    warmup: Warmup
    then: int
    rank: int | None
    positions: tuple[Tensor, ...] = ()
    gradient_sum: Tensor | float = 0.0

    @property
    def progress(self) -> float:
        return self.warmup.progress

    def update(self, chains: Chains, info: Info, generator: Generator) -> Chains:
        chains = self.warmup.update(chains, info, generator)
        stage = replace(self, warmup=chains.adaptation)
        if stage.progress > 0.5:
            gradients = self.gradient_sum + chains.state.gradient.mean(0)
            stage = replace(stage, positions=(*self.positions, chains.state.point.position), gradient_sum=gradients)
        return replace(chains, adaptation=stage)


def start_in_metric(target: Target, chains: int, generator: Generator, rank: int | None, search: bool) -> Start:
    """Fit the metric at the mode, and start the chains near draws of its Gaussian; or both at the posterior's start."""
    centre, base = target.prior.gaussian(generator)
    starts = centre[None] if target.start is None else target.prior.to_free(target.start)
    with target.context.phase("mode search"):
        if lack := target.lacks_gradient(starts[:1]):
            raise lack
        if not search and not target.evaluate(starts).log_density.isfinite().all():
            raise InputError("The posterior is not finite where hmc starts. Check the model, or give another start.")
    if search:
        peak, metric = mode_in_metric(target, starts[0], base, generator, rank)
    else:
        warn_if_on_bounds(target, starts[0])
        peak, metric = starts[0], fit_metric(target, starts[:1], base, generator, rank)
    gaussian = Gaussian(peak, metric.covariance(base))
    with target.context.phase(WARM_UP):
        if search:
            target = straightened(target, gaussian, generator)
            centres = peak.expand(chains, -1)
            peaks = target.evaluate(peak[None]).log_density.expand(chains)
            point = scatter(target, centres, peaks, lambda: gaussian.draw(chains, generator) - peak, DEPTH)
        else:
            point = target.evaluate(starts[torch.arange(chains, device=starts.device) % len(starts)])
    return Start(target, point, gaussian, gaussian, GAUSS_NEWTON)


def with_warmup(
    start: Start, step_size: float | None, steps: int | None, warmup: int | None, rank: int | None
) -> Chains:
    """Put the kernel at its start, and plan its warm-up. A Gaussian posterior's metric needs no averaging."""
    longest = QUARTER_TURN / (steps or 1)  # A trajectory that turned further would come back.
    kernel = SplitHamiltonian(step_size=step_size or min(FIRST_STEP, longest), gaussian=start.guess, steps=steps)
    total = WARMUP if warmup is None else warmup
    first = 0 if start.target.is_gaussian else round(BEFORE_AVERAGING * total)
    tuning = None if step_size else DualAveraging(kernel.step_size, ACCEPTANCE, longest)
    adaptation = MetricWarmup(Warmup(first, tuning), total - first, rank) if first else Warmup(total, tuning)
    return Chains.of(start, kernel, adaptation)


def with_averaged_metric(chains: Chains, generator: Generator) -> Chains:
    """Refit the Gaussian to the draws that a ``MetricWarmup`` has gathered, and begin the second stage.

    The centre is where the remainder's mean gradient is zero. On a Gaussian that is the mean, with no sampling error.
    """
    stage: MetricWarmup = chains.adaptation
    old = chains.kernel.gaussian.factor
    assert isinstance(old, LowRank)
    positions = torch.stack(stage.positions)
    rows = min(len(positions), -(-AVERAGED // positions.shape[1]))
    chosen = positions.flip(0)[:: len(positions) // rows][:rows].flatten(0, 1)
    guess = Spectrum(old.directions, old.deviations**-2 - 1)
    slow = chains.kernel.step_size * (chains.kernel.steps or 1) < SHORT
    whole = slow and misses_curvature(chains.density, chosen, old.base, guess, generator)
    factor = fit_metric(chains.density, chosen, old.base, generator, stage.rank, guess, whole).covariance(old.base)
    mean_gradient = (torch.zeros_like(positions[0, :1]) + stage.gradient_sum) / len(positions)
    gaussian = Gaussian(positions.mean((0, 1)) + factor.covariance_times(mean_gradient)[0], factor)
    tuning = stage.warmup.step_size and stage.warmup.step_size.restarted()
    start = replace(chains.start, point=chains.state.point, guess=gaussian, preconditioner=gaussian)
    second = Warmup(stage.then, tuning)
    return Chains.of(
        start, chains.kernel.retuned(gaussian=gaussian), second if chains.kernel.steps else LengthWarmup(second)
    )
