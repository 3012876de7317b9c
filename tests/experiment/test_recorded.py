"""Recorded waveforms, mostly from formulas that share no code with the solver."""

import numpy as np
import pytest
import torch
from segy_bytes import segy

from nnmcmc import InputError
from nnmcmc.experiment.kinds.vsp.recorded.problem import build_problem
from nnmcmc.experiment.loading import load
from nnmcmc.experiment.resolve import resolve
from nnmcmc.run.context import RunContext
from nnmcmc.seismic.noise import band_limited

SPEED, INTERVAL = 2500.0, 0.001
TIMES = INTERVAL * np.arange(400)
# Two shots with different receivers.
DEPTHS = np.r_[np.arange(100, 400, 20), np.arange(130, 380, 30)]
OFFSETS = np.r_[np.full(15, 60), np.full(9, 200)]
DISTANCES = np.hypot(DEPTHS, OFFSETS)[:, None]
SETTLED = "data.spreading=3d", "data.sensor=pressure", "wavelet.per_shot=false"
HEADERS = {9: OFFSETS, 41: -DEPTHS, 73: OFFSETS}


def wavelet(times):
    return np.exp(-(((times - 0.07) / 0.022) ** 2)) * np.sin(2 * np.pi * 22 * (times - 0.07))


def pressure(times=TIMES):
    """Of a point source in uniform ground."""
    return wavelet(times - DISTANCES / SPEED) / DISTANCES


def noise(seed, share, low=5, high=45):
    white = np.random.default_rng(seed).normal(size=(len(DEPTHS), 3 * len(TIMES)))
    return share * pressure().std() * band_limited(white, INTERVAL, low, high)


@pytest.fixture
def prepare(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def prepare(values, *settings, headers=None):
        (tmp_path / "shots.sgy").write_bytes(segy(values, HEADERS | (headers or {}), interval=1000))
        return resolve(load("vsp", ["data.file=shots.sgy", "model.tops=[0]", "model.roughness=false", *settings]))

    return prepare


def estimate(experiment):
    """The one velocity's mode and deviation, from a parabola through the log-posterior, and the comparison."""
    problem = build_problem(experiment, RunContext())
    steps = np.array([-4.0, 0.0, 4.0])
    start = float(problem.posterior.start[0, 0])
    a, b, _ = np.polyfit(steps, problem.posterior.log_prob(torch.tensor(start + steps)[:, None]).numpy(), 2)
    return start - b / (2 * a), (-2 * a) ** -0.5, problem.comparison


def test_a_point_source_is_told_from_a_line_source_and_its_wavelet_found(prepare):
    velocity, _, comparison = estimate(prepare(pressure() + noise(0, 0.02)))
    assert comparison.point
    assert velocity == pytest.approx(SPEED, rel=0.003)


@pytest.mark.parametrize("sensor", ["pressure", "vertical"])
def test_a_known_wavelet(prepare, tmp_path, sensor):
    rows = np.column_stack([1e3 * TIMES[:150], wavelet(TIMES[:150])])
    np.savetxt(tmp_path / "wavelet.csv", rows, delimiter=",", header="time_ms,amplitude", comments="")
    values = pressure()
    if sensor == "vertical":  # Euler's equation, with the near field.
        values = DEPTHS[:, None] / DISTANCES * (values + SPEED * INTERVAL * (values.cumsum(1) - values / 2) / DISTANCES)
    velocity, _, comparison = estimate(
        prepare(
            values,
            "wavelet.file=wavelet.csv",
        )
    )
    assert (comparison.point, comparison.vertical) == (True, sensor == "vertical")
    # The correction for spreading holds in the far field. A gradient's phase is off by 1 / (2 k r): 1% at the nearest.
    assert velocity == pytest.approx(SPEED, rel=0.003 if sensor == "pressure" else 0.01)


def test_delays_mutes_weights_and_a_wavelet_for_each_shot(prepare, tmp_path):
    delays = np.where(OFFSETS == 60, 20, -12)
    values = pressure(TIMES + delays[:, None] / 1e3) * np.where(OFFSETS == 60, 1, -3)[:, None] + 0.3
    values[:, 370:] += noise(1, 20)[:, 370:]
    values[4], values[7] = 0, noise(2, 50)[0]
    np.savetxt(tmp_path / "weights.txt", np.arange(len(values)) != 7)
    settings = "data.weights=weights.txt", "data.mute=[0.06, 0.07]", "wavelet.per_shot=true", "data.balance=true"
    experiment = prepare(values, *settings, "data.band=[5, 50]", "data.window=[0, 0.33]", headers={109: delays})
    assert len(experiment.record.values) == len(values) - 2
    assert "1 traces of shots.sgy are dead, from trace 5" in " ".join(experiment.warnings)
    assert estimate(experiment)[0] == pytest.approx(SPEED, rel=0.003)


@pytest.mark.parametrize("late", [0, 0.002])
def test_a_shot_that_is_late_gets_a_wavelet_of_its_own(prepare, late):
    experiment = prepare(pressure(TIMES - late * (OFFSETS == 200)[:, None]) + noise(0, 0.1))
    velocity, deviation, comparison = estimate(experiment)
    assert comparison.per_shot == ("for each shot" in " ".join(experiment.warnings)) == bool(late)
    assert abs(velocity - SPEED) < 4 * deviation < 40


def test_a_noisy_trace_is_named_and_weighted_down(prepare):
    values = pressure() + noise(0, 0.1)
    values[20] += noise(1, 10)[0]
    experiment = prepare(values, *SETTLED, "data.band=[6, 40]")
    velocity, deviation, _ = estimate(experiment)
    assert "the worst first: trace 21." in " ".join(experiment.warnings)
    assert abs(velocity - SPEED) < 4 * deviation < 20


@pytest.mark.parametrize("kind", ["unknown", "before"])
def test_band_limited_noise_gives_intervals_of_the_right_width(prepare, kind):
    """Counted as independent samples, this noise would give errors of four deviations."""
    settings = (
        f"likelihood.noise={kind}",
        *SETTLED,
        "solver.spacing=8",
        "solver.order=8",
        "data.band=[6, 40]",
    )
    times, scores = TIMES - 0.1 * (kind == "before"), []
    for seed in range(12):
        values = pressure(times) + noise(seed, 0.6, 8, 38)
        velocity, deviation, _ = estimate(prepare(values, *settings, headers={109: 1e3 * times[0]}))
        scores.append((velocity - SPEED) / deviation)
    # The 0.05% and 99.95% points of chi-square with 12 degrees of freedom.
    assert 1.9 < np.square(scores).sum() < 34.8


def test_noise_that_traces_share_widens_the_intervals(prepare):
    own, shared = (
        estimate(prepare(pressure() + added, *SETTLED, "data.band=[6, 40]"))
        for added in (noise(0, 0.3), noise(0, 0.3)[np.arange(len(DEPTHS)) // 4])
    )
    assert own[2].noise.redundancy < 1.3
    assert shared[2].noise.redundancy > 2.5
    assert shared[1] > 1.4 * own[1]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (["data.band=[5, 600]"], "at most 450 Hz"),
        (["data.window=[50, 300]"], "It is in seconds"),
        (["data.shots=[3]"], "the shots of .* are 60, 200"),
        (["data.sample_interval=1"], "which no ground gives"),
        (["data.headers.source_x=0", "data.headers.receiver_elevation=0"], "gives no geometry"),
        (["model.thickness=50"], "Set model.thickness to 380"),
        (["wavelet.kind=file"], "wavelet.file is not set"),
        (["wavelet.length=200"], "wavelet.length is in seconds"),
        (["solver.free_surface=true"], "on the free surface"),
    ],
)
def test_bad_settings(prepare, settings, message):
    with pytest.raises(InputError, match=message):
        prepare(pressure(), *settings)
