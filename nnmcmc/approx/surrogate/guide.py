"""A coarse model of many parameters, corrected to first order and by a network, whose gradient can guide HMC.

The difference between the fine and the coarse residual is taken to be linear in the directions that either model
sees. What that leaves of the misfit is learnt by a network, from its gradients, along the few directions in which it
varies most. The network is kept only if it does better on draws that it was not trained on.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from nnmcmc.approx.gaussian import Gaussian
from nnmcmc.approx.hessians.metric import fit_metric
from nnmcmc.approx.surrogate.examples import Examples, Frame
from nnmcmc.approx.surrogate.network import Regression, fit_network
from nnmcmc.problem.likelihoods import Likelihood, ResidualLikelihood
from nnmcmc.problem.priors import Prior
from nnmcmc.problem.target import Target
from nnmcmc.util.factors import Factor, LowRank, stretch
from nnmcmc.util.memory import require
from nnmcmc.util.serialisation import storable

# All are empirical.
NEW = 0.01  # A coarse direction is added to the fine ones if this much of its square lies outside them.
OFFSET_DRAWS = 32  # Over which the mean of the residuals' difference is made zero.
TRAINING_DRAWS = 200
HELD_OUT = 64
INPUTS = 48  # Of the network.


@storable("guide")
@dataclass(frozen=True)
class Guide:
    """The corrections to a coarse model, as functions of the prior's whitened offset u from ``centre``.

    Its residual gains ``offset + u @ basis.T @ slopes``, and its misfit ``u @ tilt + network(u @ inputs.T)``.
    """

    centre: Tensor
    base: Factor
    basis: Tensor
    slopes: Tensor
    offset: Tensor
    tilt: Tensor
    inputs: Tensor | None = None
    network: Regression | None = None

    def density(self, target: Target) -> Target:
        """Return the posterior with the corrected coarse model in place of the fine one."""
        assert target.coarse is not None
        return replace(target, models=(target.coarse.variant(_Corrected(self, target)),))

    def shift(self, white: Tensor) -> Tensor:
        """Return what the flattened residual gains at ``(n, dim)`` whitened offsets."""
        return torch.addmm(self.offset, (white @ self.basis.T).to(self.slopes.dtype), self.slopes)


class _Corrected(Likelihood):
    """The likelihood of a corrected coarse model. Its misfit stands for the fine model's."""

    def __init__(self, guide: Guide, target: Target) -> None:
        assert target.coarse is not None
        self.guide = guide
        self.prior: Prior = target.prior
        self.coarse = target.coarse.likelihood
        self.fine = target.likelihood
        self.from_misfit, self.slope = self.fine.from_misfit, self.fine.slope  # type: ignore[method-assign]

    def misfit(self, parameters: Tensor) -> Tensor:
        assert isinstance(self.coarse, ResidualLikelihood) and isinstance(self.fine, ResidualLikelihood)  # noqa: PT018
        guide = self.guide
        white = guide.base.whiten(self.prior.to_free(parameters) - guide.centre)
        misfit = self.fine.misfit_of(self.coarse.residual(parameters).flatten(1) + guide.shift(white))
        misfit = misfit + white @ guide.tilt
        if guide.network is None or guide.inputs is None:
            return misfit
        return misfit + guide.network(white @ guide.inputs.T)[:, 0]


class Fitted(NamedTuple):
    """A guide, and the standard deviation of its log density's error on held-out draws after each correction."""

    guide: Guide
    errors: dict[str, float]


def fit_guide(target: Target, gaussian: Gaussian, generator: Generator) -> Fitted:
    """Correct the target's coarse model about a Gaussian near the posterior, whose factor is a Gauss-Newton metric."""
    context = target.context
    with context.phase("training data", whole=True):
        linear = _linearised(target, gaussian, generator)
        tests = gaussian.draw(HELD_OUT, generator)
        exact = target.evaluate_many(tests).log_density

        def error(guide: Guide) -> float:
            differences = guide.density(target).evaluate_many(tests).log_density - exact
            solved = differences[differences.isfinite()]
            return float(solved.std()) if len(solved) > HELD_OUT / 2 else torch.inf

        constant = replace(linear, basis=linear.basis[:0], slopes=linear.slopes[:0], tilt=0 * linear.tilt)
        errors = {"offset": error(constant), "linear": error(linear)}
        examples, inputs = _remainder(target, linear, gaussian, generator)
    if examples is None:
        return Fitted(linear, errors)
    with context.phase("training"):
        ones = torch.ones_like(examples.inputs[0])
        network = fit_network(examples, Frame(0 * ones, torch.diag(ones), ones), None, generator, context)
        learnt = replace(linear, inputs=inputs, network=network)
        errors["network"] = error(learnt)
    return Fitted(learnt if errors["network"] < errors["linear"] else linear, errors)


def _linearised(target: Target, gaussian: Gaussian, generator: Generator) -> Guide:
    """Correct the residual to first order, by differences of one standard deviation along each direction."""
    factor, centre = gaussian.factor, gaussian.centre
    assert isinstance(factor, LowRank) and isinstance(target.likelihood, ResidualLikelihood)  # noqa: PT018
    others = fit_metric(target.levels[1], centre[None], factor.base, generator).directions
    others = others - others @ factor.directions.T @ factor.directions
    squares, mixtures = torch.linalg.eigh(others @ others.T)
    others = (mixtures * squares.rsqrt())[:, squares > NEW].T @ others
    basis = torch.cat([factor.directions, others])
    steps = torch.cat([factor.deviations, others.new_ones(len(others))])[:, None]
    data = target.likelihood.data
    what = f"The coarse model's correction, of {len(basis):,} directions for {data.numel():,} data,"
    require(2 * len(basis) * data.nbytes, what, "Use hmc.", data.device)
    at_centre = _differences(target, centre[None])
    slopes = _differences(target, centre + factor.base.colour(steps * basis)).sub_(at_centre).div_(steps)
    guide = Guide(centre, factor.base, basis, slopes.nan_to_num_(0, 0, 0), at_centre[0], torch.zeros_like(centre))
    draws = gaussian.draw(OFFSET_DRAWS, generator)
    missed = _differences(target, draws) - guide.shift(factor.base.whiten(draws - centre))
    guide = replace(guide, offset=guide.offset + missed.nanmean(0))
    # The directions that were left out are weak, and many. Together they matter to the misfit's gradient.
    return replace(guide, tilt=factor.base.pull(_missed(target, guide.density(target), draws)[1]).nanmean(0))


def _differences(target: Target, positions: Tensor) -> Tensor:
    """Return the fine residuals less the coarse ones, flattened."""
    assert target.coarse is not None
    parts = target.prior.to_parameters(positions).split(target.batch)
    return torch.cat([(target.fine.residual(part) - target.coarse.residual(part)).flatten(1) for part in parts])


def _missed(target: Target, guided: Target, positions: Tensor) -> tuple[Tensor, Tensor]:
    """Return the fine misfits less the guide's, and the gradients of those in free coordinates."""
    values, gradients = [], []
    for part in positions.split(target.batch):
        parameters = target.prior.to_parameters(part)
        (fine, ours), (coarse, theirs) = (density.fine.value_and_grad(parameters) for density in (target, guided))
        values.append(fine - coarse)
        gradients.append(torch.autograd.functional.vjp(target.prior.transform, part, ours - theirs)[1])
    return torch.cat(values), torch.cat(gradients)


def _remainder(
    target: Target, guide: Guide, gaussian: Gaussian, generator: Generator
) -> tuple[Examples | None, Tensor | None]:
    """Return examples of the misfit that a guide leaves, and the rows that take u to their inputs; None if too few."""
    factor = gaussian.factor
    assert isinstance(factor, LowRank)
    draws = gaussian.draw(TRAINING_DRAWS, generator)
    misfits, gradients = _missed(target, guide.density(target), draws)
    slopes = factor.pull(gradients)
    if (solved := misfits.isfinite() & slopes.isfinite().all(1)).sum() < 2 * INPUTS:
        return None, None
    axes = torch.linalg.svd(slopes[solved], full_matrices=False)[2][:INPUTS]
    inputs = gaussian.whiten(draws[solved]) @ axes.T
    examples = Examples(inputs, misfits[solved, None], slopes[solved] @ axes.T, 0 * misfits[solved], 1.0)
    return examples, stretch(axes, factor.directions, 1 / factor.deviations)
