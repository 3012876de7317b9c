"""A rough layered model from arrival times, and those times from waveforms. It only starts a search."""

import numpy as np
import torch
from scipy.optimize import least_squares

from nnmcmc.seismic.layered_rays import LayeredRays

STRONG = 0.6  # An arrival reaches this fraction of its trace's greatest envelope.
INDEPENDENT = 100  # Picks. Further ones repeat the errors of these, and must not make the model rougher.
CONTRAST = 0.3  # The usual step in log velocity from one layer to the next.


def pick_arrivals(traces: np.ndarray) -> np.ndarray:
    """Pick the first strong peak of each trace's envelope, in samples."""
    from scipy.signal import hilbert

    count = traces.shape[1]
    envelope = np.pad(np.abs(hilbert(traces, 2 * count))[:, :count], ((0, 0), (1, 1)))
    before = envelope[:, :-2]
    here = envelope[:, 1:-1]
    after = envelope[:, 2:]
    peak = ((here >= STRONG * here.max(1, keepdims=True)) & (here >= before) & (here >= after)).argmax(1)
    a, b, c = (values[np.arange(len(traces)), peak] for values in (before, here, after))
    return peak + (c - a) / (2 * (2 * b - a - c)).clip(min=1e-300)


def fit_times(
    rays: LayeredRays,
    times: np.ndarray,
    error: float | np.ndarray,
    velocity: float,
    delay: tuple[float, float] = (0.0, 0.0),
) -> tuple[np.ndarray, float]:
    """Fit layer velocities, and a delay common to all times, with a loss that is robust to wild picks.

    It starts from a constant ``velocity``. ``delay`` is a guess and its standard deviation. Layers that no ray crosses
    take their neighbours' velocities.
    """
    layers = rays.heights.shape[1]
    penalty = np.zeros((layers, layers + 1))
    penalty[:-1, :-1] = np.diff(np.eye(layers), axis=0) / CONTRAST
    penalty[-1, -1] = 1
    penalty[:-1] *= max(len(times) / INDEPENDENT, 1) ** 0.5

    def parts(x: np.ndarray) -> np.ndarray:
        slowness = np.exp(x[:-1]) / velocity
        return rays.lengths(torch.tensor(slowness, device="cpu")[None])[0].numpy() * slowness

    def residual(x: np.ndarray) -> np.ndarray:
        return np.r_[(parts(x).sum(1) + delay[0] + delay[1] * x[-1] - times) / error, penalty @ x]

    def jacobian(x: np.ndarray) -> np.ndarray:
        return np.vstack(
            [np.column_stack([parts(x), np.full(len(times), delay[1])]) / np.reshape(error, (-1, 1)), penalty]
        )

    x = np.zeros(layers + 1)
    reach = np.r_[np.full(layers, 2.5), np.inf]
    for loss in ("soft_l1", "cauchy"):
        x = least_squares(residual, x, jacobian, (-reach, reach), loss=loss, f_scale=2, max_nfev=40, ftol=1e-5).x
    return velocity / np.exp(x[:-1]), delay[0] + delay[1] * x[-1]
