"""Runs of every method of the first release, in each kind of state that its checkpoints can hold."""

import torch
from brief_runs import posterior_of
from loose_priors import LOOSE, measured
from sklearn.linear_model import Ridge
from targets import vector
from torch.distributions import Normal

import nnmcmc

WARMUP = 48  # Long enough for the covariance to be estimated, both before and after a stop.
DRAWS = 12


def two_modes():
    likelihood = nnmcmc.GaussianLikelihood(lambda m: m ** vector(2, 1), vector(9, 0), 0.2)
    return nnmcmc.Posterior(Normal(vector(1, 0), 3.0), likelihood)


def loose_prior():
    return nnmcmc.Posterior(LOOSE["log-uniform"][0], measured(1.8, 1.2))


def on_a_grid():
    return nnmcmc.Posterior(nnmcmc.MaternPrior((3, 1), 0, 2, 1), posterior_of().likelihood)


def _warming(method, posterior=posterior_of, **settings):
    return method(warmup=WARMUP, **settings), posterior, 20


# Each has a sampler, what makes its posterior, and the step of warm-up at which it is stopped.
CASES = {
    "nnmcmc": (nnmcmc.NNMCMC(training_points=40), posterior_of, 5),
    "nnmcmc, two modes": (nnmcmc.NNMCMC(regressor=Ridge(), training_points=40), two_modes, 5),
    "nnmcmc, fallen back": (nnmcmc.NNMCMC(regressor=Ridge(), training_points=41), posterior_of, 30),
    "classic, training set": (nnmcmc.ClassicNNMCMC(trials=300, training_trials=100), posterior_of, 10),
    "classic, trained": (nnmcmc.ClassicNNMCMC(trials=300, training_trials=100), posterior_of, 30),
    "two-stage": _warming(nnmcmc.TwoStage),
    "adaptive-metropolis": _warming(nnmcmc.AdaptiveMetropolis),
    "metropolis": _warming(nnmcmc.Metropolis),
    "metropolis, loose prior": _warming(nnmcmc.Metropolis, loose_prior, step_size=0.5),
    "pcn": _warming(nnmcmc.PCN),
    "pcn, prior": _warming(nnmcmc.PCN, on_a_grid, preconditioner="prior"),
    "hmc": _warming(nnmcmc.HMC),
    "mala": _warming(nnmcmc.MALA, preconditioner="diagonal"),
    "manifold-mala": _warming(nnmcmc.ManifoldMALA, metric_rank=1),
    "stochastic-newton": _warming(nnmcmc.StochasticNewton),
    "laplace-mh": _warming(nnmcmc.LaplaceMH, proposal="student-t"),
    "subsampled-mh": _warming(nnmcmc.SubsampledMH, batch=2),
    "subsampled-two-stage": _warming(nnmcmc.SubsampledTwoStage, batch=2),
    "ula": _warming(nnmcmc.ULA),
    "lipschitz-ula": _warming(nnmcmc.LipschitzULA),
    "lipschitz-ula, given step": _warming(nnmcmc.LipschitzULA, step_size=0.1),
    "sgld": _warming(nnmcmc.SGLD, batch=2),
    "adam-langevin": _warming(nnmcmc.AdamLangevin),
    "svgd": (nnmcmc.SVGD(iterations=30, batch=2), posterior_of, 11),
    "stochastic-svgd, descent": (nnmcmc.StochasticSVGD(iterations=12, warmup=12), posterior_of, 6),
    "stochastic-svgd, warm-up": (nnmcmc.StochasticSVGD(iterations=12, warmup=12), posterior_of, 18),
}


def run(case, checkpoint=None, draws=DRAWS):
    sampler, posterior, _ = CASES[case]
    options = {"chains": 4, "seed": 0, "progress": False, "checkpoint": checkpoint}
    with torch.random.fork_rng():
        return nnmcmc.sample(posterior(), sampler, draws=draws if sampler.mixes else None, **options)
