"""Damped Gauss-Newton on a residual likelihood and its prior, with finite-difference Jacobians."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from nnmcmc.approx.gaussian import Mode, Stencil, inverse_root
from nnmcmc.approx.optimisers.bfgs import Watch
from nnmcmc.problem.likelihoods import Function, ResidualLikelihood
from nnmcmc.problem.priors.rounding import spacing
from nnmcmc.problem.target import Target
from nnmcmc.util.arrays import TINY
from nnmcmc.util.factors import Dense

Solve = Callable[[Tensor], Tensor]  # (n, dim) parameters to (n, *data_shape) residuals

# All are empirical. Lengths are in prior widths.
PROBE = 1e-3  # A difference step changes the data by this fraction: far above float32 noise, and still linear.
PROBE_LIMITS = (1e-6, 1e-2)  # Of that step.
SPACINGS = 8  # It changes a parameter by at least so many of its dtype's spacings.
SIDES = 2  # Where the model fails on one side of a point, the other is tried.
MINIMUM_CURVATURE = 0.05  # In units of the prior's.
ROUGH_ITERATIONS = 8
ROUGH_GAIN = 0.02  # A rough descent ends when only this fraction of the misfit is left to gain.
LONGEST_STEP = 1.0
RECENT = 3  # Steps, whose gains show what a descent may yet gain.
TRIALS = 6  # Of a step,
BACKTRACK = 3  # each this many times shorter than the last.
RELAXATION = 10  # A success divides the damping by this (Marquardt, 1963).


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
        self.target = target
        self.likelihood = target.likelihood
        self.scale = scale
        self.smoother = smoother
        data = (self.likelihood.data * self.likelihood.scale)[None]
        self.data_norm = max(float(data.double().norm()), 1.0)
        self._gain = 1.0 if smoother is None else _view_gain(self.data_norm, smoother(data))
        self._probe = torch.full_like(scale, PROBE)

    def score(self, position: Tensor, raw: Tensor) -> Fit:
        """Return the fit of a residual that is already known."""
        residual = self._view(raw[None])[0]
        misfit = residual.double().square().sum() + (0 if self.smoother else self.likelihood.remainder)
        density = float(self.target.prior.evaluate(position[None])[1] + self.likelihood.from_misfit(misfit))
        return Fit(position, raw, residual, float(misfit), density if math.isfinite(density) else -math.inf)

    def fit(self, position: Tensor, solve: Solve) -> Fit | None:
        """Solve at a position; None if it is outside the prior."""
        parameters, log_prior = self.target.prior.evaluate(position[None])
        return self.score(position, solve(parameters)[0]) if log_prior > -math.inf else None

    def approach(self, fit: Fit, solve: Solve) -> Fit:
        """Descend roughly, as one result for a checkpoint. Return ``fit`` itself if no step was made."""

        def work() -> tuple[Tensor, Tensor | None, Tensor]:
            end = self.descend(fit, solve, ROUGH_ITERATIONS, rough=True)[0]
            return end.position, None if end is fit else end.raw, self._probe

        position, raw, self._probe = self.target.context.cached("descent", (fit.position, self._probe), work)
        return fit if raw is None else self.score(position, raw)

    def descend(
        self, fit: Fit, solve: Solve, iterations: int, rough: bool, watch: Watch | None = None, within: float = 1.0
    ) -> tuple[Fit, Mode]:
        """Return the best fit reached, and the Gaussian there.

        It stops ``within`` so many standard deviations of the optimum or, if ``rough``, once little is left to gain.
        If ``watch`` abandons it, the Gaussian is that of an earlier point, and has no stencil.
        """
        damping = 0.0
        gains = []
        for iteration in range(iterations + 1):
            stencil, jacobian = self._linearise(fit, solve)
            normal = jacobian @ jacobian.T
            projected = jacobian @ fit.residual.double()
            prior_gradient, prior_curvature = self._prior_terms(fit.position)
            weight = self.likelihood.weight(fit.misfit, len(projected))
            precision = weight * normal + prior_curvature
            gradient = prior_gradient - weight * projected
            factor = inverse_root(precision, MINIMUM_CURVATURE)
            step = factor @ (factor.T @ gradient)
            gain = float(-2 * projected @ step - step @ normal @ step)
            arrived = float(gradient @ step) < within**2
            if arrived or iteration == iterations or (rough and abs(gain) < ROUGH_GAIN * fit.misfit):
                break
            better, damping = self._step(fit, solve, precision, gradient, damping)
            if better is None:
                break
            gains.append(better.log_density - fit.log_density)
            fit = better
            if watch and watch(
                fit.position, fit.log_density, sum(gains[-RECENT:]) if iteration >= RECENT else math.inf
            ):
                return fit, Mode(fit.position, Dense(self.scale[:, None] * factor), fit.misfit, fit.log_density)
        centre, misfit = self._last_step(fit, step, gain) if arrived else (fit.position, fit.misfit)
        factor = inverse_root(self.likelihood.weight(misfit, len(step)) * normal + prior_curvature, MINIMUM_CURVATURE)
        return fit, Mode(centre, Dense(self.scale[:, None] * factor), misfit, fit.log_density, stencil)

    def _last_step(self, fit: Fit, step: Tensor, gain: float) -> tuple[Tensor, float]:
        """Return the position and the misfit after a step so short that the linear model needs no solve to check."""
        return fit.position + self.scale * step, max(fit.misfit - gain, 0.0)

    def _step(
        self, fit: Fit, solve: Solve, precision: Tensor, gradient: Tensor, damping: float
    ) -> tuple[Fit | None, float]:
        """Take a Levenberg step that improves the fit, if there is one. Also return the next damping."""
        values, vectors = torch.linalg.eigh(precision)
        values = values.clamp(min=MINIMUM_CURVATURE)
        along = vectors.T @ gradient

        def step_for(damping: float) -> Tensor:
            return vectors @ (along / (values + damping))

        reach = LONGEST_STEP
        for _ in range(TRIALS):
            while (step := step_for(damping)).abs().max() > reach:
                damping = max(2 * damping, float(values[0]))
            trial = self.fit(fit.position + self.scale * step, solve)
            if trial is not None and trial.log_density > fit.log_density:
                return trial, damping / RELAXATION
            reach = float(step.abs().max()) / BACKTRACK
        return None, damping

    def _linearise(self, fit: Fit, solve: Solve) -> tuple[Stencil, Tensor]:
        """Return the stencil at a fit, and the ``(dim, m)`` Jacobian for steps in prior widths."""
        prior = self.target.prior
        base = prior.to_parameters(fit.position[None])
        parameters = base.repeat(len(self.scale), 1)
        residuals = fit.residual.repeat(len(self.scale), 1)
        steps = self._probe.maximum(self._shortest_steps(fit.position))
        todo = torch.arange(len(steps), device=steps.device)
        for _ in range(SIDES):  # Where both fail, the derivative stays zero.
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
        self._probe = (PROBE * self.data_norm / jacobian.norm(dim=1)).clamp(*PROBE_LIMITS)
        stencil = Stencil(torch.cat([base, parameters]), torch.cat([fit.residual[None], residuals]))
        return stencil, jacobian

    def _shortest_steps(self, position: Tensor) -> Tensor:
        """Return steps that survive the rounding of the parameters to the model's dtype, in prior widths."""
        prior = self.target.prior
        if prior.dtype == torch.float64 or not prior.has_diagonal_jacobian:
            return torch.zeros_like(position)
        here, there = prior.transform(torch.stack([position, position + PROBE * self.scale]))
        return (SPACINGS * PROBE * spacing(here, prior.dtype) / (there - here).abs()).clamp(max=PROBE_LIMITS[1])

    def _view(self, raw: Tensor) -> Tensor:
        viewed = raw if self.smoother is None else self._gain * self.smoother(raw)
        return viewed.reshape(len(raw), -1)

    def _prior_terms(self, position: Tensor) -> tuple[Tensor, Tensor]:
        """Return the log prior's gradient and its curvature, made positive, for steps in prior widths."""
        # Each copy of the position gives one row of the Hessian, all in one pass.
        steps = position.new_zeros(len(position), len(position), requires_grad=True)
        with torch.enable_grad():
            level = 0 * steps.square().sum()  # It gives even a flat prior two derivatives.
            log_prior = self.target.prior.evaluate(position + self.scale * steps)[1].sum() + level
            (gradients,) = torch.autograd.grad(log_prior, steps, create_graph=True)
            (hessian,) = torch.autograd.grad(gradients.diagonal().sum(), steps)
        gradient = gradients[0].detach().nan_to_num(0, 0, 0)
        values, vectors = torch.linalg.eigh(-hessian.nan_to_num(0, 0, 0))
        return gradient, (vectors * values.clamp(min=MINIMUM_CURVATURE)) @ vectors.T


def _view_gain(data_norm: float, smoothed: Tensor) -> float:
    """Return the factor that scales a smoothed view up to the data's size, so that the prior does not outweigh it."""
    return data_norm / max(float(smoothed.norm()), TINY)
