import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from solvers.baselines.runs import ALPHA, N, build, cross_entropy, pairs, problem, started, train, weights
from torch.testing import assert_close

from cornn_lightning.model.dynamics import Network
from cornn_lightning.optim import Dale
from cornn_lightning.solvers.baselines import bptt, first_order
from cornn_lightning.solvers.unroll import unroll

LOSSES = {"logistic": cross_entropy, "l2": lambda predicted, target: (predicted - target).square() / 2}


def descend(start, mean_loss, optimizer, steps, clip=torch.inf):
    matrix = start.clone().requires_grad_()
    optimizer = optimizer([matrix])
    for _ in range(steps):
        optimizer.zero_grad()
        (mean_loss(matrix) + 1e-3 / 2 * matrix[:, :-1].square().sum()).backward()
        torch.nn.utils.clip_grad_norm_([matrix], clip)
        optimizer.step()
    return matrix.detach()


def adam(parameters):
    return torch.optim.Adam(parameters, 0.02, betas=(0.99, 0.999))


def sgd(parameters):
    return torch.optim.SGD(parameters, 0.02, 0.99, nesterov=True)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("optimizer", [adam, sgd])
def test_steps_are_those_of_a_plain_torch_loop(optimizer, loss):
    rates, inputs = problem()
    model, start = started(optimizer.__name__, loss=loss, l2=1e-3, lr=0.02, bias=True)
    x, d = pairs(rates, inputs)
    expected = descend(start, lambda matrix: LOSSES[loss]((x @ matrix.T).tanh(), d).sum() / len(x), optimizer, 5)
    assert_close(weights(train(model, rates, inputs, 5, chunk_frames=25)), expected)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize(("dynamics", "forcing"), [("rate", 0), ("rate", 1), ("current", 0)])
def test_bptt_is_autograd_through_the_papers_loop(dynamics, forcing, loss, monkeypatch):
    monkeypatch.setattr(bptt, "LONGEST_RUN", 15)
    rates, inputs = problem(dynamics=dynamics)

    def mean_loss(matrix):
        total = 0
        for t in range(40):
            if forcing or t % 15 == 0:
                r = rates[:, t]
            z = torch.cat([r, inputs[:, t]], dim=1) @ matrix[:, :-1].T + matrix[:, -1]
            r = r.lerp(z.tanh(), ALPHA) if dynamics == "rate" else r.atanh().lerp(z, ALPHA).tanh()
            total = total + LOSSES[loss](r, rates[:, t + 1]).sum()
        return total / (120 * ALPHA**2)

    options = {"dynamics": dynamics, "teacher_forcing": forcing, "loss": loss, "l2": 1e-3, "lr": 0.02}
    model, start = started("bptt", bias=True, **options)
    expected = descend(start, mean_loss, adam, 3, clip=1.0)
    assert_close(weights(train(model, rates, inputs, 3)), expected, atol=1e-6, rtol=0)


def test_teacher_forcing_cuts_runs_as_often_as_asked(monkeypatch):
    counts = []

    def counting(network, initial_rates, inputs, batch_sizes):
        counts.append((batch_sizes[0], sum(batch_sizes)))
        return unroll(network, initial_rates, inputs, batch_sizes)

    monkeypatch.setattr(bptt, "unroll", counting)
    train(build("bptt", teacher_forcing=0.3), *problem(1000, 1), 2)
    runs, steps = torch.tensor(counts).sum(0).tolist()
    assert steps == 2000
    assert runs / steps == pytest.approx(0.3, abs=0.04)


@given(st.lists(st.booleans(), min_size=1, max_size=12), st.sampled_from(["rate", "current"]))
def test_packed_runs_have_the_values_and_gradients_of_simulate(forced, dynamics):
    generator = torch.Generator().manual_seed(len(forced))
    alpha, weight, recorded, inputs, probe = (
        torch.rand(shape, generator=generator, dtype=torch.float64) - 0.5
        for shape in (3, (3, 4), (len(forced), 3), (len(forced), 1), (len(forced), 3))
    )
    network = Network(3, 1, alpha=alpha + 0.5, dynamics=dynamics).double()
    network.linear.load_state_dict({"weight": 3 * weight})
    frames = []
    for step, force in enumerate(forced):
        frames.append(network(recorded[step] if force or not step else frames[-1], inputs[step]))
    order, sizes = bptt.pack_runs(torch.tensor(forced).numpy())
    packed = network.to_rates(unroll(network, recorded[order[: sizes[0]]], inputs[order], sizes))
    both = packed, torch.stack(frames)[order]
    assert_close(*both)
    assert_close(*(torch.autograd.grad((probe * rates).sum(), network.linear.weight) for rates in both))


@pytest.mark.parametrize("solver", ["adam", "sgd"])
def test_minibatches_from_small_pools_approach_the_optimum(solver, monkeypatch):
    monkeypatch.setattr(first_order, "POOL_BYTES", 100_000)
    rates, inputs = problem(500)
    optimum = weights(train(build("newton", loss="logistic", l2=1e-2), rates, inputs, 10))
    model = train(build(solver, l2=1e-2, init="random"), rates, inputs, 100, chunk_frames=300)
    assert (weights(model) - optimum).norm() < 0.1 * optimum.norm()


@pytest.mark.parametrize("solver", ["adam", "sgd", "bptt"])
def test_signs_hold(solver):
    signs = torch.tensor([1, -1] * (N // 2))
    fitted = train(build(solver, constraints=Dale(signs)), *problem(), 5).recurrent_weight
    assert (fitted * signs).min() == 0 < (fitted * signs).max()
