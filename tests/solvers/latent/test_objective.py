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
from cornn_lightning.optim.products import rough_dtype
from cornn_lightning.solvers.latent.evidence import Evidence
from cornn_lightning.solvers.latent.jacobian import Jacobian, LowRankJacobian
from cornn_lightning.solvers.latent.objective import Objective
from cornn_lightning.solvers.latent.problem import Problem
from cornn_lightning.solvers.latent.snapshot import Snapshot
from cornn_lightning.solvers.latent.table import KNOT_SPACING, Table
from cornn_lightning.solvers.latent.terms import step_error
from cornn_lightning.solvers.latent.terms.term import Term
from cornn_lightning.solvers.latent.unknowns import Form, Levels, Unknowns

N, INPUTS = 4, 2


def least_misfit(table, levels, residual, seen):
    """The squared residuals and the drift's prior, at the drift that a dense solve finds."""
    if levels.drift_variance is None:
        return (residual**2 * seen * levels.precision.T).sum()
    knots = KNOT_SPACING * torch.arange(table.length // KNOT_SPACING + 1)
    basis = (1 - (table.columns[:, None] - knots).abs() / KNOT_SPACING).clamp(min=0).double()
    slopes = torch.eye(len(knots)).double().diff(dim=0) / table.durations[:, None].double().sqrt()
    rows = torch.cat([slopes, levels.drift_smoothness / KNOT_SPACING * slopes.diff(dim=0)])
    total = 0
    for own, weight, variance in zip(residual.T, seen.T * levels.precision, levels.drift_variance, strict=True):
        values = torch.linalg.solve(basis.T * weight @ basis + rows.T @ rows / variance, -basis.T @ (weight * own))
        total += weight @ (own + basis @ values) ** 2 + (rows @ values).square().sum() / variance[0]
    return total


def transcription(objective, vector, trials, inputs):
    at, form, levels, table = objective.split(vector), objective.form, objective.levels, objective.table
    speed, gain, offset, decay, fading = at.constants.T
    alpha, gain, states, is_rate = 1 - (-speed.exp()).exp(), gain.exp(), at.states.T, at.kind.name == "rate"
    trace = rates = states if is_rate else offset + gain * ((states - offset) / gain).tanh()
    if at.has_indicator:
        kept, frames = (-decay.exp()).exp(), torch.arange(table.length)
        lags = (frames[:, None, None] - frames[:, None]) % table.length
        trace = ((1 - kept) * kept**lags / (1 - kept**table.length) * rates).sum(1)
    if levels.bleaching is not None:
        trace = trace * (1 + levels.bleaching.T * fading)
    recorded, expected = torch.cat(trials), trace + at.artefacts.T @ at.artefact_loadings.T
    total = least_misfit(table, levels, expected[table.columns] - recorded.nan_to_num(), ~recorded.isnan())

    deviation, recurrent = levels.step_variance.sqrt(), at.weights[:, :N]
    precision = torch.eye(N) if levels.inverse_correlation is None else levels.inverse_correlation
    for columns, drive in zip(table.columns.split([len(trial) for trial in trials]), inputs, strict=True):
        for frame, now in enumerate(columns[:-1]):
            z = recurrent @ (rates[now] if form.bias else rates[now] - offset) + at.weights[:, -1] * form.bias
            z = z + at.weights[:, N:-1] @ drive[frame] + at.hidden_loadings @ at.hidden[:, now]
            error = (
                states[now + 1]
                - (1 - alpha) * states[now]
                - alpha * (offset + (gain * z.tanh() if is_rate else z))
            )
            total += error @ (precision / deviation / deviation.T) @ error
    signals, loadings = (
        torch.cat([at.artefacts, at.hidden]),
        torch.cat([at.artefact_loadings, at.hidden_loadings], 1),
    )
    priors = torch.cat([levels.artefact_prior, levels.hidden_prior])
    for signal, (kept, variance) in zip(signals, priors, strict=True):
        for column in range(table.length):
            own = kept * table.steps[0, column - 1]
            total += (signal[column] - own * signal[column - 1]) ** 2 / (variance * (1 - own**2))

    total += (levels.ridge * at.weights[:, :-1] ** 2).sum() + (levels.weight_ridge * recurrent**2).sum()
    total += (
        levels.sensitivity_ridge[:, 0] @ (alpha * (gain if is_rate else 1)) ** 2
        + levels.alpha_ridge[:, 0] @ alpha**2
    )
    centred = at.constants - at.constants.mean(0) * torch.tensor([1, 0, 0, 1, 0])
    total += (levels.constant_precision * centred**2).sum()
    linear = (levels.weight_slope * recurrent).sum() + levels.alpha_slope[:, 0] @ alpha
    linear += (levels.loading_slope * loadings + levels.loading_ridge * loadings**2 / 2).sum()
    return total / 2 + linear + levels.decay_slope[:, 0] @ decay.exp()


def random_problem(dynamics, has_indicator, bias, has_terms, seed):
    rng = np.random.default_rng(seed)

    def draw(*shape):
        return torch.from_numpy(rng.normal(0, 0.5, shape))

    trials, inputs = ([draw(length, width) for length in (29, 2, 5)] for width in (N, INPUTS))
    trials[0][3, 1] = trials[2][0] = torch.nan
    table, count = Table(Trials.build(trials, inputs), Measurement(N, INPUTS), torch.float64), 2 * has_terms
    levels = Levels(draw(N, 1).exp(), draw(N, 1).exp(), draw(5).exp(), *draw(2, count, 2).sigmoid())
    levels.ridge, levels.alpha_ridge, levels.sensitivity_ridge, levels.alpha_slope, levels.decay_slope = draw(
        5, N, 1
    ).exp()
    levels.weight_slope, levels.weight_ridge = draw(N, N), draw(N, 1).exp()
    levels.loading_slope, levels.loading_ridge = draw(2, N, 2 * count).exp()
    if has_terms:
        levels.inverse_correlation, levels.bleaching = draw(N, 9).corrcoef().inverse(), draw(1, table.length)
        levels.drift_variance, levels.drift_smoothness = 0.01 * draw(N, 1).exp(), 20.0 * (seed % 2)
    shapes = [(N, table.length), (N, N + INPUTS + 1), (N, 5), *[(count, table.length), (N, count)] * 2]
    start = Unknowns(DYNAMICS[dynamics], has_indicator, *(draw(*shape) for shape in shapes))
    return (
        Objective(table, Form(bias, True, True, True, has_indicator, True, True), levels, start),
        start,
        trials,
        inputs,
    )


@given(st.sampled_from(["rate", "current"]), st.booleans(), st.booleans(), st.booleans(), st.integers(0, 99))
def test_value_and_gradient(dynamics, has_indicator, bias, has_terms, seed):
    objective, start, trials, inputs = random_problem(dynamics, has_indicator, bias, has_terms, seed)
    vector = start.flat().requires_grad_()
    expected = transcription(objective, vector, trials, inputs)
    value, gradient = objective(vector.detach())
    (wanted,) = torch.autograd.grad(expected, vector)
    objective.split(wanted).constants.mul_(objective.free_constants)
    assert float(value) == pytest.approx(expected.item())
    torch.testing.assert_close(gradient, wanted, rtol=1e-6, atol=1e-6)

    both = torch.zeros(2, len(vector), dtype=vector.dtype)
    by_hand, by_autograd = map(objective.split, both)
    objective.misfit.add_gradient(start, by_hand)
    Term.add_gradient(objective.misfit, start, by_autograd)
    torch.testing.assert_close(both[0], both[1])


@pytest.mark.parametrize("dynamics", ["rate", "current"])
def test_binned_steps_in_blocks_have_autograds_gradient(dynamics, monkeypatch):
    monkeypatch.setattr(step_error, "_VALUES_PER_BLOCK", 0)
    monkeypatch.setattr(step_error, "_FEWEST_COLUMNS", 7)
    objective, at, *_ = random_problem(dynamics, False, True, True, seed=0)
    objective.table.bin, table, vector = 3, objective.table, at.flat().requires_grad_()
    own = objective.split(vector)
    states, gain, offset = own.states, own.gain, own.offset
    rates = states if dynamics == "rate" else offset + gain * ((states - offset) / gain).tanh()
    # The three steps from a bin's middle frame start 0, 1 and 2 frames after it.
    between = sum(rates.lerp(rates.roll(-1, 1), frame / 3) for frame in range(3)) / 3
    z = own.weights @ torch.cat([between, table.inputs]) + own.hidden_loadings @ own.hidden
    goal = offset + (gain * z.tanh() if dynamics == "rate" else z)
    error = (
        (states.roll(-1, 1) - states.lerp(goal, own.alpha)) * table.steps / objective.levels.step_variance.sqrt()
    )
    expected = (error * (objective.levels.inverse_correlation @ error)).sum() / 2
    value = objective.step_error.add_gradient(at, objective.split(gradient := torch.zeros_like(vector)))
    assert float(value) == pytest.approx(expected.item())
    torch.testing.assert_close(gradient, torch.autograd.grad(expected, vector)[0])


@pytest.mark.skipif(rough_dtype(torch.ones(1)) == torch.float32, reason="this CPU has no bfloat16")
def test_rounded_products_keep_two_digits_of_the_gradient(monkeypatch):
    objective, at, *_ = random_problem("rate", False, True, False, seed=0)
    for part in (objective.table, objective.levels):
        vars(part).update(
            {
                name: value.float()
                for name, value in vars(part).items()
                if getattr(value, "dtype", 0) == torch.float64
            }
        )
    value, exact = objective(at.flat().float())
    monkeypatch.setattr(step_error, "_FEWEST_FOR_ROUNDING", 0)
    same, rough = objective(at.flat().float())
    assert same == value and 0 < (rough - exact).norm() < 0.01 * exact.norm()


def test_a_jacobian_of_low_rank_is_inverted_as_any_other():
    generator = torch.Generator().manual_seed(0)
    left, right, (kept, noise, *_) = torch.rand(3, 5, 150, generator=generator).double()
    coupling, turn = (left.T - 0.5) @ (right - 0.5), np.exp(0.3j)
    step = turn * torch.eye(150) - torch.diag(kept) - coupling
    expected = torch.linalg.inv(torch.eye(150) + step * noise @ step.mH)
    for jacobian in (LowRankJacobian(kept, coupling), Jacobian(kept, coupling, None)):
        inverse, volume = jacobian.inverse(torch.tensor([[[turn]]]), noise[None])
        torch.testing.assert_close(inverse[0], expected, rtol=0, atol=1e-4)
        assert float(volume) == pytest.approx(-float(expected.slogdet()[1]), abs=0.01)
        (product,) = jacobian.after(expected.real[None])
        torch.testing.assert_close(product, expected.real @ (coupling + torch.diag(kept)))


def test_the_low_rank_inverse_holds_in_single_precision_under_heavy_noise():
    left, right, (noise, *_) = torch.rand(3, 5, 150, generator=torch.Generator().manual_seed(0))
    parts = torch.full((150,), 0.95), 0.01 * (left.T - 0.5) @ (right - 0.5)
    turn, noise = torch.tensor([[[0.1j]]]).exp(), 1e7 * (0.1 + noise[None])
    (expected,), _ = Jacobian(*(part.double() for part in parts), None).inverse(turn.cdouble(), noise.double())
    (found,), _ = LowRankJacobian(*parts).inverse(turn, noise)
    torch.testing.assert_close(found.diagonal().real.double(), expected.diagonal().real, rtol=0.01, atol=0)


def test_the_span_of_few_frames_gives_the_step_of_the_whole_hessian():
    generator = torch.Generator().manual_seed(0)
    recorded, weights, gradient = (torch.randn(rows, 41, generator=generator).double() for rows in (12, 40, 40))
    table = Table(Trials.build(recorded[:, :40]), Measurement(40, 0), torch.float64)
    ones = torch.ones_like(table.recorded[:, :1])
    start = Unknowns.at_unit_gain(DYNAMICS["rate"], table.recorded, weights / 10, 0.3 * ones[:, 0], None)
    problem = Problem(table, Form(bias=True, self_connections=False), start, ones)
    problem.linearize()
    preconditioner = problem.prepare()
    assert preconditioner.vectors.shape[1] < 12
    for neuron, step in enumerate(preconditioner._solve(gradient.clone())):
        hessian = preconditioner.curvature[neuron] * problem.snapshot.gram + preconditioner.ridge[
            neuron
        ] * torch.eye(41)
        free = torch.arange(41) != neuron
        torch.testing.assert_close(step[free], torch.linalg.solve(hessian[free][:, free], gradient[neuron, free]))


def test_the_evidence_is_the_derivative_of_whittles_log_determinant():
    objective, at, *_ = random_problem("rate", True, True, True, seed=0)
    levels, at.constants[:, 0] = objective.levels, -0.5
    levels.drift_variance = None
    objective.misfit.refresh()
    snapshot = Snapshot(objective, at)
    evidence = Evidence(objective, snapshot)
    jacobian = (snapshot.slopes * at.weights[:, :N] + torch.diag(1 - at.alpha[:, 0])).requires_grad_()
    speed, deviation = at.constants[:, 3].exp().requires_grad_(), levels.step_variance.sqrt()
    turns = torch.exp(2j * torch.pi * torch.arange(200).double() / 200)[:, None]
    blur = ((1 - (-speed).exp()) / (1 - (-speed).exp() / turns)).abs().square()
    step = turns[..., None] * torch.eye(N) - jacobian
    covariance = levels.inverse_correlation.inverse() * deviation * deviation.T
    covariance = covariance + step / (blur * evidence.precision.T)[:, None] @ step.mH
    # The shared signals add to the errors of the steps: artefacts as a part of the state, and inputs by the slope.
    loadings, prior = at.loadings.requires_grad_(), torch.cat([levels.artefact_prior, levels.hidden_prior])
    transfer = ((1 - at.kept.T) / (1 - at.kept.T / turns))[..., None]
    inputs = (snapshot.reach.sqrt() * loadings[:, 2:]).expand(200, N, 2)
    effects = torch.cat([step @ (loadings[:, :2] / transfer), inputs], 2)
    power = prior[:, 1] * (1 - prior[:, 0] ** 2) / (1 - prior[:, 0] / turns).abs().square()
    covariance = covariance + effects * power[:, None] @ effects.mH
    half = (torch.linalg.slogdet(covariance)[1] + blur.log().sum(1)).mean() / 2
    by_jacobian, by_speed, by_loadings = torch.autograd.grad(half, [jacobian, speed, loadings])
    found = evidence.summed(evidence.linearized.by_loadings(at, levels))[0]
    torch.testing.assert_close(found, by_loadings, rtol=0, atol=0.01)
    noises = (levels.step_variance / evidence.precision).log().sum()
    assert float(evidence.log_determinant + noises) == pytest.approx(2 * half.item(), abs=0.02)
    torch.testing.assert_close(evidence.by_jacobian, by_jacobian, rtol=0, atol=0.01)
    torch.testing.assert_close(evidence.by_decay[:, 0], by_speed, rtol=0, atol=0.01)


@given(st.integers(0, 99))
def test_descent_finds_the_solution_of_a_linear_system(seed):
    root, wanted = (torch.from_numpy(np.random.default_rng(seed).normal(size=shape)) for shape in ((30, 8), 8))
    matrix = root.T @ root

    def objective(x):
        return x @ matrix @ x / 2 - wanted @ x, matrix @ x - wanted

    found = Descent().run(objective, 0 * wanted, lambda gradient: gradient, 60)
    torch.testing.assert_close(found, torch.linalg.solve(matrix, wanted), rtol=0, atol=1e-5)


def test_descent_recovers_from_a_scale_too_small_to_show_curvature():
    descent, wanted = Descent(), torch.arange(1.0, 5.0, dtype=torch.float64)
    descent.scale = 1e-5
    found = descent.run(lambda x: ((x - wanted).square().sum() / 2, x - wanted), 0 * wanted, torch.clone, 6)
    torch.testing.assert_close(found, wanted)


def test_rounding_of_the_value_does_not_shrink_the_descents_scale():
    """Around the optimum the value's noise shortens many steps, while the slopes stay exact."""
    rng, descent = np.random.default_rng(0), Descent()
    curvature = torch.linspace(0.5, 2, 30, dtype=torch.float64)

    def objective(x):
        return curvature @ x.square() / 2 + rng.normal(0, 1e-3), curvature * x

    scales = []
    for _ in range(30):
        descent.run(objective, torch.full_like(curvature, 1e-3), lambda gradient: gradient.clone(), 8)
        scales.append(descent.scale)
    assert min(scales) > 0.3
