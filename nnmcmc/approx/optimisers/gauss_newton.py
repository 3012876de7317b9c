"""Damped Gauss-Newton on a residual likelihood and its prior, with finite-difference Jacobians."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import cast

import torch
from torch import Tensor

from nnmcmc.approx.gaussian import Mode, Stencil, inverse_root
from nnmcmc.problem.likelihoods import Function, ResidualLikelihood
from nnmcmc.problem.priors.rounding import spacing
from nnmcmc.problem.target import Target
from nnmcmc.util.factors import Dense

Solve = Callable[[Tensor], Tensor]  # (n, dim) parameters to (n, *data_shape) residuals

PROBE = 1e-3  # A difference step changes the data by this share: far above float32 noise, and still linear.
SPACINGS = 8  # And it changes a parameter by at least so many of its dtype's spacings.
FLATTEST = 0.05  # The least curvature allowed, in units of the prior's.


@dataclass(frozen=True)
class Fit:
    """One model's fit. ``raw`` is its residual, and ``residual`` the flat, smoothed view being fitted."""

    position: Tensor
    raw: Tensor
    residual: Tensor
    misfit: float
    log_density: float


class GaussNewton:
    """Fits one view of the residual: a smoothed one, or with ``smoother=None`` the residual itself.

    Args:
        scale: ``(dim,)`` the prior's width in free coordinates. Steps are taken in these units.
    """

    def __init__(self, target: Target, scale: Tensor, smoother: Function | None) -> None:
        assert isinstance(target.likelihood, ResidualLikelihood)
        self.target, self.likelihood = target, target.likelihood
        self.scale, self.smoother = scale, smoother
        data = (self.likelihood.data * self.likelihood.scale)[None]
        self.data_norm = max(float(data.double().norm()), 1.0)
        # A smoothed view is scaled up to the data's size, so that the prior does not outweigh it.
        self._gain = 1.0 if smoother is None else self.data_norm / max(float(smoother(data).norm()), 1e-30)
        self._probe = torch.full_like(scale, PROBE)

    def score(self, position: Tensor, raw: Tensor) -> Fit:
        """The fit of a residual that is already known."""
        residual = self._view(raw[None])[0]
        misfit = residual.double().square().sum() + (0 if self.smoother else self.likelihood.remainder)
        density = float(self.target.prior.evaluate(position[None])[1] + self.likelihood.from_misfit(misfit))
        return Fit(position, raw, residual, float(misfit), density if math.isfinite(density) else -math.inf)

    def fit(self, position: Tensor, solve: Solve) -> Fit | None:
        """Solve at a position; None if it is outside the prior."""
        parameters, log_prior = self.target.prior.evaluate(position[None])
        return self.score(position, solve(parameters)[0]) if log_prior > -math.inf else None

    def approach(self, fit: Fit, solve: Solve) -> Fit:
        """A rough descent, which a checkpoint holds as one result. It gives ``fit`` itself if it made no step."""

        def work() -> tuple[Tensor, Tensor | None, Tensor]:
            end = self.descend(fit, solve, iterations=8, rough=True)[0]
            return end.position, None if end is fit else end.raw, self._probe

        position, raw, self._probe = self.target.context.cached("descent", (fit.position, self._probe), work)
        return fit if raw is None else self.score(position, raw)

    def descend(self, fit: Fit, solve: Solve, iterations: int, rough: bool) -> tuple[Fit, Mode]:
        """The best fit reached, and the Gaussian there.

        It stops within one posterior standard deviation of the optimum or, if ``rough``, once under 2% of
        the misfit is left to gain.
        """
        damping = 0.0
        for iteration in range(iterations + 1):
            stencil, jacobian = self._linearise(fit, solve)
            normal, slope = jacobian @ jacobian.T, jacobian @ fit.residual.double()
            prior_slope, prior_curvature = self._prior_terms(fit.position)
            weight = self.likelihood.weight(fit.misfit, len(slope))
            precision, gradient = weight * normal + prior_curvature, prior_slope - weight * slope
            factor = inverse_root(precision, FLATTEST)
            step = factor @ (factor.T @ gradient)
            gain = float(-2 * slope @ step - step @ normal @ step)
            arrived = float(gradient @ step) < 1
            if arrived or iteration == iterations or (rough and abs(gain) < 0.02 * fit.misfit):
                break
            better, damping = self._step(fit, solve, precision, gradient, damping)
            if better is None:
                break
            fit = better
        centre, least = fit.position, fit.misfit
        if arrived:  # The linear model can be trusted for the last short step.
            centre, least = centre + self.scale * step, max(least - gain, 0.0)
            factor = inverse_root(self.likelihood.weight(least, len(step)) * normal + prior_curvature, FLATTEST)
        return fit, Mode(centre, Dense(self.scale[:, None] * factor), least, fit.log_density, stencil)

    def _step(
        self, fit: Fit, solve: Solve, precision: Tensor, gradient: Tensor, damping: float
    ) -> tuple[Fit | None, float]:
        """A Levenberg step of at most one prior width that improves the fit, and the next damping."""
        values, vectors = torch.linalg.eigh(precision)
        values, along = values.clamp(min=FLATTEST), vectors.T @ gradient

        def step_for(damping: float) -> Tensor:
            return vectors @ (along / (values + damping))

        reach = 1.0
        for _ in range(6):
            while (step := step_for(damping)).abs().max() > reach:
                damping = max(2 * damping, float(values[0]))
            trial = self.fit(fit.position + self.scale * step, solve)
            if trial is not None and trial.log_density > fit.log_density:
                return trial, damping / 10
            reach = float(step.abs().max()) / 3
        return None, damping

    def _linearise(self, fit: Fit, solve: Solve) -> tuple[Stencil, Tensor]:
        """The stencil at a fit, and the ``(dim, m)`` Jacobian for steps in prior widths."""
        prior = self.target.prior
        base = prior.to_parameters(fit.position[None])
        parameters = base.repeat(len(self.scale), 1)
        residuals = fit.residual.repeat(len(self.scale), 1)
        steps = self._probe.maximum(self._shortest_steps(fit.position))
        todo = torch.arange(len(steps), device=steps.device)
        for _ in range(2):  # Where the model fails on one side, try the other; else the slope stays zero.
            probes, log_prior = prior.evaluate(fit.position + torch.diag(steps * self.scale))
            failed = [todo[log_prior[todo] == -math.inf]]
            for rows in todo[log_prior[todo] > -math.inf].split(self.target.batch):
                if len(rows):
                    found = self._view(solve(probes[rows])).to(residuals.dtype)
                    good = found.sum(1).isfinite()
                    parameters[rows[good]], residuals[rows[good]] = probes[rows[good]], found[good]
                    failed.append(rows[~good])
            todo = torch.cat(failed)
            if not len(todo):
                break
            steps[todo] *= -1
        jacobian = (residuals - fit.residual).double() / steps[:, None]
        self._probe = (PROBE * self.data_norm / jacobian.norm(dim=1)).clamp(1e-6, 1e-2)
        stencil = Stencil(torch.cat([base, parameters]), torch.cat([fit.residual[None], residuals]))
        return stencil, jacobian

    def _shortest_steps(self, position: Tensor) -> Tensor:
        """Return steps that survive the rounding of the parameters to the model's dtype, in prior widths."""
        prior = self.target.prior
        if prior.dtype == torch.float64 or not prior.has_diagonal_jacobian:
            return torch.zeros_like(position)
        here, there = prior.transform(torch.stack([position, position + PROBE * self.scale]))
        return (SPACINGS * PROBE * spacing(here, prior.dtype) / (there - here).abs()).clamp(max=1e-2)

    def _view(self, raw: Tensor) -> Tensor:
        viewed = raw if self.smoother is None else self._gain * self.smoother(raw)
        return viewed.reshape(len(raw), -1)

    def _prior_terms(self, position: Tensor) -> tuple[Tensor, Tensor]:
        """The log prior's gradient and its curvature, made positive, for steps in prior widths."""

        def log_prior(step: Tensor) -> Tensor:
            return self.target.prior.evaluate((position + self.scale * step)[None])[1].sum()

        origin = torch.zeros_like(position)
        slope = torch.autograd.functional.jacobian(log_prior, origin).nan_to_num(0, 0, 0)
        curvature = -cast(Tensor, torch.autograd.functional.hessian(log_prior, origin)).nan_to_num(0, 0, 0)
        values, vectors = torch.linalg.eigh(curvature)
        return slope, (vectors * values.clamp(min=FLATTEST)) @ vectors.T
