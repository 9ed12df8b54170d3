"""What the default call chooses, and what it then gives, on our data and on other groups'."""

import forecast_score as scoring
import ground_truth
import nulls
import numpy as np
import pytest
import torch
from problems import correlation, shorten_descents
from scipy.linalg import solve_discrete_lyapunov

import cornn_lightning as cornn
from cornn_lightning.datamodules import ChaoticDataModule

pytestmark = pytest.mark.filterwarnings("ignore::cornn_lightning.CORNNWarning")


@pytest.mark.parametrize(
    ("kind", "generator", "told", "least"),
    [
        ("exact", {}, {}, 0.97),
        ("gaussian", {"measurement_noise": 0.02}, {}, 0.95),
        ("gaussian", {"random_units": True, "dynamics": "current"}, {}, 0.85),
        ("calcium", {"random_units": True, "indicator_decay": 5}, {"indicator_decay": 5}, 0.85),
        ("poisson", {"mean_count": 5}, {}, 0.7),
    ],
)
def test_the_kind_of_measurement_is_recognised_and_named(kind, generator, told, least, capsys):
    data = ChaoticDataModule(30, 80, n_trials=30, input_noise=0.1, alpha=0.2, measurement=kind, **generator)
    model = cornn.fit(data.activity, **told)
    assert model.metrics["choices"]["measurement"] == kind and f"Measurement: {kind}" in capsys.readouterr().out
    assert model.dynamics == data.dynamics and correlation(model, data) > least


@pytest.mark.parametrize("measurement", ["filtered", "gaussian"])
def test_the_horizon_does_not_change_the_model(measurement, monkeypatch):
    shorten_descents(monkeypatch)
    activity = ChaoticDataModule(12, 900, input_noise=0.5, measurement="gaussian").activity
    near, far = (cornn.fit(activity, measurement=measurement, horizon=horizon, max_iter=3) for horizon in (1, 25))
    assert torch.equal(near.recurrent_weight, far.recurrent_weight)
    assert [model.metrics["held_out"]["horizon"] for model in (near, far)] == [1, 25]


@pytest.mark.parametrize("measurement", ["exact", "filtered", "gaussian"])
def test_a_noise_driven_run_has_the_covariance_of_a_linear_network(measurement):
    rng = np.random.default_rng(0)
    step = 0.8 * np.eye(6) + 0.04 * rng.normal(size=(6, 6)) * (1 - np.eye(6))
    mixing, activity = 0.02 * rng.normal(size=(6, 6)), np.zeros((8000, 6))
    for frame, kick in enumerate(rng.normal(size=(7999, 6)) @ mixing.T):
        activity[frame + 1] = step @ activity[frame] + kick
    model = cornn.fit(activity, measurement=measurement, dynamics="rate", validation=0)
    run = model.simulate(np.zeros((10, 6)), 2000, noise=True)
    true = solve_discrete_lyapunov(step, mixing @ mixing.T)
    assert np.linalg.norm(np.cov(run.flatten(0, 1).T) - true) < 0.3 * np.linalg.norm(true)
    assert torch.equal(run, model.simulate(np.zeros((10, 6)), 2000, noise=True, seed=0))
    assert not torch.equal(run, model.simulate(np.zeros((10, 6)), 2000, noise=True, seed=1))


def test_a_model_without_fitted_noise_says_what_to_do():
    model, data = cornn.CORNN(5), ChaoticDataModule(5, 100)
    with pytest.raises(cornn.InputError, match="fit_noise"):
        model.simulate(torch.zeros(5), 3, noise=True)
    model.fit_noise(data.activity)
    assert model.simulate(torch.zeros(5), 3, noise=True).any()


@pytest.mark.parametrize("name", ground_truth.NETWORKS)
@pytest.mark.usefixtures("unjudged")
def test_known_wiring_is_found_as_well_as_by_ridge_regression(known_wiring, name):
    trials, truth = ground_truth.load(name)
    rival = ground_truth.auc(ground_truth.lag_1_ridge(trials), truth)
    assert ground_truth.auc(cornn.fit(trials).recurrent_weight, truth) > rival - 0.02


@pytest.mark.parametrize("name", ["worm 1", "head direction"])
def test_a_noise_driven_run_is_correlated_like_the_recording(recordings, name):
    training, held_out = scoring.split(scoring.load(name))
    model = cornn.fit(training, measurement="gaussian", dynamics="rate", validation=0, max_iter=5)
    assert scoring.correlations_matched(model, training, held_out) > 0.9


def test_trial_averages_are_reproduced_and_held_out_ones_are_told_apart(recordings):
    conditions = ground_truth.motor_cortex()
    model = cornn.fit(conditions, reproduce=True)
    found, share = (
        model.metrics["reproduction"],
        ground_truth.share_of_variance(model.reproduce(conditions), conditions),
    )
    assert share > 0.9 and found["training_variance_reproduced"] == pytest.approx(share, abs=1e-4)
    assert found["held_out_variance_reproduced"] < 0.5
    later = conditions.copy()
    later[:, 20:] = 0
    torch.testing.assert_close(model.reproduce(later), model.reproduce(conditions), rtol=0, atol=1e-3)


def test_reproducing_with_inputs_unequal_trials_and_a_mask():
    data = ChaoticDataModule(
        20, 60, n_trials=4, n_inputs=1, input_level=0.5, measurement="gaussian", measurement_noise=0.03
    )
    trials, inputs = (
        [trial[: 60 - 7 * index] for index, trial in enumerate(part)] for part in (data.activity, data.inputs)
    )
    allowed = data.true_weight.abs() > 0.1
    model = cornn.fit(trials, inputs, reproduce=True, constraints=allowed, validation=0)
    assert ground_truth.share_of_variance(torch.cat(model.reproduce(trials, inputs)), torch.cat(trials)) > 0.9
    assert not model.recurrent_weight[~allowed].any()


@pytest.mark.usefixtures("unjudged")
def test_noise_free_rates_get_the_exact_model_even_where_a_filter_forecasts_better():
    data = nulls.sparse_network(3)  # it rests near a fixed point, so most directions are poorly known
    model = cornn.fit(data.activity, max_iter=30)
    assert model.metrics["choices"]["measurement"] == "exact" and correlation(model, data) > 0.7


@pytest.mark.usefixtures("unjudged")
def test_faint_noise_does_not_hand_a_network_to_the_filter():
    data = ChaoticDataModule(70, 1800, input_noise=0.1, measurement="gaussian", measurement_noise=0.015, seed=1)
    model, filtered = cornn.fit(data.activity), cornn.fit(data.activity, measurement="filtered")
    assert model.metrics["choices"]["measurement"] == "gaussian"
    assert correlation(model, data) > correlation(filtered, data) + 0.2


def test_shared_signals_do_not_suffice_for_a_small_network_that_is_forecast_far_better():
    held_out = cornn.fit(ChaoticDataModule(60, 1500, dynamics="current").activity).metrics["held_out"]
    assert held_out["judged"]["shared_signals"] > 0.5 and not held_out["shared_signal_suffices"]


def test_noise_free_rates_in_other_units_keep_the_exact_model():
    noise_free = {"measurement": "gaussian", "measurement_noise": 0, "random_units": True}
    data = ChaoticDataModule(60, 2500, input_noise=0.1, seed=1, **noise_free)
    assert cornn.fit(data.activity).metrics["choices"]["measurement"] == "exact"
