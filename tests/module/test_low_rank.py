import copy
import pickle

import lightning as L
import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers import TensorBoardLogger
from populations import Population, calcium, r2, through_indicator
from problems import train
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.data import DataLoader, TensorDataset

import cornn_lightning as cornn
from cornn_lightning import CORNN
from cornn_lightning.callbacks import R2, Pictures, WeightCorrelation
from cornn_lightning.datamodules import RecordingDataModule
from cornn_lightning.solvers.low_rank import occupancy

pytestmark = pytest.mark.filterwarnings("ignore")
CYCLE = Population("cycle", 20, 1600)
NOISE = np.random.default_rng(0).normal(size=CYCLE.rates.shape)
COUNTS, TRACES = CYCLE.counts, (CYCLE.rates + 0.5 * CYCLE.rates.std(0) * NOISE).astype(np.float32)
KINDS = {
    "counts": (COUNTS, {}),
    "traces": (TRACES, {"alpha": "auto"}),
    "calcium": (calcium(CYCLE.rates), {"measurement": "calcium", "indicator_decay": 10}),
}


def short(activity=COUNTS, validation=0):
    return RecordingDataModule(activity[:300], validation=validation, chunk_frames=100)


def fitted(activity, epochs=15, **arguments):
    train(model := CORNN(20, rank=2, **arguments), RecordingDataModule(activity, validation=0), epochs)
    return model


@pytest.fixture(scope="module")
def first_quarter():
    return fitted(COUNTS[:400])


@pytest.mark.parametrize(
    ("activity", "sensor"), [(COUNTS, "Poisson"), (TRACES, "Gaussian")], ids=["counts", "traces"]
)
def test_a_stock_trainer_with_the_defaults(activity, sensor):
    model, data = CORNN(20, rank=8), RecordingDataModule(activity[:600])
    trainer = L.Trainer(max_epochs=6, accelerator="cpu", enable_progress_bar=False)
    trainer.fit(model, data)
    assert type(model.measurement).__name__ == sensor and len(model.logged_iterations) == trainer.current_epoch
    assert r2(model.smooth(activity[600:900]), CYCLE.rates[600:900]) > 0.85
    loaded = cornn.load(trainer.checkpoint_callback.best_model_path)
    (again,) = trainer.validate(loaded, data, verbose=False)
    assert again["val_loss"] == pytest.approx(trainer.validate(model, data, verbose=False)[0]["val_loss"])
    assert torch.cat(trainer.predict(model, data.val_dataloader())).isfinite().all()


@pytest.mark.parametrize("kind", KINDS)
def test_a_run_resumes_from_a_checkpoint_in_its_middle(kind, monkeypatch):
    activity, arguments = KINDS[kind]
    whole, resumed = (CORNN(20, rank=2, tol=0, **arguments) for _ in range(2))
    every_epoch = ModelCheckpoint(".", "{epoch}", save_top_k=-1)
    train(whole, short(activity), 5, [every_epoch], enable_checkpointing=True)
    train(resumed, short(activity), 5, ckpt_path="epoch=2.ckpt")
    torch.testing.assert_close(resumed.state_dict(), whole.state_dict(), rtol=0, atol=0)

    monkeypatch.setattr(occupancy, "_MOST_STEPS", 0)  # only a run that has ended is tilted
    train(stopped := CORNN(20, rank=2, tol=0, **arguments), short(activity), 3)
    for load in (cornn.load, CORNN.load_from_checkpoint):
        model = load("epoch=2.ckpt")
        assert torch.equal(model.forecast(activity[:50]), stopped.forecast(activity[:50]))
        assert torch.equal(*(each.simulate(activity[0], 5, noise=True) for each in (model, stopped)))
    assert torch.equal(*(each.partial_fit(activity[300:400]).recurrent_weight for each in (model, stopped)))


def test_a_run_that_was_stopped_goes_on_as_if_it_had_not_been():
    whole, early, extended, resumed = (CORNN(20, rank=2, tol=0) for _ in range(4))
    train(whole, data := short(validation=0.2), 5)
    callbacks = [EarlyStopping("val_loss", min_delta=9, patience=1), ModelCheckpoint(".", "last")]
    assert train(early, data, 5, callbacks, limit_val_batches=1.0, enable_checkpointing=True).current_epoch == 2
    assert torch.equal(cornn.load("last.ckpt").forecast(COUNTS[:50]), early.forecast(COUNTS[:50]))
    train(resumed, data, 5, ckpt_path="last.ckpt")
    trainer = train(extended, data, 2)
    trainer.fit_loop.max_epochs = 5
    trainer.fit(extended, data)
    for model in (resumed, extended):
        torch.testing.assert_close(model.state_dict(), whole.state_dict(), rtol=0, atol=0)


def test_the_callbacks_score_and_draw_and_leave_the_weights_alone():
    train(plain := CORNN(20, rank=2), data := short(validation=0.2), 3)
    callbacks, logger = [R2(5), Pictures(), WeightCorrelation(plain.recurrent_weight)], TensorBoardLogger(".")
    logged = train(CORNN(20, rank=2), data, 3, callbacks, limit_val_batches=1.0, logger=logger).callback_metrics
    assert logged["weight_correlation"] == pytest.approx(1) and logged["weight_slope"] == pytest.approx(1)
    assert 0.1 < logged["val_r2_free_running"] < logged["val_r2_one_step"] < 1
    tags = EventAccumulator(logger.log_dir).Reload().Tags()
    assert {"solver/objective", "val_loss"} <= set(tags["scalars"])
    assert {"weights/fitted", "weights/against_true", "traces", "time_constants"} <= set(tags["images"])


def test_copies_of_one_neuron_can_be_fitted():
    train(model := CORNN(3, rank=1), short(TRACES[:, [0, 0, 0]]), 2)
    assert model.recurrent_weight.isfinite().all() and model.recurrent_weight.any()


def test_a_loader_of_ones_own_gives_the_weights_of_the_datamodule():
    trials = torch.from_numpy(COUNTS[:300]).reshape(6, 50, 20)
    train(model := CORNN(20, rank=2), DataLoader(TensorDataset(trials), batch_size=4), 3)
    torch.testing.assert_close(model.recurrent_weight, fitted(trials, 3).recurrent_weight)


def test_an_edit_of_hparams_comes_into_force_or_is_refused():
    model = CORNN(20, rank=2)
    model.hparams.rank = 3
    with pytest.raises(cornn.InputError, match="rank is set when the model is built"):
        train(model, short(), 3)
    model.hparams.alpha, model.hparams.l2 = 0.3, 1e-2
    train(model, short(), 3)
    torch.testing.assert_close(model.state_dict(), fitted(COUNTS[:300], 3, alpha=0.3, l2=1e-2).state_dict())
    train(twin := CORNN(**model.hparams), short(), 3)
    assert torch.equal(twin.recurrent_weight, model.recurrent_weight)


def test_a_checkpoint_takes_another_l2_but_no_other_rank(first_quarter):
    first_quarter.save("model.ckpt")
    updated = CORNN.load_from_checkpoint("model.ckpt", l2=0.5).partial_fit(COUNTS[400:500])
    assert updated.objective()[2] == pytest.approx(0.5, rel=0.2)
    for rank in (3, "full"):
        with pytest.raises(cornn.InputError, match="rank"):
            CORNN.load_from_checkpoint("model.ckpt", rank=rank)
    train(CORNN(20, rank=2), short(), 1).save_checkpoint("run.ckpt")
    with pytest.raises(cornn.InputError, match="rank=2, so rank=3 cannot resume it"):
        train(CORNN(20, rank=3), short(), 2, ckpt_path="run.ckpt")


def test_either_precision_gives_the_same_model(first_quarter):
    train(double := CORNN(20, rank=2).double(), RecordingDataModule(COUNTS[:400], validation=0), 15)
    double.save("model.ckpt")
    assert cornn.load("model.ckpt").recurrent_weight.dtype == torch.float64
    expected = copy.deepcopy(first_quarter).partial_fit(COUNTS[400:500]).forecast(COUNTS[:100])
    for model in (copy.deepcopy(double).float(), double, copy.deepcopy(first_quarter).double()):
        found = model.partial_fit(COUNTS[400:500]).forecast(COUNTS[:100])
        torch.testing.assert_close(found, expected, rtol=0.02, atol=0.02)
    with pytest.raises(cornn.InputError, match="float32 or float64"):
        train(CORNN(20, rank=2), short(), 1, precision="bf16-true")


def test_copies_go_on_as_the_model_does_and_apart_from_it(first_quarter):
    first_quarter.save("model.ckpt")
    before, blank = first_quarter.forecast(COUNTS[:50]), CORNN(20, rank=2)
    blank.load_state_dict(first_quarter.state_dict())
    twins = copy.deepcopy(first_quarter), pickle.loads(pickle.dumps(first_quarter)), cornn.load("model.ckpt")
    first, *others = (twin.partial_fit(COUNTS[400:500]).forecast(COUNTS[:50]) for twin in twins)
    assert all(torch.equal(first, other) for other in others) and not torch.equal(first, before)
    assert all(torch.equal(model.forecast(COUNTS[:50]), before) for model in (first_quarter, blank))


def test_training_goes_on_from_a_loaded_state_dict(first_quarter):
    model = CORNN(20, rank=2, init="current")
    model.load_state_dict(first_quarter.state_dict())
    model.hparams.tol = 0
    train(model, RecordingDataModule(COUNTS[:400], validation=0), 1)
    assert r2(model.smooth(COUNTS[:400]), first_quarter.smooth(COUNTS[:400]).numpy()) > 0.998
    assert (model.measurement.scale / first_quarter.measurement.scale).log().abs().median() < 0.15


def error(model, activity, rates):
    """Of the forecast five frames ahead, as a share of the rates' variance."""
    return 1 - r2(model.forecast(activity, 5)[:-5], rates[5:])


@pytest.mark.parametrize("kind", KINDS)
def test_updates_come_near_one_fit_of_all_frames(kind):
    (activity, arguments), rates = (
        KINDS[kind],
        through_indicator(CYCLE.rates) if kind == "calcium" else CYCLE.rates,
    )
    model, whole = fitted(activity[:200], **arguments), fitted(activity[:1100], **arguments)
    before = error(model, activity[1100:], rates[1100:])
    for part in np.split(activity[200:1100], 3):
        model.partial_fit(part)
    after, best = (error(each, activity[1100:], rates[1100:]) for each in (model, whole))
    assert after < min(0.95 * before, 1.15 * best)


def test_forgetting_follows_a_cycle_that_has_turned_round(first_quarter):
    counts, rates, errors = COUNTS[::-1].copy(), CYCLE.rates[::-1], {}
    for forgetting in (1, 0.1):
        model = copy.deepcopy(first_quarter)
        for part in np.split(counts[:600], 2):
            model.partial_fit(part, forgetting=forgetting)
        errors[forgetting] = error(model, counts[600:1000], rates[600:1000])
    assert errors[0.1] < 0.7 * errors[1]


def test_a_new_session_in_other_units_and_with_fewer_neurons():
    model, ids = fitted(TRACES[:400]), list(range(4, 20))
    later = cornn.Recording(5 * TRACES[400:800, ids] + 100, neuron_ids=ids)
    model.partial_fit(later, new_session=True)
    found = model.smooth(cornn.Recording(5 * TRACES[800:1100, ids] + 100, neuron_ids=ids))
    assert r2(found, CYCLE.rates[800:1100]) > 0.85


def test_an_update_learns_what_light_does(first_quarter):
    rng, light = np.random.default_rng(0), np.zeros((600, 20), np.float32)
    light[np.arange(600) % 60 < 20, 7] = 1
    rates = CYCLE.rates[400:1000] * np.exp(-2 * np.roll(through_indicator(light), 1, axis=0))
    model = copy.deepcopy(first_quarter).partial_fit(rng.poisson(rates).astype(np.float32), stimulation=light)
    assert model.stimulated.nonzero().flatten().tolist() == [7] and -2 < model.stimulation_gain[7] < -0.5
