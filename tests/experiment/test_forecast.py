"""The timing of a solve, from which a run's time is forecast."""

from itertools import count
from types import SimpleNamespace

import numba

from nnmcmc.experiment import forecast


def test_a_long_call_is_timed_again_only_if_it_compiled(monkeypatch):
    def clock(*readings):
        monkeypatch.setattr(forecast, "time", SimpleNamespace(perf_counter=iter(readings).__next__))

    clock(0, 60, 60, 61)
    assert forecast.timed(numba.njit(lambda: 1)) == 1
    clock(0, 60, 60, 61)
    assert forecast.timed(count().__next__) == 60
