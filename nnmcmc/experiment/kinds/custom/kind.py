"""The kind ``custom``. Nothing is known of its model but its settings."""

from collections.abc import Iterable

from nnmcmc.experiment.kind import Kind
from nnmcmc.experiment.kinds.custom.resolve import Experiment, complete
from nnmcmc.experiment.kinds.custom.settings import Settings
from nnmcmc.experiment.kinds.custom.statements import assumptions, prior_quantiles
from nnmcmc.experiment.stored_settings import Keys, settings_of
from nnmcmc.plotting.contents import Groups, Plot, Summary
from nnmcmc.plotting.parameters import default_plots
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

    def statements(self, summary: Summary, groups: Groups, settings: Keys) -> dict[str, list[str]]:
        return super().statements(summary, groups, settings) | (assumptions(summary, settings) if settings else {})

    def figures(self, summary: Summary, groups: Groups) -> Iterable[Plot]:
        """Take the prior from the settings, since a run of release 0.1.0 stored no draws of it."""
        settings = settings_of(groups)
        return default_plots(summary, groups, prior_quantiles(summary, settings) if settings else None)


KIND = Custom()
