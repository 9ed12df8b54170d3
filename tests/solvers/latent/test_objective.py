"""The joint objective against a frame-by-frame transcription, differentiated by autograd."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from cornn_lightning.data.trials import Trials
from cornn_lightning.model import Measurement
from cornn_lightning.model.leak import DYNAMICS
from cornn_lightning.optim.descent import Descent
from cornn_lightning.solvers.latent.objective import Objective
from cornn_lightning.solvers.latent.table import Table
from cornn_lightning.solvers.latent.terms.term import Term
from cornn_lightning.solvers.latent.unknowns import Form, Levels, Unknowns

N, INPUTS = 4, 2


def transcription(objective, vector, trials, inputs):
    at, form, levels, table = objective.split(vector), objective.form, objective.levels, objective.table
    alpha, gain, offset = 1 - (-at.constants[:, 0].exp()).exp(), at.constants[:, 1].exp(), at.constants[:, 2]
    states, is_rate = at.states.T, at.kind.name == "rate"
    trace = shown = states if is_rate else offset + gain * ((states - offset) / gain).tanh()
    if len(at.indicator):
        kept, lags = at.kept, (torch.arange(table.length)[:, None] - torch.arange(table.length)) % table.length
        trace = (1 - kept) * kept**lags / (1 - kept**table.length) @ shown
    total = 0
    for columns, recorded, drive in zip(
        table.columns.split([len(trial) for trial in trials]), trials, inputs, strict=True
    ):
        total += ((trace[columns] - recorded.nan_to_num()) ** 2 * ~recorded.isnan() * levels.precision.T).sum()
        for frame, now in enumerate(columns[:-1]):
            z = at.weights[:, :N] @ (shown[now] if form.bias else shown[now] - offset)
            z = z + at.weights[:, N:-1] @ drive[frame] + at.weights[:, -1] * form.bias
            goal = offset + (gain * z.tanh() if is_rate else z)
            total += (
                (states[now + 1] - (1 - alpha) * states[now] - alpha * goal) ** 2 / levels.step_variance.T
            ).sum()
    sensitivity = alpha * (gain if is_rate else 1)
    total += (levels.ridge * at.weights[:, :-1] ** 2).sum() + levels.sensitivity_ridge[:, 0] @ sensitivity**2
    centred = torch.column_stack([at.constants[:, 0] - at.constants[:, 0].mean(), at.constants[:, 1:]])
    total += (levels.constant_precision * centred**2).sum()
    return total / 2 + levels.alpha_slope[:, 0] @ alpha + levels.indicator_slope * at.indicator.sum()


@given(st.sampled_from(["rate", "current"]), st.booleans(), st.booleans(), st.integers(0, 99))
def test_value_and_gradient(dynamics, has_indicator, bias, seed):
    rng = np.random.default_rng(seed)

    def draw(*shape):
        return torch.from_numpy(rng.normal(0, 0.5, shape))

    trials, inputs = ([draw(length, width) for length in (9, 2, 5)] for width in (N, INPUTS))
    trials[0][3, 1] = trials[2][0] = torch.nan
    table = Table(Trials.build(trials, inputs), Measurement(N, INPUTS), torch.float64)
    levels = Levels(
        *(draw(N, 1).exp() for _ in range(3)), draw(3).exp(), draw(N, 1), draw(N, 1).exp(), 0.3 * has_indicator
    )
    shapes = [(N, table.length), (N, N + INPUTS + 1), (N, 3), (int(has_indicator),)]
    start = Unknowns(DYNAMICS[dynamics], *(draw(*shape) for shape in shapes))
    objective = Objective(table, Form(bias, True, True, True, has_indicator), levels, start)
    vector = start.flat().requires_grad_()
    expected = transcription(objective, vector, trials, inputs)
    value, gradient = objective(vector.detach())
    assert value == pytest.approx(expected.item())
    torch.testing.assert_close(gradient, torch.autograd.grad(expected, vector)[0])
    by_hand, by_autograd = torch.zeros(2, len(vector), dtype=vector.dtype)
    objective.misfit.add_gradient(start, objective.split(by_hand))
    Term.add_gradient(objective.misfit, start, objective.split(by_autograd))
    torch.testing.assert_close(by_hand, by_autograd)


@given(st.integers(0, 99))
def test_descent_finds_the_solution_of_a_linear_system(seed):
    root, wanted = (torch.from_numpy(np.random.default_rng(seed).normal(size=shape)) for shape in ((30, 8), 8))
    matrix = root.T @ root

    def objective(x):
        return float(x @ matrix @ x / 2 - wanted @ x), matrix @ x - wanted

    found, _ = Descent().run(objective, 0 * wanted, lambda gradient: gradient, 60)
    torch.testing.assert_close(found, torch.linalg.solve(matrix, wanted), rtol=0, atol=1e-5)
