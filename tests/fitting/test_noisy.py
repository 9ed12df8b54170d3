"""Recordings as they come: measurement noise, gaps, drift, silent neurons and short trials."""

import json
import os

import forecast_score as scoring
import h5py
import numpy as np
import pytest
import torch
from problems import shorten_descents
from scipy.signal import lfilter

import cornn_lightning as cornn
from cornn_lightning.data import arrays, trials
from cornn_lightning.datamodules import ChaoticDataModule
from cornn_lightning.sources import as_trials

pytestmark = pytest.mark.filterwarnings("ignore::cornn_lightning.CORNNWarning")
SETTLED = {"measurement": "gaussian", "dynamics": "rate"}  # spares the trial fits of the other variants


@pytest.fixture(scope="module")
def activity():
    rng, angle = np.random.default_rng(0), 0.1 * np.arange(2500)
    angle = angle + rng.normal(0, 0.1, len(angle)).cumsum()
    return 50 + 10 * np.cos(angle[:, None] - rng.uniform(0, 7, 20)) + rng.normal(0, 8, (len(angle), 20))


@pytest.fixture(scope="module")
def model(activity):
    return cornn.fit(scoring.split(activity)[0])


@pytest.fixture(scope="module", params=["filtered", "gaussian"])
def repeatable(request, activity):
    """A fit, its options and its data. In float32, rounding moves the joint fit of one rhythm by a few percent."""
    options = {"measurement": request.param, "dynamics": "rate", "validation": 0}
    options |= {"dtype": torch.float64, "max_iter": 3} if request.param == "gaussian" else {}
    return cornn.fit(activity[:1000], **options), options, activity[:1000]


def lead(model, activity):
    """Over the uncoupled baseline, on the held-out blocks."""
    training, held_out = scoring.split(activity)
    return scoring.score(model.forecast, training, held_out) - scoring.score(
        scoring.uncoupled(training), training, held_out
    )


def test_a_shared_rhythm_is_forecast_through_measurement_noise(model, activity):
    assert lead(model, activity) > 0.2 and model.metrics["held_out"]["shared_signal_suffices"]
    assert model.rank == 2 and model.converged


def test_the_reported_scores_are_the_independent_ones(activity):
    fitted = cornn.fit(activity, measurement="filtered")
    report = fitted.metrics["held_out"]["r2"]
    parts = trials.Trials.build(activity).split(0.2)
    training, held_out = ([activity[trial.start : trial.stop] for trial in part] for part in parts)
    forecasts = {
        "persistence": lambda block: block,
        "uncoupled": scoring.uncoupled(training),
        "model": cornn.fit(training, measurement="filtered", dynamics=fitted.dynamics, validation=0).forecast,
    }
    for name, forecast in forecasts.items():
        assert report[name] == pytest.approx(scoring.score(forecast, training, held_out), abs=1e-4)


def test_a_forecast_never_sees_the_future(model, activity):
    changed = activity.copy()
    changed[1200:] = np.nan
    torch.testing.assert_close(model.forecast(changed)[:1200], model.forecast(activity)[:1200], rtol=0, atol=1e-4)


@pytest.mark.parametrize("kind", ["white", "slow", "smooth", "sparse", "drifting"])
def test_independent_neurons_are_reported_as_uncoupled(kind):
    noise = np.random.default_rng(1).normal(size=(2000, 25))
    slow = lfilter([1], [1, -0.95], noise, axis=0)
    independent = {
        "white": noise,
        "slow": slow,
        "smooth": lfilter([1], [1, -0.9], slow, axis=0),
        "sparse": lfilter([1], [1, -0.9], noise > 2.7, axis=0),
        "drifting": noise.cumsum(0),
    }[kind]
    with pytest.warns(cornn.CORNNWarning, match="Coupling adds nothing"):
        # Two filters in a row are a leak behind an indicator.
        model = cornn.fit(independent, **({} if kind == "smooth" else SETTLED), tol=0.2)
    assert model.metrics["held_out"]["gain_over_uncoupled"] > -0.02


def test_silent_and_empty_neurons_keep_their_place(activity):
    spoiled = activity[:800].copy()
    spoiled[:, 3], spoiled[:, 7], spoiled[100:140] = 5.0, np.nan, np.nan
    with pytest.warns(cornn.CORNNWarning, match="zero weights: 3, 7"):
        model = cornn.fit(spoiled, **SETTLED, max_iter=3)
    weight, forecast = model.recurrent_weight, model.forecast(spoiled)
    assert not weight[[3, 7]].any() and not weight[:, [3, 7]].any() and weight[0].any()
    assert forecast.isfinite().all() and (forecast[:, 3] == 5).all()


@pytest.mark.parametrize("options", [{}, {"loss": "huber"}, {"dynamics": "current", "alpha": 0.1}])
def test_silent_neurons_have_zero_weights_without_normalization(options):
    rates = ChaoticDataModule(20, 100, n_trials=5).activity.clone()
    rates[..., 4], rates[..., 9] = 0.5, np.nan
    weight = cornn.fit(rates, normalize=False, **{"max_iter": 3} | options).recurrent_weight
    assert not weight[[4, 9]].any() and not weight[:, [4, 9]].any() and weight.isfinite().all()


@pytest.mark.parametrize(("factor", "offset"), [(1e-9, 0), (1e5, 0), (1, 1e9)])
def test_scale_and_offset_change_nothing(repeatable, factor, offset):
    model, options, activity = repeatable
    rescaled = cornn.fit(factor * activity + offset, **options)
    torch.testing.assert_close(rescaled.recurrent_weight, model.recurrent_weight, rtol=0, atol=1e-3)


def test_unsigned_counts_do_not_wrap_around(activity, monkeypatch):
    shorten_descents(monkeypatch)
    counts = activity[:400, :8].clip(0, 255).astype(np.uint8)
    torch.testing.assert_close(
        *(cornn.fit(given, max_iter=2).recurrent_weight for given in (counts, counts.astype(float)))
    )


@pytest.mark.parametrize("shape", [(80, 10, 20), (200, 2, 20), (1, 40, 20), (1, 300, 1), (1, 25, 3)])
def test_short_trials_and_small_recordings_fit(activity, shape, monkeypatch):
    shorten_descents(monkeypatch)
    n_trials, length, n_neurons = shape
    small = activity[: n_trials * length, :n_neurons].reshape(shape)
    model = cornn.fit(small, max_iter=2)
    assert model.forecast(small).isfinite().all() and model.metrics["held_out"]["horizon"] < length


def test_inputs_improve_the_forecast_but_do_not_count_as_coupling():
    rng = np.random.default_rng(0)
    inputs = 300 + 100 * rng.normal(size=(100, 1)).repeat(25, axis=0)
    driven = lfilter(
        [0, 0.2], [1, -0.8], (inputs / 100 - 3) * rng.normal(size=10) + rng.normal(size=(2500, 10)), axis=0
    )
    blind, informed = (
        cornn.fit(driven, given, **SETTLED, max_iter=4).metrics["held_out"] for given in (None, inputs)
    )
    assert informed["r2"]["model"] > blind["r2"]["own_history"] + 0.2 and not informed["coupling_helps"]
    assert informed["r2"]["model"] > blind["r2"]["model"] + 0.1  # which reads the input off the other neurons


def test_what_is_given_is_used(activity):
    model = cornn.fit(activity[:600], alpha=0.3, l2=0.5, dynamics="current", horizon=4, max_iter=4)
    choices = model.metrics["choices"]
    assert (choices["l2"], model.dynamics, model.metrics["held_out"]["horizon"]) == (0.5, "current", 4)
    assert model.alpha.tolist() == pytest.approx([0.3] * 20)


@pytest.mark.parametrize("suffix", ["npy", "h5"])
def test_a_streamed_file_gives_the_same_model(repeatable, suffix, monkeypatch):
    model, options, activity = repeatable
    monkeypatch.setattr(arrays, "_LOADED_WHOLE", 0)
    monkeypatch.setattr(trials, "frames_per_chunk", lambda n_neurons: 200)
    np.save("activity.npy", activity)
    with h5py.File("activity.h5", "w") as file:
        file["activity"] = activity
    source = np.load("activity.npy", mmap_mode="r") if suffix == "npy" else "activity.h5"
    assert not as_trials(source).in_memory
    streamed = cornn.fit(source, **options)
    monkeypatch.undo()
    torch.testing.assert_close(streamed.forecast(activity), model.forecast(activity), rtol=0, atol=1e-2)


def test_it_prints_the_scores_and_writes_nothing(activity, capsys):
    metrics = cornn.fit(activity[:600], **SETTLED).metrics
    printed = capsys.readouterr().out
    assert all(f"{name} {metrics['held_out']['r2'][name]:.3f}" in printed for name in ("persistence", "uncoupled"))
    assert json.loads(json.dumps(metrics, allow_nan=False)) == metrics and not os.listdir()


@pytest.mark.filterwarnings("ignore::cornn_lightning.ConvergenceWarning")
def test_a_real_recording_beats_the_uncoupled_baseline(recordings):
    recorded = scoring.load("worm 2")[:, :50]
    training = scoring.split(recorded)[0]
    # The benchmark `recordings` has the default call, which takes several times as long.
    whole, gappy = (
        cornn.fit(blocks, **SETTLED, l2=1e-3, max_iter=3) for blocks in (training, scoring.with_gaps(training))
    )
    assert lead(whole, recorded) > 0.01 and lead(gappy, recorded) > lead(whole, recorded) - 0.03
