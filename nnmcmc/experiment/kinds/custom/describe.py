"""What ``nnmcmc check`` says of an experiment on the user's own model, which it runs once."""

import math
import time

import torch

from nnmcmc.experiment.kinds.custom.resolve import Experiment
from nnmcmc.problem.target import Target
from nnmcmc.run.context import RunContext


def check_memory(experiment: Experiment) -> None:
    """The model's needs are not known. The sampler checks its own."""


def describe(experiment: Experiment) -> dict[str, str]:
    settings, target = experiment.settings, Target(experiment.posterior, RunContext())
    centre = target.prior.to_parameters(target.prior.gaussian(torch.Generator(experiment.device))[0][None])
    data = getattr(target.likelihood, "data", None)
    facts = {
        "model": str(settings.model.url or settings.model.function),
        "data": "none; the model gives the log-likelihood" if data is None else " x ".join(map(str, data.shape)),
        "prior": f"{settings.prior.kind}, {target.dim:,} parameters",
    }
    for model in filter(None, (target.fine, target.coarse)):
        began, misfit = time.perf_counter(), model.misfit(centre if target.start is None else target.start[:1])
        fit = f"{model.likelihood.score_name} {float(model.likelihood.score(misfit)):.4g}"
        facts[f"{model.level} solve"] = (
            f"{time.perf_counter() - began:.3g} s with loading; {fit if math.isfinite(misfit) else 'NaN'} at the start"
        )
    return facts | {"method": f"{settings.sampler.method}, {settings.sampler.chains} chains, on {experiment.device}"}
