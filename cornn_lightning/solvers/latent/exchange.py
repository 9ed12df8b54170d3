"""Between a model and the unknowns of the joint fit."""

import torch
from torch import Tensor

from cornn_lightning.model import DynamicalModel
from cornn_lightning.model.noise import NOISE_SAMPLES
from cornn_lightning.model.observer import Observer
from cornn_lightning.solvers.latent import start
from cornn_lightning.solvers.latent.curvature import Snapshot, Uncertainty
from cornn_lightning.solvers.latent.problem import Problem
from cornn_lightning.solvers.latent.table import Table
from cornn_lightning.solvers.latent.unknowns import Form, Unknowns


def observer_of(model: DynamicalModel) -> Observer:
    assert isinstance(model.state_estimate, Observer)
    return model.state_estimate


def _columns(model: DynamicalModel) -> Tensor:
    """Which of the layer's regressors, with the bias last, belong to the fit."""
    return torch.nn.functional.pad(model.measurement.active, (0, model.n_inputs + 1), value=True)


def weights_of(model: DynamicalModel) -> Tensor:
    """The active neurons' weights, with the bias last."""
    weight = model.network.linear.weight.detach()
    bias = weight.new_zeros(len(weight)) if model.bias is None else model.bias
    return torch.cat([weight, bias[:, None]], 1)[model.measurement.active][:, _columns(model)]


def expand(model: DynamicalModel, weights: Tensor) -> Tensor:
    """Undo :func:`weights_of`: a matrix for all neurons, with zeros for those that are set aside."""
    columns = _columns(model)
    whole = weights.new_zeros(model.n_neurons, len(columns))
    return whole.masked_scatter_(model.measurement.active[:, None] & columns, weights)


def assign(model: DynamicalModel, whole: Tensor) -> None:
    """Set the layer from a matrix with the bias last."""
    model.network.linear.weight.detach().copy_(whole[:, :-1])
    if model.bias is not None:
        model.bias.copy_(whole[:, -1])


def problem_of(
    model: DynamicalModel,
    table: Table,
    form: Form,
    prior: float | None = None,
    history: dict[str, Tensor] | None = None,
) -> Problem:
    """The joint fit of a table in the model's units, starting from the model and from smoothed traces."""
    active, kept, dtype = model.measurement.active, float(model.measurement.indicator), table.recorded.dtype
    rates, _ = start.smooth_rates(table, float(observer_of(model).width), kept)
    kind = model.network.kind
    unknowns = Unknowns.at_unit_gain(
        kind, start.to_states(rates, kind), weights_of(model), model.alpha[active], kept
    )
    noise, process_noise = (
        level[active, None].to(dtype) for level in (model.measurement.noise, observer_of(model).process_noise)
    )
    return Problem(table, form, unknowns, noise.square(), process_noise.square(), prior, history)


def publish(model: DynamicalModel, problem: Problem, center: Tensor, scale: Tensor) -> None:
    """Write the unknowns to the model. ``center`` and ``scale`` are the units of the problem's table."""
    at, form, measurement = problem.at, problem.objective.form, model.measurement
    active, n, gain = measurement.active, len(at.weights), at.gain
    weights = at.weights.clone()
    if form.bias:
        weights[:, -1:] += weights[:, :n] @ at.offset
    weights[:, :n] *= gain.T
    assign(model, expand(model, weights * (at.goal_gain / gain)))
    if form.learns_alpha:
        model.network.alpha.fill_(at.alpha.median())[active] = (
            at.alpha[:, 0].clamp(min=1e-4).to(model.network.alpha)
        )
    if form.learns_indicator:
        measurement.indicator.copy_(at.kept)
    measurement.center[active] = center[active] + scale[active] * at.offset[:, 0]
    measurement.scale[active] = scale[active] * gain[:, 0]
    measurement.noise[active] = (problem.noise_variance.sqrt() / gain)[:, 0].to(measurement.noise)
    observer_of(model).process_noise[active] = (problem.levels.step_variance.sqrt() / gain)[:, 0]
    observer_of(model).weight_error.fill_(problem.weight_error)


def history_of(problem: Problem) -> dict[str, Tensor]:
    """What these frames and all before them say of the weights: a Gram matrix, and each neuron's curvature."""
    at, table, earlier = problem.at, problem.table, problem.objective.history
    regressors = torch.cat([(at.rates - at.offset) / at.gain, table.inputs]).mul_(table.steps)
    gram, snapshot = regressors @ regressors.T / table.n_steps, Snapshot(problem.objective, at)
    share = Uncertainty(problem.objective, snapshot).informative
    curvature = share * table.n_steps * snapshot.reach / problem.levels.step_variance
    if earlier is not None:
        curvature += earlier.curvature
        gram = gram.lerp(earlier.gram, earlier.curvature.mean() / curvature.mean())
    return {"gram": gram, "curvature": curvature}


def fit_noise(model: DynamicalModel, problem: Problem) -> None:
    """Fit the noise that drives the published network to the fitted rates."""
    table, network = problem.table, model.network
    steps = table.steps[0].nonzero().flatten()[: NOISE_SAMPLES // model.n_neurons + 1]
    fitted = ((problem.at.states - problem.at.offset) / problem.at.gain).T
    states = fitted.new_zeros(2, len(steps), model.n_neurons)
    states[..., model.measurement.active] = fitted[torch.stack([steps, steps + 1])]
    currents = network.currents(network.to_rates(states[0]), table.inputs[:-1, steps].T)
    model.noise.fit(network.advance(states[0], currents), states[1], keeps_spread=True)
