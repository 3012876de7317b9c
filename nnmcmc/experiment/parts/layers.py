"""What the experiments whose parameters are layer velocities share: the prior, and what a run records of them."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch.distributions import Uniform

from nnmcmc.experiment import base
from nnmcmc.experiment.parts.logs import LogProfile
from nnmcmc.experiment.settings import LayerPrior
from nnmcmc.plotting.contents import Groups
from nnmcmc.problem.likelihoods import Likelihood
from nnmcmc.problem.posterior import Posterior
from nnmcmc.run.result import Result
from nnmcmc.seismic.ordered_prior import OrderedUniform
from nnmcmc.util.errors import InputError

ROUND = 250.0  # m/s. Default bounds are rounded outward to this.


@dataclass(frozen=True)
class Experiment(base.Experiment):
    """A layered experiment. ``low``, ``high`` and ``start`` list the layers, then any interfaces that are sought.

    ``edges`` are the tops and the bottom, as shown.
    """

    low: np.ndarray
    high: np.ndarray
    start: np.ndarray
    edges: np.ndarray
    log: LogProfile | None

    @property
    def names(self) -> list[str]:
        count = len(self.edges) - 1
        return [*map(layer_name, range(count)), *(f"z{layer + 2}" for layer in range(len(self.start) - count))]

    def posterior(self, fine: Likelihood, coarse: Likelihood | None = None, start: Any = None) -> Posterior:
        on_device = partial(torch.tensor, device=self.device)
        bounds = (on_device(self.low), on_device(self.high))
        count = len(self.edges) - 1
        prior = Uniform(*bounds, validate_args=False) if len(self.start) == count else OrderedUniform(*bounds, count)
        return Posterior(prior, fine, coarse, names=self.names, start=on_device(self.start) if start is None else start)

    def described(self) -> dict[str, str]:
        count = len(self.edges) - 1
        depths = f", and {len(self.start) - count} interfaces" * (len(self.start) > count)
        return {"prior": f"uniform, {self.low[:count].min():g} to {self.high[:count].max():g} m/s{depths}"}

    def constant_data(
        self, result: Result, variables: dict[str, Any], coordinates: dict[str, Any], attributes: dict[str, Any]
    ) -> Groups:
        """Return the group ``constant_data``, with the prior and the start."""
        by_layer = {"start": self.start, "prior_low": self.low, "prior_high": self.high}
        variables = variables | {name: ("parameter", values) for name, values in by_layer.items()}
        return constant_data(result.summary["parameters"], self.edges, self.log, variables, coordinates, attributes)


def constant_data(
    rows: list[dict[str, Any]],
    edges: np.ndarray,
    log: LogProfile | None,
    variables: dict[str, Any],
    coordinates: dict[str, Any],
    attributes: dict[str, Any],
) -> Groups:
    """Return the group that lets the report be drawn without the input files. Add the layers' depths to ``rows``."""
    import xarray

    depths = edges.tolist()
    for row, top, bottom in zip(rows if len(rows) < len(depths) else (), depths, depths[1:], strict=False):
        row |= {"top": top, "bottom": bottom}
    variables = variables | {"layer_top": ("parameter" if len(rows) < len(depths) else "layer", edges[:-1])}
    coordinates = coordinates | {"parameter": [row["name"] for row in rows]}
    attributes = attributes | {"bottom": depths[-1]}
    if log is not None:
        variables["log_velocity"] = ("log_depth", log.velocity)
        coordinates["log_depth"] = log.depth
        attributes["log_name"] = log.name
        for row, velocity in zip(rows, log.blocked(edges).tolist(), strict=False):
            if "truth" not in row and math.isfinite(velocity):
                row["log_velocity"] = velocity
    return {"constant_data": xarray.Dataset(variables, coordinates, attributes)}


def layer_name(layer: int) -> str:
    return f"v{layer + 1}"


def complete_prior(
    prior: LayerPrior, count: int, slowest: float, fastest: float, guess: np.ndarray | None = None
) -> dict[str, Any]:
    """Return ``low``, ``high`` and ``start``, which are also written into ``prior``.

    The default bounds are the same for all layers. The default start is ``guess``, or midway.
    """

    def by_layer(key: str, default: float | np.ndarray) -> np.ndarray:
        value = getattr(prior, key)
        if isinstance(value, list) and len(value) != count:
            raise InputError(
                f"prior.{key} has {len(value)} values for {count} layers. Give one number, or one for each."
            )
        return np.full(count, default if value is None else value, dtype=float)

    low = by_layer("low", ROUND * math.floor(slowest / ROUND) or slowest)
    high = by_layer("high", ROUND * math.ceil(fastest / ROUND))
    for layer in np.flatnonzero(low >= high).tolist():
        raise InputError(
            f"The prior's bounds are in the wrong order: prior.low ({low[layer]:g}) must be below prior.high "
            f"({high[layer]:g}){_which(layer, prior.low, prior.high)}. Swap them, or set both."
        )
    if high.max() < 100:
        raise InputError(f"prior.high is {high.max():g} m/s. Velocities are in m/s, not km/s: multiply by 1000.")
    margin = (high - low) / 50
    start = by_layer("start", (low + high) / 2 if guess is None else guess.round(1).clip(low + margin, high - margin))
    for layer in np.flatnonzero((start <= low) | (start >= high)).tolist():
        raise InputError(
            f"prior.start ({start[layer]:g}) is outside the prior{_which(layer, prior.low, prior.high, prior.start)}"
            f". Set it strictly between {low[layer]:g} and {high[layer]:g} m/s, or widen prior.low and prior.high."
        )
    prior.low, prior.high, prior.start = _brief(low), _brief(high), _brief(start)
    return {"low": low, "high": high, "start": start}


def _which(layer: int, *values: object) -> str:
    return f" in layer {layer + 1}" if any(isinstance(value, list) for value in values) else ""


def _brief(values: np.ndarray) -> float | list[float]:
    return float(values[0]) if (values == values[0]).all() else values.tolist()
