"""What every kind of experiment has, and gives to the runner."""

import hashlib
from dataclasses import dataclass

import torch
from torch import Tensor

from nnmcmc.experiment.earlier_run import Earlier
from nnmcmc.experiment.settings import Settings
from nnmcmc.experiment.stored_settings import store_settings
from nnmcmc.plotting.contents import Groups
from nnmcmc.problem.likelihoods import ResidualLikelihood
from nnmcmc.problem.posterior import Posterior
from nnmcmc.run.cluster import Workers
from nnmcmc.run.context import RunContext
from nnmcmc.run.driver import Request
from nnmcmc.run.result import Result
from nnmcmc.samplers.base import Sampler

FITTED_DATA = "data_sha256"  # An attribute of constant_data: the checksum of the numbers that the likelihood is of.


@dataclass(frozen=True)
class Experiment:
    """An experiment whose ``settings`` have every value resolved. The run's summary repeats the ``warnings``."""

    settings: Settings
    device: torch.device
    sampler: Sampler
    warnings: list[str]
    earlier: Earlier | None

    @property
    def request(self) -> Request:
        table = self.settings.sampler
        return Request(
            self.sampler, table.chains, self.settings.seed or 0, table.draws, table.max_draws, table.thin or 1
        )

    @property
    def baseline(self) -> Request | None:
        """Another method's run, which is made afterwards to compare costs with."""
        return None

    @property
    def method(self) -> str:
        """The sampler, its chains and the device, in words."""
        table = self.settings.sampler
        unit = "particle" if table.kernel else "chain"
        return f"{table.method}, {table.chains} {unit}{'s' * (table.chains > 1)}, on {self.device}"

    @property
    def workers(self) -> Workers | None:
        table = self.settings.run
        return None if table.workers is None else Workers(table.workers, table.address, table.threads or 1)


@dataclass(frozen=True)
class Problem:
    """An experiment's posterior, and what its run stores beside the draws."""

    posterior: Posterior
    experiment: Experiment

    def predict(self, result: Result, context: RunContext) -> Tensor | None:
        """Return the data of the posterior's central model, if it has any."""
        raise NotImplementedError

    def groups(self, result: Result, fitted: Tensor | None) -> Groups:
        """Return ``constant_data`` and any other groups that the report draws, and complete the result's summary."""
        raise NotImplementedError

    def record(self, result: Result, fitted: Tensor | None) -> Groups:
        """Return all the groups of posterior.nc, with the name of the kind, the settings, and the data's checksum."""
        groups = result._groups() | self.groups(result, fitted)
        attributes = groups["constant_data"].attrs
        attributes.setdefault("kind", self.experiment.settings.kind)
        store_settings(groups, self.experiment.settings.model_dump(exclude_none=True))
        if isinstance(likelihood := self.posterior.likelihood, ResidualLikelihood):
            attributes[FITTED_DATA] = hashlib.sha256(
                likelihood.data.detach().cpu().double().numpy().tobytes()
            ).hexdigest()
        return groups


def medians(result: Result, device: torch.device) -> Tensor:
    """Return each parameter's posterior median."""
    return torch.tensor([row["median"] for row in result.summary["parameters"]], dtype=torch.float64, device=device)
