"""The coarse model, corrected to agree with the fine one at the mode."""

from dataclasses import dataclass
from typing import Literal, get_args

import torch
from torch import Tensor

from nnmcmc.approx.gaussian import Mode
from nnmcmc.problem.likelihoods import Function, ResidualLikelihood
from nnmcmc.problem.target import Target
from nnmcmc.util.errors import require_choice
from nnmcmc.util.serialisation import storable

Correction = Literal["none", "offset", "linear"]
GAIN_LIMITS = (1e-6, 4.0)  # Where the coarse model hardly responds, its curvature is not magnified further. Empirical.


def check_correction(correction: str) -> None:
    """Refuse an unknown kind of correction."""
    require_choice("correction", correction, get_args(Correction))


def corrected_coarse(target: Target, mode: Mode, correction: Correction) -> Function:
    """Return a function from ``(n, dim)`` parameters to an estimate of the fine model's misfit.

    ``"offset"`` takes the misfit of coarse(m) + fine(mode) - coarse(mode). ``"linear"`` agrees with the fine
    model to first order as well; see ``LinearCorrection``. Neither costs a fine solve: the mode search made them.
    A coarse likelihood that predicts other data, or none, can only be shifted by a constant.
    """
    coarse, likelihood = target.coarse, target.likelihood
    assert coarse is not None
    if correction == "none" or mode.stencil is None or not target.coarse_matches:
        at_mode = coarse.likelihood.from_misfit(coarse.misfit(target.prior.to_parameters(mode.centre[None])))
        shift = (likelihood.from_misfit(at_mode.new_tensor(mode.misfit)) - at_mode).nan_to_num(0, 0, 0)
        return ConstantCorrection(target, shift)

    used = len(mode.stencil.parameters) if correction == "linear" else 1
    points, fine = mode.stencil.parameters[:used], mode.stencil.residuals[:used]
    solved = torch.cat([coarse.residual(part).reshape(len(part), -1) for part in points.split(target.batch)])
    shifted = OffsetCorrection(target, (fine[0] - solved[0]).nan_to_num(0, 0, 0))
    if correction == "offset":
        return shifted
    residual = fine[0].double()
    jacobians = [(values[1:] - values[0]).nan_to_num(0, 0, 0).double() for values in (fine, solved)]
    return LinearCorrection(
        shifted,
        origin=points[0],
        to_steps=torch.linalg.pinv((points[1:] - points[0]).double()),
        at_mode=residual @ residual + likelihood.remainder,
        slopes=torch.stack([2 * jacobian @ residual for jacobian in jacobians]),
        curvatures=torch.stack([jacobian @ jacobian.T for jacobian in jacobians]),
    )


@storable("constant correction")
@dataclass(frozen=True)
class ConstantCorrection:
    """The coarse log-likelihood plus a constant."""

    target: Target
    shift: Tensor

    def __call__(self, parameters: Tensor) -> Tensor:
        coarse = self.target.coarse
        assert coarse is not None
        return self.target.likelihood.to_misfit(coarse.likelihood.from_misfit(coarse.misfit(parameters)) + self.shift)


@storable("offset correction")
@dataclass(frozen=True)
class OffsetCorrection:
    """The misfit of the coarse residual plus a constant one."""

    target: Target
    offset: Tensor

    def __call__(self, parameters: Tensor) -> Tensor:
        """Return the misfits. A checkpoint holds these, since the residuals would be too large."""
        return self.target.context.cached("shifted", (parameters,), lambda: self._misfit(parameters))

    def _misfit(self, parameters: Tensor) -> Tensor:
        coarse, likelihood = self.target.coarse, self.target.likelihood
        assert coarse is not None
        assert isinstance(likelihood, ResidualLikelihood)
        residual = coarse.residual(parameters).reshape(len(parameters), -1).to(self.offset.dtype).add_(self.offset)
        return likelihood.misfit_of(residual).nan_to_num(torch.inf, torch.inf)


@storable("linear correction")
@dataclass(frozen=True)
class LinearCorrection:
    """The fine model's linearised misfit, plus what the coarse model says that linearising leaves out.

    With r the fine residual at the mode, and d = m - mode:

        |r + J_fine d|^2 + gain * (shifted(m) - |r + J_coarse d|^2),    gain = |J_fine d|^2 / |J_coarse d|^2

    Correcting the misfit, and not the data, never multiplies a coarse trace by a fine one. A coarse wave
    solver's traces are out of phase with the fine ones, which spoils such products but not its own.
    """

    shifted: OffsetCorrection
    origin: Tensor
    to_steps: Tensor
    at_mode: Tensor
    slopes: Tensor
    curvatures: Tensor

    def __call__(self, parameters: Tensor) -> Tensor:
        steps = (parameters - self.origin).double() @ self.to_steps
        squares = ((steps @ self.curvatures) * steps).sum(2)
        linear_fine, linear_coarse = self.at_mode + self.slopes @ steps.T + squares
        gain = (squares[0] / squares[1]).nan_to_num(1.0).clamp(*GAIN_LIMITS)
        return linear_fine + gain * (self.shifted(parameters) - linear_coarse)
