"""A well's travel times as a linear mixed model of its velocity profile.

Times are linearised about a reference profile. Along vertical rays they are linear in slowness anyway.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from nnmcmc.problem.likelihoods.mixed import MixedModel
from nnmcmc.seismic.layered_rays import LayeredRays
from nnmcmc.seismic.wells.terms import Terms

PICK_ERROR = "pick error"
FINEST = 1e-5  # An inferred error is at least this fraction of the last time.
ROUNDING = 1e-3  # m.
GARDNER = 0.25  # Density grows as this power of velocity.
COHERENCE = 0.65  # Periods over which the envelope of a short wavelet's autocorrelation falls to 1 / e.
LEAST = 0.1  # A drawn slowness counts as at least this fraction of the reference's, where a velocity is needed.


@dataclass(frozen=True)
class Arrivals:
    """Receivers in a well, in m and s. Those that are ``used`` are fitted, and all are predicted.

    Attributes:
        offset: the horizontal distance from the source.
        scales: each time's standard deviation, or their ratios if the terms have a prior for the ``PICK_ERROR``.
        head_waves: whether a time is that of the first arrival, or always that of the direct wave.
        echoes: for the phase of a direct wave, its period, and the sign with which the sensor records an upgoing wave.
    """

    depth: np.ndarray
    offset: np.ndarray
    source_depth: np.ndarray
    time: np.ndarray
    used: np.ndarray
    scales: np.ndarray
    head_waves: bool = True
    echoes: tuple[float, int] | None = None

    @property
    def levels(self) -> np.ndarray:
        return np.unique(self.depth[self.used])

    def snapped(self, tops: np.ndarray) -> np.ndarray:
        """Return the tops between the source and the last level. One within rounding of a level is moved onto it."""
        marks = np.r_[self.source_depth.min(), self.levels]
        nearest = marks[np.abs(tops[:, None] - marks).argmin(1)]
        tops = np.unique(np.where(np.abs(tops - nearest) < ROUNDING, nearest, tops))
        return tops[(tops > marks[0]) & (tops < marks[-1])]

    def lengths(self, edges: np.ndarray, slowness: np.ndarray) -> np.ndarray:
        """Return each ray's path in each cell, as ``(arrivals, cells)``."""
        rays = LayeredRays(edges[:-1], self.source_depth, self.depth, self.offset, self.head_waves)
        return (rays.heights if rays.vertical else rays.lengths(torch.tensor(slowness, device="cpu")[None])[0]).numpy()

    def echo_delays(self, edges: np.ndarray, slowness: np.ndarray) -> np.ndarray | float:
        """Return the derivatives, by the cells' log slownesses, of the delay that reflections add to a direct wave.

        In the Born approximation, each step in impedance below a receiver adds a late copy of the wavelet. That moves
        the peak of the trace's correlation with the wavelet, by the slope of the wavelet's autocorrelation at its lag.
        """
        if self.echoes is None:
            return 0.0
        period, sign = self.echoes
        times = np.r_[0.0, (slowness * np.diff(edges)).cumsum()]
        cosines = np.cos(np.arctan2(self.offset, self.depth - self.source_depth))[:, None]
        lags = 2 * cosines * (times[1:-1] - np.interp(self.depth, edges, times)[:, None]).clip(min=0) / period
        slopes = period / (2 * np.pi) * np.sin(2 * np.pi * lags) * np.exp(-((lags / COHERENCE) ** 2))
        return sign * (GARDNER + cosines**-2) / 2 * np.diff(np.pad(slopes, ((0, 0), (1, 1))))


class Draws(NamedTuple):
    """Posterior draws: the cells' ``slowness``, the ``times`` without their independent errors, and those errors' size.

    ``effects`` has the standard normal effects of each term, times the term's size.
    """

    slowness: np.ndarray
    times: np.ndarray
    noise: np.ndarray
    effects: list[np.ndarray]


@dataclass(frozen=True)
class Profile:
    """The model, linearised. Its parameters are the sizes of its ``terms``, in the order of their priors.

    Attributes:
        reference: the cells' log slowness, and ``centre`` its prior mean.
        typical: parameters near the posterior's mode.
        scales: those of the arrivals, changed with depth.
        outliers: whether each arrival is one. Its error is then as large as the last time, so that it hardly counts.
        bias: what is added to every predicted time.
    """

    arrivals: Arrivals
    edges: np.ndarray
    terms: Terms
    centre: float
    reference: np.ndarray
    typical: np.ndarray
    scales: np.ndarray
    outliers: np.ndarray
    bias: np.ndarray | float = 0.0

    @cached_property
    def sensitivity(self) -> np.ndarray:
        """Each ray's time in each cell, which is also the derivative of its time by the cell's log slowness."""
        slowness = np.exp(self.reference)
        return self.arrivals.lengths(self.edges, slowness) * slowness

    @cached_property
    def designs(self) -> list[np.ndarray]:
        slopes = self.sensitivity + self.arrivals.echo_delays(self.edges, np.exp(self.reference))
        return [term.factor if term.acts_on == "times" else slopes @ term.factor for term in self.terms.each]

    @cached_property
    def prior_times(self) -> np.ndarray:
        return self.sensitivity @ (1 + self.centre - self.reference) + self.bias

    @cached_property
    def model(self) -> MixedModel:
        used = self.arrivals.used
        scales = np.where(self.outliers, np.abs(self.arrivals.time[used]).max() / self.noise, self.scales)
        data = self.arrivals.time - self.prior_times
        return MixedModel(data[used], scales[used], [design[used] for design in self.designs], self.sizes(self.typical))

    @property
    def noise(self) -> float:
        """The typical factor on the scales."""
        return float(self.sizes(self.typical)[-1])

    def misfit(self, parameters: Tensor) -> Tensor:
        """Return -2 log L of ``(n, parameters)``, with the profile and all other effects integrated out."""
        sizes = (parameters.double().log() @ parameters.new_tensor(self._powers, dtype=torch.float64)).exp()
        return self.model.misfit(sizes + sizes.new_tensor(self._floor))

    def sizes(self, parameters: np.ndarray) -> np.ndarray:
        """Return the standard deviation of each term, and then the factor on the scales."""
        return np.exp(np.log(parameters) @ self._powers) + self._floor

    def rock(self, effects: list[np.ndarray]) -> np.ndarray:
        """Return the cells' log slowness."""
        pairs = zip(self.terms.each, effects, strict=True)
        return self.centre + np.sum([values @ term.factor.T for term, values in pairs if term.acts_on == "rock"], 0)

    def draw(self, parameters: np.ndarray, random: np.random.Generator) -> Draws:
        """Draw the profile and the times, once for each row of ``parameters``."""
        sizes = self.sizes(parameters)
        effects = self.model.draw(sizes, random)
        times = self.prior_times + sum(values @ one.T for values, one in zip(effects, self.designs, strict=True))
        return Draws(np.exp(self.reference) * (1 + self.rock(effects) - self.reference), times, sizes[:, -1], effects)

    def prior_slowness(self, count: int, random: np.random.Generator) -> np.ndarray:
        """Draw ``(count, cells)`` slownesses from the prior, with the sizes of its terms drawn too."""
        medians, spreads = np.array(list(self.terms.priors.values())).T
        sizes = self.sizes(random.lognormal(np.log(medians), spreads, (count, len(medians))))
        pairs = zip(self.terms.each, sizes.T, strict=False)
        effects = [size[:, None] * random.normal(size=(count, term.factor.shape[1])) for term, size in pairs]
        return np.exp(self.rock(effects))

    @cached_property
    def _powers(self) -> np.ndarray:
        sizes = [*(term.size for term in self.terms.each), (PICK_ERROR,)]
        return np.array([[float(name in size) for size in sizes] for name in self.terms.priors]).reshape(-1, len(sizes))

    @cached_property
    def _floor(self) -> np.ndarray:
        arrivals = self.arrivals
        least = FINEST * np.abs(arrivals.time[arrivals.used]).max() / np.median(arrivals.scales)
        return np.r_[np.zeros(len(self.terms.each)), least * (PICK_ERROR in self.terms.priors)]
