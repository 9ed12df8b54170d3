"""What a Trainer is told about looking, logging and saving has no bearing on the fit."""

import copy
import functools
import pickle

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from lightning.pytorch import callbacks as stock
from lightning.pytorch.loggers import CSVLogger, TensorBoardLogger
from lightning.pytorch.plugins import MixedPrecision
from problems import train
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.data import DataLoader
from torchmetrics import MeanSquaredError, MetricCollection

import cornn_lightning as cornn
from cornn_lightning import CORNN, InputError
from cornn_lightning.callbacks import R2, WeightCorrelation
from cornn_lightning.datamodules import ChaoticDataModule, RecordingDataModule
from cornn_lightning.evaluation.metrics import PooledR2
from cornn_lightning.fitting.trainer import quiet_trainer

pytestmark = [pytest.mark.filterwarnings("ignore"), pytest.mark.usefixtures("short_descents")]
DATA = ChaoticDataModule(6, 40, n_trials=4, input_noise=0.1, chunk_frames=45)
KINDS = {
    "exact": {},
    "adam": {"solver": "adam"},
    "filtered": {"measurement": "filtered", "stride": "auto"},
    "joint": {"measurement": "gaussian"},
    "low rank": {"rank": 2},
}


def after_each_batch(action):
    return stock.LambdaCallback(on_train_batch_end=lambda trainer, module, *_: action(module))


CALLBACKS = {
    "best": lambda: stock.ModelCheckpoint("best", monitor="solver/change", save_last=True),
    "each step": lambda: stock.ModelCheckpoint("steps", every_n_train_steps=1),
    "patient": lambda: stock.EarlyStopping("val_loss", patience=99, strict=False),
    "timer": stock.Timer,
    "rate": stock.LearningRateMonitor,
    "r2": R2,
    "correlation": WeightCorrelation,
    "save": lambda: after_each_batch(lambda module: module.save("model.ckpt")),
}
FLAGS = st.fixed_dictionaries(
    {
        "val_check_interval": st.sampled_from([1, 3, 0.5, 1.0]),
        "check_val_every_n_epoch": st.sampled_from([1, 2]),
        "limit_val_batches": st.sampled_from([1, 1.0, 0]),
        "num_sanity_val_steps": st.sampled_from([2, 0]),
        "log_every_n_steps": st.sampled_from([1, 50]),
        "reload_dataloaders_every_n_epochs": st.sampled_from([1, 0]),
        "inference_mode": st.booleans(),
        "profiler": st.sampled_from([None, "simple"]),
    }
)


@functools.cache
def plain_fit(kind):
    train(model := CORNN(6, **KINDS[kind]), DATA, 2)
    return model.state_dict()


def assert_same_fit(kind, callbacks=(), **options):
    train(model := CORNN(6, **KINDS[kind]), DATA, 2, callbacks, **options)
    torch.testing.assert_close(model.state_dict(), plain_fit(kind), rtol=0, atol=0)


@settings(max_examples=12)
@given(st.sampled_from([*KINDS]), FLAGS, st.sets(st.sampled_from([*CALLBACKS]), min_size=2))
def test_flags_and_callbacks_that_look_log_or_save_leave_the_fit_as_it_is(kind, flags, names):
    callbacks = [CALLBACKS[name]() for name in sorted(names) if kind != "adam" or name != "best"]
    assert_same_fit(kind, callbacks, logger=CSVLogger("logs"), enable_checkpointing=True, **flags)


@pytest.mark.parametrize("kind", KINDS)
def test_a_gradient_scaler_and_pickling_in_mid_run_leave_the_fit_as_it_is(kind):
    copies, plugin = [], MixedPrecision("16-mixed", "cpu", scaler := torch.amp.GradScaler("cpu"))
    keep = after_each_batch(lambda module: copies.append(pickle.dumps(copy.deepcopy(module))))
    assert_same_fit(kind, [keep], plugins=[plugin])
    assert plugin.scaler is scaler
    torch.testing.assert_close(pickle.loads(copies[-1]).state_dict(), plain_fit(kind), rtol=0, atol=0)


def test_looking_does_not_change_how_a_dataloader_shuffles():
    def weights(callbacks=(), **options):
        torch.manual_seed(0)
        model, shuffled = CORNN(6, solver="adam"), DataLoader(DATA.activity, 2, shuffle=True)
        quiet_trainer(3, callbacks, **options).fit(model, shuffled, DataLoader(DATA.activity, 2))
        return model.recurrent_weight

    assert torch.equal(weights(), weights(limit_val_batches=1, val_check_interval=1, num_sanity_val_steps=1))
    assert torch.equal(weights(), weights([R2()]))


def test_a_model_whose_run_was_interrupted_is_pickled_and_trained_again():
    with pytest.raises(ZeroDivisionError):
        train(model := CORNN(6), DATA, 2, [after_each_batch(lambda module: 1 / 0)])
    train(model := pickle.loads(pickle.dumps(model)), DATA, 2)
    torch.testing.assert_close(model.state_dict(), plain_fit("exact"), rtol=0, atol=0)


def scalars_in(folder):
    events = EventAccumulator(str(folder)).Reload()
    return {tag: events.Scalars(tag) for tag in events.Tags()["scalars"]}, events


def test_tensorboard_has_one_axis_and_the_validation_loss_as_its_score(monkeypatch):
    monkeypatch.setattr("cornn_lightning.callbacks.pictures.as_pixels", lambda _: torch.zeros(2, 2, 3).numpy())
    model, logger = CORNN(6, tol=0), TensorBoardLogger("logs")
    trainer = train(model, DATA, 3, [R2(), stock.LearningRateMonitor("epoch")], logger=logger, limit_val_batches=1)
    trainer.test(model, DATA, verbose=False)
    scalars, events = scalars_in(logger.log_dir)
    assert {"val_loss", "test_loss", "val_r2_one_step", "solver/change", "lr-HAPE", "epoch"} <= set(scalars)
    assert {series[-1].step for series in (*scalars.values(), events.Images("traces"))} == {3}
    assert [point.step for point in scalars["val_loss"]] == [1, 2, 3]
    assert scalars["hp_metric"][-1].value == scalars["val_loss"][-1].value


def test_without_validation_the_score_is_that_of_the_training_frames():
    train(model := CORNN(6), DATA, 2, logger=(logger := TensorBoardLogger("logs")))
    score = scalars_in(logger.log_dir)[0]["hp_metric"][-1].value
    assert score == pytest.approx(relative_error(model, DATA.activity), rel=1e-4)


def relative_error(model, trials):
    errors = (model.forecast(trials, 1)[:, :-1] - trials[:, 1:]).square().mean((0, 1))
    return float((errors / trials[:, 1:].var((0, 1), correction=0)).mean())


@pytest.mark.parametrize("options", [{"normalize": True, "stride": 2}, KINDS["filtered"], KINDS["joint"]], ids=str)
def test_the_validation_loss_is_the_same_measure_for_every_model_in_any_units(options):
    trials = 50 + DATA.activity * torch.logspace(-1, 2, 6)
    data = RecordingDataModule(trials, validation=0, screen=False)
    trainer = train(model := CORNN(6, bias=True, **options), data, 1)
    (logged,) = trainer.test(model, DataLoader(trials, 4), verbose=False)
    assert logged["test_loss"] == pytest.approx(relative_error(model, trials), rel=1e-3)


def test_the_metric_takes_torchmetrics_keywords():
    preds, target = torch.randn(2, 9, 1, generator=torch.Generator().manual_seed(0))
    found = MetricCollection([PooledR2(1), MeanSquaredError()])(preds=preds, target=target)
    assert float(found["PooledR2"]) == pytest.approx(1 - found["MeanSquaredError"] / target.var(correction=0))


@pytest.mark.skipif(not hasattr(stock, "WeightAveraging"), reason="it came with Lightning 2.6")
def test_weight_averaging_gives_the_mean_with_its_noise_or_is_refused():
    weights = []
    keep = stock.LambdaCallback(
        on_train_epoch_end=lambda _, module: weights.append(module.recurrent_weight.clone())
    )
    trainer = train(model := CORNN(6, solver="adam"), DATA, 3, [stock.WeightAveraging(use_buffers=False), keep])
    torch.testing.assert_close(model.recurrent_weight, torch.stack(weights).mean(0))
    assert len(model.noise.private) == 6
    trainer.save_checkpoint("run.ckpt")
    assert torch.equal(cornn.load("run.ckpt").recurrent_weight, model.recurrent_weight)
    with pytest.raises(InputError, match="Give it use_buffers=False"):
        train(CORNN(6), DATA, 1, [stock.WeightAveraging()])
    with pytest.raises(InputError, match="Leave it out"):
        train(CORNN(6, rank=2), DATA, 1, [stock.StochasticWeightAveraging(0.1)])
