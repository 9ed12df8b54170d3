"""``fit`` inside a host program."""

import faulthandler
import os
import signal
import sys
import threading
from contextlib import ExitStack, contextmanager
from pathlib import Path

import lightning as L
import pytest
import torch

import cornn_lightning as cornn
from cornn_lightning.datamodules import ChaoticDataModule
from cornn_lightning.errors import SolverError
from cornn_lightning.solvers import HapeSolver
from cornn_lightning.solvers.latent.solver import LatentSolver

pytestmark = [pytest.mark.filterwarnings("ignore"), pytest.mark.usefixtures("short_descents")]
NOISY = ChaoticDataModule(10, 400, input_noise=0.5, measurement="gaussian").activity.float()


def fit(**options):
    return cornn.fit(NOISY, verbose=False, max_iter=3, **options)


def quick(**options):
    return fit(measurement="exact", dynamics="rate", validation=0, **options)


@pytest.fixture(scope="module")
def model():
    return fit()


@contextmanager
def setting(setter, value, usual):
    setter(value)
    try:
        yield
    finally:
        setter(usual)


def state():
    modes = torch.is_grad_enabled(), torch.is_autocast_enabled("cpu"), torch.is_inference_mode_enabled()
    return modes, torch.get_default_dtype(), torch.get_float32_matmul_precision(), torch.get_rng_state().tolist()


@pytest.mark.parametrize(
    "host",
    [
        lambda: [
            torch.autocast("cpu", torch.bfloat16),
            setting(torch.set_float32_matmul_precision, "medium", "highest"),
        ],
        lambda: [setting(torch.set_default_dtype, torch.float64, torch.float32), torch.no_grad()],
        lambda: [torch.inference_mode()],
    ],
    ids=["low precision", "float64 without gradients", "inference mode"],
)
def test_the_hosts_settings_neither_change_the_model_nor_are_changed(model, host):
    with ExitStack() as stack:
        for context in host():
            stack.enter_context(context)
        before, hosted = state(), fit()
        forecast = hosted.forecast(NOISY)
        assert state() == before
    assert torch.equal(hosted.recurrent_weight, model.recurrent_weight)
    assert torch.equal(forecast, model.forecast(NOISY))


@pytest.mark.skipif(sys.platform != "linux", reason="it reads the handlers from /proc")
def test_signal_handlers_and_the_environment_stay(monkeypatch):
    def caught():
        return [line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith("SigCgt")]

    faulthandler.register(signal.SIGUSR2, file=sys.__stderr__)
    monkeypatch.setenv("WORLD_SIZE", "4")
    before = caught(), signal.getsignal(signal.SIGTERM), dict(os.environ)
    quick()
    after = caught(), signal.getsignal(signal.SIGTERM), dict(os.environ)
    faulthandler.unregister(signal.SIGUSR2)
    assert after == before


@pytest.mark.parametrize(
    ("action", "status"), [(lambda: sys.exit(3), 3), (lambda: signal.raise_signal(signal.SIGTERM), 143)]
)
def test_an_exit_keeps_its_status(action, status):
    if status == 143 and threading.current_thread() is not threading.main_thread():
        pytest.skip("only the main thread can handle signals")
    with pytest.raises(SystemExit) as ending:
        quick(callbacks=[L.pytorch.callbacks.LambdaCallback(on_train_epoch_start=lambda *_: action())])
    assert ending.value.code == status


def test_save_takes_any_name_and_keeps_permissions_and_links(model):
    model.save("model")
    Path("model").chmod(0o600)
    Path("link").symlink_to("model")
    model.save("link")
    assert Path("link").is_symlink() and Path("model").stat().st_mode & 0o777 == 0o600
    assert torch.equal(cornn.load("model").recurrent_weight, model.recurrent_weight)


def test_a_failed_candidate_does_not_end_the_fit(monkeypatch):
    def diverge(*_):
        raise SolverError("It diverged.")

    monkeypatch.setattr(LatentSolver, "start", diverge)
    monkeypatch.setattr(HapeSolver, "guess_alpha", diverge)
    with pytest.warns(cornn.CORNNWarning, match="left out of the choice: It diverged"):
        assert fit().rank is not None
    with pytest.raises(SolverError, match="It diverged"):
        fit(measurement="gaussian", rank="full")
