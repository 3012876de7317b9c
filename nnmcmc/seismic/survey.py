"""Wavelets and records, and a vertical seismic profile (VSP): a line of sources, and receivers down one well."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from nnmcmc.util.errors import InputError

DELAY = 1.2  # Periods from time zero to the wavelet's peak; it starts at 2e-5 of its height.
BANDWIDTH = 2.5  # The highest frequency that matters, over the peak's. The spectrum is at 3% there.


@dataclass(frozen=True)
class Recording:
    """A Ricker wavelet that peaks at ``frequency`` Hz, recorded from time zero."""

    frequency: float
    sample_interval: float
    samples: int

    @property
    def duration(self) -> float:
        return (self.samples - 1) * self.sample_interval


@dataclass(frozen=True)
class Survey(Recording):
    """A VSP's survey. Positions are in metres from the model's top left corner, and may lie between nodes."""

    source_x: tuple[float, ...]
    source_depth: float
    well_x: float
    receiver_depths: tuple[float, ...]


def checked_recording(frequency: float, interval: float | None, duration: float, table: str = "") -> Recording:
    """Check and make a recording. ``table`` goes before the settings' names in a message."""
    interval = interval or 0.1 / frequency
    longest = 0.5 / (BANDWIDTH * frequency)
    if interval > longest * (1 + 1e-9):
        raise InputError(
            f"{table}sample_interval = {interval:g} s aliases a {frequency:g} Hz wavelet. Use at most {longest:.3g} s."
        )
    return Recording(frequency, interval, math.ceil(duration / interval - 1e-6) + 1)


def ricker(times: Tensor, frequency: float) -> Tensor:
    """Return the Ricker wavelet with its peak, of height 1, ``DELAY`` periods after time zero."""
    phase = (math.pi * (frequency * times - DELAY)) ** 2
    return (1 - 2 * phase) * (-phase).exp()


def ricker_spectrum(frequencies: Tensor, frequency: float) -> Tensor:
    """Return the integral of ``ricker`` times exp(-2 pi i f t)."""
    ratio = frequencies / frequency
    return 2 / (math.sqrt(math.pi) * frequency) * ratio**2 * (-(ratio**2) - 2j * math.pi * DELAY * ratio).exp()


def low_pass(survey: Survey, corner: float) -> Tensor:
    """Make a ``(fewer, samples)`` matrix that smooths a trace by a Gaussian halving ``corner`` Hz, and thins it."""
    width = math.sqrt(2 * math.log(2)) / (2 * math.pi * corner) / survey.sample_interval
    samples = torch.arange(survey.samples, dtype=torch.float64, device="cpu")
    weights = (-0.5 * ((samples[:: max(1, int(width)), None] - samples) / width) ** 2).exp()
    return weights / weights.sum(1).max()
