"""More neurons than frames, against the solver that works among the neurons."""

import copy

import numpy as np
import pytest
import torch
from problems import train

import cornn_lightning as cornn
from cornn_lightning import CORNN
from cornn_lightning.data import checks
from cornn_lightning.datamodules import ChaoticDataModule, RecordingDataModule
from cornn_lightning.fitting.trainer import quiet_trainer
from cornn_lightning.optim import AdaptiveLoss
from cornn_lightning.optim.noise import Noise
from cornn_lightning.report import write_report
from cornn_lightning.solvers import wide

pytestmark = pytest.mark.filterwarnings("ignore::cornn_lightning.CORNNWarning")
DATA = ChaoticDataModule(
    70, 20, n_trials=3, n_inputs=2, g=1.0, input_noise=0.3, measurement="gaussian", measurement_noise=0.002
)


def go_wide(monkeypatch):
    monkeypatch.setattr(checks, "_NARROW", 10)
    monkeypatch.setattr(wide, "_VALUES_PER_BLOCK", 1000)


def fitted(trials=slice(None), **options):
    model = CORNN(70, 2, tol=1e-9, l2=0.02, **options).double()
    train(model, RecordingDataModule(DATA.activity[trials], DATA.inputs[trials], validation=0), 100)
    return model


@pytest.mark.parametrize(
    "options",
    [
        {"loss": "logistic"},
        {"loss": "l2", "bias": True, "self_connections": True},
        {"loss": "l2", "bias": True, "dynamics": "current"},
        {"measurement": "filtered", "bias": True, "stride": 2, "alpha": "auto"},
    ],
)
def test_both_spaces_give_one_model(options, monkeypatch):
    narrow = fitted(**options)
    go_wide(monkeypatch)
    model = fitted(**options)
    assert isinstance(model.solver, wide.WideSolver) and not isinstance(narrow.solver, wide.WideSolver)
    torch.testing.assert_close(model.network.state_dict(), narrow.network.state_dict(), rtol=0, atol=2e-4)
    assert bool(model.recurrent_weight.diagonal().any()) == options.get("self_connections", False)


@pytest.mark.parametrize("options", [{"measurement": "filtered", "bias": True}, {"loss": "logistic"}])
def test_an_update_after_a_reload_is_that_among_the_neurons(options, monkeypatch):
    new = (DATA.activity[2], DATA.inputs[2])
    narrow = fitted(slice(2), **options)
    before = copy.deepcopy(narrow).recurrent_weight
    go_wide(monkeypatch)
    fitted(slice(2), **options).save("model.ckpt")
    ours, theirs = (
        model.partial_fit(*new, forgetting=0.9).recurrent_weight for model in (cornn.load("model.ckpt"), narrow)
    )
    assert (ours - theirs).norm() < 1e-3 * (theirs - before).norm() and not ours.diagonal().any()


@pytest.mark.parametrize("bias", [False, True])
def test_the_axes_of_the_frames_serve_updates_as_the_frames_do(bias, monkeypatch):
    go_wide(monkeypatch)
    kept = loaded = fitted(slice(1), loss="l2", bias=bias)
    for trial in (1, 2, 0, 1):
        loaded.save("model.ckpt")
        loaded = cornn.load("model.ckpt")
        for model in (kept, loaded):
            model.partial_fit(DATA.activity[trial], DATA.inputs[trial], forgetting=0.8)
    torch.testing.assert_close(loaded.network.state_dict(), kept.network.state_dict())


def test_blocks_of_neurons_share_one_noise_and_one_l2(monkeypatch):
    rng, noise, rates = np.random.default_rng(0), np.repeat([0.05, 0.3], 100), np.zeros((61, 200))
    weight = rng.normal(0, 0.15, (200, 200))
    for step in range(60):
        rates[step + 1] = 0.5 * rates[step] + 0.5 * np.tanh(weight @ rates[step] + noise * rng.normal(size=200))
    monkeypatch.setattr(checks, "_NARROW", 10)
    monkeypatch.setattr(wide, "_VALUES_PER_BLOCK", 4000)
    train(blocks := CORNN(200, alpha=0.5, tol=1e-7).double(), RecordingDataModule(rates, validation=0), 500)
    # Every neuron is at the optimum of the one objective that the model reports.
    outcome, loss, weight = blocks.solver.outcome(), AdaptiveLoss(), blocks.recurrent_weight
    loss.noise, rates = Noise(outcome.input_noise, outcome.conversion_noise), torch.tensor(rates)
    errors = loss.residual_(rates[:-1] @ weight.T, loss.prepare(2 * rates[1:] - rates[:-1], torch.float64))
    gradient = (errors.T @ rates[:-1] / 60 - outcome.l2 * weight).fill_diagonal_(0)
    assert blocks.converged and gradient.norm() < 1e-3 * outcome.l2 * weight.norm()


def test_the_limit_of_iterations_holds_and_can_be_raised(monkeypatch):
    go_wide(monkeypatch)
    model, trainer = CORNN(70, 2, loss="logistic", l2=0.02, tol=1e-6).double(), quiet_trainer(2)
    with pytest.warns(cornn.ConvergenceWarning, match="after 2 iterations"):
        trainer.fit(model, data := RecordingDataModule(DATA.activity, DATA.inputs, validation=0))
    assert model.solver.outcome().iterations == 2
    trainer.fit_loop.max_epochs, trainer.should_stop = 100, False
    trainer.fit(model, data)
    assert model.converged


def test_an_alpha_that_is_not_refined_is_reported(monkeypatch):
    go_wide(monkeypatch)
    assert fitted(alpha="auto", loss="logistic").unset_time_constants == list(range(70))


def test_fit_its_verdict_and_its_report_cope(monkeypatch, unrendered):
    rng, time = np.random.default_rng(0), np.arange(300)[:, None]
    activity = np.sin(0.2 * time + rng.normal(0, 0.15, (300, 1)).cumsum(0) + rng.uniform(0, 7, 400)) + rng.normal(
        size=(300, 400)
    )
    narrow = cornn.fit(activity, measurement="filtered", dynamics="rate")
    go_wide(monkeypatch)
    model = cornn.fit(activity, measurement="filtered", dynamics="rate")
    assert (
        isinstance(model.solver, wide.WideSolver)
        and model.converged
        and write_report(model, "report.html", activity=activity).exists()
    )
    ours, theirs = (found.metrics["held_out"]["by_horizon"]["model"] for found in (model, narrow))
    assert ours == pytest.approx(theirs, abs=0.02) and model.metrics["held_out"]["shared_signal_suffices"]


def test_the_refusal_counts_the_smaller_space(monkeypatch):
    monkeypatch.setattr("psutil.virtual_memory", lambda: type("Memory", (), {"available": 12e9}))
    checks.check_memory(20_000, 0, n_frames=4000)
    with pytest.raises(MemoryError, match=r"needs about 41\.6 GB"):
        checks.check_memory(20_000, 0, n_frames=40_000)
