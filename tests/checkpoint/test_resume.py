"""Stopping a run in Python, and going on to the same draws."""

import errno
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from brief_runs import assert_same, bent, brief, cheap, posterior_of
from sklearn.ensemble import RandomForestRegressor
from targets import DATA

import nnmcmc
from nnmcmc.run.checkpoint import journal
from nnmcmc.run.checkpoint.folder import states_in
from nnmcmc.samplers import METHODS

REFERENCES = 2  # Calls by which a resumed run knows its two models again.
pytestmark = pytest.mark.usefixtures("brief_training")


@pytest.fixture(autouse=True)
def _as_if_solves_were_slow(monkeypatch):
    for name, value in {"QUICK": 0, "RATE": 1e15, "SNAPSHOT_EVERY": 0}.items():
        monkeypatch.setattr(journal, name, value)


@pytest.fixture(autouse=True)
def _as_in_a_terminal():
    """A shell's background job ignores Ctrl-C."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


class Stopping:
    """Counts the calls of both models, and stops the run at the chosen ones."""

    def __init__(self, stops=(), error=KeyboardInterrupt):
        self.calls, self.stops, self.error = 0, set(stops), error
        self.posterior = posterior_of(self._counted(bent), self._counted(cheap))

    def _counted(self, model):
        def counted(m):
            self.calls += 1
            if self.calls in self.stops:
                raise self.error
            return model(m)

        return counted


def through_stops(run, shares=(0.03, 0.15, 0.3, 0.5, 0.7, 0.85, 0.97)):
    """The unbroken result, the one that was stopped at these shares of its calls, and the calls that that added."""
    expected = run((whole := Stopping()).posterior, False)
    broken = Stopping(4 + int(share * whole.calls) + index for index, share in enumerate(shares))
    for stops in range(len(shares) + 1):
        try:
            result = run(broken.posterior, True)
        except KeyboardInterrupt:
            continue
        assert stops >= len(shares) - 1
        return expected, result, broken.calls - whole.calls - (1 + REFERENCES) * stops
    raise AssertionError


@pytest.mark.parametrize("method", METHODS)
def test_every_method_resumes_in_every_phase_and_repeats_no_solve(method, tmp_path):
    expected, result, repeated = through_stops(
        lambda posterior, saved: brief(method, posterior, checkpoint=tmp_path if saved else None)
    )
    assert_same(result, expected)
    assert repeated <= 0
    assert result.summary["fine_solves"] >= expected.summary["fine_solves"]


@pytest.mark.parametrize("useless", [False, True], ids=["both used", "one left out"])
def test_two_coarse_levels_resume(useless, tmp_path, monkeypatch):
    monkeypatch.setattr("nnmcmc.samplers.delayed.multilevel_warmup.FEWEST_TRIALS", 1 if useless else 1000)

    def run(given, saved):
        coarsest = lambda m: (torch.nan if useless else 0.9) * given.coarse(m)  # noqa: E731
        posterior = nnmcmc.Posterior(given.prior, given.likelihood, [given.coarse, coarsest])
        return brief("multilevel", posterior, draws=8, checkpoint=tmp_path if saved else None)

    expected, result, _ = through_stops(run, (0.2, 0.4, 0.8))
    assert_same(result, expected)
    assert (result.summary["tuned"]["subchains"][1] == 0) == useless


def test_a_changed_second_level_is_refused(tmp_path):
    def run(*coarser):
        given = posterior_of()
        levels = [given.coarse, *(posterior_of(model).likelihood for model in coarser)]
        return brief(
            "multilevel", nnmcmc.Posterior(given.prior, given.likelihood, levels), draws=2, checkpoint=tmp_path
        )

    assert_same(run(bent), run(bent))
    with pytest.raises(nnmcmc.InputError, match=r"The coarse\[1\] model has changed"):
        run(cheap)
    with pytest.raises(nnmcmc.InputError, match="the coarser likelihoods"):
        run()


@pytest.mark.parametrize(
    "sampler",
    [
        nnmcmc.NNMCMC(regressor=RandomForestRegressor(3), training_points=30),
        nnmcmc.PCN(preconditioner="prior", warmup=10),
        nnmcmc.MALA(preconditioner="low-rank", rank=1, warmup=10),
        nnmcmc.ULA(preconditioner="none", warmup=10),
    ],
    ids=["regressor", "prior", "low-rank", "none"],
)
def test_other_settings_and_a_prior_on_a_grid(sampler, tmp_path, monkeypatch):
    monkeypatch.setattr("nnmcmc.run.checkpoint.section.LARGE", 72)

    def run(given, saved):
        posterior = nnmcmc.Posterior(nnmcmc.MaternPrior((3, 1), 0, 2, 1), given.likelihood)
        return nnmcmc.sample(
            posterior, sampler, draws=8, seed=0, progress=False, checkpoint=tmp_path if saved else None
        )

    assert_same(*through_stops(run, (0.6, 0.9))[:2])


def test_the_estimates_resume_too(tmp_path):
    def run(posterior, saved):
        folders = (tmp_path / name if saved else None for name in ("map", "laplace"))
        best = nnmcmc.find_map(posterior, progress=False, checkpoint=next(folders))
        return best.parameters, nnmcmc.fit_laplace(posterior, seed=0, progress=False, checkpoint=next(folders)).variance

    expected, result, _ = through_stops(run, (0.1, 0.7))
    assert all(map(torch.equal, result, expected))


def test_a_network_is_not_trained_twice_unless_it_was_cut_short(tmp_path, monkeypatch):
    from nnmcmc.approx.surrogate import training

    expected, begun = brief("nnmcmc-classic", posterior_of()), []

    def step(self, batch, index, real=training._EarlyStopping.training_step):
        begun.append(self.current_epoch)
        if len(begun) == 2:
            os.kill(os.getpid(), signal.SIGINT)
        return real(self, batch, index)

    def stop(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr(training._EarlyStopping, "training_step", step)
    with monkeypatch.context() as just_after:
        just_after.setattr("nnmcmc.samplers.delayed.classic.ClassicMisfit", stop)
        for _ in range(2):
            with pytest.raises(KeyboardInterrupt):
                brief("nnmcmc-classic", posterior_of(), checkpoint=tmp_path)
    assert_same(brief("nnmcmc-classic", posterior_of(), checkpoint=tmp_path), expected)
    assert begun == [0, 1, 0, 1, 2]


def test_twenty_kills_at_random_moments(tmp_path):
    script = [sys.executable, Path(__file__).with_name("killing.py"), tmp_path]
    outcome = subprocess.run(script, capture_output=True, text=True, env=os.environ | {"OMP_NUM_THREADS": "1"})
    assert outcome.returncode == 0, outcome.stderr
    assert outcome.stdout.count("killed in") == 20
    assert {"mode search", "sampling"} < {line[10:] for line in outcome.stdout.splitlines()}
    np.testing.assert_array_equal(np.load(tmp_path / "broken.npy"), np.load(tmp_path / "whole.npy"))


def test_more_draws_extend_a_run_and_its_file(tmp_path):
    options = {"checkpoint": tmp_path / "saved", "file": tmp_path / "draws.npy"}
    short = brief("mala", posterior_of(), draws=271, **options)
    longer = brief("mala", posterior_of(), draws=300, seed=None, **options)
    assert_same(longer, brief("mala", posterior_of(), draws=300))
    assert longer.draws[:, :136].equal(short.draws)
    assert longer.summary["seconds"] > short.summary["seconds"]
    with pytest.raises(nnmcmc.InputError, match="already made 300"):
        brief("mala", posterior_of(), draws=299, **options)


def test_a_run_until_convergence_stops_where_it_would_have(tmp_path):
    def run(given, saved):
        posterior = nnmcmc.Posterior(torch.distributions.Normal(DATA[:3], 0.1), given.likelihood)
        return brief("laplace-mh", posterior, draws=None, thin=1, chains=8, checkpoint=tmp_path if saved else None)

    expected, result, _ = through_stops(run, (0.8, 0.95))
    assert result.summary["converged"]
    assert_same(result, expected)
    assert_same(run(posterior_of(), True), expected)


@pytest.mark.parametrize(
    ("problem", "options", "named"),
    [
        ({"data": DATA + torch.tensor([0, 0, 1e-9, 0])}, {}, "the data"),
        ({"sigma": 0.41}, {}, "sigma"),
        ({"high": 6.1}, {}, "the prior"),
        ({"fine": lambda m: 1.01 * bent(m)}, {}, "The fine model has changed"),
        ({"coarse": bent}, {}, "The coarse model has changed"),
        ({}, {"seed": 1}, r"the seed \(was 0, is now 1\)"),
        ({}, {"chains": 5}, r"chains \(was 4, is now 5\)"),
        ({}, {"method": "metropolis"}, "the method .was 'two-stage'"),
    ],
)
def test_a_change_is_refused_by_name(problem, options, named, tmp_path):
    brief("two-stage", posterior_of(), checkpoint=tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(nnmcmc.InputError, match=named):
        brief(**{"method": "two-stage", "posterior": posterior_of(**problem), "checkpoint": tmp_path} | options)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_model_that_raises_is_saved_and_goes_on_once_mended(tmp_path):
    with pytest.raises(nnmcmc.ModelError, match="same call goes on"):
        brief("metropolis", Stopping(range(60, 99), OSError("licence server down")).posterior, checkpoint=tmp_path)
    assert_same(brief("metropolis", posterior_of(), checkpoint=tmp_path), brief("metropolis", posterior_of()))


def test_sigterm_saves_and_ends_the_program(tmp_path, capsys):
    calls = []

    def terminated(m):
        calls.append(m)
        if len(calls) == 50:
            os.kill(os.getpid(), signal.SIGTERM)
        return bent(m)

    with pytest.raises(SystemExit, match="143"):
        brief("metropolis", posterior_of(terminated), checkpoint=tmp_path)
    assert "same call goes on" in capsys.readouterr().err
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    assert states_in(tmp_path)


def test_nothing_of_the_users_is_lost(tmp_path):
    mine, file = [tmp_path / name for name in ("12345-1.log", "state-1.json", "lock")], tmp_path / "draws.npy"
    for path in mine:
        path.write_text("mine")
    result = brief("metropolis", posterior_of(), checkpoint=tmp_path, file=file)
    for posterior, draws in ((posterior_of(cheap), 20), (posterior_of(), 0), (posterior_of(), 10)):
        with pytest.raises(nnmcmc.InputError):
            brief("metropolis", posterior, draws=draws, checkpoint=tmp_path, file=file)
    np.testing.assert_array_equal(np.load(file), result.draws.transpose(0, 1))
    assert {path.read_text() for path in mine} == {"mine"}


def test_a_model_that_swallows_ctrl_c_is_solved_again(tmp_path):
    calls = []

    def careless(m):
        calls.append(m)
        try:
            if len(calls) == 50:
                signal.raise_signal(signal.SIGINT)
            return bent(m)
        except BaseException:
            return bent(m) * torch.nan

    with pytest.raises(KeyboardInterrupt):
        brief("metropolis", posterior_of(careless), checkpoint=tmp_path)
    assert_same(brief("metropolis", posterior_of(), checkpoint=tmp_path), brief("metropolis", posterior_of()))


def test_a_given_approximation(tmp_path):
    sampler = nnmcmc.LaplaceMH(preconditioner=nnmcmc.fit_laplace(posterior_of(), seed=0, progress=False), warmup=5)

    def run(posterior, saved):
        return nnmcmc.sample(
            posterior, sampler, draws=20, seed=0, progress=False, checkpoint=tmp_path if saved else None
        )

    assert_same(*through_stops(run, (0.5,))[:2])


def test_a_folder_in_use_is_refused(tmp_path):
    def nested(m):
        return brief("metropolis", posterior_of(), checkpoint=tmp_path)

    with pytest.raises(nnmcmc.InputError, match="in use by another run"):
        brief("metropolis", posterior_of(nested), checkpoint=tmp_path)


@pytest.mark.parametrize("damage", ["cut state", "cut log", "altered log", "missing log"])
def test_a_damaged_checkpoint_falls_back_on_the_one_before(damage, tmp_path):
    for draws in (260, 270):
        brief("metropolis", posterior_of(), draws=draws, checkpoint=tmp_path)
    number, state = next(iter(states_in(tmp_path).items()))
    file = state if "state" in damage else tmp_path / f"nnmcmc-{number}-1.log"
    held = file.read_bytes()
    file.write_bytes(held[: len(held) // 2] if "cut" in damage else held[:-1] + bytes([held[-1] ^ 1]))
    if "missing" in damage:
        file.unlink()
    with pytest.warns(UserWarning, match=f"damaged .{file.name}.*the one before"):
        result = brief("metropolis", (counted := Stopping()).posterior, draws=270, checkpoint=tmp_path)
    assert counted.calls == 10 + REFERENCES
    assert_same(result, brief("metropolis", posterior_of(), draws=270))


def test_with_no_whole_checkpoint_nothing_is_touched(tmp_path):
    for draws in (20, 22):
        brief("metropolis", posterior_of(), draws=draws, checkpoint=tmp_path)
    for state in states_in(tmp_path).values():
        state.write_text("{")
    with pytest.raises(nnmcmc.InputError, match="no earlier one is whole"):
        brief("metropolis", posterior_of(), checkpoint=tmp_path)
    next(iter(states_in(tmp_path).values())).write_text('{"format_version": 99}')
    with pytest.raises(nnmcmc.InputError, match="newer nnmcmc"):
        brief("metropolis", posterior_of(), checkpoint=tmp_path)


@pytest.mark.parametrize("room", [200, 201, 202])
def test_a_full_disk_says_so_and_loses_only_the_last_interval(room, tmp_path, monkeypatch):
    synced, counted = [], Stopping()

    def sync(descriptor):
        synced.append(descriptor)
        if len(synced) > room:
            raise OSError(errno.ENOSPC, "No space left on device")

    expected = brief("metropolis", (whole := Stopping()).posterior, draws=50)
    with monkeypatch.context() as full:
        full.setattr(os, "fsync", sync)
        with pytest.raises(OSError, match=r"the disk is full\. The one before it is whole"):
            brief("metropolis", counted.posterior, draws=50, checkpoint=tmp_path, checkpoint_every=0)
    assert_same(brief("metropolis", counted.posterior, draws=50, checkpoint=tmp_path), expected)
    assert counted.calls <= whole.calls + 1 + REFERENCES


def test_a_save_writes_only_what_is_new(tmp_path, monkeypatch):
    from safetensors import torch as safetensors

    sizes, totals = [], []

    def save(tensors, real=safetensors.save):
        sizes.append(len(body := real(tensors)))
        return body

    monkeypatch.setattr(safetensors, "save", save)
    monkeypatch.setattr("nnmcmc.run.storage.BLOCK", 20)
    for draws in (40, 80, 120, 960, 1000):  # The first resumption also rewrites one small record.
        sizes.clear()
        brief("metropolis", posterior_of(), draws=draws, checkpoint=tmp_path)
        totals.append((sum(sizes), len(list(tmp_path.iterdir()))))
    assert totals[4][0] == pytest.approx(totals[2][0], rel=0.02)
    assert totals[4][1] == totals[2][1]
