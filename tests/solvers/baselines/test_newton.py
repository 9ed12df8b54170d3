import numpy as np
import pytest
import torch
from sklearn.linear_model import LogisticRegression
from solvers.baselines.runs import N, build, cross_entropy, pairs, problem, started, train, weights
from torch.testing import assert_close

from cornn_lightning.optim import Mask
from cornn_lightning.solvers.baselines import newton


@pytest.mark.parametrize("threshold", [None, 0.1])
def test_a_step_is_autograds_newton_step(threshold):
    rates, inputs = problem()
    model = build("newton", bias=True, l2=1e-3, self_connections=True, outlier_threshold=threshold, init="current")
    start = weights(train(build("newton", bias=True, self_connections=True), rates, inputs, 1)) * 0.97
    model.network.linear.load_state_dict({"weight": start[:, :-1], "bias": start[:, -1]})
    x, d = pairs(rates, inputs)
    kept = ((d - (x @ start.T).tanh()) / (1 - d**2)).abs() <= (threshold or np.inf)
    assert kept.all() == (threshold is None)

    def objective(matrix):
        losses = kept * cross_entropy((x @ matrix.T).tanh(), d) / (1 - d**2)
        return losses.sum() / len(x) + 1e-3 / 2 * matrix[:, :-1].square().sum()

    hessian = torch.autograd.functional.hessian(objective, start, vectorize=True).reshape(start.numel(), -1)
    step = torch.linalg.solve(hessian, torch.autograd.functional.jacobian(objective, start).flatten())
    assert_close(weights(train(model, rates, inputs, 1, chunk_frames=25)), start - step.view_as(start))


def test_the_logistic_optimum_is_scikit_learns():
    rates, inputs = problem()
    model = train(build("newton", loss="logistic", l2=1e-3, bias=True, tol=1e-9), rates, inputs, 20)
    x, d = (part.numpy() for part in pairs(rates, inputs))
    for neuron in range(N):
        others = np.delete(x, [neuron, -1], axis=1)
        reference = LogisticRegression(C=4 / (1e-3 * len(x)), tol=1e-12, solver="newton-cholesky")
        shares = np.r_[1 + d[:, neuron], 1 - d[:, neuron]] / 2
        reference.fit(np.r_[others, others], np.repeat([1, 0], len(x)), shares)
        expected = np.r_[np.insert(reference.coef_[0], neuron, 0), reference.intercept_] / 2
        np.testing.assert_allclose(weights(model)[neuron], expected, atol=1e-6)


@pytest.mark.parametrize(
    "options",
    [{}, {"dynamics": "current"}, {"stride": 2}, {"constraints": Mask(torch.ones(N, N).triu(-2))}],
    ids=["rate", "current", "stride", "mask"],
)
def test_hape_reaches_the_same_optimum_of_the_weighted_loss(options):
    rates, inputs = problem(dynamics=options.get("dynamics", "rate"))
    rates[1, 7, 2] = torch.nan
    options = {"loss": "weighted", "outlier_threshold": None, "l2": 1e-3, "bias": True, "tol": 1e-8, **options}
    exact, hape = (train(build(solver, **options), rates, inputs, 500) for solver in ("newton", "hape"))
    assert exact.converged and hape.converged
    assert_close(weights(hape), weights(exact), atol=1e-5, rtol=0)


def test_the_line_search_brings_a_far_start_home():
    rates, inputs = problem(g=3)
    options = {"outlier_threshold": None, "tol": 1e-8, "self_connections": True}
    far, _ = started("newton", **options)
    far.network.linear.weight.data *= 20
    near = train(build("newton", **options), rates, inputs, 100)
    assert_close(weights(train(far, rates, inputs, 100)), weights(near), atol=1e-6, rtol=0)


def test_a_memory_bound_changes_nothing_but_the_batches(monkeypatch):
    rates, inputs = problem()
    whole, sizes = train(build("newton"), rates, inputs, 2), []
    cholesky = torch.cholesky_solve
    monkeypatch.setattr(newton, "HESSIAN_BYTES", 1500)
    monkeypatch.setattr(
        torch, "cholesky_solve", lambda b, factors: sizes.append(factors.nbytes) or cholesky(b, factors)
    )
    assert_close(weights(train(build("newton"), rates, inputs, 2)), weights(whole))
    assert len(sizes) >= 2 and max(sizes) <= 750


def test_singular_hessians_are_survived():
    rates, inputs = problem()
    inputs[..., 1] = inputs[..., 0]
    model = train(build("newton", torch.float32, loss="logistic", l2=0), rates, inputs, 5)
    assert weights(model).abs().max() < 50
