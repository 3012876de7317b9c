"""The import paths of released modules that have since moved. Importing an old path gives the new module."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

# Both sides are within ``nnmcmc``. A package's entry also covers those of its modules that have none of their own.
MOVED = {
    # ``surrogate`` leads here, as does ``from nnmcmc.surrogate import plain_filter``, which asks by the new name.
    "approx.surrogate.plain_filter": "approx.surrogate.classic",
    "approx.surrogate.quadratic_filter": "approx.surrogate.quadratic",
    "approx.surrogate.residual_filter": "approx.surrogate.residual",
    "approximation": "approx.laplace",
    "arrays": "util.arrays",
    "checkpoint": "run.checkpoint",
    "cluster": "run.cluster",
    "codec": "util.serialisation",
    "diagnostics": "run.diagnostics",
    "driver": "run.driver",
    "errors": "util.errors",
    "estimates": "run.estimates",
    "experiment.checkshot": "experiment.kinds.checkshot",
    "experiment.checkshot.describe": "experiment.kinds.checkshot.kind",
    "experiment.checkshot.problem": "experiment.kinds.checkshot.uniform",
    "experiment.custom": "experiment.kinds.custom",
    "experiment.custom.describe": "experiment.kinds.custom.kind",
    "experiment.custom.problem": "experiment.plain_problem",
    "experiment.datasets": "experiment.parts.datasets",
    "experiment.exports": "experiment.parts.reports",
    "experiment.fwi": "experiment.kinds.fwi",
    "experiment.fwi.acquisition": "experiment.kinds.fwi.survey",
    "experiment.fwi.earth": "experiment.kinds.fwi.parameterisation",
    "experiment.grids": "experiment.parts.grids",
    "experiment.layered": "experiment.parts.layers",
    "experiment.logs": "experiment.parts.logs",
    "experiment.recorded": "experiment.kinds.vsp.recorded",
    "experiment.synthetic": "experiment.parts.data",
    "experiment.tomography": "experiment.kinds.tomography",
    "experiment.vsp": "experiment.kinds.vsp",
    "experiment.vsp.estimate": "experiment.kinds.vsp.describe",
    "factors": "util.factors",
    "files": "util.files",
    "fingerprint": "problem.fingerprint",
    "grid_priors": "problem.priors.grids",
    "io.run_folder": "experiment.folder",
    "ledger": "run.context",
    "likelihoods": "problem.likelihoods",
    "memory": "util.memory",
    "mode": "approx.mode",
    "mode.bands": "approx.optimisers.map_search",
    "mode.climb": "approx.optimisers.lbfgs",
    "mode.curvature": "approx.hessians.curvature",
    "mode.gauss_newton": "approx.optimisers.gauss_newton",
    "mode.laplace": "approx.gaussian",
    "mode.quasi_newton": "approx.mode.descents",
    "mode.scouting": "approx.mode.candidates",
    "mode.spectrum": "approx.hessians.spectrum",
    "model": "problem.evaluator",
    "posterior": "problem.posterior",
    "priors": "problem.priors",
    "randomness": "util.randomness",
    "report": "plotting",
    "report.fwi_figures": "experiment.kinds.fwi.figures",
    "result": "run.result",
    "samplers.adam_langevin": "samplers.langevin.adam",
    "samplers.adaptive_metropolis": "samplers.mcmc.random_walk",
    "samplers.classic": "samplers.delayed.classic",
    "samplers.descent": "samplers.particles.descent",
    "samplers.fallback": "samplers.delayed.fallback",
    "samplers.filter_adaptation": "samplers.delayed.learner",
    "samplers.filter_chain": "samplers.delayed.resampling",
    "samplers.filter_tuning": "samplers.mcmc.multiple_try",
    "samplers.gradient_check": "samplers.initialisation.gradient_check",
    "samplers.hmc": "samplers.mcmc.hmc",
    "samplers.laplace_mh": "samplers.mcmc.pcn",
    "samplers.lipschitz_ula": "samplers.langevin.ula",
    "samplers.mala": "samplers.langevin.mala",
    "samplers.manifold": "samplers.langevin.manifold",
    "samplers.metropolis": "samplers.mcmc.random_walk",
    "samplers.nnmcmc": "samplers.delayed.nnmcmc",
    "samplers.pcn": "samplers.mcmc.pcn",
    "samplers.preconditioner_adaptation": "samplers.adaptation.covariance",
    "samplers.preconditioning": "samplers.initialisation.preconditioning",
    "samplers.protocol": "samplers.base",
    "samplers.random_walk": "samplers.mcmc.random_walk",
    "samplers.residual_rounds": "samplers.delayed.learning",
    "samplers.sgld": "samplers.langevin.sgld",
    "samplers.stein": "samplers.particles.stein",
    "samplers.stochastic_svgd": "samplers.particles.stochastic_svgd",
    "samplers.subsampled": "samplers.delayed.subsampled",
    "samplers.svgd": "samplers.particles.svgd",
    "samplers.two_stage": "samplers.delayed.two_stage",
    "samplers.ula": "samplers.langevin.ula",
    "samplers.unadjusted": "samplers.langevin.unadjusted",
    "samplers.walk_adaptation": "samplers.adaptation.warmup",
    "samplers.student": "approx.proposals.student",
    "samplers.transport": "approx.proposals.transport",
    "sampling": "run.sampling",
    "separable": "problem.forward",
    "sparse": "util.sparse",
    "storage": "run.storage",
    "supervision": "run.job",
    "surrogate": "approx.surrogate",
    "target": "problem.target",
}
# Private names that the released hubconf.py, of which torch.hub keeps copies, imports.
RENAMED = {"nnmcmc.ledger": {"Ledger": "RunContext"}}


def new_path(old: str) -> str | None:
    """Return the full name that a module has now, or None if it has not moved."""
    root, *parts = old.split(".")
    if root == "nnmcmc":
        for length in range(len(parts), 0, -1):
            if new := MOVED.get(".".join(parts[:length])):
                return ".".join([root, new, *parts[length:]])
    return None


class _Forwarder:
    """An import finder and loader that answers for the old paths."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if new_path(name) else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        """Replace the empty module. Python returns whatever ``sys.modules`` then holds."""
        sys.modules[module.__name__] = moved = import_module(str(new_path(module.__name__)))
        for old, new in RENAMED.get(module.__name__, {}).items():
            setattr(moved, old, getattr(moved, new))


def install() -> None:
    """Make the old paths importable. The finder goes first, or a moved package's modules would be loaded twice."""
    if not any(isinstance(finder, _Forwarder) for finder in sys.meta_path):
        sys.meta_path.insert(0, _Forwarder())
