"""Nothing strays from the run's device. With ``meta`` as the default, a tensor that is made without one fails."""

import pytest
import torch
from brief_runs import assert_same, brief, posterior_of
from command_line import nnmcmc as command
from small_fwi import experiment_in
from small_line import COARSE, sgt
from small_vsp import SMALL
from targets import CHAINS, LIMIT, gaussian, largest_error
from torch.overrides import TorchFunctionMode

import nnmcmc
from nnmcmc.samplers import METHODS, Chains
from nnmcmc.seismic.solvers.upscaling import Upscaling

pytestmark = pytest.mark.usefixtures("brief_training")
needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")
DEVICES = ["cpu", pytest.param("cuda", marks=needs_cuda)]
TOWARDS_THE_HOST = {torch.Tensor.cpu, torch.Tensor.numpy, torch.Tensor.tolist, torch.Tensor.__array__}


class HostCopies(TorchFunctionMode):
    """Fails on any array that is taken to the host. Single numbers pass: they decide what is solved."""

    def __torch_function__(self, function, types, arguments=(), options=None):
        assert function not in TOWARDS_THE_HOST or not arguments[0].numel(), f"{function.__name__} in a step"
        return function(*arguments, **options or {})


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("method", METHODS)
def test_every_method_stays_on_its_device(method, device, tmp_path, monkeypatch):
    watched = []

    def step(self, generator, real=Chains.step):
        watched.append(self.adaptation)
        with HostCopies():
            return real(self, generator)

    monkeypatch.setattr(Chains, "step", step)
    monkeypatch.setattr("nnmcmc.run.checkpoint.journal.QUICK", 60)  # Recording a slow solve is storage.
    with torch.device("meta"):
        result = brief(method, posterior_of(device=device), checkpoint=tmp_path)
        again = brief(method, posterior_of(device=device), checkpoint=tmp_path)
    assert None in watched
    assert result.draws.device.type == device
    assert result.draws.isfinite().all()
    assert_same(again, result)


def test_the_check_itself_fails_on_a_stray_tensor_and_on_a_copy():
    with torch.device("meta"), pytest.raises(nnmcmc.ModelError, match="meta"):
        brief("metropolis", posterior_of(lambda m: m[:, :1] + torch.ones(4)))
    with HostCopies(), pytest.raises(AssertionError):
        torch.ones(2).cpu()


def run_on(device, experiment, *settings):
    with torch.device("meta"):
        outcome = command("run", experiment, "--out", "run", "--device", device, "--seed", 0, settings=settings)
    assert outcome.exit_code in (0, 3), outcome.output


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize(
    "settings",
    [
        ["sampler.method=subsampled-two-stage", "sampler.rank=5", "sampler.draws=4", "sampler.warmup=2"],
        [
            "sampler.method=svgd",
            "sampler.chains=2",
            "sampler.iterations=2",
            "sampler.draws=",
            "sampler.warmup=",
            "solver.kind=deepwave",
            "survey.frequencies=",
            "survey.frequency=5",
            "survey.sources=2",
            "solver.border=200",
        ],
    ],
    ids=["helmholtz", "deepwave"],
)
def test_the_grid_solvers_stay_on_it(device, settings, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_on(device, experiment_in(tmp_path), "map.iterations=1", "map.bands=[4]", "sampler.search=false", *settings)


@pytest.mark.parametrize("device", DEVICES)
def test_a_vsp_stays_on_it_with_the_solvers_that_a_gpu_uses(device, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("nnmcmc.seismic.solvers.upscaling_kernel.CompiledUpscaling", Upscaling)
    tiny = ["model.layers=2", "survey.frequency=8", "solver.spacing=32", "coarse.spacing=32", "sampler.chains=2"]
    run_on(device, "midland", *SMALL, *tiny, "sampler.method=two-stage", "sampler.warmup=1", "sampler.draws=4")


@pytest.mark.parametrize("device", DEVICES)
def test_travel_times_stay_on_it(device, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    brief_keys = ["sampler.warmup=2", "sampler.draws=4", "sampler.method=mala"]
    run_on(device, "tomography", "model.shape=[6, 5]", *brief_keys)
    (tmp_path / "run").rename(tmp_path / "first")
    (tmp_path / "picks.csv").write_text("tvd_m,owt_ms\n" + "".join(f"{z},{z**0.9}\n" for z in range(100, 1300, 100)))
    run_on(device, "checkshot", "data.file=picks.csv", "survey.offset=50", *brief_keys)
    (tmp_path / "run").rename(tmp_path / "second")
    run_on(device, "checkshot", "data.file=picks.csv", "survey.offset=50", "model.layering=uniform", *brief_keys)
    (tmp_path / "run").rename(tmp_path / "third")
    (tmp_path / "line.sgt").write_text(sgt())
    run_on(device, "refraction", "data.file=line.sgt", *COARSE, *brief_keys)


@needs_cuda
@pytest.mark.parametrize("method", ["nnmcmc", "hmc"])
def test_the_moments_are_right_on_cuda(method):
    known = gaussian(None)
    given, prior = known.posterior.likelihood, known.posterior.prior
    likelihood = nnmcmc.GaussianLikelihood(lambda m: given.forward(m.cpu()).cuda(), given.data.cuda(), given.sigma)
    posterior = nnmcmc.Posterior(torch.distributions.Normal(prior.loc.cuda(), 2.0), likelihood)
    result = nnmcmc.sample(posterior, method, chains=CHAINS, draws=300, seed=0, progress=False)
    assert largest_error(result.draws.cpu(), known) < LIMIT
