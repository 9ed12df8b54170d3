"""Drift, artefacts and hidden inputs, on small networks that a generator of the tests' own has made."""

import ground_truth
import numpy as np
import pytest
import torch
import troubles
from experiments import JOINT, Brain
from problems import train

import cornn_lightning as cornn
from cornn_lightning import CORNN, InputError
from cornn_lightning.datamodules import RecordingDataModule
from cornn_lightning.optim import Mask
from cornn_lightning.report import write_report

pytestmark = pytest.mark.filterwarnings("ignore::cornn_lightning.CORNNWarning")
N = 50
NONE = {"drift": False, "artefacts": False, "hidden_inputs": False}


def bed(*names, input_noise=0.5, **options):
    return troubles.bed(*names, n=N, n_frames=2000, alpha=0.2, input_noise=input_noise, **options)


def trained(activity, inputs=None, epochs=14, **options):
    options = {"measurement": "gaussian", "alpha": "auto", "bias": True} | options
    model = CORNN(N, 0 if inputs is None else 1, **options)
    train(model, RecordingDataModule(activity, inputs, validation=0), epochs)
    return model


def found(model):
    return bool(len(model.nuisance.drift)), len(model.nuisance.artefact_times), len(model.nuisance.hidden_times)


@pytest.fixture(scope="module")
def troubled():
    data = bed("artefact", "common input", "drift", input_noise=0.2)
    return data, cornn.fit(data.activity, measurement="gaussian", dynamics="rate", hidden_inputs=3, verbose=False)


@pytest.mark.parametrize(
    ("trouble", "terms"),
    [
        ("artefact", (False, 2, 0)),
        ("neuropil", (False, 1, 0)),
        ("common input", (False, 0, 3)),
        ("bleaching", (True, 0, 0)),
    ],
)
def test_each_term_is_found_and_helps(trouble, terms):
    data = bed(trouble)
    model = trained(data.activity)
    assert found(model) == terms
    assert troubles.r(model.recurrent_weight, data.weight) > 0.8


def test_a_clean_recording_has_none_and_loses_nothing():
    data = bed()
    model, plain = trained(data.activity), trained(data.activity, **NONE)
    assert found(model) == (False, 0, 0)
    assert (
        troubles.r(model.recurrent_weight, data.weight) > troubles.r(plain.recurrent_weight, data.weight) - 0.005
    )


def test_all_three_together(troubled):
    data, model = troubled
    choices = model.metrics["choices"]
    assert (choices["drift"], choices["artefacts"], choices["hidden_inputs"]) == (True, 2, 3)
    assert choices["artefact_times"] == pytest.approx([3, 3], rel=0.5)
    plain = trained(data.activity, epochs=5, **NONE)
    assert troubles.r(model.recurrent_weight, data.weight) > max(
        0.8, troubles.r(plain.recurrent_weight, data.weight) + 0.1
    )


def test_the_parts_are_the_true_ones_and_add_up(troubled):
    data, model = troubled
    activity = data.activity.copy()
    activity[7, 3], activity[900, 5] = np.nan, 1e4
    parts = model.decompose(activity)
    np.testing.assert_allclose(sum(parts[:4]), activity)
    assert parts.residual[900, 5] > 9990 and parts.signal.isfinite().all()
    for ours, true, least in ((parts.artefact, data.artefact, 0.95), (parts.drift, data.drift, 0.85)):
        assert ground_truth.course_correlation(ours, true) > least
    _, left, *_ = np.linalg.lstsq(np.c_[parts.hidden_inputs, np.ones(2000)], data.hidden)
    assert (left / 2000 / data.hidden.var(0)).max() < 0.4
    assert [part.shape for part in model.decompose([activity[:50], activity[50:80]]).hidden_inputs] == [
        (50, 3),
        (30, 3),
    ]


def test_the_scores_are_those_of_the_network_that_is_returned(troubled):
    _, model = troubled
    scores = model.metrics["held_out"]["by_horizon"]
    assert model.regressions is None and scores["model"] == scores["network"]
    assert np.mean(scores["model"]) > np.mean(scores["own_history"])


def test_the_terms_are_saved_and_shown(troubled, unrendered):
    data, model = troubled
    model.save("model.ckpt")
    again = cornn.load("model.ckpt")
    torch.testing.assert_close(again.decompose(data.activity[:200]), model.decompose(data.activity[:200]))
    page = write_report(again, "report.html", activity=data.activity[:600], figures=".").read_text()
    assert "2 artefacts" in page and "3 hidden inputs" in page and "loadings" in page


def test_counts_that_are_given_hold_with_inputs_trials_gaps_and_a_mask():
    rng = np.random.default_rng(0)
    inputs = troubles.slow(rng, 2000, 1, 5)
    data = bed("artefact", "drift", drive=inputs * (input_weight := rng.normal(size=N)))
    activity = np.where(rng.random(data.activity.shape) < 0.05, np.nan, data.activity)
    allowed = np.abs(data.weight) > 0.1
    given = {"drift": True, "artefacts": 1, "hidden_inputs": 2, "constraints": Mask(allowed), "tol": 0.1}
    model = trained(activity.reshape(10, 200, N), inputs.reshape(10, 200, 1), **given)
    assert found(model) == (True, 1, 2) and not model.recurrent_weight[~allowed].any()
    assert troubles.r(model.recurrent_weight, data.weight) > 0.7
    assert np.corrcoef(model.input_weight[:, 0], input_weight)[0, 1] > 0.8


def test_each_neuron_has_its_own_indicator():
    data = bed("indicators")
    decays = -1 / trained(data.activity, measurement="calcium").measurement.indicators.log().numpy()
    assert np.median(decays / data.decays) == pytest.approx(1, abs=0.25)
    assert np.corrcoef(decays, data.decays)[0, 1] > 0.4


def test_without_measurement_noise_it_is_the_plain_regression(known_wiring):
    data = np.load(ground_truth.FOLDER / "coarse_rnn.npz")
    rival = ground_truth.lag_1_ridge([data["activity"]])
    weight = cornn.fit(data["activity"], measurement="gaussian", dynamics="rate", validation=0).effective_weight
    assert troubles.r(weight, rival) > 0.98


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"measurement": "gaussian", "drift": 2}, "drift must be"),
        ({"measurement": "gaussian", "artefacts": True}, "artefacts must be"),
        ({"measurement": "gaussian", "hidden_inputs": 26}, "half the neurons"),
        ({"measurement": "filtered", "drift": True}, "Leave out drift"),
        ({"measurement": "gaussian", "reproduce": True, "artefacts": 1}, "without reproduce"),
    ],
)
def test_what_cannot_work_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        CORNN(N, **options)


@pytest.mark.parametrize("seed", [0, 1])
def test_a_network_that_noise_drives_is_not_taken_for_hidden_input(seed):
    brain = Brain(20, g=1.8, input_noise=1.0, alpha=0.2, seed=seed)
    model = cornn.fit(brain.run(2900)[1], **JOINT)
    assert (model.metrics["choices"]["artefacts"], model.metrics["choices"]["hidden_inputs"]) == (0, 0)
    assert troubles.r(model.recurrent_weight, brain.weight) > 0.85
