import copy
import io
import subprocess
import sys

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from problems import iterate, new_layer, regression, solve
from sklearn.linear_model import Ridge

from cornn_lightning import HAPE, InputError
from cornn_lightning.errors import SolverError
from cornn_lightning.optim import L1, WeightedLoss, ZeroDiagonal
from cornn_lightning.optim.conjugate_gradients import conjugate_gradients
from cornn_lightning.optim.products import add_lower_gram, invert_upper, linear, mirror_lower, times_upper


def started(x, target, bias=True, dtype=torch.float64, **options):
    layer = new_layer(x, target, bias, dtype)
    optimizer = HAPE(layer.parameters(), **options)
    optimizer.initialize([(x, target)])
    return layer, optimizer


def test_it_does_not_import_lightning():
    code = "import sys; from cornn_lightning import HAPE; sys.exit('lightning' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.parametrize("bias", [False, True])
def test_the_start_is_ridge_regression_on_the_currents(bias):
    x, target, _ = regression()
    layer, _ = started(x, target, bias, l2=0.05)
    reference = Ridge(0.05 * len(x), fit_intercept=bias).fit(x.numpy(), target.atanh().numpy())
    assert layer.weight.detach().numpy() == pytest.approx(reference.coef_, abs=1e-10)


@given(seed=st.integers(0, 1000), bias=st.booleans(), diagonal=st.booleans(), least_squares=st.booleans())
def test_it_stops_where_the_gradient_vanishes(seed, bias, diagonal, least_squares):
    x, target, _ = regression(noise=0.3, seed=seed)
    options = {
        "l2": 1e-3,
        "outlier_threshold": None,
        "tol": 1e-9,
        "constraints": ZeroDiagonal() if diagonal else None,
    }
    layer, _ = solve(x, target, bias=bias, least_squares=least_squares, **options)
    layer.zero_grad()
    (WeightedLoss(None)(layer(x), target) / len(x) + 0.5e-3 * layer.weight.square().sum()).backward()
    if diagonal:
        assert not layer.weight.diagonal().any()
        layer.weight.grad.diagonal().zero_()
    assert max(parameter.grad.abs().max() for parameter in layer.parameters()) < 1e-6


@given(size=st.integers(1, 200))
def test_chunking_changes_nothing(size):
    x, target, _ = regression()
    (whole, first), layer = started(x, target), new_layer(x, target, True)
    second, loader = HAPE(layer.parameters()), list(zip(x.split(size), target.split(size), strict=True))
    second.initialize(loader)
    iterate(first, [(x, target)], 2)
    iterate(second, loader, 2)
    torch.testing.assert_close(layer.weight, whole.weight, rtol=0, atol=1e-10)


def test_float32_gives_the_float64_weights():
    x, target, _ = regression(1000, 30, 30)
    single, double = (solve(x, target, dtype=dtype, loss="huber")[0] for dtype in (torch.float32, torch.float64))
    assert single.weight.dtype == torch.float32
    torch.testing.assert_close(single.weight.double(), double.weight, rtol=0, atol=1e-4)


def test_a_closure_with_backward_makes_the_same_steps():
    x, target, _ = regression(noise=0.3)
    (expected, reference), (layer, optimizer) = started(x, target), started(x, target)

    def closure():
        optimizer.zero_grad()
        loss = optimizer.loss(x, target)
        loss.backward()
        return loss

    losses = [optimizer.step(closure).item() for _ in range(3)]
    iterate(reference, [(x, target)], 3)
    torch.testing.assert_close(layer.weight, expected.weight)
    assert losses[0] == pytest.approx(WeightedLoss()(started(x, target)[0](x), target).item())


def test_the_safeguard_holds_where_algorithm_1_runs_away():
    x, target, weight = regression(noise=1.0, weight=torch.full((4, 6), 2.0, dtype=torch.float64))
    options = {"l2": 1e-5, "outlier_threshold": None}
    layer, _ = solve(x, target, **options)
    runaway, optimizer = started(x, target, False, algorithm="paper", rho=0, **options)
    iterate(optimizer, [(x, target)], 20)
    assert (layer.weight - weight).abs().max() < 3 < 100 < (runaway.weight - weight).abs().max()


@pytest.mark.parametrize("options", [{}, {"loss": "adaptive"}, {"algorithm": "paper"}, {"constraints": L1(1e-2)}])
def test_a_saved_state_continues_exactly(options):
    x, target, _ = regression(noise=0.3)
    loader, (layer, optimizer) = [(x, target)], started(x, target, dtype=torch.float32, **options)
    iterate(optimizer, loader, 2)
    torch.save(optimizer.state_dict(), file := io.BytesIO())
    twin, (cloned_layer, clone) = copy.deepcopy(layer), copy.deepcopy((layer, optimizer))
    restored = HAPE(twin.parameters(), **options)
    restored.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert restored.hessian.covariance.dtype == torch.float64
    for each in (optimizer, restored, clone):
        iterate(each, loader, 3)
    assert torch.equal(twin.weight, layer.weight) and torch.equal(cloned_layer.weight, layer.weight)


def test_duplicate_and_silent_regressors_are_harmless_without_l2():
    x, target, _ = regression()
    x = torch.cat([x, x[:, :2], 0 * x[:, :1]], dim=1)
    layer, _ = solve(x, target, dtype=torch.float32, l2=0, loss="huber", tol=1e-2)
    assert (layer(x.float()).tanh() - target).std() < 0.1


def test_calls_out_of_order_say_what_to_do():
    x, target, _ = regression()
    optimizer = HAPE(new_layer(x, target).parameters())
    optimizer.accumulate(x, target)
    with pytest.raises(SolverError, match="initialize"):
        optimizer.step()
    optimizer.initialize([(x, target)])
    optimizer.zero_grad()
    with pytest.raises(SolverError, match="accumulate"):
        optimizer.step()
    optimizer.accumulate(x[:50], target[:50])
    with pytest.raises(SolverError, match="covers 50 frames"):
        optimizer.step()


def test_bad_chunks_are_named_and_change_nothing():
    x, target, _ = regression()
    layer, optimizer = started(x, target)
    before, broken = layer.weight.detach().clone(), x.clone()
    broken[17, 3] = torch.nan
    with pytest.raises(InputError, match="frame 17, neuron 3"):
        optimizer.initialize([(broken, target)])
    with pytest.raises(SolverError, match="not finite"):
        iterate(optimizer, [(broken, target)])
    with pytest.raises(InputError, match="Frames are rows"):
        optimizer.accumulate(x.T, target.T)
    assert torch.equal(layer.weight, before)


@pytest.mark.parametrize(
    "options", [{"l2": -1}, {"loss": "mse"}, {"lr": 0}, {"outlier_threshold": 0}, {"rho": "x"}]
)
def test_bad_settings_are_named(options):
    with pytest.raises(InputError, match=next(iter(options))):
        HAPE(torch.nn.Linear(2, 2).parameters(), **options)


def test_it_refuses_more_than_one_layer():
    with pytest.raises(InputError, match="one linear layer"):
        HAPE(torch.nn.Sequential(torch.nn.Linear(2, 2), torch.nn.Linear(2, 2)).parameters())


@pytest.mark.parametrize("size", [1, 127, 300])
def test_half_products_equal_whole_ones(size):
    x = regression(400, size, 1)[0]
    add_lower_gram(gram := x.new_zeros(size, size), x)
    torch.testing.assert_close(mirror_lower(gram), x.T @ x)
    upper = torch.linalg.cholesky(x.T @ x + torch.eye(size), upper=True)
    torch.testing.assert_close(times_upper(x, invert_upper(upper)), x @ upper.inverse())


def test_rounding_errors_on_the_diagonal_are_not_handed_from_step_to_step():
    x, target, _ = regression(noise=0.5)
    _, optimizer = started(x, target, constraints=ZeroDiagonal())
    iterate(optimizer, [(x, target)], 2)
    root = optimizer.hessian.root
    optimizer.rule.last["move"] += 1e-3 * root[:4]
    iterate(optimizer, [(x, target)])
    assert (optimizer.rule.last["move"] @ root.T).diagonal().abs().max() < 1e-12


@pytest.mark.parametrize("noise", [0.01, 0.3])
def test_a_wide_layer_stops_well_within_its_statistical_error(noise):
    generator = torch.Generator().manual_seed(0)
    x = torch.randn(4000, 500, generator=generator)
    truth = torch.randn(20, 500, generator=generator) / 10
    target = torch.tanh(x @ truth.T + noise * torch.randn(4000, 20, generator=generator))
    weights, iterations = [], []
    for tol in (None, 1e-4):
        layer, optimizer = started(x, target, False, torch.float32, loss="adaptive", tol=tol)
        while not optimizer.converged and optimizer.status.iterations < 100:
            optimizer.zero_grad()
            optimizer.accumulate(x, target)
            optimizer.step()
        weights.append(layer.weight.detach())
        iterations.append(optimizer.status.iterations)
    assert iterations[0] <= iterations[1]
    assert (weights[0] - truth).norm() < 1.1 * (weights[1] - truth).norm()


@pytest.mark.parametrize("enabled", [True, False])
def test_large_products_go_to_onednn_only_if_it_is_enabled(enabled, monkeypatch):
    monkeypatch.setattr(torch.backends.mkldnn, "enabled", enabled)
    x, weight = torch.randn(2, 512, 512, generator=torch.Generator().manual_seed(0))
    with torch.no_grad(), torch.profiler.profile() as profile:
        product = linear(x, weight)
    assert enabled or not any("mkldnn" in event.key for event in profile.key_averages())
    torch.testing.assert_close(product, x @ weight.T, rtol=0, atol=1e-3)


def test_conjugate_gradients_solve_each_row_and_count_the_gain():
    generator = torch.Generator().manual_seed(0)
    roots, right = (torch.randn(shape, generator=generator).double() for shape in ((3, 5, 5), (3, 5)))
    matrices, x, right[2] = roots @ roots.mT + torch.eye(5), torch.zeros_like(right), 0
    gain = sum(conjugate_gradients(lambda rows: (matrices @ rows[..., None])[..., 0], x, right.clone(), 5))
    torch.testing.assert_close(x, torch.linalg.solve(matrices, right))
    torch.testing.assert_close(gain[:, 0], (x * right).sum(1))
