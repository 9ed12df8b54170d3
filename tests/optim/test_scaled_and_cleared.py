"""A step does not depend on how the gradient was scaled, clipped or cleared, and follows the parameter group."""

import copy
import math

import pytest
import torch
from problems import iterate, new_layer, regression, solve
from torch.nn.utils import clip_grad_norm_, clip_grad_value_

from cornn_lightning import HAPE, InputError
from cornn_lightning.errors import SolverError
from cornn_lightning.optim import L1

X, TARGET, _ = regression(200, noise=0.3)
BATCHES = list(zip(X.split(97), TARGET.split(97), strict=True))
CONVEX = {"loss": "logistic", "l2": 1e-2, "tol": 1e-7}


def started(batches=BATCHES, **options):
    layer = new_layer(*batches[0], bias=True, dtype=batches[0][0].dtype)
    (optimizer := HAPE(layer.parameters(), **CONVEX | options)).initialize(batches)
    return layer, optimizer


def assert_same(layer, expected, tolerance=1e-9):
    torch.testing.assert_close(layer.state_dict(), expected.state_dict(), atol=tolerance, rtol=0)


def means(layer, optimizer):
    for x, target in BATCHES:
        (optimizer.loss(x, target) / len(x)).backward()


def divided_in_place(layer, optimizer):
    for x, target in BATCHES:
        loss = optimizer.loss(x, target)
        loss /= len(x)
        loss.backward()


def one_backward(layer, optimizer):
    torch.stack([optimizer.loss(x, target) / len(x) for x, target in BATCHES]).mean().backward()


def clipped_norm(layer, optimizer):
    means(layer, optimizer)
    clip_grad_norm_(layer.parameters(), 1e-3)


def clipped_values_in_each_batch(layer, optimizer):
    for batch in BATCHES:
        optimizer.accumulate(*batch)
        clip_grad_value_(layer.parameters(), 0.5)


def clipped_by_a_hook(layer, optimizer):
    with layer.weight.register_hook(lambda gradient: gradient.clamp(-0.01, 0.01)):
        means(layer, optimizer)


def partly_in_closed_form(layer, optimizer):
    (7 * optimizer.loss(*BATCHES[0])).backward()
    optimizer.accumulate(*BATCHES[1])
    (optimizer.loss(*BATCHES[2]) / 3).backward()


def with_losses_that_are_only_looked_at(layer, optimizer):
    optimizer.loss(X, TARGET.flip(0))
    torch.autograd.grad(optimizer.loss(X, TARGET.flip(0)), layer.weight)
    means(layer, optimizer)


def cleared_between_loss_and_backward(layer, optimizer):
    loss = optimizer.loss(X, TARGET) / len(X)
    optimizer.zero_grad()
    loss.backward()


@pytest.mark.parametrize("options", [{}, {"loss": "adaptive", "l2": "auto"}], ids=["logistic", "adaptive"])
@pytest.mark.parametrize(
    "fill",
    [
        means,
        divided_in_place,
        one_backward,
        clipped_norm,
        clipped_values_in_each_batch,
        clipped_by_a_hook,
        partly_in_closed_form,
        with_losses_that_are_only_looked_at,
        cleared_between_loss_and_backward,
    ],
)
def test_the_steps_are_those_of_the_closed_form(fill, options):
    (layer, optimizer), (expected, reference) = started(**options), started(**options)
    for _ in range(4):
        optimizer.zero_grad()
        fill(layer, optimizer)
        optimizer.step()
    iterate(reference, BATCHES, 4)
    assert_same(layer, expected)


@pytest.mark.parametrize("seed", range(8))
def test_any_factors_under_a_gradient_scaler_give_the_same_steps(seed):
    generator, scaler = torch.Generator().manual_seed(seed), torch.amp.GradScaler("cpu", growth_interval=2)
    size = int(torch.randint(30, 200, (), generator=generator))
    batches = list(zip(X.float().split(size), TARGET.float().split(size), strict=True))
    (layer, optimizer), (expected, reference) = started(batches), started(batches)
    for _ in range(5):
        optimizer.zero_grad()
        for batch in batches:
            scaler.scale(optimizer.loss(*batch) * (4 * torch.randn((), generator=generator)).exp()).backward()
        if seed % 2:
            scaler.unscale_(optimizer)
            (clip_grad_norm_ if seed % 4 == 1 else clip_grad_value_)(layer.parameters(), 0.1)
        scaler.step(optimizer)
        scaler.update()
    iterate(reference, batches, 5)
    assert_same(layer, expected, 1e-5)


@pytest.mark.parametrize("way", ["in the loss", "before", "after", "by hand"])
def test_a_penalty_counts_on_the_scale_of_the_loss(way):
    layer, optimizer = started(l2=0)
    while not optimizer.converged and optimizer.status.iterations < 99:
        layer.zero_grad()
        penalty = CONVEX["l2"] / 2 * layer.weight.square().sum()
        if way == "by hand":
            optimizer.accumulate(X, TARGET)
            layer.weight.grad += len(X) * CONVEX["l2"] * layer.weight.detach()
        else:
            loss = optimizer.loss(X, TARGET) / len(X)
            for term in {"before": [penalty, loss], "after": [loss, penalty]}.get(way, [loss + penalty]):
                term.backward()
            clip_grad_norm_(layer.parameters(), 1e-3)
        optimizer.step()
    assert_same(layer, solve(X, TARGET, bias=True, **CONVEX)[0], 1e-5)


def fit_by_own_loss(size, is_mean=False, most_norm=math.inf):
    batches, scaler = list(zip(X.split(size), TARGET.split(size), strict=True)), torch.amp.GradScaler("cpu")
    layer, optimizer = started(batches, loss="l2")
    while not optimizer.converged and optimizer.status.iterations < 200:
        optimizer.zero_grad()
        for x, target in batches:
            loss = (layer(x).tanh() - target).square().sum()
            scaler.scale(loss / len(x) if is_mean else loss / 2).backward()
        scaler.unscale_(optimizer)
        clip_grad_norm_(layer.parameters(), most_norm)
        scaler.step(optimizer)
        scaler.update()
    return layer


def test_a_loss_of_ones_own_is_refused_only_where_its_scale_is_lost():
    assert_same(fit_by_own_loss(20), solve(X, TARGET, bias=True, **CONVEX | {"loss": "l2"})[0], 1e-5)
    with pytest.raises(SolverError, match="averaged"):
        fit_by_own_loss(34, is_mean=True)
    with pytest.raises(SolverError, match="clipped even at the end"):
        fit_by_own_loss(200, most_norm=2.5)


def test_an_edit_of_a_scaled_gradient_is_refused():
    layer, optimizer = started()
    means(layer, optimizer)
    layer.weight.grad += 1
    with pytest.raises(SolverError, match="edited by hand"):
        optimizer.step()


@pytest.mark.parametrize("by_backward", [False, True])
@pytest.mark.parametrize(
    "clear",
    [
        lambda layer: layer.zero_grad(),
        lambda layer: layer.zero_grad(set_to_none=False),
        lambda layer: [parameter.grad.data.zero_() for parameter in layer.parameters()],
    ],
)
def test_a_cleared_gradient_has_no_frames(clear, by_backward):
    (layer, optimizer), (expected, reference) = started(), started()

    def add(batches):
        for batch in batches:
            optimizer.loss(*batch).backward() if by_backward else optimizer.accumulate(*batch)

    add(BATCHES[:1])
    clear(layer)
    add(BATCHES[1:])
    with pytest.raises(SolverError, match="covers 103 frames"):
        optimizer.step()
    clear(layer)
    assert optimizer.frames_accumulated == 0
    add(BATCHES)
    optimizer.step()
    add(BATCHES)  # a gradient that has been stepped on is spent, even if it is not cleared
    optimizer.step()
    iterate(reference, BATCHES, 2)
    assert_same(layer, expected)


def test_a_copy_in_mid_pass_is_on_its_own():
    layer, optimizer = started()
    means(layer, optimizer)
    twin, other = copy.deepcopy((layer, optimizer))
    assert (other.frames_accumulated, optimizer.frames_accumulated) == (0, len(X))
    iterate(other, BATCHES)
    optimizer.step()
    assert_same(twin, layer)


@pytest.mark.parametrize("loss", ["logistic", "adaptive"])
@pytest.mark.parametrize("steps_before", [None, 30])
def test_an_edit_of_the_group_holds_as_if_it_had_been_given(loss, steps_before):
    layer = new_layer(X, TARGET, True)
    optimizer, edits = HAPE(layer.parameters(), loss=loss), {"l2": 0.2, "tol": 1e-7}
    if steps_before:
        optimizer.initialize(BATCHES)
        iterate(optimizer, BATCHES, steps_before)
        assert optimizer.converged
    optimizer.param_groups[0].update(edits)
    if not steps_before:
        optimizer.initialize(BATCHES)
    resumed = HAPE(layer.parameters(), loss=loss)
    resumed.load_state_dict(optimizer.state_dict())
    while not resumed.converged and resumed.status.iterations < 200:
        iterate(resumed, BATCHES)
    assert resumed.l2 == 0.2 and resumed.status.change < 1e-7
    objective = resumed.criterion(layer(X), TARGET) / len(X) + 0.1 * layer.weight.square().sum()
    assert torch.autograd.grad(objective, layer.weight)[0].abs().max() < 1e-6


@pytest.mark.parametrize("options", [{"constraints": L1(1e-2)}, {"algorithm": "paper", "rho": 1}])
def test_every_rule_goes_on_to_the_optimum_of_an_edited_l2(options):
    layer, optimizer = solve(X, TARGET, bias=True, **CONVEX | options)
    optimizer.param_groups[0]["l2"] = 0.2
    while not optimizer.converged and optimizer.status.iterations < 999:
        iterate(optimizer, BATCHES)
    assert_same(layer, solve(X, TARGET, bias=True, **CONVEX | options | {"l2": 0.2})[0], 1e-5)


@pytest.mark.parametrize("name", ["l2", "tol", "lr"])
def test_a_bad_edit_of_the_group_is_named(name):
    _, optimizer = started()
    optimizer.param_groups[0][name] = -1
    with pytest.raises(InputError, match=f"{name} must be"):
        iterate(optimizer, BATCHES)


def test_a_second_group_is_refused():
    _, optimizer = started()
    with pytest.raises(InputError, match="one parameter group"):
        optimizer.add_param_group({"params": torch.nn.Linear(3, 3).parameters()})
    assert len(optimizer.param_groups) == 1
