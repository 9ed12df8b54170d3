import cvxpy as cp
import numpy as np
import pytest
import torch
from problems import correlation, regression, solve

import cornn_lightning as cornn
from cornn_lightning.datamodules import ChaoticDataModule
from cornn_lightning.optim import L1, Dale, Mask, NuclearNorm, Proximal, Rank, ZeroDiagonal

N, L2 = 5, 1e-3
ALLOWED = np.random.default_rng(0).random((N, N)) < 0.6
SIGNS = np.array([1, -1, 0, 1, -1])
# Each constraint, with its penalty and its conditions for CVXPY.
KINDS = {
    "diagonal": (ZeroDiagonal(), lambda w: (0, [cp.diag(w) == 0])),
    "mask": (Mask(ALLOWED), lambda w: (0, [w[~ALLOWED] == 0])),
    "dale": (Dale(SIGNS), lambda w: (0, [w @ np.diag(SIGNS) >= 0])),
    "l1": (L1(0.05), lambda w: (0.05 * cp.sum(cp.abs(w)), [])),
    "nuclear": (NuclearNorm(0.1), lambda w: (0.1 * cp.normNuc(w), [])),
    "own": (Proximal(lambda w, step: w.clamp(-0.3, 0.3), hard=True), lambda w: (0, [cp.abs(w) <= 0.3])),
}


def convex_optimum(x, d, names):
    weight, bias = cp.Variable((N, N)), cp.Variable((1, N))
    currents = x @ weight.T + np.ones((len(x), 1)) @ bias
    entropy = cp.multiply((1 + d) / 2, cp.logistic(-2 * currents)) + cp.multiply(
        (1 - d) / 2, cp.logistic(2 * currents)
    )
    penalties, conditions = zip(*(KINDS[name][1](weight) for name in names), strict=True)
    objective = cp.sum(entropy / (1 - d**2)) / len(x) + L2 / 2 * cp.sum_squares(weight) + sum(penalties)
    cp.Problem(cp.Minimize(objective), [item for group in conditions for item in group]).solve(cp.CLARABEL)
    return weight.value


@pytest.mark.filterwarnings("ignore:.*(backend|inaccurate)")
@pytest.mark.parametrize("names", [*KINDS, "mask dale l1", "nuclear diagonal", "nuclear l1 dale", "own mask"])
def test_admm_reaches_the_optimum_of_a_convex_solver(names):
    x, target, _ = regression(50, N, N, noise=0.2)
    constraints = [KINDS[name][0] for name in names.split()]
    layer, _ = solve(x, target, bias=True, l2=L2, outlier_threshold=None, constraints=constraints, tol=1e-6)
    weight = layer.weight.detach()
    np.testing.assert_allclose(weight, convex_optimum(x.numpy(), target.numpy(), names.split()), atol=5e-4)
    for constraint in constraints:
        assert not constraint.hard or torch.equal(constraint.prox(weight, 1.0), weight)


@pytest.mark.parametrize("others", [[], [ZeroDiagonal()]])
def test_a_fixed_rank_holds(others):
    x, target, _ = regression(300, 12, 12)
    layer, _ = solve(x, target, constraints=[Rank(3), *others])
    assert torch.linalg.matrix_rank(layer.weight, rtol=1e-9) == 3
    assert not others or not layer.weight.diagonal().any()


def structured(kind, n=60):
    rng = np.random.default_rng(1)
    weight = rng.normal(0, 2 / n**0.5, (n, n))
    allowed, signs = rng.random((n, n)) < 0.15, rng.choice([-1, 1], n)
    if kind == "dale":
        return np.abs(weight) * signs, Dale(signs)
    if kind in ("mask", "l1"):
        return weight * allowed / 0.15**0.5, Mask(allowed) if kind == "mask" else L1(1e-2)
    return rng.normal(0, 1, (n, 4)) @ rng.normal(0, 1 / n**0.5, (4, n)), Rank(
        4
    ) if kind == "rank" else NuclearNorm(2e-2)


@pytest.mark.parametrize("kind", ["mask", "l1", "dale", "nuclear", "rank"])
def test_true_structure_helps_recovery(kind):
    weight, constraint = structured(kind)
    low_rank = kind in ("nuclear", "rank")
    weight = weight if low_rank else weight * (1 - np.eye(60))
    data = ChaoticDataModule(60, 2, n_trials=75, weight=weight, input_noise=0.5)
    options = {"alpha": 0.1, "normalize": False, "dynamics": "rate", "validation": 0, "self_connections": low_rank}
    free, constrained = (cornn.fit(data.activity, constraints=given, **options) for given in (None, constraint))
    assert constrained.converged
    assert 1 - correlation(constrained, data) < 0.8 * (1 - correlation(free, data))


def test_a_constraint_of_the_wrong_size_is_refused():
    with pytest.raises(cornn.InputError, match=r"shape \(4, 6\); got \(5, 5\)"):
        solve(*regression()[:2], constraints=Mask(ALLOWED))
