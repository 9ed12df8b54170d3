"""Small networks behind each kind of measurement, through ``CORNN`` and a stock Trainer."""

import copy

import numpy as np
import pandas as pd
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import TensorBoardLogger
from problems import correlation, shorten_descents, train
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import cornn_lightning as cornn
from cornn_lightning import CORNN, InputError
from cornn_lightning.datamodules import ChaoticDataModule, RecordingDataModule
from cornn_lightning.evaluation import weight_correlation
from cornn_lightning.optim import L1, Dale, Mask, Rank
from cornn_lightning.solvers.latent import capacity

pytestmark = pytest.mark.filterwarnings("ignore::cornn_lightning.CORNNWarning")
N = 30


def network(measurement="gaussian", **options):
    shared = {"n_trials": 30, "input_noise": 0.1, "alpha": 0.2, "random_units": measurement != "poisson"}
    return ChaoticDataModule(N, 80, measurement=measurement, **(shared | options))


def trained(data, measurement="gaussian", epochs=12, **options):
    model = CORNN(
        N, getattr(data, "n_inputs", 0), measurement=measurement, **({"alpha": "auto", "bias": True} | options)
    )
    train(model, data, epochs)
    return model


@pytest.fixture(scope="module")
def data():
    return network()


@pytest.fixture(scope="module")
def model(data):
    return trained(data)


def error(estimate, data):
    return float(((estimate - data.true_offset) / data.true_gain - data.true_rates).square().mean().sqrt())


def test_weights_alpha_units_and_noise_are_found(model, data):
    assert correlation(model, data) > 0.9 and not model.recurrent_weight.diagonal().any()
    assert model.alpha.median() == pytest.approx(0.2, rel=0.15)
    assert (model.measurement.scale / data.true_gain).median() == pytest.approx(1, abs=0.1)
    assert (model.measurement.noise * model.measurement.scale / data.true_gain).median() == pytest.approx(
        0.1, rel=0.1
    )


@pytest.mark.parametrize(
    ("kind", "generator", "told", "least"),
    [
        ("calcium", {"indicator_decay": 5}, {"indicator_decay": 5}, 0.85),
        ("calcium", {"indicator_decay": 5}, {}, 0.8),
        ("poisson", {"mean_count": 5}, {}, 0.7),
        ("gaussian", {"dynamics": "current"}, {"dynamics": "current"}, 0.85),
        ("gaussian", {"random_units": False}, {"alpha": 0.2, "normalize": False, "bias": False, "l2": 1e-4}, 0.9),
    ],
)
def test_each_kind_of_measurement(kind, generator, told, least):
    data = network(kind, **generator)
    assert correlation(trained(data, kind, **told), data) > least


def test_the_decay_is_in_seconds_where_dt_is_known(data):
    recording = cornn.Recording(data.activity[0], dt=0.05)
    model = trained(RecordingDataModule(recording, validation=0), "calcium", 1, indicator_decay=0.25)
    assert model.measurement.indicator == pytest.approx(np.exp(-1 / 5))


@pytest.mark.usefixtures("unjudged")
def test_inputs_unequal_trials_gaps_and_silent_neurons():
    data, rng = network(n_inputs=2, input_level=0.3), np.random.default_rng(0)
    activity = np.where(rng.random(data.activity.shape) < 0.1, np.nan, data.activity)
    activity[..., 7] = 3
    lengths = [1, 2, *rng.integers(40, 80, 28)]
    trials, inputs = (
        [trial[:length] for trial, length in zip(part, lengths, strict=True)] for part in (activity, data.inputs)
    )
    model = cornn.fit(trials, inputs, measurement="gaussian", dynamics="rate")
    others = torch.arange(N) != 7
    assert weight_correlation(model.recurrent_weight[others][:, others], data.true_weight[others][:, others]) > 0.8
    assert weight_correlation(model.input_weight[others], data.true_input_weight[others]) > 0.9
    assert not model.recurrent_weight[7].any() and not model.recurrent_weight[:, 7].any()
    assert all(
        torch.cat(method(trials, inputs=inputs)).isfinite().all() for method in (model.smooth, model.forecast)
    )


def test_smoothing_beats_the_causal_estimate_which_beats_the_frame(model, data):
    assert error(model.smooth(data.activity), data) < error(model.forecast(data.activity, 0), data) < 0.05


def test_a_forecast_never_sees_the_future(model, data):
    activity = data.activity[:8].flatten(0, 1)
    changed = activity.clone()
    changed[400:] += 1
    torch.testing.assert_close(model.forecast(changed)[:400], model.forecast(activity)[:400])


@pytest.mark.parametrize("kind", ["mask", "signs", "rank", "l1"])
def test_constraints_hold(model, data, kind):
    true = data.true_weight
    kept = true * (true.abs() > 0.2)
    signs = true.sum(0).sign()
    constraint = {"mask": Mask(true.abs() > 0.2), "signs": Dale(signs), "rank": Rank(20), "l1": L1(1e-3)}[kind]
    bound = trained(data, constraints=constraint)
    weight = bound.recurrent_weight
    holds = {
        "mask": not weight[true.abs() <= 0.2].any()
        and weight_correlation(weight, kept) > weight_correlation(model.recurrent_weight, kept),
        "signs": (weight * signs >= 0).all(),
        "rank": torch.linalg.svdvals(weight)[20] < 1e-3,
        "l1": (weight == 0).sum() > 3 * N,
    }
    assert holds[kind] and correlation(bound, data) > 0.5


@pytest.mark.parametrize("options", [{}, {"constraints": L1(1e-4), "tol": 0.5}, {"reproduce": True}])
def test_a_resumed_run_ends_with_the_same_weights(data, options, monkeypatch):
    shorten_descents(monkeypatch)
    whole, resumed = (CORNN(N, measurement="gaussian", alpha="auto", bias=True, **options) for _ in range(2))
    train(whole, data, 5, [ModelCheckpoint(".", "{epoch}", save_top_k=-1)], enable_checkpointing=True)
    for epoch in (1, 2):
        train(resumed, data, 5, ckpt_path=f"epoch={epoch}.ckpt")
        torch.testing.assert_close(
            resumed.forecast(data.activity), whole.forecast(data.activity), rtol=0, atol=1e-2
        )
    assert cornn.load("epoch=1.ckpt").forecast(data.activity).isfinite().all()


def test_partial_fit_learns_from_new_trials_after_a_reload(data):
    trained(RecordingDataModule(data.activity[:4], validation=0)).save("model.ckpt")
    model = cornn.load("model.ckpt")
    before, untouched = correlation(model, data), copy.deepcopy(model)
    with pytest.raises(InputError, match="has 30 neurons"):
        model.partial_fit(data.activity[8:, :, :5])
    torch.testing.assert_close(model.state_dict(), untouched.state_dict())
    for trials in data.activity[4:].split(4):
        model.partial_fit(trials)
    assert correlation(model, data) > before + 0.03


def test_it_logs_to_tensorboard(data):
    logger = TensorBoardLogger(".")
    train(CORNN(N, measurement="gaussian"), data, 3, logger=logger, limit_val_batches=1.0)
    tags = EventAccumulator(logger.log_dir).Reload().Tags()["scalars"]
    assert {"solver/objective", "solver/measurement_noise", "solver/alpha", "val_loss"} <= set(tags)


def test_a_spike_file_is_fitted_as_its_counts():
    counts = network("poisson", mean_count=2).activity[:12].flatten(0, 1).long()
    counts[0, 0] = counts[-1, 0] = 1
    frame, unit = (index.repeat_interleave(counts[counts > 0]) for index in counts.nonzero().T)
    pd.DataFrame({"spike_time": 0.05 * (frame + 0.5), "unit": unit}).to_csv("spikes.csv", index=False)
    recording = cornn.read("spikes.csv")
    assert (recording.activity % 20).any(), "the reader smooths"
    chunk = next(RecordingDataModule(recording, validation=0).all_trials.chunks())
    model = cornn.fit(recording, measurement="poisson", dynamics="rate", validation=0)
    torch.testing.assert_close(
        model.measurement.decode(model.measurement.raw_samples(chunk)) / 20, counts.float(), rtol=0, atol=1e-3
    )
    direct = cornn.fit(counts, measurement="poisson", dynamics="rate", validation=0)
    assert weight_correlation(model.recurrent_weight, direct.recurrent_weight) > 0.98


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"measurement": "auto"}, "Use fit"),
        ({"measurement": "gaussian", "stride": 3}, "Leave out stride"),
        ({"measurement": "poisson", "loss": "huber"}, "Leave out loss"),
        ({"measurement": "gaussian", "indicator_decay": 3}, "for measurement='calcium'"),
        ({"measurement": "calcium", "indicator_decay": 0}, "above 0"),
        ({"reproduce": True}, "Use measurement='gaussian'"),
        ({"measurement": "gaussian", "reproduce": True, "constraints": L1(0.1)}, "cannot enforce L1"),
    ],
)
def test_what_cannot_work_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        CORNN(N, **options)


@pytest.mark.usefixtures("unjudged")
def test_negative_counts_are_refused(data):
    with pytest.raises(InputError, match="goes down to -"):
        cornn.fit(data.activity, measurement="poisson")


def test_frames_beyond_those_that_are_held_are_added_stretch_by_stretch(model, data, monkeypatch):
    monkeypatch.setattr(capacity, "_VALUES_HELD", 400 * N)
    monkeypatch.setattr(capacity, "_COLUMNS_PER_NEURON", 1)
    first = trained(RecordingDataModule(data.activity[:5], validation=0))
    assert correlation(first, data) + 0.02 < correlation(trained(data), data) > correlation(model, data) - 0.05
