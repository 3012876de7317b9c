"""The forecast of a run's time follows the sampler's own statement of its work."""

import pytest
from small_vsp import SMALL

from nnmcmc.experiment import forecast
from nnmcmc.experiment.loading import load
from nnmcmc.experiment.resolve import resolve
from nnmcmc.samplers import METHODS
from nnmcmc.samplers.base import Cost


def run_time(*settings, each, before=None):
    return forecast.run_time(resolve(load("midland", [*SMALL, *settings])), 3, each, before)


def test_the_work_is_priced_and_added_up(monkeypatch):
    asked = []
    monkeypatch.setattr(METHODS["mala"], "cost", lambda self, *sizes: asked.append(sizes) or Cost(100, 200, 1000))
    said = run_time("sampler.method=mala", "sampler.draws=7", each=Cost(1, 0, 0.1), before={"MAP": 580, "none": 0})
    assert asked == [(3, 4, True, 7)]
    assert said == (
        "20 minutes: MAP 10 minutes, about 100 fine solves of 1 s and 200 gradients of 2 s and 1,000 coarse solves "
        "of 0.1 s"
    )


def test_a_limit_and_a_baseline_count():
    def solves(*settings):
        said = run_time("sampler.method=metropolis", "sampler.warmup=1", *settings, each=Cost(1))
        return int(said.partition("about ")[2].split()[0].replace(",", ""))

    assert solves("sampler.max_draws=20") == solves("sampler.draws=20") == solves("sampler.draws=10") + 40 < solves()
    assert solves("sampler.draws=20", "compare.draws=500") > solves("sampler.draws=20") + 2000


@pytest.mark.parametrize("method", METHODS)
def test_every_method_has_work(method):
    assert " of " in run_time(f"sampler.method={method}", each=Cost(1, 2, 0.1))
