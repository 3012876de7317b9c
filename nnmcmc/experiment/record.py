"""Writing a finished run into its folder."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import tomli_w
from torch import Tensor

from nnmcmc.experiment.resolve import Experiment
from nnmcmc.io import run_folder
from nnmcmc.io.filter_file import write_filter
from nnmcmc.result import FORMAT_VERSION, Result
from nnmcmc.surrogate.regression import Estimator

if TYPE_CHECKING:
    import xarray

HEADER = "# Every setting of this run, as resolved. `nnmcmc run experiment.toml` runs it again.\n\n"


def write_settings(folder: Path, experiment: Experiment) -> None:
    text = tomli_w.dumps(experiment.settings.model_dump(exclude_none=True))
    run_folder.write_text(folder / run_folder.EXPERIMENT, HEADER + text)


def write_run(folder: Path, experiment: Experiment, result: Result, data: Tensor, fitted: Tensor | None) -> None:
    """The summary goes last, so a folder that has one is whole. ``fitted`` is the median model's data."""
    for stale in (run_folder.SUMMARY, run_folder.FILTER, run_folder.REPORT):
        (folder / stale).unlink(missing_ok=True)
    run_folder.write_groups(folder, result._groups() | {"constant_data": _constants(experiment, data, fitted)})
    write_settings(folder, experiment)
    trained = result._filter
    if trained is not None and not any(isinstance(part, Estimator) for part in trained.modules()):
        metadata = {"format_version": str(FORMAT_VERSION), "method": result.summary["method"]}
        with run_folder.replacing(folder / run_folder.FILTER) as partial:
            write_filter(partial, trained, metadata)
    run_folder.write_summary(folder, result.summary)


def _constants(experiment: Experiment, data: Tensor, fitted: Tensor | None) -> "xarray.Dataset":
    """What the report draws besides the chains, so that it needs neither the log nor a solver."""
    import xarray

    earth, survey, model = experiment.earth, experiment.survey, experiment.settings.model
    shown = len(survey.source_x) // 2
    variables: dict[str, Any] = {
        "layer_top": ("parameter", earth.top + earth.layers.tops),
        "truth": ("parameter", earth.layers.velocities),
        "start": ("parameter", experiment.start),
        "prior_low": ("parameter", experiment.low),
        "prior_high": ("parameter", experiment.high),
        "log_velocity": ("log_depth", earth.velocity),
        "source_x": ("source", np.array(survey.source_x)),
        "receiver_depth": ("receiver", earth.top + np.array(survey.receiver_depths)),
        "observed": (("receiver", "time"), data[shown].cpu().numpy()),
    }
    if fitted is not None:
        variables["fitted"] = (("receiver", "time"), fitted[shown].cpu().numpy())
    coordinates = {
        "parameter": experiment.names,
        "log_depth": earth.depth,
        "time": survey.sample_interval * np.arange(survey.samples),
    }
    attributes = {
        "log_name": Path(model.well).name if model.well else "model.profile",
        "likelihood": experiment.settings.likelihood.kind,
        "bottom": earth.top + model.thickness,
        "width": model.width,
        "border": experiment.fine.border,
        "free_surface": int(experiment.fine.free_surface),
        "solvers": experiment.solvers,
        "well_x": survey.well_x,
        "source_depth": earth.top + survey.source_depth,
        "shown_source_x": survey.source_x[shown],
    }
    return xarray.Dataset(variables, coordinates, attributes)
