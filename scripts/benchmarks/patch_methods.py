"""Other methods on the posterior of ``marmousi-patch``, beside default ``hmc``: rivals, and the papers' methods."""

import math
import time
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

import nnmcmc
from benchmarks.harness import Benchmark, ess, rate
from benchmarks.posteriors_2d import PATCH
from benchmarks.suite import rivals
from nnmcmc.experiment.kinds import problem_of
from nnmcmc.experiment.loading import load
from nnmcmc.experiment.resolve import resolve
from nnmcmc.plotting import tables
from nnmcmc.run.context import RunContext

PATIENCE = 12  # How many times the seconds of hmc nutpie is given.
COARSE_SPACINGS = (100, 75)
PROPOSALS = 300

NUTPIE = (
    "`hmc` gives an ESS of {ess:.0f} in {seconds:,.0f} s, and nutpie {rival_ess:.0f} in {rival_seconds:,.0f} s. That "
    "is {lead:.2g} times nutpie's effective samples a second."
)
GUIDES = {
    "coarse spacing": "{} m",
    "the error, with a constant": ".1f",
    "to first order": ".1f",
    "with the network": ".1f",
    "went on as `hmc`": "",
    "ESS a second, over that of `hmc`": ".2f",
}
AGAINST_EXACT = {
    "method": "",
    "means' error: RMS, and worst": "{:.2f}, {:.1f}",
    "standard deviations' ratio: median, and 5 to 95%": "{:.2f}, {:.2f} to {:.2f}",
    "solves": ",",
    "seconds": ".0f",
}
METHODS = {  # Each has whether it starts at the mode, and the options of ``sample``.
    "`hmc`, another seed": ("hmc", True, {}),
    "`subsampled-mh`, 1,000 proposals on 2 shots": (
        nnmcmc.SubsampledMH(batch=2, warmup=0),
        True,
        {"chains": 1, "draws": 1000},
    ),
    "`laplace-mh`, 1,000 proposals on all shots": (nnmcmc.LaplaceMH(warmup=0), True, {"chains": 1, "draws": 1000}),
    "`adam-langevin`, 4 x 2,000 steps": (
        nnmcmc.AdamLangevin(preconditioner="none", search=False),
        True,
        {"draws": 2000},
    ),
    "`svgd`, 50 particles, 200 iterations": (nnmcmc.SVGD(iterations=200), False, {"chains": 50}),
}
RULES = {"the test uses": "", "accepted of 1,000": ".0f"}
WEIGHTS = "The proposals' log weights have a standard deviation of {log_weights_sd:.3g}."


@cache
def _posterior(*settings: str) -> nnmcmc.Posterior:
    """The experiment's posterior, with its prior already fitted and its mode as the start."""
    return problem_of(resolve(load(PATCH, list(settings))), RunContext()).posterior


def _run(posterior: nnmcmc.Posterior, method: Any, seed: int = 0, **options: Any) -> nnmcmc.Result:
    result = nnmcmc.sample(posterior, method, seed=seed, progress=False, **options)
    print(f"{tables.verdict(result.summary)}\n    {tables.spending(result.summary)}", flush=True)
    return result


@cache
def _exact() -> nnmcmc.Result:
    posterior, began = _posterior(), time.process_time()
    result = _run(posterior, "hmc")
    result.summary["processor_seconds"] = time.process_time() - began
    return result


def patch_nutpie(benchmark: Benchmark) -> None:
    """Race ``hmc`` against nutpie's low-rank NUTS, on the same gradient of marmousi-patch.

    nutpie gets the prior's whitened coordinates, and the mode to start from. Seconds are the processor's.
    """
    posterior = _posterior()
    ours = _exact().summary
    centre, factor = posterior.space.free_gaussian()
    whitened = nnmcmc.Posterior(
        torch.distributions.Normal(torch.zeros_like(centre), 1.0),
        lambda white: posterior.likelihood((centre + factor.colour(white)).exp()),
        start=factor.whiten(posterior.start.log() - centre),
    )
    python = benchmark.python_with("nutpie", *rivals.REQUIREMENTS["nutpie"])
    model = _Cells(whitened, lambda white: centre + factor.colour(white))
    limit = PATIENCE * ours["processor_seconds"]
    outcome = rivals.run(whitened, "nutpie", "low-rank", 0, limit, python, (math.inf, math.inf), model)
    print(f"nutpie: ESS {model.ess:.0f} of {model.draws} draws, {outcome.seconds:.0f} s, ", end="")
    print(f"{outcome.solves // 2:,} gradients. {' '.join(outcome.notes)}", flush=True)
    # It is first measured at 400 draws. Before that, it is credited with an ESS of 400.
    theirs = model.ess if model.draws else rivals.ESS
    ratio = rate([ours], "processor_seconds") / (theirs / outcome.seconds)
    benchmark.say(
        NUTPIE,
        ess=ess(ours),
        seconds=ours["processor_seconds"],
        rival_ess=theirs,
        rival_seconds=outcome.seconds,
        lead=ratio,
    )
    benchmark.target("hmc gives 10 x the ESS a second of nutpie's low-rank NUTS", f"{ratio:.1f}", ratio >= 10)


class _Cells(rivals.Model):
    """Measures a rival's ESS in the cells, and not in its own coordinates, and keeps the latest."""

    ess, draws = 0.0, 0

    def __init__(self, posterior: nnmcmc.Posterior, to_cells: Any) -> None:
        super().__init__(posterior)
        self._to_cells = to_cells

    def chain(self, positions: np.ndarray) -> np.ndarray:
        return self._to_cells(torch.from_numpy(positions)).numpy()[None]

    def minimum_ess(self, positions: np.ndarray) -> float:
        self.ess, self.draws = super().minimum_ess(positions), len(positions)
        return self.ess


def patch_coarse(benchmark: Benchmark) -> None:
    """Run ``nnmcmc`` on marmousi-patch with each of two coarse grids as its guide, beside ``hmc``.

    It goes on as ``hmc`` where its guide does not pay. That is part of what is measured.
    """
    ratios = []
    for spacing in COARSE_SPACINGS:
        summary = _run(_posterior(f"coarse.spacing={spacing}"), "nnmcmc").summary
        errors = (summary["surrogate_error"].get(key) for key in ("offset", "linear", "network"))
        ratios.append(rate([summary], "seconds") / rate([_exact().summary], "seconds"))
        benchmark.row(GUIDES, spacing, *errors, "fallback" in summary["tuned"], ratios[-1])
    ratio = max(ratios)
    benchmark.target("the coarse-driven nnmcmc gives 1.5 x the ESS a second of hmc", f"{ratio:.2f}", ratio >= 1.5)


def patch_papers(benchmark: Benchmark) -> None:
    """Compare the moments that the papers' methods give on marmousi-patch with those of ``hmc``.

    A second seed of ``hmc`` shows the noise.
    """
    posterior, exact = _posterior(), _exact().draws.flatten(0, 1).double()
    mean, sd = exact.mean(0), exact.std(0)

    def score(name: str, their_mean: Tensor, their_sd: Tensor, seconds: float, solves: int | None = None) -> None:
        errors, ratios = (their_mean - mean) / sd, their_sd / sd
        quantiles = ratios.quantile(ratios.new_tensor([0.5, 0.05, 0.95]))
        benchmark.row(
            AGAINST_EXACT, name, (errors.square().mean().sqrt(), errors.abs().max()), quantiles, solves, seconds
        )

    began = time.perf_counter()
    laplace = nnmcmc.fit_laplace(posterior, seed=0, progress=False)
    score("the Laplace approximation", laplace.mean, laplace.stddev, time.perf_counter() - began)
    from_prior = nnmcmc.Posterior(posterior.prior, posterior.likelihood)
    for name, (method, at_mode, options) in METHODS.items():
        result = _run(posterior if at_mode else from_prior, method, 1, **options)
        draws, summary = result.draws.flatten(0, 1).double(), result.summary
        score(name, draws.mean(0), draws.std(0), summary["seconds"], summary["fine_solves"])


def compass_acceptance(benchmark: Benchmark) -> None:
    """Score 300 Laplace proposals of compass-laplace on every shot, and replay them under four rules."""
    experiment = resolve(load("compass-laplace"))
    posterior, table = problem_of(experiment, RunContext()).posterior, experiment.settings.sampler
    laplace = nnmcmc.fit_laplace(posterior, rank=table.rank, search=False, seed=0, progress=False)
    torch.manual_seed(0)
    shots = torch.arange(len(posterior.likelihood.data))
    draws = laplace.sample((PROPOSALS,))
    with torch.no_grad():
        by_shot = torch.cat([posterior.likelihood.by_rows(part.float(), shots) for part in draws.split(2)]).numpy()
    rest = (posterior.space.log_prob(draws) - laplace.log_prob(draws)).numpy()
    random = np.random.default_rng(0)

    def log_weight(index: int, subset: np.ndarray) -> float:
        return rest[index] - len(shots) * by_shot[index, subset].mean() / 2

    def acceptance(count: int, rescore: bool, shared: bool = False) -> float:
        """The mean number of 1,000 proposals that is accepted. They are taken from those solved, at random."""
        accepted = 0
        for _ in range(repeats := 20):
            current, weight = 0, -math.inf
            for proposal in random.integers(PROPOSALS, size=1000):
                subset, other = (random.choice(len(shots), count, replace=False) for _ in range(2))
                weight = log_weight(current, subset if shared else other) if rescore else weight
                if math.log(random.random()) < (new := log_weight(proposal, subset)) - weight:
                    current, weight, accepted = proposal, new, accepted + 1
        return accepted / repeats

    benchmark.say(WEIGHTS, log_weights_sd=np.std(rest - by_shot.sum(1) / 2))
    for name, rule in (
        ("all shots", (len(shots), False)),
        ("a fresh subset, and the chain keeps its old score, as here", (table.batch, False)),
        ("one fresh subset for both models", (table.batch, True, True)),
        ("a fresh subset for each of the two models", (table.batch, True)),
    ):
        benchmark.row(RULES, name, acceptance(*rule))
