"""Profiles from picked times, on rock that the model's own prior did not make."""

import numpy as np
import pytest
import torch
from scipy.signal import lfilter

from nnmcmc.seismic.layered_rays import LayeredRays
from nnmcmc.seismic.wells import time_depth
from nnmcmc.seismic.wells.checks import check_fit
from nnmcmc.seismic.wells.path import WellPath
from nnmcmc.seismic.wells.picks import TIME_ZERO, fit_picks
from nnmcmc.seismic.wells.profile import Arrivals

EDGES = np.arange(0.0, 1201, 4)
DEPTHS = np.arange(100.0, 1201, 20)
ERROR = 5e-4


def rock(random):
    """Slowness with a trend, beds about 40 m thick, and one interface."""
    beds = lfilter([0.04], [1, -0.9], random.normal(size=len(EDGES) - 1))
    return np.exp(beds - 0.4 * EDGES[1:] / 1200 - 0.2 * (EDGES[1:] > random.uniform(300, 1000))) / 1900


def picked(slowness, random, offset=0.0):
    rays = LayeredRays(EDGES[:-1], 0 * DEPTHS, DEPTHS, np.full(len(DEPTHS), offset))
    return rays(torch.tensor(1 / slowness)[None])[0].numpy() + ERROR * random.normal(size=len(DEPTHS))


def fitted(times, used=None, offset=0.0, time_zero="recorded", error=None):
    used = np.ones(len(DEPTHS), bool) if used is None else used
    scales = np.full(len(DEPTHS), error or 1.0)
    arrivals = Arrivals(DEPTHS, np.full(len(DEPTHS), offset), 0 * DEPTHS, times, used, scales)
    profile = fit_picks(arrivals, None, error is not None, time_zero)
    return profile, profile.draw(np.tile(profile.typical, (300, 1)), np.random.default_rng(0))


def test_a_gap_widens_the_band_and_it_holds_the_true_time():
    random, scores = np.random.default_rng(0), []
    used = np.abs(DEPTHS - 700) > 130
    for _ in range(wells := 16):
        slowness = rock(random)
        profile, draws = fitted(picked(slowness, random), used)
        times = time_depth.vertical_times(profile.edges, draws.slowness)
        middle, beside = (times[:, np.abs(profile.edges - depth).argmin()] for depth in (700, 400))
        assert middle.std() > 2 * beside.std()
        depth = profile.edges[np.abs(profile.edges - 700).argmin()]
        scores.append(
            (middle.mean() - np.interp(depth, EDGES, time_depth.vertical_times(EDGES, slowness))) / middle.std()
        )
        assert check_fit(profile, draws.slowness)["explained"]
    assert np.mean(np.square(scores)) == pytest.approx(1, abs=4 * np.sqrt(2 / wells))
    assert np.mean(np.square(scores)) > 0.15  # Chi-square on 16 falls under this once in 30,000 times.


def test_wrong_picks_are_found_and_the_error_is_that_of_the_rest():
    random = np.random.default_rng(1)
    times = picked(rock(random), random)
    times[wrong := [7, 20, 21, 40]] += [0.02, -0.015, 0.03, 0.01]
    profile, _ = fitted(times)
    assert set(wrong) <= set(np.flatnonzero(profile.outliers))
    assert profile.outliers.sum() <= len(wrong) + 1
    assert ERROR / 2 < np.median(profile.noise * profile.scales) < 2 * ERROR


def test_bent_rays_and_a_late_time_zero():
    random = np.random.default_rng(2)
    slowness = rock(random)
    profile, draws = fitted(picked(slowness, random, 400.0) + 1.0, offset=400.0, time_zero="auto")
    (late,) = (values for term, values in zip(profile.terms.each, draws.effects, strict=True) if term.name == TIME_ZERO)
    assert abs(late.mean() - 1.0) < 4 * late.std() < 0.5
    bounds = np.array([400.0, 800.0, 1200.0])
    found = time_depth.interval_velocities(profile.edges, draws.slowness, bounds)
    wanted = time_depth.interval_velocities(EDGES, slowness, bounds)
    assert (np.abs(found.mean(0) - wanted) < 4 * found.std(0)).all()
    assert (found.std(0) < 0.15 * wanted).all()  # With flat rays, time zero trades off against every velocity.


def test_a_right_clock_is_not_traded_for_slow_rock_under_an_offset_source():
    random = np.random.default_rng(5)
    profile, draws = fitted(picked(rock(random), random, 500.0), offset=500.0, time_zero="auto")
    assert TIME_ZERO not in profile.terms.priors
    pairs = zip(profile.terms.each, draws.effects, strict=True)
    assert max(np.abs(values @ term.factor.T).max() for term, values in pairs if term.name == TIME_ZERO) < 0.02


def test_sharp_layers_under_an_offset_source_are_found_and_time_zero_is_left_alone():
    slowness = 1 / np.select([EDGES[1:] <= 400, EDGES[1:] <= 800], [1800, 2800], 2200)
    profile, draws = fitted(picked(slowness, np.random.default_rng(4), 300.0), offset=300.0, time_zero="auto")
    bounds = time_depth.resolved_layers(profile.edges, draws.slowness, DEPTHS)
    assert np.abs(bounds[:, None] - [400, 800]).min(0).max() <= 20
    total = time_depth.vertical_times(profile.edges, draws.slowness)[:, -1]
    assert abs(total.mean() - 4 * slowness.sum()) < 4 * total.std() < 0.02


@pytest.mark.parametrize(
    ("spoil", "error", "words"),
    [
        (lambda times, random: times - 0.04 * (DEPTHS > 700), None, "no rock has"),
        (lambda times, random: random.permutation(times), None, "whole range"),
        (lambda times, random: times + 0.004 * random.normal(size=len(times)), 1e-4, ""),
    ],
    ids=["a skipped cycle", "shuffled", "too small an error"],
)
def test_times_that_no_profile_explains_fail_the_check(spoil, error, words):
    random = np.random.default_rng(3)
    profile, draws = fitted(spoil(picked(rock(random), random), random), error=error)
    fit = check_fit(profile, draws.slowness)
    assert not fit["explained"]
    assert words in " ".join(fit["faults"])


def test_velocities_and_drift_have_their_textbook_values():
    edges, bounds = np.arange(0.0, 1001, 10), np.array([0.0, 400, 1000])
    slowness = np.tile(np.where(edges[1:] <= 400, 1 / 2000, 1 / 3000), (2, 1))
    table = time_depth.time_depth(edges, slowness, bounds, np.array([200.0, 1000.0]))
    assert table["twt_s"] == pytest.approx([0.2, 0.8])
    assert table["interval_m_s"] == pytest.approx([2000, 3000])
    assert table["average_m_s"] == pytest.approx([2000, 2500])
    assert table["rms_m_s"] == pytest.approx([2000, np.sqrt((2000**2 + 3000**2) / 2)])
    sonic = np.where((edges[1:] > 400) & (np.abs(edges[1:] - 705) > 50), 3125.0, np.nan)  # 500 m, around a gap.
    log = time_depth.calibrated_log(edges, slowness, bounds, np.array([200.0, 500.0, 1000.0]), (edges, sonic))
    assert log["drift_s"] == pytest.approx(np.array([np.nan, 100, 500]) * (1 / 3000 - 1 / 3125), nan_ok=True)
    assert log["calibrated_m_s"] == pytest.approx([np.nan, 3000, 3000], nan_ok=True)


def test_minimum_curvature_follows_an_arc_exactly_between_far_stations():
    radius = 600 / np.radians(60)
    path = WellPath.of_survey(np.array([500.0, 1100, 1500]), np.array([0.0, 60, 60]), np.array([0.0, 90, 90]))
    measured = np.array([300.0, 800, 1500])
    down = [300, 500 + radius / 2, 500 + radius * np.sin(np.radians(60)) + 200]
    east = [0, radius * (1 - np.cos(np.radians(30))), radius / 2 + 400 * np.sin(np.radians(60))]
    assert path.vertical(measured) == pytest.approx(down)
    assert path.along(np.array(down)) == pytest.approx(measured)
    assert path.distance(measured, 0.0, 50.0) == pytest.approx(np.hypot(east, 50))
