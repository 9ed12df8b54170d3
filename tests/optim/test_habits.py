"""What users do with any torch optimizer."""

import lightning as L
import pytest
import torch
from problems import iterate, new_layer, regression, solve
from torch.nn.functional import mse_loss
from torch.optim import lr_scheduler

from cornn_lightning import HAPE, CORNNWarning, InputError
from cornn_lightning.errors import SolverError
from cornn_lightning.optim import L1

X, TARGET, _ = regression(600, noise=0.3)
CONVEX = {"loss": "logistic", "l2": 1e-2, "tol": 1e-7}


def started(bias=True, **options):
    layer = new_layer(X, TARGET, bias)
    optimizer = HAPE(layer.parameters(), **CONVEX | options)
    optimizer.initialize([(X, TARGET)])
    return layer, optimizer


def run(optimizer, fill, most=200):
    for _ in range(most):
        optimizer.zero_grad()
        fill()
        optimizer.step()
        if optimizer.converged:
            return True
    return False


def assert_optimal(layer, tolerance=1e-5, **options):
    expected, _ = solve(X, TARGET, bias=True, **CONVEX | options)
    torch.testing.assert_close(layer.weight, expected.weight, atol=tolerance, rtol=0)


@pytest.mark.parametrize("options", [{}, {"constraints": L1(1e-3)}])
@pytest.mark.parametrize(
    ("schedule", "must_converge"),
    [
        (lambda optimizer: lr_scheduler.LambdaLR(optimizer, lambda step: min(1, step / 5)), True),
        (lambda optimizer: lr_scheduler.LinearLR(optimizer, 1e-6), True),
        (lambda optimizer: lr_scheduler.ConstantLR(optimizer, 0.2, 999), True),
        (lambda optimizer: lr_scheduler.ConstantLR(optimizer, 1e-5, 999), False),
        (lambda optimizer: lr_scheduler.ExponentialLR(optimizer, 0.5), False),
    ],
)
def test_a_short_step_is_not_taken_for_convergence(schedule, must_converge, options):
    layer, optimizer = started(tol=1e-4, **options)
    scheduler = schedule(optimizer)
    while not optimizer.converged and scheduler.last_epoch < 120:
        iterate(optimizer, [(X, TARGET)])
        scheduler.step()
    assert optimizer.converged == must_converge
    if must_converge:
        assert_optimal(layer, 2e-3, **options)


def test_a_frozen_bias_stays_and_acts_as_an_offset():
    layer = new_layer(X, TARGET, True)
    before = layer.bias.requires_grad_(False).clone()
    (optimizer := HAPE(layer.parameters(), **CONVEX)).initialize([(X, TARGET)])
    assert run(optimizer, lambda: optimizer.accumulate(X, TARGET)) and torch.equal(layer.bias, before)
    objective = optimizer.criterion(layer(X), TARGET) / len(X) + CONVEX["l2"] / 2 * layer.weight.square().sum()
    assert torch.autograd.grad(objective, layer.weight)[0].abs().max() < 1e-6


def test_a_frozen_layer_is_skipped_by_step_and_refused_elsewhere():
    layer, optimizer = started()
    before = layer.requires_grad_(False).weight.clone()
    iterate(optimizer, [(X, TARGET)])
    for call in (optimizer.initialize, optimizer.update):
        with pytest.raises(InputError, match="frozen"):
            call([(X, TARGET)])
    assert torch.equal(layer.weight, before)


def test_the_loss_passes_gradients_to_the_layers_below():
    (layer, optimizer), x = started(), X.clone().requires_grad_()
    optimizer.loss(x, TARGET).backward()
    torch.testing.assert_close(x.grad, ((layer(X).tanh() - TARGET) @ layer.weight).detach())


def test_a_loss_that_is_divided_before_backward_has_the_same_optimum():
    layer, optimizer = started()
    assert run(optimizer, lambda: (optimizer.loss(X, TARGET) / len(X)).backward())
    assert_optimal(layer)


def test_a_loss_of_ones_own_is_minimised_if_summed_and_refused_if_averaged():
    layer, optimizer = started(loss="l2")
    assert run(optimizer, lambda: (mse_loss(layer(X).tanh(), TARGET, reduction="sum") / 2).backward())
    assert_optimal(layer, loss="l2")
    layer, optimizer = started(loss="l2", tol=1e-2)
    with pytest.raises(SolverError, match="reduction='sum'"):
        run(optimizer, lambda: mse_loss(layer(X).tanh(), TARGET).backward())


def test_targets_far_out_of_range_are_refused():
    with pytest.raises(InputError, match="far outside"):
        solve(X, 100 * TARGET)
    with pytest.warns(CORNNWarning, match="far outside"):
        HAPE(new_layer(X, TARGET).parameters(), loss="l2").initialize([(X, 100 * TARGET)])


@pytest.mark.parametrize("l2", [0, 1e-5])
def test_the_step_stays_finite_where_the_loss_has_no_minimum(l2):
    x, target = X.float(), (1.2 * TARGET.sign()).float()
    layer = new_layer(x, target, True, torch.float32)
    (optimizer := HAPE(layer.parameters(), l2, loss="l2", tol=0)).initialize([(x, target)])
    first = mse_loss(layer(x).tanh(), target)
    iterate(optimizer, [(x, target)], 300)
    assert mse_loss(layer(x).tanh(), target) < first


@pytest.mark.parametrize("by_backward", [False, True])
def test_a_whole_weight_counts_as_so_many_copies(by_backward):
    counts = torch.arange(len(X)) % 3
    layer, batch = new_layer(X, TARGET, True), {"x": X, "target": TARGET, "weight": counts}
    (optimizer := HAPE(layer.parameters(), **CONVEX)).initialize([batch])
    copies = [part.repeat_interleave(counts, 0) for part in (X, TARGET)]
    start = HAPE((other := new_layer(X, TARGET, True)).parameters(), **CONVEX)
    start.initialize([copies])
    torch.testing.assert_close(layer.weight, other.weight)
    assert run(
        optimizer, lambda: optimizer.loss(**batch).backward() if by_backward else optimizer.accumulate(**batch)
    )
    torch.testing.assert_close(layer.weight, solve(*copies, bias=True, **CONVEX)[0].weight, atol=1e-5, rtol=0)


def test_a_weight_of_zero_is_a_missing_sample():
    seen = torch.rand(TARGET.shape, generator=torch.Generator().manual_seed(0)) > 0.2
    layer, batch = new_layer(X, TARGET, True), {"x": X, "target": TARGET, "weight": seen}
    (optimizer := HAPE(layer.parameters(), **CONVEX | {"l2": 0})).initialize([batch])
    assert run(optimizer, lambda: optimizer.accumulate(**batch))
    expected, _ = solve(X, TARGET.where(seen, torch.nan), bias=True, **CONVEX | {"l2": 0})
    torch.testing.assert_close(layer.weight, expected.weight, atol=1e-5, rtol=0)


def test_weights_in_the_place_of_the_offset_are_named():
    with pytest.raises(InputError, match=r"third item, the offset.*weight=weight"):
        started()[1].initialize([(X, TARGET, torch.ones(len(X)))])


def test_it_runs_under_fabric():
    layer = new_layer(X, TARGET, True)
    _, optimizer = L.Fabric(accelerator="cpu").setup(layer, HAPE(layer.parameters(), **CONVEX))
    optimizer.initialize([(X, TARGET)])
    assert run(optimizer, lambda: optimizer.accumulate(X, TARGET))
    assert_optimal(layer)
