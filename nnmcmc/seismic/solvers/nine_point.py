"""The Helmholtz solver's stencil and border, in units of the grid's spacing; docs/solvers.md derives them.

With second differences X and Z along the axes, the scheme is (X + Z + CORNER X Z + q) p = -source. The model enters
only through the diagonal q, which gives each cell's waves their exact length at 22.5 degrees to the grid.
"""

import math

import torch
from torch import Tensor

CORNER = 0.175  # 1/6 is the most isotropic for long waves. This is for four nodes a wavelength and more.
MIN_POINTS = 4.0
# The border stretches its axis by 1 + (REAL - i) STRENGTH depth^POWER / wavenumber, where depth goes from 0 to 1.
STRENGTH = 3.0
POWER = 2.0
REAL = 0.4
_DIRECTION = math.cos(math.pi / 8), math.sin(math.pi / 8)


def diagonal(wavenumber: Tensor) -> Tensor:
    """Return q, for wavenumbers in radians a cell. It rises up to pi, which is two nodes a wavelength."""
    x, z = (4 * (wavenumber * (part / 2)).sin() ** 2 for part in _DIRECTION)
    return x + z - CORNER * x * z


def gain(wavenumber: Tensor) -> Tensor:
    """Return the root of q'(k) / 2k. On a source or a receiver, this factor gives far waves their true amplitude."""
    x, z = (4 * (wavenumber * (part / 2)).sin() ** 2 for part in _DIRECTION)
    along_x, along_z = (part * (wavenumber * part).sin() / wavenumber for part in _DIRECTION)
    return (along_x * (1 - CORNER * z) + along_z * (1 - CORNER * x)).sqrt()


def resonance(cells: tuple[int, int]) -> float:
    """Return the minimum q at which a box of so many cells, with a rim of zeros, resonates."""
    x, z = (4 * math.sin(math.pi / (2 * count)) ** 2 for count in cells)
    return x + z - CORNER * x * z


def stretching(nodes: int, first: int, count: int, wavenumbers: Tensor) -> Tensor:
    """Return the PML's stretching at and between nodes, for a model on ``count`` nodes from ``first``.

    Its shape is ``(frequencies, 2 nodes - 1)``.
    """
    place = torch.arange(2 * nodes - 1, dtype=torch.float64, device=wavenumbers.device) / 2 - first
    depth = (-place / max(first, 1)).maximum((place - (count - 1)) / (nodes - first - count)).clamp(min=0)
    return 1 + complex(REAL, -1) * STRENGTH * depth**POWER / wavenumbers[:, None]


def cell_matrices(down: Tensor, across: Tensor) -> Tensor:
    """Make ``(cells, 4, 4)`` matrices from one frequency's ``stretching``. They sum to s_x s_z (X + Z + CORNER X Z)."""
    difference = down.new_tensor([[-1, 1], [1, -1]])
    (z, z_weight), (x, x_weight) = (
        (difference / s[1::2, None, None], torch.diag_embed(s[::2].unfold(0, 2, 1)) / 2) for s in (down, across)
    )
    rows, columns = torch.stack([z, z_weight]), torch.stack([x_weight + CORNER * x, x])
    return torch.einsum("tiab,tjcd->ijacbd", rows, columns).reshape(-1, 4, 4)
