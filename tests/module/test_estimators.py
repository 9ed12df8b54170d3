"""Whatever ``fit`` returns, a stock Trainer can train."""

import forecast_score
import lightning as L
import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from problems import train
from torch.utils.data import DataLoader

import cornn_lightning as cornn
from cornn_lightning import CORNN, InputError
from cornn_lightning.datamodules import ChaoticDataModule, RecordingDataModule

pytestmark = pytest.mark.filterwarnings("ignore")
FILTERED = {"measurement": "filtered", "stride": 4, "alpha": "auto", "bias": True}


@pytest.fixture(scope="module")
def noisy():
    rates = ChaoticDataModule(12, 150, n_trials=6, input_noise=0.3).activity
    return 500 + 100 * (rates + 0.3 * torch.from_numpy(np.random.default_rng(0).normal(size=rates.shape)))


@pytest.mark.parametrize(
    "options", [{"measurement": "filtered"}, {"measurement": "calcium", "dynamics": "rate", "validation": 0}]
)
def test_a_trainer_script_gives_fits_model_of_a_worm(recordings, options):
    worm = forecast_score.load("worm 1")[:1200, :30]
    fitted = cornn.fit(worm, **options)
    model = CORNN(**fitted.hparams)
    L.Trainer(max_epochs=300, accelerator="cpu").fit(model, RecordingDataModule(worm, validation=0))
    torch.testing.assert_close(model.state_dict(), fitted.state_dict())
    torch.testing.assert_close(model.forecast(worm), fitted.forecast(worm))


def test_a_loader_of_ones_own_gives_the_datamodules_model(noisy):
    ours, theirs = CORNN(12, **FILTERED), CORNN(12, **FILTERED)
    train(ours, RecordingDataModule(noisy, validation=0), 50)
    train(theirs, DataLoader(noisy, batch_size=2), 50)
    assert ours.recurrent_weight.any()
    torch.testing.assert_close(theirs.forecast(noisy), ours.forecast(noisy), rtol=1e-4, atol=0)


@pytest.mark.parametrize("solver", ["hape", "newton"])
def test_the_module_normalises_for_any_solver(solver):
    rates = ChaoticDataModule(10, 300).activity[0]
    low, high = rates.aminmax(dim=0)
    by_hand, by_module = (CORNN(10, solver=solver, loss="logistic", normalize=on) for on in (False, True))
    train(by_hand, RecordingDataModule((2 * rates - low - high) / (high - low), validation=0), 5)
    train(by_module, RecordingDataModule(70 * rates + 1000, validation=0), 5)
    torch.testing.assert_close(by_module.recurrent_weight, by_hand.recurrent_weight, rtol=0, atol=1e-3)


def test_a_resumed_run_keeps_its_units_filter_and_l2(noisy):
    data, (whole, first, second) = RecordingDataModule(noisy), (CORNN(12, tol=0, **FILTERED) for _ in range(3))
    train(whole, data, 6)
    train(first, data, 3).save_checkpoint("half.ckpt")
    train(second, data, 6, ckpt_path="half.ckpt")
    torch.testing.assert_close(second.state_dict(), whole.state_dict(), rtol=0, atol=0)


def test_what_cannot_work_is_refused(noisy):
    with pytest.raises(InputError, match="Use solver='hape'"):
        CORNN(12, solver="adam", measurement="filtered")
    with pytest.raises(InputError, match="normalize must be"):
        CORNN(12, normalize="z")
    with pytest.raises(InputError, match="has 5 neurons"):
        train(CORNN(5, **FILTERED), RecordingDataModule(noisy), 1)


@pytest.mark.parametrize(
    "options",
    [
        {"measurement": "filtered", "outlier_threshold": 0.2},
        {"measurement": "gaussian", "outlier_threshold": 0.2},
        {"stride": 2, "outlier_threshold": 0.2},
        {"loss": "adaptive", "outlier_threshold": 0.2},
        {"rho": 10},
        {"teacher_forcing": 0.5},
        {"measurement": "calcium", "lr": 0.5},
    ],
    ids=str,
)
def test_an_option_that_would_be_ignored_is_refused(options):
    with pytest.raises(InputError, match=f"Leave out {list(options)[-1]}"):
        CORNN(12, **options)


def test_the_filtered_model_uses_the_threshold_of_a_loss_that_has_one(noisy):
    wide, narrow = (CORNN(12, loss="huber", outlier_threshold=size, **FILTERED) for size in (2, 0.2))
    for model in (wide, narrow):
        train(model, RecordingDataModule(noisy), 3)
    assert (wide.recurrent_weight - narrow.recurrent_weight).abs().max() > 0.01


def test_a_file_with_an_option_that_was_ignored_opens(noisy):
    train(model := CORNN(12, **FILTERED), RecordingDataModule(noisy), 3)
    model.save("model.ckpt")
    stored = torch.load("model.ckpt")
    stored["hyper_parameters"].update(outlier_threshold=0.2, rho=10.0)
    torch.save(stored, "model.ckpt")
    with open("model.ckpt", "rb") as stream:
        for loaded in (cornn.load("model.ckpt"), CORNN.load_from_checkpoint(stream)):
            assert torch.equal(loaded.forecast(noisy), model.forecast(noisy))
    with pytest.raises(InputError, match="Leave out rho"):
        CORNN.load_from_checkpoint("model.ckpt", rho=5)


class StopInEpoch3(L.Callback):
    def on_train_epoch_end(self, trainer, module):
        trainer.should_stop = trainer.current_epoch == 2


def last_checkpoint(model, data, epochs, *callbacks):
    train(model, data, epochs, [*callbacks, saver := ModelCheckpoint("saved")], enable_checkpointing=True)
    return saver.best_model_path


@pytest.mark.parametrize(
    ("options", "epochs", "callbacks"),
    [
        ({"measurement": "gaussian", "tol": 0.5}, 100, []),
        ({"measurement": "gaussian", "tol": 0}, 2, []),
        ({"measurement": "gaussian", "tol": 0}, 100, [StopInEpoch3()]),
        (FILTERED, 100, []),
        ({"normalize": True}, 2, []),
    ],
    ids=["converged", "max_epochs", "callback", "filtered", "exact"],
)
def test_the_last_checkpoint_does_what_the_model_in_memory_does(noisy, options, epochs, callbacks):
    model = CORNN(12, **options)
    loaded = cornn.load(last_checkpoint(model, RecordingDataModule(noisy), epochs, *callbacks))
    assert loaded.converged == model.converged
    for ask in (
        lambda it: it.forecast(noisy[0]),
        lambda it: it.simulate(noisy[0, 0], 5, noise=True),
        lambda it: it.partial_fit(noisy[0]).recurrent_weight,
    ):
        torch.testing.assert_close(ask(loaded), ask(model))


@pytest.mark.parametrize(("reproduce", "epochs"), [(False, 2), (True, 5)])
def test_a_joint_run_that_ended_at_max_epochs_resumes_as_an_unbroken_one(noisy, reproduce, epochs):
    data = RecordingDataModule(noisy[:3, :40], validation=0)
    whole, first, second = (
        CORNN(12, measurement="gaussian", tol=0, reproduce=reproduce).double() for _ in range(3)
    )
    train(whole, data, epochs + 1)
    train(second, data, epochs + 1, ckpt_path=last_checkpoint(first, data, epochs))
    assert not torch.allclose(first.recurrent_weight, whole.recurrent_weight)
    torch.testing.assert_close(second.state_dict(), whole.state_dict())
