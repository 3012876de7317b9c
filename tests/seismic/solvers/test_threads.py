import sys
import threading

import pytest

from nnmcmc.seismic.solvers import threads


@pytest.fixture(autouse=True, params=["openmp", "plain"])
def _either_team(request, monkeypatch):
    if request.param == "plain":
        monkeypatch.setattr(threads, "_openmp", lambda: None)


def test_results_come_in_order_though_the_first_job_ends_last():
    last, results = threading.Event(), []

    def work(job):
        if job == 4:
            last.set()
        return job != 0 or last.wait(30)

    threads.in_threads(work, range(5), lambda *result: results.append(result), threads=2)
    assert results == [(job, True) for job in range(5)]


@pytest.mark.parametrize("error", [MemoryError, KeyboardInterrupt])
def test_an_error_reaches_the_caller_and_stops_the_rest(error):
    started = []

    def work(job):
        started.append(job)
        raise error

    with pytest.raises(error):
        threads.in_threads(work, range(50), threads=2)
    assert len(started) <= 2


def test_denormals_are_flushed_only_meanwhile():
    halves = []
    threads.in_threads(lambda _: halves.append(sys.float_info.min / 2), range(4), threads=2)
    assert halves == [0] * 4
    assert sys.float_info.min / 2 > 0
