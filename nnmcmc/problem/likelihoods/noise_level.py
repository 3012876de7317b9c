"""The integral of a Gaussian likelihood over the prior of its standard deviation, and draws of that from its posterior.

With n data whose squared residuals sum to S, the integral is that of sigma^-n exp(-S / (2 sigma^2)) p(sigma). It is
taken by the trapezoid rule in the prior's free coordinate, where the integrand is smooth and has no edges, so that the
rule converges exponentially (Trefethen and Weideman, 2014). Its logarithm is tabulated once, against log S.
"""

import math

import torch
from torch import Tensor

from nnmcmc.problem.priors import Prior
from nnmcmc.util.errors import InputError

# All are empirical.
REACH = 150  # The integrand's peak is sought at the whole numbers up to this, in free coordinates,
PRIOR_DRAWS = 128  # and at so many draws from the prior, which may be narrow.
DROP = 30.0  # A fall of its logarithm, beyond which it is neglected.
NODES = (33, 33, 33, 193)  # Of each grid in turn. Each spans what the last one found not to be negligible.
ROWS = 1024  # Integrals at once, which bounds the memory.
LOG_RANGE = 92  # The table spans mean squared residuals from e^-92 to e^92, in units of the data's mean square.
TOLERANCE = 1e-6  # Of the table's log-likelihoods. It is relative where the prior of sigma contradicts the residual.
HALVINGS = 14  # Of the table's intervals, at most.
ROUGHNESS = 0.01  # The most by which the log integral may change on half the nodes.
BISECTIONS = 52  # Enough for float64.


class NoiseIntegral:
    """The quadrature over sigma.

    Args:
        prior: of sigma alone, in the data's units.
        count: the number of data.
        scale: what the residuals are multiplied by, before their squares are summed to a misfit.
    """

    def __init__(self, prior: Prior, count: int, scale: float) -> None:
        self.count = count
        self._prior = prior
        self._scale = scale
        draws = prior.draw(PRIOR_DRAWS, torch.Generator(prior.device).manual_seed(0))[:, 0]
        lattice = torch.arange(-REACH, REACH + 1, dtype=torch.float64, device=prior.device)
        self._first = torch.cat([lattice, draws[draws.isfinite()]]).unique()
        self.largest = float(prior.coordinates.evaluate(draws[:, None])[0].max()) if prior.proper else math.inf

    def log_integral(self, misfit: Tensor) -> tuple[Tensor, Tensor]:
        """Return the log integral at ``(n,)`` misfits, and its derivative by their logarithms."""
        values, slopes = [], []
        for some in misfit.split(ROWS):
            nodes, terms, precision = self._grid(some)
            width = (nodes[:, 1] - nodes[:, 0]).clamp(min=torch.finfo(torch.float64).tiny)
            values.append(terms.logsumexp(1) + width.log())
            slopes.append(-0.5 * some * (terms.softmax(1) * precision).sum(1))
        return torch.cat(values), torch.cat(slopes)

    def require_smooth(self) -> None:
        """Refuse a prior that the rule cannot integrate, for residuals from a millionth of the data to their size."""
        terms = self._grid(self.count * torch.logspace(-12, 0, 49, dtype=torch.float64, device=self._first.device))[1]
        change = terms.logsumexp(1) - terms[:, ::2].logsumexp(1) - math.log(2)
        contradicted = terms.amax(1).abs() > 1 / TOLERANCE
        if self._prior.has_gaps or not (contradicted | (change.abs() < ROUGHNESS)).all():
            raise InputError(
                "The prior of sigma has gaps, jumps or narrow peaks, so it cannot be integrated out. Use a smooth one, "
                "or name sigma in a dict of priors and write the log-likelihood yourself."
            )

    def quantile(self, misfit: Tensor, chances: Tensor) -> Tensor:
        """Return quantiles of sigma given ``(n,)`` misfits, in the data's units."""
        device = self._first.device
        parts = zip(misfit.to(device).split(ROWS), chances.to(device).split(ROWS), strict=True)
        return torch.cat([self._quantile(*part) for part in parts]).to(misfit.device)

    def _quantile(self, misfit: Tensor, chances: Tensor) -> Tensor:
        """Invert the distribution function of the density whose logarithm is linear between the nodes."""
        nodes, terms, _ = self._grid(misfit)
        terms = (terms - terms.amax(1, keepdim=True)).clamp(min=-10 * DROP)
        rises = terms.diff(dim=1)
        rises = rises.where(rises != 0, TOLERANCE)
        masses = terms[:, :-1].exp() * rises.expm1() / rises
        ends = masses.cumsum(1)
        wanted = chances[:, None] * ends[:, -1:]
        cell = torch.searchsorted(ends, wanted).clamp(max=ends.shape[1] - 1)
        fraction = (1 - (ends.gather(1, cell) - wanted) / masses.gather(1, cell)).clamp(0, 1)
        rise = rises.gather(1, cell)
        position = nodes.gather(1, cell) + (nodes[:, 1:2] - nodes[:, :1]) * (fraction * rise.expm1()).log1p() / rise
        return self._prior.coordinates.evaluate(position)[0][:, 0]

    def _grid(self, misfit: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return even ``(n, nodes)`` over each integrand's bulk, its logarithm there, and 1 / sigma^2."""
        nodes = self._first[None]
        terms, precision = self._integrand(nodes, misfit)
        for count in NODES:
            matters = (terms >= terms.amax(1, keepdim=True) - DROP).byte()
            last = terms.shape[1] - 1
            ends = torch.stack([matters.argmax(1) - 1, last - matters.flip(1).argmax(1) + 1], dim=1).clamp(0, last)
            low, high = nodes.expand_as(terms).gather(1, ends).split(1, dim=1)
            nodes = low + (high - low) * torch.linspace(0, 1, count, dtype=torch.float64, device=nodes.device)
            terms, precision = self._integrand(nodes, misfit)
        return nodes, terms, precision

    def _integrand(self, nodes: Tensor, misfit: Tensor) -> tuple[Tensor, Tensor]:
        sigma, log_prior = self._prior.coordinates.evaluate(nodes.reshape(-1, 1))
        log_sigma = (self._scale * sigma).log().view_as(nodes)
        precision = (-2 * log_sigma).exp().nan_to_num(0.0)
        terms = log_prior.view_as(nodes) - self.count * log_sigma - 0.5 * misfit[:, None] * precision
        return terms.nan_to_num(-math.inf, -math.inf, -math.inf), precision


class NoiseTable:
    """The log integral as a cubic Hermite spline in the log misfit, which is level below its range and straight above.

    Its intervals are halved until it agrees with the quadrature at their middles.
    """

    def __init__(self, integral: NoiseIntegral, quadrature_device: torch.device, device: torch.device) -> None:
        def solved(logs: Tensor) -> Tensor:
            return torch.stack([logs, *integral.log_integral(logs.exp())], dim=1)

        logs = torch.arange(-LOG_RANGE, LOG_RANGE + 1, 2, dtype=torch.float64, device=quadrature_device)
        knots = solved(logs + math.log(integral.count))
        left, right = knots[:-1], knots[1:]
        for _ in range(HALVINGS):
            if not len(left):
                break
            middle = solved((left[:, 0] + right[:, 0]) / 2)
            knots = torch.cat([knots, middle])
            width = right[:, 0] - left[:, 0]
            value = (left[:, 1] + right[:, 1]) / 2 + width * (left[:, 2] - right[:, 2]) / 8
            slope = 1.5 * (right[:, 1] - left[:, 1]) / width - (left[:, 2] + right[:, 2]) / 4
            error = (value - middle[:, 1]).abs() + width * (slope - middle[:, 2]).abs() / 4
            # The middle becomes a knot in any case, which divides a cubic's error by 16.
            rough = error > 16 * TOLERANCE * (middle[:, 2].abs() - integral.count).clamp(min=1)
            left, right = torch.cat([left[rough], middle[rough]]), torch.cat([middle[rough], right[rough]])
        logs, values, slopes = knots[knots[:, 0].argsort()].to(device).T.contiguous()
        width, secant = logs.diff(), values.diff() / logs.diff()
        squares = (3 * secant - 2 * slopes[:-1] - slopes[1:]) / width
        cubes = (slopes[:-1] + slopes[1:] - 2 * secant) / width**2
        self._logs = logs
        self._falls = (-values).cummax(0).values
        self._floor = math.exp(float(logs[0]))
        straight = logs.new_zeros(1)
        self._cubics = torch.stack([logs, values, slopes, torch.cat([squares, straight]), torch.cat([cubes, straight])])

    def value(self, misfit: Tensor) -> Tensor:
        """Return the log integral at misfits of any shape."""
        offset, *terms = self._cubic_at(misfit)
        return _polynomial(offset, *terms).where(misfit != math.inf, -math.inf)

    def slope(self, misfit: Tensor) -> Tensor:
        """Return the derivative of ``value``."""
        offset, _, linear, square, cube = self._cubic_at(misfit)
        return (linear + offset * (2 * square + 3 * offset * cube)) / misfit.clamp(min=self._floor)

    def inverse(self, value: Tensor) -> Tensor:
        """Return the misfits at which the log integral has these values, or the ends of the range."""
        wanted = value.detach().double()
        cell = (torch.searchsorted(self._falls, -wanted.contiguous()) - 1).clamp(0, len(self._logs) - 2)
        start, *terms = self._cubics[:, cell]
        offset, step = torch.zeros_like(wanted), self._logs[cell + 1] - start
        for _ in range(BISECTIONS):
            step = step / 2
            offset = offset + step * (_polynomial(offset + step, *terms) > wanted)
        misfit = (start + offset).exp()
        if value.requires_grad:  # A Newton step of no length carries the derivative.
            misfit = misfit + (value - wanted) / self.slope(misfit)
        return misfit.where(wanted.isfinite(), -wanted)

    def _cubic_at(self, misfit: Tensor) -> tuple[Tensor, ...]:
        """Return each log misfit's offset from the knot below it, and the four coefficients of that knot's cubic."""
        logs = misfit.double().clamp(min=self._floor).log()
        cell = (torch.searchsorted(self._logs, logs.detach().contiguous(), right=True) - 1).clamp(min=0)
        start, *terms = self._cubics[:, cell.flatten()].view(-1, *logs.shape)
        return logs - start, *terms


def _polynomial(offset: Tensor, *terms: Tensor) -> Tensor:
    return terms[0] + offset * (terms[1] + offset * (terms[2] + offset * terms[3]))
