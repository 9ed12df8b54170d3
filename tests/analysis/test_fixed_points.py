import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq, minimize_scalar

from cornn_lightning import ConvergenceWarning, InputError
from cornn_lightning.analysis import AnalyzableModel

LINE = torch.linspace(-0.95, 0.95, 40).unsqueeze(1)


def small_model(weight, dynamics="rate", bias=0.0, **options):
    model = AnalyzableModel(len(weight), dynamics=dynamics, bias=True, **options).double()
    model.network.linear.weight.data.copy_(torch.tensor(weight, dtype=torch.float64))
    model.network.linear.bias.data.fill_(bias)
    return model


@settings(max_examples=8)
@given(seed=st.integers(0, 1000))
def test_jacobian_equals_autograd(random_model, seed):
    model, states = random_model(seed)
    inputs = torch.tensor([0.3, -2.0], dtype=torch.float64)
    expected = [torch.autograd.functional.jacobian(lambda x: model(x, inputs), state) for state in states[:2]]
    torch.testing.assert_close(model.jacobian(states[:2], inputs), torch.stack(expected))


@settings(max_examples=6)
@given(seed=st.integers(0, 1000))
def test_fixed_points_are_distinct_and_stay_put_in_the_users_units(random_model, seed):
    model, states = random_model(seed, gain=1.2)
    inputs = torch.tensor([1.0, -0.5], dtype=torch.float64)
    points = model.fixed_points(states, inputs, max_speed=0)
    assert len(points) and points.is_fixed.all() and points.counts.sum() <= len(states)
    assert (torch.pdist(points.states) > 0.02).all()
    torch.testing.assert_close(model(points.states, inputs), points.states)
    expected = torch.autograd.functional.jacobian(lambda x: model(x, inputs), points.states[0])
    torch.testing.assert_close(points.jacobians[0], expected)
    np.testing.assert_allclose(points.eigenvalues[0].abs(), np.sort(np.abs(np.linalg.eigvals(expected)))[::-1])


def test_a_bistable_neuron_has_two_attractors_and_a_saddle(dynamics):
    points = small_model([[2.0]], dynamics, alpha=0.1, dt=0.5).fixed_points(LINE)
    points = points[points.states[:, 0].argsort()]
    root = brentq(lambda r: math.tanh(2 * r) - r, 0.5, 1)
    np.testing.assert_allclose(points.states[:, 0], [-root, 0, root], atol=1e-9)
    assert points.is_stable.tolist() == [True, False, True]
    assert points.n_unstable.tolist() == [0, 1, 0]
    assert points.counts.sum() == len(LINE)
    decay = -0.5 / math.log(0.9 + 0.2 * (1 - root**2))
    np.testing.assert_allclose(points.time_scales[:, 0], [decay, 0.5 / math.log(1.1), decay])
    assert points.periods.isinf().all()


def test_a_saturated_attractor_keeps_its_time_scale(dynamics):
    points = small_model([[40.0]], dynamics, alpha=0.1).fixed_points([1.0])
    assert points.is_stable.tolist() == [True]
    assert points.jacobians.item() == pytest.approx(0.9)


def test_a_spiral_has_the_period_of_its_rotation(dynamics):
    points = small_model([[0.0, -1.0], [1.0, 0.0]], dynamics, alpha=0.1).fixed_points([0.3, 0.4])
    np.testing.assert_allclose(points.periods, [[2 * math.pi / math.atan2(0.1, 0.9)] * 2])
    assert points.distances.item() == pytest.approx(0.5 / 2**0.5)


def test_the_ghost_of_an_attractor_is_a_slow_point():
    model = small_model([[2.0]], bias=0.54)
    points = model.fixed_points(LINE)
    ghost = minimize_scalar(lambda r: math.tanh(2 * r + 0.54) - r, bounds=(-1, 0), method="bounded")
    assert points.is_fixed.tolist() == points.is_stable.tolist() == [True, False]
    assert points.states[1].item() == pytest.approx(ghost.x, abs=1e-3)
    assert points.speeds[1].item() == pytest.approx(ghost.fun, rel=1e-3)
    assert len(model.fixed_points(LINE, max_speed=0)) == 1
    nothing = model.fixed_points([-0.9], max_speed=0)
    assert nothing.is_stable.shape == (0,) and nothing.time_scales.shape == (0, 1)


def test_neurons_set_aside_add_no_mode_and_gaps_are_filled():
    model = small_model([[2.0, 0.0], [0.0, 0.0]])
    model.measurement.active[1] = False
    activity = torch.cat([LINE, torch.full_like(LINE, torch.nan)], dim=1)
    activity[5, 0] = torch.nan
    points = model.fixed_points([activity[:10].numpy(), activity[10:].numpy()], n_starts=30)
    assert points.eigenvalues.shape == (3, 1) and points.counts.sum() == 30


def test_points_outlive_further_training():
    model = small_model([[2.0]])
    points = model.fixed_points(LINE)
    model.network.linear.weight.data.zero_()
    assert points.is_stable.sum() == 2


def test_an_unfinished_search_warns(random_model):
    model, states = random_model()
    with pytest.warns(ConvergenceWarning, match="Raise max_iter"):
        model.fixed_points(states, max_iter=1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"activity": np.zeros((5, 3))}, "has 6 neurons"),
        ({"activity": np.full((5, 6), np.inf)}, "frame 0, neuron 0"),
        ({"inputs": np.zeros((20, 2))}, "held constant"),
        ({"n_starts": 0}, "n_starts"),
        ({"max_speed": -1}, "max_speed"),
    ],
)
def test_bad_arguments_are_named(random_model, options, message):
    model, states = random_model()
    with pytest.raises(InputError, match=message):
        model.fixed_points(**{"activity": states, **options})
