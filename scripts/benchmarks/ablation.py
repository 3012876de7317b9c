"""What each heuristic of the samplers is worth. Each is switched off in turn, and every figure is a count."""

import warnings
from contextlib import ExitStack
from functools import cache
from statistics import geometric_mean
from typing import Any
from unittest.mock import patch

import nnmcmc
from benchmarks.ablation_problems import PROBLEMS
from benchmarks.harness import Benchmark
from benchmarks.moments import minimum_ess
from nnmcmc.samplers import Sampler

SEEDS = 2
NNMCMC = nnmcmc.NNMCMC()
HMC = nnmcmc.HMC()
SVGD = nnmcmc.SVGD(iterations=400)
NOISY_SVGD = nnmcmc.StochasticSVGD(iterations=200)
# Chains and draws. Many short chains give steadier figures than a few long ones.
LENGTHS = {"nnmcmc": (16, 200), "hmc": (32, 200), "svgd": (64, 1), "stochastic-svgd": (16, 800)}

# Each has a method, the problem where it matters most, and what stands in for some names of ``samplers`` or ``approx``.
HEURISTICS: dict[str, tuple[Sampler, str, dict[str, Any]]] = {
    "bound on the first stage": (nnmcmc.TwoStage(), "walled", {"delayed.two_stage.FIRST_STAGE_BOUND": None}),
    "covariance windows": (HMC, "sinh 8", {"adaptation.covariance.WINDOW_ENDS": ()}),
    "their burn-in": (nnmcmc.HMC(search=False), "correlated", {"adaptation.covariance.BURN_IN": 0}),
    "jitter of the step": (nnmcmc.HMC(leapfrog_steps=5), "correlated", {"mcmc.hmc.STEP_JITTER": 0}),
    "jitter of the number of steps": (HMC, "correlated 3", {"mcmc.hmc.LENGTH_JITTER": 0}),
    "a wall counts as acceptable": (HMC, "walled", {"mcmc.hmc.FAILED_ACCEPTANCE": 0}),
    "refitting the curvature": (HMC, "stiff 60", {"initialisation.preconditioning.FITS": 1}),
    "shortened steps": (nnmcmc.PCN(), "sinh 8", {"preconditioned.SHORTENED": 1e-12}),
    "starts drawn from the proposal": (
        nnmcmc.LaplaceMH(proposal="independent"),
        "heavy",
        {"mcmc.pcn.LaplaceMH.start_from": nnmcmc.PCN.start_from},
    ),
    "momentum": (SVGD, "correlated", {"particles.descent.DRIFT_DECAY": 0.0}),
    "a step within the bandwidth": (NOISY_SVGD, "walled", {"particles.stochastic_svgd.KERNEL_STEP": 1e9}),
    "direct steps": (NNMCMC, "heavy", {"delayed.nnmcmc.DIRECT_FRACTION": (0, 0)}),
    "defensive mixture": (NNMCMC, "heavy", {"delayed.safeguards.DEFENSIVE_WEIGHT": 1e-300}),
    "a trust region": (NNMCMC, "heavy", {"approx.surrogate.experts.REACH": 1e30}),
    "a floor from the nearest examples": (NNMCMC, "heavy", {"approx.surrogate.experts.FLOOR_MARGIN": 1e30}),
    "censoring far misfits": (NNMCMC, "sinh 8", {"approx.surrogate.process.CENSORED": 1e30}),
    "learning until the tails close": (NNMCMC, "banana", {"delayed.learning.UNTRUSTED": 1e9}),
    "tempered training points": (NNMCMC, "sinh 8", {"delayed.learning.OVERDISPERSION": 0}),
    "allowing for the worst tail": (NNMCMC, "sinh 8", {"delayed.learning.TAIL_WASTE": 1}),
    "refining the proposal": (NNMCMC, "bananas", {"delayed.nnmcmc.refined": lambda first, *_: first}),
    "local walk": (NNMCMC, "bananas", {"mcmc.multiple_try.MOST_WALK_STEPS": 0}),
}

WORTH = {
    "heuristic": "",
    "method": "",
    "problem": "",
    "ESS in 1,000 solves: with, without": ".3g",
    "error: with, without": ".2f",
}


@cache
def measure(sampler: Sampler, problem: str, off: str | None = None) -> tuple[float, float]:
    """Return the effective samples in 1,000 fine solves, and the worst log error of a standard deviation."""
    (posterior, sd), (chains, draws) = PROBLEMS[problem](), LENGTHS.get(sampler.name, (32, 1000))
    rates, errors = [], []
    with ExitStack() as stack, warnings.catch_warnings(action="ignore"):
        for name, value in HEURISTICS[off][2].items() if off else ():
            stack.enter_context(patch(f"nnmcmc.{'' if name.startswith('approx') else 'samplers.'}{name}", value))
        for seed in range(SEEDS):
            result = nnmcmc.sample(posterior, sampler, chains=chains, draws=draws, seed=seed, progress=False)
            ess = minimum_ess(result.draws.numpy()) if sampler.mixes else chains
            rates.append(1000 * ess / result.summary["fine_solves"])
            errors.append(float((result.moments.variance.sqrt() / sd).log().abs().max()))
    return geometric_mean(rates), geometric_mean(errors)


def ablation(benchmark: Benchmark) -> None:
    """Switch off each heuristic of the samplers in turn, for two seeds of 16 to 64 short chains."""
    for name, (sampler, problem, _) in HEURISTICS.items():
        rates, errors = zip(measure(sampler, problem), measure(sampler, problem, name), strict=True)
        benchmark.row(WORTH, name, f"`{sampler.name}`", problem, rates, errors)
