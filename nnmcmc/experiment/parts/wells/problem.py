"""The posterior of a well's velocity profile, and what its run records.

The sampler sees only the sizes of the model's terms, since the profile is integrated out. A profile is then drawn for
each of its draws. The run stores the velocities of layers as its parameters, and the sizes beside them.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nnmcmc.approx.surrogate.saved import read_filter
from nnmcmc.experiment import base
from nnmcmc.experiment.earlier_run import Earlier
from nnmcmc.experiment.parts import layers
from nnmcmc.experiment.parts.logs import LogProfile
from nnmcmc.experiment.parts.tables import some_draws
from nnmcmc.experiment.parts.wells import tables
from nnmcmc.experiment.parts.wells.depths import Frame
from nnmcmc.plotting.contents import Groups, Summary
from nnmcmc.problem.likelihoods import BareLikelihood
from nnmcmc.problem.posterior import Posterior
from nnmcmc.run.context import RunContext
from nnmcmc.run.driver import Request
from nnmcmc.run.result import Result
from nnmcmc.run.summary import derived_rows
from nnmcmc.seismic.wells.checks import check_fit
from nnmcmc.seismic.wells.profile import Draws, Profile
from nnmcmc.seismic.wells.time_depth import interval_velocities, resolved_layers

AT_ONCE = 500  # Profiles that are drawn in one batch.
LEAST_DRAWS = 1200  # With fewer, the worst of 30 layers would often show an ESS under 400, by chance.


def asks_for_layers(settings: Any, is_chosen: bool) -> list[str]:
    """List the keys that are set, and that only a posterior of layer velocities can use.

    A stored run of such a posterior has its prior among them, even once that is to be derived again, unless the
    model ``is_chosen`` by its own key.
    """
    derived = settings.provenance.get("derived")
    keys = [f"prior.{name}" for name in settings.prior.model_dump(exclude_none=True)]
    keys += [key for key in derived if key.startswith("prior.")] if isinstance(derived, dict) and not is_chosen else []
    if path := settings.sampler.filter:
        likelihood = read_filter(path, torch.device("cpu")).problem.get("the kind of likelihood")
        keys += ["sampler.filter"] * (likelihood != BareLikelihood.__name__)
    return keys + ["start.run"] * bool(settings.start.run) + ["model.roughness"] * (settings.model.roughness is False)


def inferred_tops(earlier: Earlier | None) -> list[float] | None:
    """Return the tops that an earlier run chose for its profile, so that its layers' velocities can start another."""
    if earlier is None or "sizes" not in earlier.groups:
        return None
    return earlier.groups["constant_data"]["layer_top"].to_numpy().tolist()


def posterior_of(profile: Profile, device: torch.device) -> Posterior:
    """Return the posterior of the logarithms of a profile's parameters."""
    medians, spreads = torch.tensor(list(profile.terms.priors.values()), dtype=torch.float64, device=device).T
    return Posterior(
        torch.distributions.Normal(medians.log(), spreads),
        lambda logs: -0.5 * profile.misfit(logs.double().exp()),
        names=[f"log {name}" for name in profile.terms.priors],
        start=medians.new_tensor(profile.typical).log(),
    )


@dataclass(frozen=True)
class ProfileExperiment(base.Experiment):
    """An experiment whose posterior is that of a profile."""

    @property
    def request(self) -> Request:
        return super().request._replace(least=LEAST_DRAWS)


@dataclass(frozen=True)
class ProfileProblem(base.Problem):
    """A kind subclasses it, to add what it knows of its data.

    Attributes:
        tops: of the layers to report, below the first. By default, those that the data resolve.
    """

    profile: Profile
    frame: Frame
    tops: np.ndarray | None
    log: LogProfile | None
    _made: Groups = field(default_factory=dict, kw_only=True)

    def of_data(self, summary: Summary, draws: Draws, fit: dict[str, Any]) -> tuple[dict[str, Any], Groups]:
        """Complete the summary. Return the arguments of ``constant_data``, and any further groups."""
        raise NotImplementedError

    def predict(self, result: Result, context: RunContext) -> Tensor | None:
        """Draw the profiles now, so that their time is counted."""
        self.record(result, None)
        return None

    def record(self, result: Result, fitted: Tensor | None) -> Groups:
        if not self._made:
            self._made.update(super().record(result, fitted))
        return self._made

    def groups(self, result: Result, fitted: Tensor | None) -> Groups:
        profile = self.profile
        summary = result.summary
        sampled = result._groups()["posterior"]
        sizes = np.exp(result.draws.double().cpu().numpy())
        random = np.random.default_rng(summary["seed"])
        draws = profile.draw(some_draws(sizes), random)
        bounds = self._bounds()
        every = sizes.reshape(-1, sizes.shape[-1])
        parts = [profile.draw(part, random).slowness for part in np.array_split(every, 1 + len(every) // AT_ONCE)]
        velocities = np.vstack([interval_velocities(profile.edges, part, bounds) for part in parts])
        velocities = velocities.reshape(*sizes.shape[:2], -1)
        names = [layers.layer_name(layer) for layer in range(len(bounds) - 1)]
        summary["sizes"] = summary["parameters"]
        summary["parameters"] = derived_rows(summary, names, velocities)
        constants, groups = self.of_data(summary, draws, check_fit(profile, draws.slowness))
        prior = interval_velocities(profile.edges, profile.prior_slowness(AT_ONCE, random), bounds)
        constants["variables"]["prior_band"] = ("side", "parameter"), np.quantile(prior, [0.05, 0.95], axis=0)
        cells = np.searchsorted(profile.edges, profile.arrivals.depth.max())  # Further ones only return echoes.
        table = profile.edges[: cells + 1], draws.slowness[:, :cells], bounds
        posterior = sampled.drop_dims("parameter").assign_coords(parameter=names)
        return groups | {
            "posterior": posterior.assign(parameters=(("chain", "draw", "parameter"), velocities)),
            "sizes": sampled,
            "time_depth": tables.time_depth_group(*table, self.frame, self.log, summary),
            **layers.constant_data(summary["parameters"], bounds, self.log, **constants),
        }

    def _bounds(self) -> np.ndarray:
        """Return the layers' bounds, which are the same for every seed."""
        profile = self.profile
        levels = profile.arrivals.levels
        if self.tops is not None:
            return np.r_[profile.edges[0], self.tops, levels[-1]]
        slowness = profile.draw(np.tile(profile.typical, (AT_ONCE, 1)), np.random.default_rng(0)).slowness
        return resolved_layers(profile.edges, slowness, levels)
