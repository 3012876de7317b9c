"""What a run stores beside the draws, for a kind that builds only a posterior."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nnmcmc.experiment.base import Problem, medians
from nnmcmc.plotting.contents import MAX_PANELS, Groups
from nnmcmc.problem.likelihoods import RelativeResidual, ResidualLikelihood
from nnmcmc.problem.priors import Prior
from nnmcmc.problem.target import Target
from nnmcmc.run.context import RunContext
from nnmcmc.run.result import Result

PRIOR_DRAWS = 2000
MOST_NUMBERS = 2 * 10**7  # In those draws.


@dataclass(frozen=True)
class PlainProblem(Problem):
    """A problem that stores the data, those of the posterior median, and the kind's own ``constants``."""

    constants: dict[str, Any]

    def predict(self, result: Result, context: RunContext) -> Tensor | None:
        if not isinstance(likelihood := self.posterior.likelihood, ResidualLikelihood):
            return None
        residual = Target.of(self.posterior, context).fine.residual(medians(result, self.experiment.device)[None])[0]
        return likelihood.data + residual / likelihood.scale

    def groups(self, result: Result, fitted: Tensor | None) -> Groups:
        import xarray

        settings = self.experiment.settings
        likelihood = self.posterior.likelihood
        result.summary["kind"] = settings.kind
        data = {"observed": getattr(likelihood, "data", None), "fitted": fitted}
        variables: dict[str, Any] = {
            name: ("datum", some.flatten().cpu().numpy()) for name, some in data.items() if some is not None
        }
        variables["prior_draws"] = ("prior_draw", "shown"), _prior_draws(self.posterior.space)
        family = "gaussian" if isinstance(likelihood, ResidualLikelihood) else "own"
        file = settings._value("data.file") if "data.file" in settings.FILES else None
        attributes = {
            "likelihood": "relative-residual" if isinstance(likelihood, RelativeResidual) else family,
            "data_name": Path(file or "").name,
        }
        return {"constant_data": xarray.Dataset(variables | self.constants, attrs=attributes)}


def _prior_draws(prior: Prior) -> np.ndarray:
    """Draw the parameters that a report shows from their prior. Those of an improper one are NaN."""
    count = min(PRIOR_DRAWS, MOST_NUMBERS // prior.dim)
    with torch.no_grad():
        draws = prior.to_parameters(prior.draw(count, torch.Generator(prior.device).manual_seed(0))).double()
    draws[:, [prior.column_of(index) for index in prior.open_sides.nonzero()[:, 0].tolist()]] = torch.nan
    return draws[:, :MAX_PANELS].cpu().numpy()
