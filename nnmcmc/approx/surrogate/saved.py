"""A saved filter: a surrogate's file, with its modes and the problem that it is for. See docs/filters.md."""

import json
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from torch import Tensor, nn

from nnmcmc.approx.gaussian import Mode
from nnmcmc.approx.mode import ModeSearch
from nnmcmc.approx.mode.precision import in_float64
from nnmcmc.approx.surrogate import classic
from nnmcmc.approx.surrogate.experts import Expert, Experts, TrustRegion
from nnmcmc.approx.surrogate.network import NETWORK, Regression
from nnmcmc.approx.surrogate.process import GaussianProcess
from nnmcmc.approx.surrogate.quadratic import QuadraticSurrogate
from nnmcmc.approx.surrogate.regression import Estimator, Perceptron
from nnmcmc.approx.surrogate.residual import ResidualSurrogate
from nnmcmc.problem import fingerprint
from nnmcmc.problem.evaluator import ReferenceEvaluations
from nnmcmc.problem.priors import Prior
from nnmcmc.problem.target import Target
from nnmcmc.util.errors import InputError
from nnmcmc.util.factors import Dense

FORMAT_VERSION = 2  # That of a file with experts. Any other is still written as version 1.
CLASSIC = "nnmcmc-classic"


@dataclass(frozen=True)
class SavedFilter:
    """A filter file's contents. ``search`` and ``problem`` are empty in the earliest files."""

    method: str
    weights: dict[str, Tensor]
    search: dict[str, Tensor]
    problem: fingerprint.Fingerprint

    @staticmethod
    def of(trained: nn.Module | None, method: str, found: ModeSearch) -> "SavedFilter | None":
        """Gather what a file holds. A scikit-learn regressor, which only pickle could save, gives None."""
        if trained is None or any(isinstance(part, Estimator) for part in trained.modules()):
            return None
        target = found.target
        assert target.fine.reference is not None
        positions = [mode.centre for mode in found.modes]
        factors = [mode.factor.matrix for mode in found.modes]
        numbers = {
            "log_masses": [mode.log_mass for mode in found.modes],
            "several_optima": float(found.several_optima),
            "searches": float(found.searches),
            "agreed": float(found.agreed),
            "least_misfit": target.fine.minimum_misfit,
        }
        search = {"positions": torch.stack(positions), "factors": torch.stack(factors)}
        search |= {"witnesses": target.fine.reference.parameters, "witness_misfits": target.fine.reference.misfits}
        search |= {name: positions[0].new_tensor(value) for name, value in numbers.items()}
        problem = fingerprint.of_problem(target.prior, target.likelihood)
        return SavedFilter(method, dict(trained.state_dict()), search, problem)

    def write(self, path: Path) -> None:
        tensors = self.weights | {f"search.{name}": values for name, values in self.search.items()}
        metadata = {"format_version": str(FORMAT_VERSION if "free" in self.weights else 1), "method": self.method}
        on_host = {name: values.detach().cpu().contiguous().clone() for name, values in tensors.items()}
        path.write_bytes(safetensors.torch.save(on_host, metadata | {"fingerprint": json.dumps(self.problem)}))

    def module(self, prior: Prior | None = None) -> nn.Module:
        """Rebuild the surrogate. ``prior`` is needed unless it is a box."""
        if "free" in self.weights:
            experts: list[Expert] = []
            while own := _within(self.weights, f"experts.{len(experts)}"):
                experts.append(_expert(own))
            return Experts(prior if self.weights["free"] else None, experts, self.weights["unit"], self.weights["free"])
        if self.method == CLASSIC:
            return classic.ClassicSurrogate(**_with_network(self.weights, classic.NETWORK.activation))
        kind = ResidualSurrogate if "remainder" in self.weights else QuadraticSurrogate
        return kind(
            None if prior is None or prior.bounds() else prior, **_with_network(self.weights, NETWORK.activation)
        )


def _within(tensors: dict[str, Tensor], part: str) -> dict[str, Tensor]:
    return {name.removeprefix(f"{part}."): values for name, values in tensors.items() if name.startswith(f"{part}.")}


def _with_network(tensors: dict[str, Tensor], activation: str) -> dict[str, Any]:
    """Return the tensors, with those of the ``network`` made into one, or None."""
    layers = _within(tensors, "network")
    own = {name: values for name, values in tensors.items() if not name.startswith("network.")}
    return own | {"network": Perceptron.restored(layers, activation) if layers else None}


def _expert(tensors: dict[str, Tensor]) -> Expert:
    parts: dict[str, Any] = {"process": GaussianProcess(**own) if (own := _within(tensors, "process")) else None}
    for name in ("base", "network"):
        parts[name] = Regression(**_with_network(own, NETWORK.activation)) if (own := _within(tensors, name)) else None
    return Expert(**parts, region=TrustRegion(**_within(tensors, "region")), least=tensors["least"])


def read_filter(path: str | os.PathLike[str], device: torch.device) -> SavedFilter:
    """Read a filter file, and check that it is whole."""
    if not Path(path).is_file():
        raise InputError(f"There is no filter file {path}. `nnmcmc train` makes one, and so does every run of nnmcmc.")
    try:
        with torch.device("cpu"), safetensors.safe_open(path, "pt") as file:
            metadata = file.metadata()
            names = file.keys()
            tensors = {name: file.get_tensor(name).to(device, copy=True) for name in names}
        if int(metadata["format_version"]) > FORMAT_VERSION:
            raise InputError(f"The filter {path} was written by a newer nnmcmc. Upgrade to open it.")
        search = {
            name.removeprefix("search."): tensors.pop(name) for name in list(tensors) if name.startswith("search.")
        }
        saved = SavedFilter(metadata["method"], tensors, search, dict(json.loads(metadata.get("fingerprint", "{}"))))
        saved.module()(torch.stack([values for name, values in tensors.items() if name.endswith("centre")]))
        if saved.problem:
            _modes(saved), _reference(saved, torch.float64), saved.search["several_optima"]
    except InputError:
        raise
    except (safetensors.SafetensorError, OSError, ValueError, LookupError, TypeError, AttributeError, RuntimeError):
        raise InputError(f"{path} is damaged, or is no filter that nnmcmc wrote. Train it again.") from None
    return saved


def check_filter(path: Any, regressor: Any) -> None:
    """Refuse a sampler's ``filter`` unless it is None or a sound file."""
    if path is None:
        return
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"filter must be the path of a .safetensors file, not a {type(path).__name__}.")
    if regressor is not None:
        raise InputError("A saved filter is already trained, so it cannot go with a regressor. Leave one out.")
    read_filter(path, torch.device("cpu"))


def adopt(path: Any, method: str, target: Target) -> tuple[nn.Module, ModeSearch] | None:
    """Return the surrogate and the modes in a file, if it was made for this problem. If not, warn."""
    if path is None:
        return None
    saved = read_filter(path, target.prior.device)
    if not (reason := _mismatch(saved, method, target)):
        if saved.search["witnesses"].dtype == torch.float64 != target.prior.dtype:  # Its run moved to float64.
            target = in_float64(target, saved.search["positions"][0])
        with target.context.phase("warm-up"):
            if not target.fine.agrees_with(_reference(saved, target.prior.dtype)):
                reason = _differs_in(["the forward model"])
    if reason:
        discard(path, reason, target)
        return None
    if fingerprint.COORDINATES not in saved.problem:
        target = target.with_prior(target.prior.in_declared_coordinates())
    modes = _modes(saved)
    target.fine.minimum_misfit = min(target.fine.minimum_misfit, modes[0].misfit)
    target.fine.set_reference(_reference(saved, target.prior.dtype))
    searches, agreed = int(saved.search.get("searches", 0)), bool(saved.search.get("agreed", True))
    return saved.module(target.prior), ModeSearch(target, modes, bool(saved.search["several_optima"]), searches, agreed)


def discard(path: Any, reason: str, target: Target) -> None:
    """Warn that a saved surrogate is not used."""
    target.context.warn(f"The filter {Path(path).name} {reason}, so a new one is trained.", at_once=True)


def _mismatch(saved: SavedFilter, method: str, target: Target) -> str | None:
    """Say why a file cannot serve, as far as that shows without a solve."""
    if saved.method != method:
        return f"is one of {saved.method}"
    if not saved.problem:
        return "does not say what problem it was trained for"
    changed = fingerprint.differences(saved.problem, fingerprint.of_problem(target.prior, target.likelihood))
    if not changed and fingerprint.COORDINATES not in saved.problem and not _suits_declared(saved, target.prior):
        changed = [fingerprint.COORDINATES]
    return _differs_in(changed) if changed else None


def _differs_in(changed: list[str]) -> str:
    return f"was trained for a different problem, which differs in {' and '.join(changed)}"


def _suits_declared(saved: SavedFilter, prior: Prior) -> bool:
    """Say whether a surrogate in the coordinates of the declared support can serve for the true one."""
    log_densities = prior.coordinates.as_declared().evaluate(saved.search["positions"])[1]
    return prior.coordinates.declared or (bool(log_densities.isfinite().all()) and prior.suits_declared_coordinates())


def _reference(saved: SavedFilter, dtype: torch.dtype) -> ReferenceEvaluations:
    return ReferenceEvaluations(saved.search["witnesses"].to(dtype), saved.search["witness_misfits"])


def _modes(saved: SavedFilter) -> tuple[Mode, ...]:
    search = saved.search
    log_densities = (search["log_masses"] - torch.linalg.slogdet(search["factors"])[1]).tolist()
    parts = zip(search["positions"], search["factors"], log_densities, strict=True)
    return tuple(Mode(centre, Dense(factor), float(search["least_misfit"]), value) for centre, factor, value in parts)
