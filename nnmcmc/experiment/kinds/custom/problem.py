"""What a run on the user's own model records beside the draws."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from torch import Tensor

from nnmcmc.experiment import base
from nnmcmc.experiment.kinds.custom.resolve import Experiment
from nnmcmc.experiment.parts.layers import medians
from nnmcmc.problem.likelihoods import ResidualLikelihood
from nnmcmc.problem.target import Target
from nnmcmc.run.context import RunContext
from nnmcmc.run.result import Result

if TYPE_CHECKING:
    import xarray


@dataclass(frozen=True)
class Problem(base.Problem):
    experiment: Experiment

    def predict(self, result: Result, context: RunContext) -> Tensor | None:
        if not isinstance(likelihood := self.posterior.likelihood, ResidualLikelihood):
            return None
        residual = Target(self.posterior, context).fine.residual(medians(result, self.experiment.device)[None])[0]
        return likelihood.data + residual / likelihood.scale

    def record(self, result: Result, fitted: Tensor | None) -> dict[str, "xarray.Dataset"]:
        import xarray

        settings, result.summary["kind"] = self.experiment.settings, "custom"
        data = {"observed": getattr(self.posterior.likelihood, "data", None), "fitted": fitted}
        variables = {name: ("datum", some.flatten().cpu().numpy()) for name, some in data.items() if some is not None}
        attributes = {"kind": "custom", "likelihood": settings.likelihood.kind}
        attributes["data_name"] = Path(settings.data.file or "").name
        return result._groups() | {"constant_data": xarray.Dataset(variables, attrs=attributes)}


def build_problem(experiment: Experiment, context: RunContext) -> Problem:
    return Problem(experiment.posterior, experiment)
