"""The forward model of a 2-D survey over a grid of velocities, at chosen frequencies."""

import copy
import math
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from nnmcmc.problem.forward import Separable
from nnmcmc.seismic.grid import MIN_BORDER, steps_across
from nnmcmc.seismic.solvers.born import Born
from nnmcmc.seismic.solvers.helmholtz import Helmholtz
from nnmcmc.seismic.solvers.nine_point import MIN_POINTS
from nnmcmc.seismic.solvers.plan import Points
from nnmcmc.seismic.survey import ricker_spectrum
from nnmcmc.seismic.velocity_grid import VelocityGrid
from nnmcmc.util import memory
from nnmcmc.util.arrays import numbers
from nnmcmc.util.errors import InputError, require_positive

BORDER = 8  # Cells, by default.
NODE_BYTES = 1500  # About what a node takes at each frequency, in its matrices and their factors.


class HelmholtzGrid(VelocityGrid):
    """Simulate a 2-D acoustic survey over a grid of velocities, at single frequencies.

    It is a forward model from the velocities of the free cells to spectra, with gradients by autograd. A spectrum is
    the integral of ``p(t) exp(-2 pi i f t) dt``. Units are m, s, m/s and Hz.

    Args:
        velocity, spacing, source_x, source_depth, receiver_x, receiver_depth, fixed, free_surface: as for
            ``AcousticGrid``.
        frequencies: in Hz. A model with under two nodes in a wavelength is not solved, and gives NaN.
        peak_frequency: that of ``AcousticGrid``'s Ricker wavelet, whose data these then are the transform of. By
            default the source's spectrum is 1.
        max_velocity: that for which the border is made; by default the highest of ``velocity``. It is no limit.
        border: the absorbing layer's minimum width in metres; by default 8 times the spacing.

    Example:
        >>> start = torch.full((20, 40), 2000.0)
        >>> places = dict(source_x=[100, 800], source_depth=25, receiver_x=[0, 500, 900], receiver_depth=25)
        >>> model = nnmcmc.HelmholtzGrid(start, 25, frequencies=[3, 5, 7, 9], **places)
        >>> model(model.to_parameters(start)[None]).shape
        torch.Size([1, 2, 3, 4, 2])
        >>> model.to_grid(model.to_parameters(start)).shape
        torch.Size([20, 40])
    """

    _rows_share_work = True

    def __init__(
        self,
        velocity: Any,
        spacing: float,
        *,
        source_x: Any,
        source_depth: Any,
        receiver_x: Any,
        receiver_depth: Any,
        frequencies: Any,
        peak_frequency: float | None = None,
        fixed: Any = None,
        max_velocity: float | None = None,
        border: float | None = None,
        free_surface: bool = False,
    ) -> None:
        for name, value in (("peak_frequency", peak_frequency), ("max_velocity", max_velocity), ("border", border)):
            if value is not None:
                require_positive(name, value)
        super().__init__(velocity, spacing, (source_depth, source_x), (receiver_depth, receiver_x), fixed, free_surface)
        spacing = float(spacing)
        device = self._velocity.device
        shape = (self._z.count, self._x.count)
        self.frequencies = _checked(frequencies, float(self._velocity.min()) / spacing).to(device)
        self.data_shape = len(self._sources.nodes), len(self._receivers.nodes), len(self.frequencies), 2
        cells = BORDER if border is None else steps_across(float(border), spacing)
        if cells < MIN_BORDER:
            warnings.warn(f"border = {border:g} m is under {MIN_BORDER} cells, so it will reflect.", stacklevel=2)
        nodes = math.prod(side + 2 * cells for side in shape)
        shots, receivers, count, _ = self.data_shape
        memory.require(
            count * (nodes * NODE_BYTES + 32 * shots * receivers) + 16 * nodes * shots,
            f"A grid of {nodes:.3g} nodes with its border, for {shots} shots at {count} frequencies,",
            "Use a coarser grid, or fewer frequencies.",
            device,
        )
        sent, heard = (Points(*(part.to(device) for part in some)) for some in (self._sources, self._receivers))
        fastest = float(max_velocity or self._velocity.max())
        self._solver = Helmholtz(shape, spacing, self.frequencies, sent, heard, cells, fastest, bool(free_surface))
        flat = torch.ones_like(self.frequencies)
        spectrum = flat if peak_frequency is None else ricker_spectrum(self.frequencies, float(peak_frequency))
        self._spectrum = spectrum.to(torch.complex64)

    def __call__(self, parameters: Tensor, shots: Any = None) -> Tensor:
        """Solve for the spectra.

        Args:
            parameters: ``(n, dim)`` velocities of the free cells, in m/s.
            shots: the sources to fire, by their index; by default all.

        Returns:
            Float32 real and imaginary parts, as ``(n, shots, receivers, frequencies, 2)``.
        """
        recorded = self._solver(*self._for_solver(parameters, shots))
        return torch.view_as_real((recorded.permute(0, 3, 2, 1) * self._spectrum).contiguous())

    def band(self, low: float, high: float) -> tuple[Separable, Callable[[Tensor], Tensor]]:
        """Limit the model to a band. Only the frequencies from ``low`` to ``high`` are solved."""
        within = within_band(self.frequencies, low, high)
        other = copy.copy(self)
        other.frequencies, other._spectrum = self.frequencies[within], self._spectrum[within]
        other._solver = self._solver.only(within)
        other.data_shape = (*self.data_shape[:2], int(within.sum()), 2)
        return other, lambda data: data[..., within, :]

    def rows_at_once(self, gradient: bool) -> int:
        """Count the shots to solve at once: always all those of a model, since they share its factors."""
        device = self._velocity.device
        each = 32 * math.prod(self.data_shape) + 64 * len(self.frequencies) * len(self._solver.cells)
        if gradient:
            each += int(self._solver.gradient_bytes())
            memory.require(each, "A gradient", "Use a coarser grid, or fewer shots or frequencies.", device)
        return self.data_shape[0] * max(1, int(memory.budget(device) / each))

    def _normal_matrix(self, parameters: Tensor, scale: Tensor) -> tuple[Born, float] | None:
        """Make the Gauss-Newton matrix, if the weights vary only with frequency."""
        scale = scale.expand(self.data_shape)
        if type(self).__call__ is not HelmholtzGrid.__call__ or (scale != scale[:1, :1, :, :1]).any():
            return None
        unknowns = self.to_grid(torch.arange(self.dim, dtype=torch.float64, device=parameters.device), fill=-1).long()
        velocity = self._widened(self.to_grid(parameters))
        weights = scale[0, 0, :, 0].float() * self._spectrum.abs()
        born = Born(self._solver, velocity, self._widened(unknowns), self.dim, weights)
        return born, 1 + self.data_shape[1] / self.data_shape[0]


def within_band(frequencies: Tensor, low: float, high: float) -> Tensor:
    """Tell which of the frequencies lie in a band, and refuse a band that holds none."""
    within = (frequencies >= low * (1 - 1e-6)) & (frequencies <= high * (1 + 1e-6))
    if not within.any():
        listed = ", ".join(f"{frequency:g}" for frequency in frequencies.tolist())
        raise InputError(f"The band from {low:g} to {high:g} Hz holds none of the frequencies: {listed} Hz.")
    return within


def _checked(frequencies: Any, rate: float) -> Tensor:
    """Check the frequencies against the grid. ``rate`` is the cells that the slowest wave crosses in a second."""
    values = torch.atleast_1d(numbers("frequencies", frequencies).detach().double())
    if values.ndim != 1 or not len(values) or not (values.isfinite() & (values > 0)).all():
        raise InputError(f"frequencies must be a number above zero, or a list of them, not {frequencies!r}.")
    if len(values.unique()) < len(values):
        raise InputError("frequencies lists one twice, so its data would count twice.")
    points = rate / float(values.max())
    sentence = f"The grid has {points:.1f} points in the shortest wavelength, where the stencil needs {MIN_POINTS:g}."
    if points <= 2:
        raise InputError(f"{sentence} Use a finer grid or lower frequencies.")
    if points < MIN_POINTS:
        warnings.warn(f"{sentence} The waves will disperse. Use a finer grid or lower frequencies.", stacklevel=3)
    return values
