"""The coarse model, corrected to agree with the fine one at the mode."""

from typing import Literal, get_args

import torch
from torch import Tensor

from nnmcmc.errors import InputError, suggest
from nnmcmc.likelihoods import Function, ResidualLikelihood
from nnmcmc.mode import Mode
from nnmcmc.target import BATCH, Target

Correction = Literal["none", "offset", "linear"]


def check_correction(correction: str) -> None:
    if correction not in get_args(Correction):
        raise InputError(
            f"There is no correction {correction!r}. {suggest(str(correction), get_args(Correction))}"
        )


def corrected_coarse(target: Target, mode: Mode, correction: Correction) -> Function:
    """A function from ``(n, dim)`` parameters to an estimate of the fine model's misfit.

    ``"offset"`` gives coarse(m) + fine(mode) - coarse(mode), and ``"linear"`` adds
    (J_fine - J_coarse)(m - mode). Neither costs a fine solve: the mode search has made them.
    A coarse likelihood that predicts other data, or none, can only be shifted by a constant.
    """
    coarse, likelihood = target.coarse, target.likelihood
    assert coarse is not None
    if correction == "none" or mode.stencil is None or not target.coarse_matches:
        at_mode = coarse.likelihood.from_misfit(
            coarse.misfit(target.prior.to_parameters(mode.position[None]))
        )
        shift = (likelihood.from_misfit(at_mode.new_tensor(mode.misfit)) - at_mode).nan_to_num(0, 0, 0)
        return lambda parameters: likelihood.to_misfit(
            coarse.likelihood.from_misfit(coarse.misfit(parameters)) + shift
        )

    assert isinstance(likelihood, ResidualLikelihood)
    used = len(mode.stencil.parameters) if correction == "linear" else 1
    points, fine = mode.stencil.parameters[:used], mode.stencil.residuals[:used]
    solved = torch.cat([coarse.residual(part).reshape(len(part), -1) for part in points.split(BATCH)])
    error = (fine - solved).nan_to_num(0, 0, 0)
    offset, slopes = error[0], error[1:] - error[0]
    to_steps = torch.linalg.pinv((points[1:] - points[0]).double())

    def misfit(parameters: Tensor) -> Tensor:
        residual = coarse.residual(parameters).reshape(len(parameters), -1).to(offset.dtype).add_(offset)
        if len(slopes):
            residual.addmm_(((parameters - points[0]).double() @ to_steps).to(slopes.dtype), slopes)
        return likelihood.misfit_of(residual).nan_to_num(torch.inf, torch.inf)

    return misfit
