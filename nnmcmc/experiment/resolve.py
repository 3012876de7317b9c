"""From settings to an experiment: checked as a whole, with what it leaves out filled in."""

import torch

from nnmcmc.experiment.base import Experiment
from nnmcmc.experiment.earlier_run import read_earlier
from nnmcmc.experiment.kinds import ignored_plug_ins, kind_of
from nnmcmc.experiment.method import build_sampler
from nnmcmc.experiment.provenance import provenance, without_stale_values
from nnmcmc.experiment.settings import Settings
from nnmcmc.samplers.particles.svgd import SVGD
from nnmcmc.util.errors import InputError
from nnmcmc.util.randomness import seed_or_fresh


def resolve(given: Settings, device: str = "cpu") -> Experiment:
    given = without_stale_values(given)
    settings = given.model_copy(deep=True)
    where = _device(device)
    kind = kind_of(settings)
    warnings = ignored_plug_ins(settings.kind)
    sampler, settings.sampler = build_sampler(settings.sampler, warnings)
    if settings.run.workers is None and (settings.run.address or settings.run.threads):
        raise InputError("run.address and run.threads are for workers. Set run.workers, the most solves at once.")
    settings.seed = seed_or_fresh(settings.seed)
    earlier = read_earlier(settings, kind.starts_from, isinstance(sampler, SVGD))
    experiment = kind.resolve(Experiment(settings, where, sampler, warnings, earlier))
    settings.provenance = provenance(given, settings, str(where), warnings)
    return experiment


def _device(name: str) -> torch.device:
    try:
        device = torch.device(name)
    except RuntimeError:
        device = None
    if device is None or device.type not in ("cpu", "cuda"):
        raise InputError(f"--device must be cpu, cuda or cuda:N, not {name!r}.")
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        raise InputError(
            f"There is no device {name}: torch sees {torch.cuda.device_count()} CUDA devices. Use --device cpu, "
            "or install a CUDA build of torch."
        )
    return device
