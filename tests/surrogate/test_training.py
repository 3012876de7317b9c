"""Lightning trains the network, and takes nothing from the process around it."""

import faulthandler
import os
import signal
import sys

import lightning.pytorch as lightning
import pytest
import torch

from nnmcmc.approx.surrogate.regression import Network, regress
from nnmcmc.run.context import RunContext

INPUTS = torch.linspace(-1, 1, 40, dtype=torch.float64).view(20, 2)
posix_only = pytest.mark.skipif(sys.platform == "win32", reason="it sends POSIX signals")


def trained(each_epoch=lambda: None):
    """The predictions of a small network. ``each_epoch`` is called from inside Lightning's loop."""
    context = RunContext()
    context.progress = lambda fraction, note: each_epoch()
    network, generator = Network((4,), "SiLU", 2e-2, 8, 3, 3), torch.Generator().manual_seed(0)
    return regress(INPUTS, INPUTS.sum(1), torch.ones(20), network, None, generator, context)(INPUTS.float())


@pytest.fixture(scope="module")
def usual():
    predictions = trained()
    assert predictions.any()
    return predictions


@pytest.fixture
def set_handler():
    """``signal.signal``, undone after the test."""
    before = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    yield signal.signal
    for number, handler in before.items():
        signal.signal(number, handler)


def test_another_jobs_checkpoint_is_not_loaded_under_slurm(usual, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "hpc_ckpt_1.ckpt").write_text("left by another program")
    for name, value in {"SLURM_NTASKS": "4", "SLURM_JOB_NAME": "job", "SLURM_PROCID": "2", "WORLD_SIZE": "4"}.items():
        monkeypatch.setenv(name, value)
    environment = dict(os.environ)
    assert trained().equal(usual)
    assert os.listdir() == ["hpc_ckpt_1.ckpt"]
    assert dict(os.environ) == environment


@pytest.mark.parametrize(
    ("name", "value"), [("PL_TRAINER_MAX_STEPS", "1"), ("PL_TRAINER_FAST_DEV_RUN", "True"), ("PL_GLOBAL_SEED", "7")]
)
def test_settings_for_the_users_own_trainers_do_not_apply(usual, name, value, monkeypatch):
    monkeypatch.setenv(name, value)
    assert trained().equal(usual)


def test_callbacks_of_installed_packages_do_not_run(usual, monkeypatch):
    class Stopping(lightning.Callback):
        def on_train_batch_end(self, trainer, *_):
            trainer.should_stop = True

    loader = "lightning.pytorch.trainer.connectors.callback_connector._load_external_callbacks"
    monkeypatch.setattr(loader, lambda group: [Stopping()])
    assert trained().equal(usual)


def test_sigterm_still_ends_the_program_as_a_failure(set_handler):
    """Lightning's own handler would end it with status 0, as if the run had finished."""
    set_handler(signal.SIGTERM, signal.SIG_DFL)
    handlers = set()
    trained(lambda: handlers.add(signal.getsignal(signal.SIGTERM)))
    assert handlers == {signal.SIG_DFL}


@posix_only
def test_the_users_own_handler_decides_what_sigterm_does(usual, set_handler):
    received = []
    set_handler(signal.SIGTERM, lambda number, frame: received.append(number))
    assert trained(lambda: signal.raise_signal(signal.SIGTERM)).equal(usual)
    assert received == [signal.SIGTERM] * 3


@posix_only
def test_a_handler_that_was_set_outside_python_survives(tmp_path):
    with (tmp_path / "stack").open("w") as file:
        faulthandler.register(signal.SIGURG, file, all_threads=False)  # Without a handler, this signal is ignored.
        try:
            trained()
            signal.raise_signal(signal.SIGURG)
        finally:
            faulthandler.unregister(signal.SIGURG)
    assert "test_training.py" in (tmp_path / "stack").read_text()


def test_ctrl_c_comes_through_and_works_again(set_handler):
    set_handler(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        trained(lambda: signal.raise_signal(signal.SIGINT))
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
