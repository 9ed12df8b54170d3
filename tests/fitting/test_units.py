"""A recording's units do not matter, and nor does the row in which its light was entered."""

import numpy as np
import pytest
import torch
from experiments import JOINT, Brain, off_diagonal_r
from problems import FIGURE_3, correlation, train
from scipy.signal import lfilter

import cornn_lightning as cornn
from cornn_lightning.data.trials import Trials
from cornn_lightning.datamodules import ChaoticDataModule, RecordingDataModule
from cornn_lightning.optim import evidence
from cornn_lightning.regression.light_timing import timing_evidence

pytestmark = pytest.mark.filterwarnings("ignore::cornn_lightning.CORNNWarning")

COUNTS = JOINT | {"measurement": "poisson"}
KINDS = {
    "clean": {},
    "driven by noise": {"input_noise": 1.0, "g": 1.8},
    "leaky currents": {"dynamics": "current"},
    "noisy": {"measurement": "gaussian"},
    "calcium": {"measurement": "calcium", "measurement_noise": 0.05},
}


@pytest.mark.parametrize(("seed", "kind"), list(enumerate(KINDS)))
@pytest.mark.usefixtures("unjudged")
def test_any_gain_and_offset_for_each_neuron_leave_the_weights(seed, kind):
    data = ChaoticDataModule(16, 99, n_trials=8, seed=seed, **{"input_noise": 0.1} | KINDS[kind])
    rng = np.random.default_rng(seed)
    gain = np.exp(rng.uniform(-7, 7, 16)) if seed % 2 else rng.uniform(0.1, 0.6, 16)  # or well within [-1, 1]
    offset = gain * rng.normal(0, 10 if seed % 2 else 0.2, 16)
    original, other = (
        cornn.fit(each, verbose=False) for each in (data.activity, data.activity.numpy() * gain + offset)
    )
    assert correlation(original, data) > 0.6
    assert off_diagonal_r(other.recurrent_weight, original.recurrent_weight) > 0.99


@pytest.mark.parametrize(("alpha", "noise"), [("auto", {"input_noise": 0.1}), (0.1, FIGURE_3)])
@pytest.mark.usefixtures("unjudged")
def test_the_true_units_of_clean_rates_are_found(alpha, noise):
    data = ChaoticDataModule(30, 99, n_trials=10, random_units=True, **noise)
    model = cornn.fit(0.15 * data.activity, alpha=alpha, verbose=False)
    assert correlation(model, data) > 0.99 and model.time_constants.median() == pytest.approx(10, rel=0.01)
    assert (model.measurement.scale / (0.15 * data.true_gain) - 1).abs().median() < 0.003
    assert (model.measurement.center / 0.15 - data.true_offset).abs().median() < 0.003


@pytest.mark.parametrize("seed", [1, 4])
@pytest.mark.usefixtures("unjudged")
def test_the_search_for_the_units_is_stable(seed):
    data = ChaoticDataModule(30, 99, n_trials=10, input_noise=0.1, seed=seed)
    assert correlation(cornn.fit(0.5 * data.activity, dynamics="rate", verbose=False), data) > 0.99


@pytest.mark.parametrize("gain", [1, 0.98])
@pytest.mark.usefixtures("unjudged")
def test_a_costly_fit_keeps_only_units_that_bound_the_steps(gain, monkeypatch):
    monkeypatch.setattr(evidence, "COSTLY", 50)
    data = ChaoticDataModule(60, 200, n_trials=10, g=5.0)
    model = cornn.fit(gain * data.activity, dynamics="rate", verbose=False)
    assert model.measurement.is_identity == (gain == 1) and correlation(model, data) > 0.97
    assert model.measurement.scale.median() == pytest.approx(gain, rel=0.002)


@pytest.mark.usefixtures("unjudged")
def test_smooth_traces_with_a_floor_are_not_taken_for_rates():
    events = np.random.default_rng(0).exponential(size=(3000, 10)) * (
        np.random.default_rng(1).random((3000, 10)) < 0.02
    )
    traces = lfilter([1], np.poly([0.95, 0.8, 0.8]), events, axis=0)
    assert set(
        cornn.fit(traces, max_iter=8, dynamics="current", verbose=False).metrics["choices"]["compared"]
    ) != {"exact"}


def test_a_trainer_fits_the_units_in_its_first_run_only():
    data = ChaoticDataModule(20, 99, n_trials=10, input_noise=0.1)
    model = cornn.CORNN(20, alpha="auto", bias=True, normalize="fitted")
    train(model, RecordingDataModule(3 * data.activity + 1, validation=0), 60)
    scale = model.measurement.scale.clone()
    train(model, RecordingDataModule(3 * data.activity[:5] + 1, validation=0), 10)
    assert scale.median() == pytest.approx(3, rel=0.01) and torch.equal(scale, model.measurement.scale)
    with pytest.raises(cornn.InputError, match="needs bias=True"):
        cornn.CORNN(20, normalize="fitted")


def lit_counts(seed, delay, duration=1, factor=9.0):
    rng, light = np.random.default_rng(seed), np.zeros((1200, 8), np.float32)
    for start in range(10, 1190, 12):
        light[start : start + duration, rng.integers(8)] = 1
    return rng.poisson(3 * factor ** np.roll(light, delay, 0)).astype(np.float32), light


@pytest.mark.parametrize(("delay", "duration", "factor"), [(0, 1, 4), (1, 1, 4), (0, 4, 0.05)])
@pytest.mark.usefixtures("unjudged")
def test_light_gets_its_sign_in_whichever_frame_it_acts(delay, duration, factor):
    counts, light = lit_counts(0, delay, duration, factor)
    model = cornn.fit(counts, stimulation=light, dynamics="rate", verbose=False)
    assert model.metrics["choices"]["stimulation_delay"] == delay
    assert (model.stimulation_gain.sign() == np.sign(factor - 1)).all()


@pytest.mark.usefixtures("unjudged")
def test_light_entered_a_row_later_gives_the_same_model():
    brain = Brain(12, g=1.5, input_noise=0.3)
    light = brain.pulses(1512, 3)
    activity, late = brain.run(1512, light)[1], np.roll(light, 1, 0)
    usual, same_frame = (cornn.fit(activity, stimulation=given, **JOINT) for given in (light, late))
    same_frame.save("model.ckpt")
    same_frame = cornn.load("model.ckpt")
    assert (usual.stimulation_delay, same_frame.stimulation_delay) == (1, 0)
    torch.testing.assert_close(same_frame.stimulation_gain, usual.stimulation_gain, rtol=0.01, atol=0)
    for method in ("forecast", "smooth", "state"):
        ours, theirs = (
            getattr(model, method)(activity[:198], stimulation=given[:198])
            for model, given in ((same_frame, late), (usual, light))
        )
        torch.testing.assert_close(ours, theirs, atol=0.02, rtol=0)


@pytest.mark.usefixtures("unjudged")
def test_the_timing_is_learnt_from_updates():
    counts, light = lit_counts(1, 0)
    model = cornn.fit(np.random.default_rng(0).poisson(3, (600, 8)).astype(np.float32), **COUNTS)
    for frames in np.arange(1200).reshape(4, -1):
        model.partial_fit(counts[frames], stimulation=light[frames])
    assert model.stimulation_delay == 0 and (model.stimulation_gain > 0).all()


@pytest.mark.parametrize("delay", [0, 1])
def test_the_timing_of_weak_light_is_found(delay):
    for seed in range(10):
        counts, light = lit_counts(seed, delay, factor=1.7)
        total, squares = timing_evidence(Trials.build(counts, stimulation=light))
        assert (total > squares.sqrt()) == (delay == 0)
