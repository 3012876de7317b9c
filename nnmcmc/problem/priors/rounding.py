"""How finely a floating-point dtype resolves a distribution."""

import torch
from torch import Tensor

CORRELATED = 200  # Up to this many parameters, a width allows for their correlations.


def spacing(values: Tensor, dtype: torch.dtype) -> Tensor:
    """Return the distance between neighbouring numbers of ``dtype`` at each value, in float64."""
    info = torch.finfo(dtype)
    return values.double().abs().clamp(min=info.tiny).log2().floor().exp2() * info.eps


def values_spanned(draws: Tensor, dtype: torch.dtype) -> Tensor:
    """Estimate how many numbers of ``dtype`` lie in the bulk of each column of ``(n, dim)`` draws.

    It goes by the spaces between neighbouring draws, so a gap in the support does not count.
    """
    ordered = draws.double().sort(0).values
    steps = ordered.diff(dim=0) / spacing(ordered[1:], dtype)
    vanished = ordered[1:].abs() <= torch.finfo(dtype).tiny  # Most draws of a very vague Gamma are that small.
    counts = len(draws) * steps.where(~vanished, torch.inf).median(0).values
    return counts.where(ordered[-1] > ordered[0], torch.inf)


def conditional_widths(root: Tensor) -> Tensor:
    """Return each parameter's standard deviation when the others are fixed, for the covariance ``root.T @ root``.

    Rounding moves one parameter alone, so this is the width that it must be small beside. With many parameters, or
    fewer rows than parameters, the marginal standard deviations stand in.
    """
    marginal = root.norm(dim=0)
    if root.shape[1] > min(CORRELATED, len(root)) or not (marginal.isfinite() & (marginal > 0)).all():
        return marginal
    _, values, vectors = torch.linalg.svd(root / marginal, full_matrices=False)
    return marginal / (vectors / values.clamp(min=1e-15)[:, None]).norm(dim=0)
