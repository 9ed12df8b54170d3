"""``fit`` inside a host program."""

import faulthandler
import os
import signal
import sys
import threading
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

import lightning as L
import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback
from lightning.pytorch.plugins import Precision
from lightning.pytorch.utilities import rank_zero_only

import cornn_lightning as cornn
from cornn_lightning.datamodules import ChaoticDataModule
from cornn_lightning.errors import SolverError
from cornn_lightning.optim import products
from cornn_lightning.optim.precision import limit_threads, own_precision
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
    defaults = torch.get_default_dtype(), torch.empty(0).device, torch.get_num_threads()
    return modes, defaults, torch.get_float32_matmul_precision(), torch.get_rng_state().tolist()


@pytest.mark.parametrize(
    "host",
    [
        lambda: [
            torch.autocast("cpu", torch.bfloat16),
            setting(torch.set_float32_matmul_precision, "medium", "highest"),
        ],
        lambda: [setting(torch.set_default_dtype, torch.float64, torch.float32), torch.no_grad()],
        lambda: [torch.inference_mode(), setting(torch.set_num_threads, 2, 1)],
    ],
    ids=["low precision", "float64 without gradients", "inference mode with two threads"],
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


def watching(look, **options):
    """What ``look`` gives during the solver's steps."""
    seen = set()
    quick(callbacks=[LambdaCallback(on_before_optimizer_step=lambda *_: seen.add(look()))], **options)
    return seen


@pytest.mark.parametrize("host", [torch.device, lambda name: setting(torch.set_default_device, name, None)])
def test_a_default_device_reaches_neither_fit_nor_the_models_calls(model, host):
    def results():
        model.save("model.ckpt")
        run = cornn.load("model.ckpt").rollout(start, 3, noise=True)
        return quick().recurrent_weight, run, model.smooth(NOISY), cornn.CORNN(3).state_dict()

    start = NOISY[0]
    with host("meta"):
        before, hosted = state(), results()
        with own_precision():
            assert torch.as_tensor(torch.zeros(1, device="meta")).is_meta
        assert state() == before
    torch.testing.assert_close(hosted, results(), rtol=0, atol=0)


@pytest.mark.skipif(not hasattr(torch.backends, "fp32_precision"), reason="this torch has one setting for all")
@pytest.mark.parametrize(
    ("owner", "name", "value", "usual"),
    [
        (torch.backends, "fp32_precision", "tf32", "none"),
        (torch.backends.cuda.matmul, "fp32_precision", "tf32", "none"),
        (getattr(torch.backends.mkldnn, "matmul", None), "fp32_precision", "bf16", "none"),
        (torch.backends.cuda.matmul, "allow_tf32", True, False),
    ],
    ids=["all backends", "cuda", "oneDNN", "the older flag"],
)
def test_a_backends_precision_is_full_in_the_solver_and_is_put_back(owner, name, value, usual):
    leaves = torch.backends.cuda.matmul, torch.backends.mkldnn.matmul

    def precisions():
        return tuple(leaf.fp32_precision for leaf in leaves)

    for leaf in leaves:
        leaf.fp32_precision = "none"
    with setting(partial(setattr, owner, name), value, usual):
        before = precisions()
        assert watching(precisions) == {("ieee", "ieee")} and precisions() == before
    assert set(precisions()) <= {"none", "ieee"}  # what was inherited has not become a setting of its own


def test_only_a_small_fit_has_one_thread():
    with setting(torch.set_num_threads, 2, 1):
        assert watching(torch.get_num_threads) == {1}
        limit_threads(n_neurons=1000, n_frames=10_000)
        assert torch.get_num_threads() == 2


@pytest.mark.parametrize(
    "options",
    [{}, {"devices": 1}, {"devices": "auto", "strategy": "auto", "num_nodes": 1}, {"plugins": Precision()}],
    ids=lambda options: ", ".join(options),
)
def test_each_task_of_a_slurm_job_fits_alone_beside_a_foreign_checkpoint(options, monkeypatch):
    expected = quick().recurrent_weight
    torch.save({"state_dict": {}, "pytorch-lightning_version": L.__version__}, "hpc_ckpt_1.ckpt")
    for name, value in {"NTASKS": "4", "JOB_NAME": "job", "JOB_ID": "7", "PROCID": "2", "LOCALID": "2"}.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    monkeypatch.setattr(rank_zero_only, "rank", 2)
    before = dict(os.environ)
    assert torch.equal(quick(log_dir="logs", **options).recurrent_weight, expected)
    assert dict(os.environ) == before and rank_zero_only.rank == 2 and list(Path("logs").glob("events*"))


def test_fit_survives_the_loss_of_private_functions(monkeypatch):
    expected = quick().recurrent_weight
    monkeypatch.setattr(products, "_LEAST_FOR_ONEDNN", 0)
    monkeypatch.setattr(torch.ops, "mkldnn", object())
    for name in ("get_capabilities", "_is_avx512_bf16_supported"):
        monkeypatch.delattr(torch.cpu, name, raising=False)
    for name in ("_has_onednn", "_has_bfloat16"):
        monkeypatch.setattr(products, name, getattr(products, name).__wrapped__)
    assert products.rough_dtype(NOISY) == torch.float32 and torch.equal(quick().recurrent_weight, expected)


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
        quick(callbacks=[LambdaCallback(on_train_epoch_start=lambda *_: action())])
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
