import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.utils import backend_registration

import cornn_lightning as cornn
from cornn_lightning.datamodules import ChaoticDataModule
from cornn_lightning.errors import TooLargeError
from cornn_lightning.fitting import summary
from cornn_lightning.fitting.trainer import quiet_trainer

ROOT = Path(__file__).parents[2]


def run(arguments, folder, environment, timeout):
    path = os.pathsep.join([str(ROOT), *filter(None, [environment.get("PYTHONPATH")])])
    options = {"cwd": folder, "env": environment | {"PYTHONPATH": path}, "timeout": timeout}
    ran = subprocess.run([sys.executable, "-m", *arguments], capture_output=True, text=True, **options)
    assert ran.returncode == 0, ran.stdout[-2000:] + ran.stderr[-3000:]


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    if not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"):
        pytest.skip("this torch cannot simulate a device")
    folder = tmp_path_factory.mktemp("stand-in")
    run(["tests.module.stand_in_runs", "found.pt"], folder, os.environ, 400)
    return torch.load(folder / "found.pt")


def test_the_stand_in_refuses_what_cuda_does(found):
    assert found["refusals"]["refused"] == found["refusals"]["tried"]


def test_a_second_device_gives_the_weights_and_the_scores_of_the_cpu(found):
    for name, (there, on_the_cpu) in found["compared"].items():
        torch.testing.assert_close({name: there}, {name: on_the_cpu}, atol=1e-5, rtol=1e-5)


def test_a_large_fit_takes_the_device_and_the_model_lies_with_the_activity(found):
    assert found["places"] == {
        "large": ("second:0", "cpu"),
        "small": ("cpu", "cpu"),
        "large, cpu": ("cpu", "cpu"),
        "small, gpu": ("second:0", "cpu"),
        "tensor on the device": ("second:0", "second:0"),
    }


@pytest.mark.parametrize(
    ("kind", "waits", "values"),
    [("exact", 10, 0), ("joint", 130, 30), ("low rank", 160, 30), ("observer", 30, 30)],
)
def test_a_round_seldom_waits_for_the_device_and_leaves_the_frames_there(found, kind, waits, values):
    counts = found["rounds"][kind]
    assert counts["operations"] > 50
    assert counts["waits"] <= waits and counts.get("to host", 0) <= values


def test_the_observer_takes_no_more_steps_for_eight_times_the_frames(found):
    short, long = found["rounds"]["observer"], found["rounds"]["long observer"]
    assert (long["operations"], long["waits"]) == (short["operations"], short["waits"])


def test_the_command_names_the_device_and_analyses_there(found):
    outcome = found["command"]
    assert outcome["status"] == 0 and " s on second:0 (" in outcome["printed"]
    assert outcome["reported on"] == ["second:0"] and outcome["connections"] == 8 * 7


def test_frames_stay_on_the_device_if_they_fit_and_are_else_streamed(found):
    streamed, n_values = found["streamed"], 401 * 8
    for kind in ("exact", "stock trainer"):
        assert found["rounds"][kind].get("to device", 0) < n_values / 10
    assert streamed["device"] == "second:0" and streamed["to device"] >= n_values
    torch.testing.assert_close(streamed["weights"], found["paper"], atol=1e-2, rtol=0)


def test_a_full_device_is_refused_if_it_was_asked_for_and_else_left(found):
    outcome = found["without memory"]
    assert "is available on second:0" in outcome["error"] and "accelerator='cpu'" in outcome["error"]
    assert "starts again on the CPU" in outcome["warning"] and outcome["weights"].equal(found["paper"])


@pytest.mark.filterwarnings("ignore")
def test_a_failed_allocation_names_its_remedy_in_a_trainer_and_in_an_analysis(monkeypatch):
    def fail(*args, **options):
        raise torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 GiB")

    model, data = cornn.CORNN(3), ChaoticDataModule(3, 50)
    monkeypatch.setattr(type(model.solver), "train_chunk", fail)
    with pytest.raises(TooLargeError, match=r"on the CUDA device.*accelerator='cpu'"):
        quiet_trainer(1).fit(model, data)
    monkeypatch.setattr(model, "forecast_rows", fail)
    with pytest.raises(TooLargeError, match=r"model\.cpu\(\)"):
        model.forecast(data.activity)


def test_a_device_without_float64_is_left_for_the_cpu(found):
    outcome = found["without float64"]
    assert outcome["device"] == "cpu" and outcome["trained"].equal(outcome["on the CPU"])


@pytest.mark.filterwarnings("ignore")
def test_the_summary_names_a_device_and_a_missing_one_is_refused():
    rates = np.tanh(np.random.default_rng(0).normal(size=(60, 3)).cumsum(0) / 5)
    metrics = cornn.fit(rates, measurement="exact", validation=0, max_iter=1, verbose=False).metrics
    assert metrics["device"] == "cpu" and " on " not in summary.in_words(metrics).splitlines()[0]
    assert " s on cuda:0 (" in summary.in_words(metrics | {"device": "cuda:0"})
    with pytest.raises(cornn.InputError, match=r"accelerator='cuda' cannot be used here.*leave out accelerator"):
        cornn.fit(rates, accelerator="cuda")


@pytest.mark.gpu
@pytest.mark.parametrize("cases", ["train", "analyse", "float32", "manual"])
def test_a_gpu_agrees_with_the_cpu_in_every_solver_kind_of_model_and_example(gpu_environment, tmp_path, cases):
    run(["tests.module.device_cases", "cuda", cases], tmp_path, gpu_environment, 3600)


@pytest.mark.gpu
def test_the_manual_holds_where_a_trainer_takes_a_gpu(gpu_environment):
    run(["pytest", "tests/test_manual.py", "-k", "example or page"], ROOT, gpu_environment, 3600)
