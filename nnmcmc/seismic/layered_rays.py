"""First-arrival times through flat layers."""

import numpy as np
import torch
from torch import Tensor

NEWTON_STEPS = 40


class LayeredRays:
    """Rays bent by Snell's law. The first and the last layer go on for ever.

    Args:
        tops: ``(layers,)`` in m. The others are ``(rays,)``.
        head_waves: also try a path along the top of each deeper layer, and take the earliest.
    """

    def __init__(
        self,
        tops: np.ndarray,
        source_depth: np.ndarray,
        receiver_depth: np.ndarray,
        offset: np.ndarray,
        head_waves: bool = True,
        device: torch.device | str = "cpu",
    ) -> None:
        edges = np.r_[-np.inf, tops[1:], np.inf]

        def crossed(upper: np.ndarray, lower: np.ndarray) -> np.ndarray:
            return np.diff(np.minimum(np.maximum(edges, upper[..., None]), lower[..., None]))

        upper, lower = np.minimum(source_depth, receiver_depth), np.maximum(source_depth, receiver_depth)
        lower = np.maximum(lower, upper + 1e-6)  # A level ray stays in its own layer.
        self.heights = torch.tensor(crossed(upper, lower), device=device)
        self.offset = torch.tensor(np.abs(offset), dtype=torch.float64, device=device)
        self.vertical = not offset.any()
        self._legs = None
        if head_waves and not self.vertical:
            # What lies below the source and below the receiver. A head wave crosses the part above its refractor.
            legs = sum(crossed(end, np.maximum(end, tops[-1])) for end in (upper, lower))
            self._legs = torch.tensor(legs, device=device)  # (rays, layers)
            self._below = torch.tensor(tops[None] >= lower[:, None] - 1e-6, device=device)

    def __call__(self, velocities: Tensor) -> Tensor:
        """Map ``(n, layers)`` in m/s to ``(n, rays)`` in s. By Fermat's principle, gradients need only the paths."""
        slowness = 1 / velocities.double()
        if self.vertical:
            return slowness @ self.heights.T
        return (self.lengths(slowness.detach()) @ slowness[..., None])[..., 0]

    def lengths(self, slowness: Tensor) -> Tensor:
        """Return each ray's path in each layer, as ``(n, rays, layers)``."""
        crossed = self.heights > 0
        each = slowness[:, None].expand(-1, *crossed.shape)
        ratio = (each.masked_fill(~crossed, torch.inf).amin(2, keepdim=True) / each).where(crossed, 0.0)
        bending = 1 - ratio**2
        reach = self.heights * ratio
        # The offset is concave in the tangent of the angle in the fastest layer, so Newton's steps never overshoot.
        tangent = (self.offset / reach.sum(2))[..., None]
        for _ in range(NEWTON_STEPS):
            root = (1 + bending * tangent**2).rsqrt()
            short = self.offset - (reach * tangent * root).sum(2)
            if not (short > 1e-10 * self.offset).any():
                break
            tangent = tangent + (short / (reach * root**3).sum(2))[..., None]
        direct = self.heights * ((1 + tangent**2) / (1 + bending * tangent**2)).sqrt()
        return direct if self._legs is None else self._or_head_wave(slowness, direct)

    def _or_head_wave(self, slowness: Tensor, direct: Tensor) -> Tensor:
        assert self._legs is not None
        sine = slowness[:, :, None] / slowness[:, None]  # (n, refractors, layers)
        cosine = (1 - sine**2).clamp(min=1e-24).sqrt()  # A faster layer on the way gives an endless leg.
        secant = (1 / cosine).tril(-1)
        along = self.offset[:, None] - self._legs @ (sine * secant).mT
        times = self._legs @ (slowness[:, None] * secant).mT + along * slowness[:, None]
        earliest, best = times.where(self._below & (along > 0), torch.inf).min(2)
        path = self._legs * secant[torch.arange(len(best), device=best.device)[:, None], best]
        path = path.scatter_add(2, best[..., None], along.gather(2, best[..., None]))
        return path.where((earliest < (direct * slowness[:, None]).sum(2))[..., None], direct)
