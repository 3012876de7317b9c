"""Gaussian process regression, which learns the most from few examples (Rasmussen and Williams, 2006).

The kernel is a quadratic one plus a rational quadratic one. The second has a length scale along each axis and along
each principal direction. Derivatives are linear in the function, so gradients are observations like any other.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Generator, Tensor

from nnmcmc.approx.surrogate.examples import DEEPEST, Examples, Frame
from nnmcmc.approx.surrogate.regression import Part
from nnmcmc.util.randomness import normal
from nnmcmc.util.serialisation import storable

# All are empirical.
MOST_ROWS = 3000  # Observations, of values and of derivatives. The cost grows as their cube.
TUNING_ROWS = 450  # Those on which the hyperparameters are chosen,
TUNING_ROWS_EACH = 4  # so many for each example with a gradient,
EVALUATIONS = (20, 8)  # in so many evaluations by L-BFGS: with little noise allowed, and then with any.
LENGTH = 4.0  # The first length scale, in standard deviations, over sqrt(dim).
LOG_RANGE = (3.0, 12.0)  # How far the logs of the lengths, and of the amplitudes, may move from their first values.
PRIOR_SD = (2.0, 5.0)  # Of the same.
LEAST_NOISE = 0.005  # In chi-squared.
DEEP_NOISE = 0.3  # Beyond the tails, an example's error is this fraction of its further fall.
CENSORED = 1.5 * DEEPEST  # The depth beyond which a misfit is taken as censored.
JITTER = 1e-11  # Of the variance.
RADIUS = 4.0  # The first radius beyond which distances shrink, in standard deviations, over sqrt(dim).
SMALLEST = 1e-6  # Distance from the centre.
# The first logs of the rational quadratic, linear and quadratic kernels' amplitudes, and of the noise of values and of
# derivatives, over the targets' size.
AMPLITUDES = (2, -1, -1, -3, -3)


@storable("gaussian process")
class GaussianProcess(Part):
    """The mean of a fitted process, from ``(n, dim)`` inputs to ``(n, k)``. With d the offsets from ``centre``:

    constant + d @ slopes + (z . z_i)^2 @ squares + (1 + |x - x_i|^2)^-2 @ weights, and their derivatives' terms,

    for z = d @ whitening, x = d @ metric, and the examples' ``anchors`` d_i.
    """

    centre: Tensor
    whitening: Tensor
    metric: Tensor
    radius: Tensor
    anchors: Tensor
    places: Tensor
    constant: Tensor
    slopes: Tensor
    squares: Tensor
    weights: Tensor
    tilts: Tensor
    curvature: Tensor

    def forward(self, inputs: Tensor) -> Tensor:
        offsets = inputs - self.centre
        z = offsets @ self.whitening
        x = _shrinkage(z, self.radius) * (offsets @ self.metric)
        near = _nearness(x, self.places)
        outputs = torch.addmm(self.constant, offsets, self.slopes)
        if self.weights.shape[1] > 1:
            outputs.addmm_((z @ self.anchors.T).square_(), self.squares)
            return outputs.addmm_(near.square_(), self.weights)
        outputs += torch.linalg.vecdot(z @ self.curvature, z)[:, None]
        outputs.addmm_(squared := near.square(), self.weights)
        if self.tilts.numel():
            pulls = squared.mul_(near) @ torch.cat([self.tilts, (self.tilts * self.places).sum(1, keepdim=True)], dim=1)
            outputs += 4 * (torch.linalg.vecdot(pulls[:, :-1], x) - pulls[:, -1])[:, None]
        return outputs


class _Rows(NamedTuple):
    """Observations. The first ``values`` are of the function, and the rest of its derivatives along ``directions``.

    Attributes:
        owners: the example that each row is at.
        targets: ``(rows, k)``.
    """

    offsets: Tensor
    owners: Tensor
    directions: Tensor
    targets: Tensor
    depth: Tensor
    bulk: float

    @property
    def values(self) -> int:
        return len(self.offsets)


def fit_process(examples: Examples, frame: Frame, generator: Generator) -> GaussianProcess:
    """Fit a process, with the hyperparameters of highest marginal likelihood.

    A misfit far beyond the tails may be huge, and fitting it would spoil the rest. It is taken as censored: it only
    shows that the misfit there is high. So it is left out, unless the fit to the others is too low there.
    """
    examples = examples.rows(slice(-MOST_ROWS, None))
    deep = examples.depth > examples.depth.kthvalue(min(len(examples.depth), 2 * len(frame.centre) + 2))[0].clamp(
        min=CENSORED
    )
    if examples.outputs.shape[1] > 1 or not deep.any():
        return _fitted(examples, frame, generator)[0]
    process, logs = _fitted(examples.rows(~deep), frame, generator)
    excess = examples.bulk * (examples.depth - CENSORED)
    outputs = examples.outputs - excess.where(deep, 0.0)[:, None]
    if not (refuted := deep & (process(examples.inputs) < outputs)[:, 0]).any():
        return process
    gradients = None if examples.gradients is None else examples.gradients.masked_fill(deep[:, None], math.nan)
    censored = examples._replace(outputs=outputs, gradients=gradients, depth=examples.depth.where(~deep, CENSORED))
    return _fitted(censored.rows(~deep | refuted), frame, generator, logs)[0]


def _fitted(
    examples: Examples, frame: Frame, generator: Generator, logs: Tensor | None = None
) -> tuple[GaussianProcess, Tensor]:
    """Fit a process with the hyperparameters ``logs``, or choose them. Return both."""
    offsets, importance = examples.inputs - frame.centre, examples.importance
    trend = _trend(offsets @ frame.whitening, examples)
    slopes = frame.whitening @ trend[1:]
    examples = examples._replace(outputs=(examples.outputs - trend[0] - offsets @ slopes) * importance)
    count, dim = offsets.shape
    if logs is None:
        points = min(count, TUNING_ROWS // (1 if examples.gradients is None else min(dim + 1, TUNING_ROWS_EACH)))
        some = examples.rows(torch.randperm(count, generator=generator, device=offsets.device)[:points])
        logs = _tuned(_observed(some, frame, TUNING_ROWS, generator), frame)

    rows = _observed(examples, frame, MOST_ROWS, generator)
    solved = torch.cholesky_solve(rows.targets, _factor(_covariance(rows, frame, logs))) / importance
    amplitude, linear, quadratic = (2 * logs[2 * dim :][:3]).exp()
    own, z = solved[:count], offsets @ frame.whitening
    pulls = torch.zeros_like(offsets).index_add_(0, rows.owners[count:], rows.directions * solved[count:, :1])
    white_pulls = pulls @ frame.whitening
    places, tilts = _warped(offsets, pulls, frame, logs)
    is_scalar = own.shape[1] == 1
    process = GaussianProcess(
        centre=frame.centre,
        whitening=frame.whitening,
        metric=_metric(frame, logs),
        radius=logs[-1].exp(),
        anchors=z[:0] if is_scalar else z,
        places=places,
        constant=trend[0] + (linear + quadratic * dim) * own.sum(0),
        slopes=slopes + linear * frame.whitening @ (z.T @ own + white_pulls.sum(0)[:, None]),
        squares=own[:0] if is_scalar else quadratic * own / dim,
        curvature=quadratic / dim * z.T @ (z * own + 2 * white_pulls) if is_scalar else z[:0],
        weights=amplitude * own,
        tilts=amplitude * tilts if len(rows.directions) else tilts[:0],
    )
    return process, logs


def _trend(z: Tensor, examples: Examples) -> Tensor:
    """Return ``(1 + dim, k)`` coefficients: a residual's linear fit, which dwarfs the rest, or a misfit's median."""
    if examples.outputs.shape[1] == 1:
        return torch.nn.functional.pad(examples.outputs.median(0).values[None], (0, 0, 0, z.shape[1]))
    weights = (1 + examples.depth[:, None]) ** -2
    return torch.linalg.pinv(torch.nn.functional.pad(z, (1, 0), value=1.0) * weights) @ (examples.outputs * weights)


def _observed(examples: Examples, frame: Frame, most: int, generator: Generator) -> _Rows:
    """Take every value, and each gradient along as many directions as ``most`` rows allow."""
    count, dim = examples.inputs.shape
    owners, targets, directions = torch.arange(count, device=frame.centre.device), examples.outputs, frame.whitening[:0]
    if examples.gradients is not None and (each := min(dim, most // count - 1)) > 0:
        white = torch.linalg.qr(normal(generator, count, dim, each))[0].mT.flatten(0, 1)
        directions, repeated = white @ torch.linalg.inv(frame.whitening), owners.repeat_interleave(each)
        derivatives = torch.linalg.vecdot(directions, examples.gradients[repeated])
        finite = derivatives.isfinite()
        directions, owners = directions[finite], torch.cat([owners, repeated[finite]])
        targets = torch.cat([targets, derivatives[finite, None]])
    return _Rows(examples.inputs - frame.centre, owners, directions, targets, examples.depth[owners], examples.bulk)


def _metric(frame: Frame, logs: Tensor) -> Tensor:
    return torch.cat([frame.whitening, (1 / frame.spread).diag()], dim=1) * logs[: 2 * len(frame.centre)].exp()


def _shrinkage(z: Tensor, radius: Tensor) -> Tensor:
    """Return the ``(n, 1)`` factors that draw far points in, as a log would. Heavy tails vary ever more slowly."""
    scaled = torch.linalg.vector_norm(z, dim=1, keepdim=True).clamp(min=SMALLEST) / radius
    return scaled.asinh() / scaled


def _warped(offsets: Tensor, directions: Tensor, frame: Frame, logs: Tensor) -> tuple[Tensor, Tensor]:
    """Return where offsets lie in the rational quadratic kernel's coordinates, and where a direction at each leads."""
    z, metric, radius = offsets @ frame.whitening, _metric(frame, logs), logs[-1].exp()
    shrinkage, squares = _shrinkage(z, radius), z.square().sum(1, keepdim=True).clamp(min=SMALLEST**2)
    outward = torch.linalg.vecdot(z, directions @ frame.whitening)[:, None] / squares
    change = ((1 + squares / radius**2).rsqrt() - shrinkage) * outward
    return (shrinkage * offsets) @ metric, (shrinkage * directions + change * offsets) @ metric


def _nearness(first: Tensor, second: Tensor) -> Tensor:
    """Return 1 / (1 + the squared distance) between each pair of rows."""
    lengths = (first.square().sum(1, keepdim=True) + 1) + second.square().sum(1)
    return torch.addmm(lengths, first, second.T, alpha=-2).clamp(min=1).reciprocal()


def _covariance(rows: _Rows, frame: Frame, logs: Tensor) -> Tensor:
    """Return the prior covariance of the observations, with their noise."""
    dim, count = len(frame.centre), rows.values
    amplitude, linear, quadratic, value_noise, slope_noise = (2 * logs[2 * dim : -1]).exp()
    z = rows.offsets @ frame.whitening
    x = _shrinkage(z, logs[-1].exp()) * (rows.offsets @ _metric(frame, logs))
    near, dots = _nearness(x, x), z @ z.T
    covariance = amplitude * near.square() + linear * (1 + dots) + quadratic * (dim + dots.square() / dim)
    if len(at := rows.owners[count:]):
        v, w = _warped(rows.offsets[at], rows.directions, frame, logs)[1], rows.directions @ frame.whitening
        along = x @ v.T - torch.linalg.vecdot(x[at], v)  # (x_i - x_j) . v_j
        white, cubed = z @ w.T, near.pow(3)[:, at]
        mixed = 4 * amplitude * cubed * along + white * (linear + 2 * quadratic / dim * dots[:, at])
        along, white, products = along[at], white[at], w @ w.T
        both = amplitude * cubed[at] * (4 * v @ v.T + 24 * near[at][:, at] * along * along.T)
        both = both + linear * products + 2 * quadratic / dim * (white * white.T + dots[at][:, at] * products)
        covariance = torch.cat([torch.cat([covariance, mixed], dim=1), torch.cat([mixed.T, both], dim=1)])
    noise = torch.cat([value_noise.expand(count), slope_noise.expand(len(at))]) + LEAST_NOISE**2
    noise = noise * (1 + rows.depth) ** 2 + (DEEP_NOISE * rows.bulk * (rows.depth - DEEPEST).clamp(min=0)) ** 2
    return covariance + (noise + JITTER * covariance.diagonal()).diag()


def _factor(covariance: Tensor) -> Tensor:
    """Return the Cholesky factor, with as much more jitter as rounding makes necessary."""
    jitter = JITTER
    while (found := torch.linalg.cholesky_ex(covariance)).info and jitter < 1:
        covariance = covariance + ((jitter := 100 * jitter) * covariance.diagonal()).diag()
    return found.L


def _tuned(rows: _Rows, frame: Frame) -> Tensor:
    """Maximise the marginal likelihood. Return the logs of the inverse lengths, and then those of the amplitudes."""
    from scipy.optimize import minimize

    dim = len(frame.centre)
    size = math.log(max(float(rows.targets[: rows.values].norm(dim=1).median()), LEAST_NOISE))
    kinds = np.repeat([0, 1, 0], [2 * dim, len(AMPLITUDES), 1])
    lengths = np.full(2 * dim, -math.log(LENGTH * math.sqrt(2 * dim)))
    usual = np.r_[lengths, size + np.array(AMPLITUDES), math.log(RADIUS * math.sqrt(dim))]
    reach, sd = np.array(LOG_RANGE)[kinds], np.array(PRIOR_SD)[kinds]

    def loss(values: np.ndarray) -> tuple[float, np.ndarray]:
        with torch.enable_grad():
            covariance = _covariance(rows, frame, logs := frame.centre.new_tensor(values).requires_grad_())
        factor = _factor(covariance.detach())
        solved = torch.cholesky_solve(rows.targets, factor)
        value = float((solved * rows.targets).sum() / 2 + factor.diagonal().log().sum())
        gradient = torch.autograd.grad(covariance, logs, (torch.cholesky_inverse(factor) - solved @ solved.T) / 2)[0]
        scores = (values - usual) / sd
        scale = math.sqrt(len(factor))
        return (value + scores @ scores / 2) / scale, (gradient.cpu().numpy() + scores / sd) / scale

    # Calling everything noise is a local optimum, and a simulator has little. So the noise is held down at first.
    values, bounds = usual, np.c_[usual - reach, usual + reach]
    quiet = bounds.copy()
    quiet[-3:-1, 1] = usual[-3:-1]
    for limits, steps in zip((quiet, bounds), EVALUATIONS, strict=True):
        values = minimize(loss, values, jac=True, method="L-BFGS-B", bounds=limits, options={"maxfun": steps}).x
    return frame.centre.new_tensor(values)
