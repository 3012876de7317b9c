"""The kind ``custom``. Nothing is known of its model, so its report is the default one."""

from nnmcmc.experiment.kind import Kind
from nnmcmc.experiment.kinds.custom.resolve import Experiment, complete
from nnmcmc.experiment.kinds.custom.settings import Settings
from nnmcmc.problem.posterior import Posterior
from nnmcmc.run.context import RunContext


class Custom(Kind):
    settings = Settings
    resolve = staticmethod(complete)

    def build(self, experiment: Experiment, context: RunContext) -> Posterior:
        return experiment.posterior

    def describe(self, experiment: Experiment) -> dict[str, str]:
        settings = experiment.settings
        facts = {"model": str(settings.model.url or settings.model.function)} | super().describe(experiment)
        return facts | {"prior": f"{settings.prior.kind}, {facts['prior']}"}


KIND = Custom()
