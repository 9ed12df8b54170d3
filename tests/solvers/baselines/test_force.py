import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from solvers.baselines.runs import ALPHA, N, problem, started, train, weights
from torch.testing import assert_close

from cornn_lightning.solvers.baselines.recursive_least_squares import RecursiveLeastSquares


def literal_force(matrix, rates, inputs, ridge, dynamics, loss, epochs):
    """Section S2.2, one step at a time."""
    for _ in range(epochs):
        p = torch.eye(matrix.shape[1], dtype=matrix.dtype) / ridge
        for trial, drive in zip(rates, inputs, strict=True):
            r = trial[0]
            for now, later, u in zip(trial, trial[1:], drive, strict=False):
                x = torch.cat([r, u, r.new_ones(1)])
                z = matrix @ x
                if dynamics == "rate":
                    r = (1 - ALPHA) * r + ALPHA * z.tanh()
                    error = z - ((later - (1 - ALPHA) * now) / ALPHA).atanh()
                else:
                    r = ((1 - ALPHA) * r.atanh() + ALPHA * z).tanh()
                    error = r.atanh() - later.atanh()
                error = (r - later) / ALPHA if loss == "rates" else error
                p = p - torch.outer(p @ x, x @ p) / (1 + x @ p @ x)
                matrix = matrix - torch.outer(error, p @ x)
    return matrix


@pytest.mark.parametrize("loss", ["rates", "currents"])
@pytest.mark.parametrize(("dynamics", "chunk_frames"), [("rate", None), ("rate", 13), ("current", 2)])
def test_it_is_the_papers_rule_wherever_chunks_are_cut(dynamics, chunk_frames, loss):
    rates, inputs = problem(dynamics=dynamics)
    model, start = started("force", loss=loss, dynamics=dynamics, l2=0.05, bias=True)
    expected = literal_force(start, rates, inputs, 0.05 * 120, dynamics, loss, epochs=2)
    assert_close(weights(train(model, rates, inputs, 2, chunk_frames)), expected)


@given(st.integers(1, 80), st.booleans())
def test_recursive_least_squares_ends_at_the_ridge_solution(n_samples, zero_diagonal):
    generator = torch.Generator().manual_seed(n_samples)
    x, y = torch.randn(n_samples, 2 * N + 2, generator=generator, dtype=torch.float64).split(N + 2, dim=1)
    estimate = RecursiveLeastSquares(x.new_zeros(N, N + 2), 0.5, zero_diagonal=zero_diagonal)
    for sample, target in zip(x, y, strict=True):
        estimate.correct(estimate.predict(sample) - target)
    for neuron, fitted in enumerate(estimate.weights()):
        used = x * (torch.arange(N + 2) != (neuron if zero_diagonal else -1))
        assert_close(fitted, torch.linalg.solve(used.T @ used + 0.5 * torch.eye(N + 2), used.T @ y[:, neuron]))


def test_full_teacher_forcing_makes_every_step_a_trial():
    rates, inputs = problem()
    model, start = started("force", teacher_forcing=1, l2=0.05, bias=True)
    steps = rates.unfold(1, 2, 1).flatten(0, 1).transpose(1, 2), inputs.flatten(0, 1).unsqueeze(1)
    expected = literal_force(start, *steps, 0.05 * 120, "rate", "rates", epochs=1)
    assert_close(weights(train(model, rates, inputs, 1)), expected)
