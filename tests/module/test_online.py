import copy

import numpy as np
import pytest
import torch
from problems import FIGURE_3, PAPER, correlation

import cornn_lightning as cornn
from cornn_lightning.datamodules import ChaoticDataModule
from cornn_lightning.errors import SolverError


@pytest.fixture(scope="module")
def data():
    return ChaoticDataModule(60, 50, n_trials=40, input_noise=0.03, **FIGURE_3)


@pytest.fixture
def model(data):
    return cornn.fit(data.activity[:4], **PAPER)


@pytest.mark.usefixtures("unjudged")
def test_updates_catch_up_with_the_batch_fit(data, model):
    before = correlation(model, data)
    for trial in data.activity[4:]:
        model.partial_fit(trial)
    assert before < correlation(cornn.fit(data.activity, **PAPER), data) - 0.01 < correlation(model, data)
    assert not model.recurrent_weight.diagonal().any()


def test_updates_go_on_after_save_and_load(data, model):
    model.partial_fit(data.activity[8]).save("model.ckpt")
    loaded = cornn.load("model.ckpt").partial_fit(data.activity[9])
    torch.testing.assert_close(loaded.recurrent_weight, model.partial_fit(data.activity[9]).recurrent_weight)


@pytest.mark.usefixtures("unjudged")
def test_forgetting_follows_a_network_that_changed(data):
    model = cornn.fit(data.activity, **PAPER)
    drifted = data.true_weight + 0.5 * ChaoticDataModule(60, seed=1).true_weight
    later, forgetful = ChaoticDataModule(60, 50, n_trials=30, weight=drifted, seed=2), copy.deepcopy(model)
    for trial in later.activity:
        model.partial_fit(trial)
        forgetful.partial_fit(trial, forgetting=0.85)
    assert correlation(model, later) + 0.01 < correlation(forgetful, later) > 0.95


@pytest.mark.parametrize("fault", ["infinite", "narrow", "short", "huge", "tiny", "forgetting"])
def test_a_bad_trial_leaves_the_model_unchanged(data, model, fault):
    good, twin = data.activity[8], copy.deepcopy(model)
    bad = {
        "infinite": [good, good.index_fill(0, torch.tensor(20), np.inf)],
        "narrow": good[:, 1:],
        "short": good[:1],
        "tiny": good * 1e-3,
        "huge": good * 1e3,
    }
    with pytest.raises(cornn.InputError):
        model.partial_fit(bad.get(fault, good), forgetting=0 if fault == "forgetting" else 0.9)
    assert torch.equal(model.partial_fit(good).recurrent_weight, twin.partial_fit(good).recurrent_weight)


def test_an_unfitted_model_says_so(data):
    with pytest.raises(SolverError, match=r"Call fit or Trainer\.fit first"):
        cornn.CORNN(60).partial_fit(data.activity[0])
