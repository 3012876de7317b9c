"""The base class of kinds of experiment, with the default for all that a kind may leave out."""

import math
import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from nnmcmc.experiment import forecast
from nnmcmc.experiment.base import Problem
from nnmcmc.experiment.earlier_run import started_from
from nnmcmc.experiment.parts import statements as shared
from nnmcmc.experiment.plain_problem import PlainProblem
from nnmcmc.experiment.settings import Settings
from nnmcmc.plotting import contents, parameters, tables
from nnmcmc.plotting.contents import Groups
from nnmcmc.plotting.section import Section
from nnmcmc.plotting.words import counted, figures
from nnmcmc.problem.posterior import Posterior
from nnmcmc.problem.target import Target
from nnmcmc.run.context import RunContext
from nnmcmc.samplers.base import Cost
from nnmcmc.util.errors import InputError

Exports = Mapping[str, Callable[[Path], Any]]


class Kind:
    """A kind of experiment: how its settings become a posterior, and what its report shows.

    Subclass it, and name the subclass in an entry point of the group ``nnmcmc.kinds``. The entry point's name is
    the ``kind`` of an experiment file. Only ``build`` must be written. The methods share these arguments:

    Args:
        experiment: has ``settings``, the ``device`` to make tensors on, and a list of ``warnings`` to add to.
        summary: the dict of a run's summary.json.
        groups: the groups of its posterior.nc, as xarray datasets. The report has only these two to go on.

    Attributes:
        settings: the subclass of ``Settings`` that has the keys of the kind's experiment files.
        subject: the title of its reports, unless the user gives one.
        starts_from: other kinds with the same parameters, whose runs ``start.run`` may name.
        simulates: the endings of the files that ``simulate`` writes, such as ``(".csv",)``.

    Example:
        >>> class Coin(nnmcmc.Kind):
        ...     def build(self, experiment, context):
        ...         prior = torch.distributions.Uniform(torch.zeros(1), torch.ones(1))
        ...         return nnmcmc.Posterior(prior, lambda p: (7 * p.log() + 3 * (1 - p).log())[:, 0])
    """

    settings: type[Settings] = Settings
    subject: str = "Parameters inferred from data"
    starts_from: tuple[str, ...] = ()
    simulates: tuple[str, ...] = ()

    def resolve(self, experiment: Any, /) -> Any:
        """Check the settings as a whole, and fill in those that follow from the others. Solve nothing.

        Returns:
            The experiment, which the other methods are given.
        """
        return experiment

    def check(self, experiment: Any) -> None:
        """Raise ``InputError`` if this machine cannot run the experiment, as for want of memory."""

    def build(self, experiment: Any, context: RunContext) -> Posterior | Problem:
        """Make the posterior. It is made again to resume a run, so it must depend on the settings and files alone.

        Args:
            context: the run's, whose ``warn(text)`` shows a warning at once.

        Returns:
            A ``Posterior``. The built-in kinds return a ``Problem``, which also says what its run stores.
        """
        raise InputError(f"The kind {experiment.settings.kind} has no method build, which must return its Posterior.")

    def describe(self, experiment: Any) -> dict[str, str]:
        """Return the lines that ``nnmcmc check`` prints, by label. By default, it times each model."""
        target = Target.of(self._problem(experiment, RunContext()).posterior, RunContext())
        centre = target.prior.to_parameters(target.prior.gaussian(torch.Generator(experiment.device))[0][None])
        data = getattr(target.likelihood, "data", None)
        facts = {
            "data": "none; the model gives the log-likelihood" if data is None else " x ".join(map(str, data.shape)),
            "prior": f"{target.dim:,} parameters",
        }
        start = centre if target.start is None else target.start[:1]
        seconds = {"coarse": 0.0}
        for model in filter(None, (target.fine, target.coarse)):
            for _ in range(2):  # The first call may load the model.
                began = time.perf_counter()
                misfit = model.misfit(start)
                seconds[model.level] = time.perf_counter() - began
                if seconds[model.level] > forecast.LONG:
                    break
            fit = f"{model.likelihood.score_name} {float(model.likelihood.score(misfit)):.4g}"
            fit = fit if math.isfinite(misfit) else "NaN"
            facts[f"{model.level} solve"] = f"{seconds[model.level]:.3g} s; {fit} at the start"
        each = Cost(solves=seconds["fine"], coarse_solves=seconds["coarse"])
        return facts | {"method": experiment.method, "estimated time": forecast.run_time(experiment, target.dim, each)}

    def constants(self, experiment: Any) -> dict[str, Any]:
        """Return further variables for the group ``constant_data``, as xarray takes them: ``{name: (axis, values)}``.

        That group has the data as ``observed``, and the posterior median's as ``fitted``, along the axis ``datum``.
        """
        return {}

    def table(self, summary: dict[str, Any]) -> tuple[str, list[str], list[list[str]]]:
        """Return the title, the header and the rows of the table of results, for the terminal and the report."""
        return tables.parameters(summary, "Parameters", "name", one_unit=False)

    def findings(self, summary: dict[str, Any]) -> list[str]:
        """Return sentences on the result, such as how well the data are fitted, for the terminal and the report."""
        return []

    def statements(self, summary: dict[str, Any], groups: Groups, settings: dict[str, Any]) -> dict[str, list[str]]:
        """Return the report's sentences. By default: the values, the ``findings``, the data's size and correlations.

        Args:
            settings: those that the run was made with, by dotted key, such as ``"data.sigma"``.

        Returns:
            Sentences by the part of the report that they are in: "answer", "trust", "data", "physics", "noise",
            "prior", "fit", "posterior", "correlations" or "sampler". An empty sentence is left out.
        """
        setup = groups["constant_data"]
        said = {
            contents.ANSWER: parameters.values(summary) + self.findings(summary),
            contents.TRUST: [shared.UNCHECKED * ("observed" in setup and "fit" not in summary)],
            contents.CORRELATIONS: parameters.strongest_correlation(summary, groups),
        }
        if "observed" in setup:
            file = f" of {name}" if (name := setup.attrs.get("data_name")) else ""
            said[contents.DATA] = [
                f"The data are {counted(setup['observed'].size, 'value')}{file}, and all are fitted."
            ]
        if "fitted" in setup:
            rms = float(((setup["observed"] - setup["fitted"]) ** 2).mean() ** 0.5)
            said[contents.FIT] = [
                f"The median parameters miss the data by {figures(rms, 2)} (RMS), in the data's units."
            ]
        return said

    def figures(self, summary: dict[str, Any], groups: Groups) -> Iterable[contents.Plot]:
        """Yield the report's figures. By default: densities, the data fit, the prior, correlations and traces.

        Returns:
            For each, a file name without its ending, a title, a caption, and a function without arguments that
            returns a matplotlib ``Figure``, or None to leave it out. One that raises costs only its own figure.
            A fifth item names its part of the report, as in ``statements``; by default that is the answer.
        """
        prior = groups["constant_data"].get("prior_draws")
        return parameters.default_plots(summary, groups, None if prior is None else prior.to_numpy())

    def exports(self, summary: dict[str, Any], groups: Groups) -> Exports:
        """Return further files for the run's folder: by name, a function that writes one to the path it is given."""
        return {}

    def simulate(self, settings: Any, resolve: Callable[[Any], Any], file: Path) -> str:
        """Write simulated data for ``nnmcmc simulate``. It is called only if ``simulates`` has the file's ending.

        Args:
            settings: as the user gave them. They may be changed first, as to drop the file of observed data.
            resolve: turns settings into an experiment.
            file: where to write.

        Returns:
            What was written, in words.
        """
        raise NotImplementedError

    def _problem(self, experiment: Any, context: RunContext) -> Problem:
        """Build the problem, and start it from any earlier run."""
        problem = self.build(experiment, context)
        if isinstance(problem, Posterior):
            problem = PlainProblem(problem, experiment, self.constants(experiment))
        if not isinstance(problem, Problem):
            raise InputError(
                f"The method build of the kind {experiment.settings.kind} must return a nnmcmc.Posterior, not "
                f"{type(problem).__name__}."
            )
        if experiment.earlier:
            return replace(problem, posterior=started_from(problem.posterior, experiment.earlier))
        return problem

    def _section(self, summary: dict[str, Any], groups: Groups) -> Section | None:
        """Return a run's result as a section, if it is one, for ``nnmcmc compare``."""
        return None

    def _write_map(self, experiment: Any, out: Path, overwrite: bool, resume: bool, context: RunContext) -> str:
        """Write the MAP model for ``nnmcmc map``, and return how well it fits. It is not yet open to plug-ins."""
        raise InputError(
            f"map does not take an experiment of the kind {experiment.settings.kind}. In Python, nnmcmc.find_map "
            "takes any posterior."
        )
