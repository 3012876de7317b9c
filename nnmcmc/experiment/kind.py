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
from nnmcmc.problem.posterior import Posterior
from nnmcmc.problem.target import Target
from nnmcmc.run.context import RunContext
from nnmcmc.samplers.base import Cost
from nnmcmc.util.errors import InputError

Exports = Mapping[str, Callable[[Path], Any]]


class Kind:
    """A kind of experiment: how its settings become a posterior, and what its report shows.

    Subclass it, and name the subclass in an entry point of the group ``nnmcmc.kinds``. The entry point's name is
    the ``kind`` of an experiment file. Only ``build`` must be written. The report is drawn from the stored run
    alone: its ``summary`` and its ``groups``.

    Attributes:
        settings: the subclass of ``Settings`` that has the keys of the kind's experiment files.
        subject: the title of its reports, unless the user gives one.
        starts_from: other kinds with the same parameters, whose runs ``start.run`` may name.
        simulates: the endings of the files that ``simulate`` writes, such as ``(".csv",)``.

    Example:
        A coin's chance of heads, from ten tosses. This kind overrides every method, to show each.

        >>> from matplotlib.figure import Figure
        >>> class Coin(nnmcmc.Kind):
        ...     subject = "The chance of heads"
        ...     simulates = (".txt",)
        ...
        ...     def resolve(self, experiment):
        ...         experiment.warnings.append("Ten tosses are few.")
        ...         return experiment
        ...
        ...     def check(self, experiment):
        ...         if experiment.device.type != "cpu":
        ...             raise nnmcmc.InputError("A coin needs no GPU. Leave out --device.")
        ...
        ...     def build(self, experiment, context):
        ...         prior = torch.distributions.Uniform(torch.zeros(1), torch.ones(1))
        ...         return nnmcmc.Posterior(prior, lambda p: (7 * p.log() + 3 * (1 - p).log())[:, 0], names=["p"])
        ...
        ...     def describe(self, experiment):
        ...         return super().describe(experiment) | {"data": "7 heads and 3 tails"}
        ...
        ...     def constants(self, experiment):
        ...         return {"count": ("side", [7, 3])}
        ...
        ...     def table(self, summary):
        ...         return "The coin", ["chance of heads"], [[f"{summary['parameters'][0]['median']:.0%}"]]
        ...
        ...     def findings(self, summary):
        ...         return ["The coin may be fair."] if summary["parameters"][0]["hpd_low"] < 0.5 else []
        ...
        ...     def statements(self, summary, groups, settings):
        ...         return super().statements(summary, groups, settings) | {"noise": ["The tosses are independent."]}
        ...
        ...     def figures(self, summary, groups):
        ...         def bars():
        ...             figure = Figure((4, 3), layout="constrained")
        ...             figure.subplots().bar(["heads", "tails"], groups["constant_data"]["count"])
        ...             return figure
        ...
        ...         yield "tosses", "The tosses", "How often each side came up.", bars, "data"
        ...         yield from super().figures(summary, groups)
        ...
        ...     def exports(self, summary, groups):
        ...         return {"chance.txt": lambda path: path.write_text(str(summary["parameters"][0]["median"]))}
        ...
        ...     def simulate(self, settings, resolve, file):
        ...         file.write_text(" ".join("HT"[side] for side in torch.randint(2, (10,))))
        ...         return "ten tosses"
    """

    settings: type[Settings] = Settings
    subject: str = "Parameters inferred from data"
    starts_from: tuple[str, ...] = ()
    simulates: tuple[str, ...] = ()

    def resolve(self, experiment: Any, /) -> Any:
        """Check the settings as a whole, and fill in those that follow from the others. Solve nothing.

        Args:
            experiment: has ``settings``, the ``device`` to make tensors on, and a list of ``warnings`` to add to.

        Returns:
            The experiment, which the other methods are given.
        """
        return experiment

    def check(self, experiment: Any) -> None:
        """Raise ``InputError`` if this machine cannot run the experiment, as for want of memory.

        Args:
            experiment: as ``resolve`` returned it.
        """

    def build(self, experiment: Any, context: RunContext) -> Posterior | Problem:
        """Make the posterior. It is made again to resume a run, so it must depend on the settings and files alone.

        Args:
            experiment: as ``resolve`` returned it.
            context: the run's, whose ``warn(text)`` shows a warning at once.

        Returns:
            A ``Posterior``. The built-in kinds return a ``Problem``, which also says what its run stores.
        """
        raise InputError(f"The kind {experiment.settings.kind} has no method build, which must return its Posterior.")

    def describe(self, experiment: Any) -> dict[str, str]:
        """Return the lines that ``nnmcmc check`` prints. By default, it times each model.

        Args:
            experiment: as ``resolve`` returned it.

        Returns:
            Each line's text, by its label.
        """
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
        """Return further variables for the group ``constant_data``, such as those that a figure needs.

        That group has the data as ``observed``, and the posterior median's as ``fitted``, along the axis ``datum``.

        Args:
            experiment: as ``resolve`` returned it.

        Returns:
            The variables as xarray takes them: ``{name: (axis, values)}``.
        """
        return {}

    def table(self, summary: dict[str, Any]) -> tuple[str, list[str], list[list[str]]]:
        """Return the table of results, for the terminal and the report.

        Args:
            summary: the dict of the run's summary.json.

        Returns:
            Its title, its header, and its rows of text.
        """
        return tables.parameters(summary, "Parameters", "name", one_unit=False)

    def findings(self, summary: dict[str, Any]) -> list[str]:
        """Return remarks on the result, for the terminal and, by default, the answer of the report.

        Args:
            summary: the dict of the run's summary.json.

        Returns:
            Whole sentences. By default there are none.
        """
        return []

    def statements(self, summary: dict[str, Any], groups: Groups, settings: dict[str, Any]) -> dict[str, list[str]]:
        """Return the report's sentences. By default they have the ``findings``, and what the stored numbers show.

        Args:
            summary: the dict of the run's summary.json.
            groups: the groups of its posterior.nc, as xarray datasets.
            settings: those that the run was made with, by dotted key, such as ``"data.sigma"``.

        Returns:
            Sentences by the part of the report that they are in: "answer", "trust", "data", "physics", "noise",
            "prior", "fit", "posterior", "correlations" or "sampler". An empty sentence is left out.
        """
        said = shared.plain_statements(summary, groups)
        return said | {contents.ANSWER: said[contents.ANSWER] + self.findings(summary)}

    def figures(self, summary: dict[str, Any], groups: Groups) -> Iterable[contents.Plot]:
        """Yield the report's figures. By default: densities, the data fit, the prior, correlations and traces.

        Args:
            summary: the dict of the run's summary.json.
            groups: the groups of its posterior.nc, as xarray datasets.

        Returns:
            For each, a file name without its ending, a title, a caption, and a function without arguments that
            returns a matplotlib ``Figure``, or None to leave it out. One that raises costs only its own figure.
            A fifth item names its part of the report, as in ``statements``; by default that is the answer.
        """
        prior = groups["constant_data"].get("prior_draws")
        return parameters.default_plots(summary, groups, None if prior is None else prior.to_numpy())

    def exports(self, summary: dict[str, Any], groups: Groups) -> Exports:
        """Return further files for the run's folder.

        Args:
            summary: the dict of the run's summary.json.
            groups: the groups of its posterior.nc, as xarray datasets.

        Returns:
            By the file's name, a function that writes it to the path that it is given.
        """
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
