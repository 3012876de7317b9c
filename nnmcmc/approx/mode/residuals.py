"""The modes of a residual likelihood, by Gauss-Newton on ever less smoothed data (Bunks and others, 1995)."""

import math

from torch import Tensor

from nnmcmc.approx.gaussian import Mode
from nnmcmc.approx.optimisers.gauss_newton import Fit, GaussNewton, Solve
from nnmcmc.problem.evaluator import Evaluator
from nnmcmc.problem.likelihoods import ResidualLikelihood
from nnmcmc.problem.target import Target
from nnmcmc.util.errors import InputError

# All are empirical.
ITERATIONS = 30  # Of the last descent, on the fine model.
COARSE_PASSES = 4  # Descents on the coarse model, each shifted anew, for the residual itself. A smoothed view gets one.
SAME_FIT = 0.05  # Two fits are one if their smoothed data differ by this fraction of the data's norm.
APART = 0.5  # In prior widths. Fits that are further apart must also give those data halfway between them.
FAR_BEHIND = (2, 0.3)  # A start is abandoned if its residual is over this times the best, plus this times the data.


def residual_modes(target: Target, starts: Tensor, scale: Tensor) -> tuple[list[Mode], bool]:
    """Return the modes that ``(n, dim)`` starts lead to, and whether a start was abandoned on the way.

    A coarse model of the same data does most of the work. If that ends in a poor fit, the fine one tries alone.
    """
    coarse = _usable_coarse(target)
    modes, abandoned = fit_residuals(target, starts, scale, coarse)
    if coarse and _fit_poorly(target, modes):
        target.context.progress(note="poor fit: again, on the fine model")
        again, abandoned_again = fit_residuals(target, starts, scale)
        return modes + again, abandoned or abandoned_again
    return modes, abandoned


def fit_residuals(
    target: Target, starts: Tensor, scale: Tensor, coarse: Evaluator | None = None
) -> tuple[list[Mode], bool]:
    """Fit each smoothed view in turn, then the residual itself. Also say whether a start was abandoned on the way."""
    assert isinstance(target.likelihood, ResidualLikelihood)
    fine = target.fine.residual
    final = GaussNewton(target, scale, None)
    fits = [fit for start in starts if (fit := final.fit(start, fine)) and fit.log_density > -math.inf]
    views = [GaussNewton(target, scale, smoother) for smoother in smoothers_of(target)]
    abandoned = False
    for done, view in enumerate(views):
        fits = [view.score(fit.position, fit.raw) for fit in fits]
        fits = [_descend_coarse(view, fit, coarse, 1) if coarse else view.approach(fit, fine) for fit in fits]
        fits, behind = _merge(view, fits, (coarse or target.fine).residual)
        abandoned |= behind
        target.context.progress((done + 1) / (len(views) + 1))
    fits = [final.score(fit.position, fit.raw) for fit in fits]
    if coarse:
        fits = [_descend_coarse(final, fit, coarse, COARSE_PASSES) for fit in fits]
    modes: list[Mode] = []
    for fit in sorted(fits, key=lambda fit: -fit.log_density):
        if not any(mode.contains(fit.position) for mode in modes):
            modes.append(final.descend(fit, fine, ITERATIONS, rough=False)[1])
    if not modes:
        raise InputError("The model returned NaN for parameters that it had just solved. It must be repeatable.")
    return modes, abandoned


def smoothers_of(target: Target) -> list[Solve]:
    """Return the likelihood's smoothers, the easiest to fit first."""
    return list(getattr(target.likelihood, "smoothers", ()))


def _usable_coarse(target: Target) -> Evaluator | None:
    return target.coarse if target.coarse_matches else None


def _fit_poorly(target: Target, modes: list[Mode]) -> bool:
    return bool(target.likelihood.poor_fit(min(mode.misfit for mode in modes), target.dim))


def _descend_coarse(view: GaussNewton, fit: Fit, coarse: Evaluator, passes: int) -> Fit:
    """Descend on the coarse model, shifted to match the fine one. A result is kept if the fine model prefers it."""
    for _ in range(passes):
        offset = fit.raw - coarse.residual(view.target.prior.to_parameters(fit.position[None]))[0]
        if not offset.sum().isfinite():
            break
        end = view.approach(fit, _shifted(coarse, offset))
        trial = None if end is fit else view.fit(end.position, view.target.fine.residual)
        if trial is None or trial.log_density <= fit.log_density:
            break
        fit = trial
    return fit


def _shifted(model: Evaluator, offset: Tensor) -> Solve:
    return lambda parameters: model.residual(parameters) + offset


def _are_one(view: GaussNewton, first: Fit, second: Fit, solve: Solve) -> bool:
    """Say whether two fits give the same smoothed data, and are not separate solutions, such as mirror images."""
    tolerance = SAME_FIT * view.data_norm
    if not float((first.residual - second.residual).norm()) < tolerance:
        return False
    if ((first.position - second.position) / view.scale).abs().max() < APART:
        return True
    end, middle = (view.fit(first.position.lerp(second.position, weight), solve) for weight in (0.0, 0.5))
    return end is not None and middle is not None and float((middle.residual - end.residual).norm()) < tolerance


def _merge(view: GaussNewton, fits: list[Fit], solve: Solve) -> tuple[list[Fit], bool]:
    """Drop fits that are the same as a better one, and those far behind. Say if any were behind."""
    data_norm = view.data_norm
    behind = False
    kept: list[Fit] = []
    for fit in sorted(fits, key=lambda fit: -fit.log_density):
        if any(_are_one(view, fit, other, solve) for other in kept):
            continue
        if kept and math.sqrt(fit.misfit) > FAR_BEHIND[0] * math.sqrt(kept[0].misfit) + FAR_BEHIND[1] * data_norm:
            behind = True
            continue
        kept.append(fit)
    return kept, behind
