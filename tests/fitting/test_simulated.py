"""Recovery of known networks."""

import literal
import numpy as np
import pytest
import torch
from problems import FIGURE_3, PAPER, correlation, train

import cornn_lightning as cornn
from cornn_lightning.datamodules import ChaoticDataModule
from cornn_lightning.evaluation.metrics import weight_correlation
from cornn_lightning.optim import evidence

NOISES = {
    "S2A": {},
    "S2B": {"input_noise": 0.1, "conversion_noise": 1e-5},
    "S3": {"input_noise_kind": "poisson", "conversion_noise": 0.1, "conversion_noise_kind": "poisson"},
    "Fig. 3": FIGURE_3,
    "conversion": {"conversion_noise": 0.01},
}


def network(**options):
    return ChaoticDataModule(60, 200, n_trials=6, **options)


def test_the_papers_call_adds_nothing_to_the_module():
    data = network(**FIGURE_3)
    fitted = cornn.fit(data.activity, **PAPER)
    train(module := cornn.CORNN(60, alpha=0.1, loss="weighted", l2=1e-5), data, 100)
    assert torch.equal(fitted.recurrent_weight, module.recurrent_weight)
    assert fitted.bias is None and fitted.converged and fitted.metrics["held_out"] is None
    scored = cornn.fit(data.activity, **PAPER | {"validation": 0.2})
    assert torch.equal(scored.recurrent_weight, module.recurrent_weight) and scored.metrics["held_out"]


@pytest.mark.parametrize("noise", NOISES)
def test_the_defaults_beat_algorithm_1(noise):
    data = network(**NOISES[noise])
    trials = [literal.regression(trial, 0.1) for trial in data.activity.numpy()]
    baseline = literal.algorithm_1(*map(np.concatenate, zip(*trials, strict=True)), n_iter=100, rho_in=0)
    model = cornn.fit(data.activity, alpha=0.1, normalize=False)
    assert correlation(model, data) > max(0.95, float(weight_correlation(baseline, data.true_weight)))
    assert model.metrics["held_out"]["coupling_helps"]


@pytest.mark.parametrize("dynamics", ["rate", "current"])
@pytest.mark.parametrize("alphas", [(0.05, 0.2), (0.5, 0.9)])
def test_alpha_and_the_dynamics_are_found(dynamics, alphas):
    alpha = np.random.default_rng(0).uniform(*alphas, 60)
    data = network(alpha=alpha, dynamics=dynamics, g=2.5)
    model = cornn.fit(data.activity, dt=0.02)
    assert model.dynamics == model.metrics["choices"]["dynamics"] == dynamics
    assert np.median(np.abs(model.time_constants.numpy() / (0.02 / alpha) - 1)) < 0.02
    assert correlation(model, data) > 0.97


def test_input_weights_are_found():
    data = network(n_inputs=2)
    model = cornn.fit(data.activity, data.inputs, alpha=0.1, normalize=False)
    assert weight_correlation(model.input_weight, data.true_input_weight) > 0.99


def test_units_do_not_matter():
    data = network()
    model = cornn.fit(1e5 * data.activity + 3e5)
    rates = data.simulation("test").rates
    error = (model.forecast(1e5 * rates + 3e5)[:, :-10] - 3e5) / 1e5 - rates[:, 10:]
    assert error.square().mean() < 0.05 * rates.var()


def test_missing_rates_are_left_out():
    data = network()
    gaps = torch.rand(data.activity.shape, generator=torch.Generator().manual_seed(0)) < 0.002
    assert correlation(cornn.fit(data.activity.masked_fill(gaps, np.nan), alpha=0.1, normalize=False), data) > 0.97


def test_an_unconverged_fit_says_so():
    with pytest.warns(cornn.ConvergenceWarning, match="max_iter"):
        model = cornn.fit(network().activity, max_iter=1, tol=1e-9, **PAPER)
    assert model.metrics["solver"]["converged"] is False


def test_a_stop_that_only_large_fits_take_is_reported(monkeypatch):
    activity, options = ChaoticDataModule(60, 300).activity, PAPER | {"loss": "auto", "l2": "auto"}
    small = cornn.fit(activity, **options).metrics
    monkeypatch.setattr(evidence, "COSTLY", 60)
    large = cornn.fit(activity, **options).metrics
    assert large["solver"]["iterations"] < small["solver"]["iterations"]
    assert "tol=0.003 would go on" in large["choices"]["shortcuts"][0] and not small["choices"]["shortcuts"]


def test_no_iterations_give_the_least_squares_start():
    data = network()
    with pytest.warns(cornn.ConvergenceWarning):
        model = cornn.fit(data.activity, max_iter=0, **PAPER)
    assert model.metrics["solver"]["iterations"] == 0 and correlation(model, data) > 0.8


def test_few_frames_constrain_few_directions():
    data = ChaoticDataModule(200, 60)
    directions = cornn.fit(data.activity, **PAPER).metrics["directions"]
    assert 5 < directions["constrained"] <= 60 and directions["total"] == 200
