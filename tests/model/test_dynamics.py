import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from cornn_lightning import CORNN, InputError


def random_model(dynamics="rate", n_inputs=2, seed=0):
    torch.manual_seed(seed)
    model = CORNN(5, n_inputs, alpha=np.linspace(0.1, 0.9, 5), bias=True, dynamics=dynamics).double()
    for parameter in model.parameters():
        parameter.detach().normal_(0, 0.5)
    return model


def by_hand(model, rates, inputs):
    alpha, frames = model.alpha.numpy(), [rates]
    for drive in inputs:
        z = model.recurrent_weight.numpy() @ frames[-1] + model.input_weight.numpy() @ drive + model.bias.numpy()
        if model.dynamics == "rate":
            frames.append((1 - alpha) * frames[-1] + alpha * np.tanh(z))
        else:
            frames.append(np.tanh((1 - alpha) * np.arctanh(frames[-1]) + alpha * z))
    return np.array(frames)


@pytest.mark.parametrize("dynamics", ["rate", "current"])
@given(seed=st.integers(0, 1000))
def test_simulate_follows_the_equations(dynamics, seed):
    model, rng = random_model(dynamics, seed=seed), np.random.default_rng(seed)
    starts, inputs = rng.uniform(-0.9, 0.9, (3, 5)), rng.normal(size=(3, 7, 2))
    expected = [by_hand(model, *trial) for trial in zip(starts, inputs, strict=True)]
    np.testing.assert_allclose(model.simulate(starts, inputs=inputs), expected, atol=1e-10)
    np.testing.assert_allclose(model.simulate(starts[0], n_steps=4), by_hand(model, starts[0], np.zeros((4, 2))))


@pytest.mark.parametrize("dynamics", ["rate", "current"])
def test_a_forecast_is_a_simulation_from_each_row(dynamics):
    model, rng = random_model(dynamics), np.random.default_rng(0)
    activity, inputs = rng.uniform(-0.9, 0.9, (20, 5)), rng.normal(size=(19, 2))
    forecast = model.forecast(activity, horizon=3, inputs=inputs)
    assert forecast.shape == activity.shape
    expected = [by_hand(model, activity[row], inputs[row : row + 3])[-1] for row in range(17)]
    np.testing.assert_allclose(forecast[:17], expected, atol=1e-10)


def test_a_forecast_keeps_the_layout_of_trials():
    model, trials = random_model(n_inputs=0), torch.rand(3, 8, 5, dtype=torch.float64)
    stacked, listed = model.forecast(trials, 2), model.forecast([trials[0], trials[1, :5]], 2)
    torch.testing.assert_close(listed, [stacked[0], stacked[1, :5]])


@pytest.mark.parametrize("alpha", [0, 1.5, -0.1, float("nan"), [0.1, 0.2], "fast"])
def test_alpha_must_be_a_share(alpha):
    with pytest.raises(InputError, match="alpha must"):
        CORNN(5, alpha=alpha)


def test_simulate_names_what_is_wrong():
    model = random_model()
    with pytest.raises(InputError, match="length 5"):
        model.simulate(torch.zeros(4), 3)
    with pytest.raises(InputError, match=r"not finite at index \[2\]"):
        model.simulate([0, 0, np.nan, 0, 0], 3)
    with pytest.raises(InputError, match="n_steps, or inputs"):
        model.simulate(torch.zeros(5))


def test_a_network_that_cannot_fit_is_refused_with_the_estimate():
    with pytest.raises(MemoryError, match=r"needs about \d+\.\d GB"):
        CORNN(2_000_000)
