"""Between a model, whose time runs in frames, and the unknowns of the joint fit, whose time runs in columns."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from cornn_lightning.model import DynamicalModel
from cornn_lightning.model.measurement import DEVIATIONS_TO_SATURATION
from cornn_lightning.model.noise import NOISE_SAMPLES
from cornn_lightning.model.nuisance import KEPT, PRIOR, VARIANCE
from cornn_lightning.model.observer import Observer
from cornn_lightning.model.windows import LOOKBACK
from cornn_lightning.optim.products import linear
from cornn_lightning.solvers.latent import absence, start
from cornn_lightning.solvers.latent.first_weights import to_states
from cornn_lightning.solvers.latent.problem import Problem
from cornn_lightning.solvers.latent.table import Table
from cornn_lightning.solvers.latent.unknowns import FADING, GAIN, LIGHT, OFFSET, Form, Unknowns

_KEPT_LEVELS = ("constant_precision", "constant_centre", "overdispersion")


class Belief(NamedTuple):
    """What a fit knows besides the model's parameters: the time courses in the table's units, and the priors.

    Attributes:
        fading: How far each neuron's gain follows the bleaching.
    """

    states: Tensor
    artefacts: Tensor
    hidden: Tensor
    fading: Tensor
    prior: float
    constant_precision: Tensor
    constant_centre: Tensor
    overdispersion: float


def observer_of(model: DynamicalModel) -> Observer:
    assert isinstance(model.state_estimate, Observer)
    return model.state_estimate


def _columns(model: DynamicalModel) -> Tensor:
    """Which of the layer's regressors, with the bias last, belong to the fit."""
    return torch.nn.functional.pad(model.measurement.active, (0, model.n_inputs + 1), value=True)


def weights_of(model: DynamicalModel) -> Tensor:
    """The active neurons' weights, with the bias last."""
    weight = model.layer.weight.detach()
    bias = weight.new_zeros(len(weight)) if model.bias is None else model.bias
    return torch.cat([weight, bias[:, None]], 1)[model.measurement.active][:, _columns(model)]


def expand(model: DynamicalModel, weights: Tensor) -> Tensor:
    """Undo :func:`weights_of`: a matrix for all neurons, with zeros for those that are set aside."""
    columns = _columns(model)
    whole = weights.new_zeros(model.n_neurons, len(columns))
    return whole.masked_scatter_(model.measurement.active[:, None] & columns, weights)


def assign(model: DynamicalModel, whole: Tensor) -> None:
    """Set the layer from a matrix with the bias last."""
    model.layer.weight.detach().copy_(whole[:, :-1])
    if model.bias is not None:
        model.bias.copy_(whole[:, -1])


def inherit(model: DynamicalModel, earlier: DynamicalModel) -> None:
    """Take over a fit to a part of the frames. Neurons that were silent there start as noise, without weights."""
    measurement, nuisance = model.measurement, model.nuisance
    active, known = measurement.active.clone(), earlier.measurement.active.to(measurement.active.device)
    if (known & ~active).any():
        return
    new = active & ~known
    center, scale = measurement.center[new], measurement.scale[new]
    model.load_state_dict(earlier.state_dict())
    measurement.active[new], measurement.center[new], measurement.scale[new] = True, center, scale
    measurement.noise[new] = 1 / DEVIATIONS_TO_SATURATION
    for levels in (observer_of(model).process_noise, nuisance.drift):
        if len(levels):
            levels[new] = levels[known].median(0).values
    if len(inverse := nuisance.inverse_correlation):
        pairs = known[active, None] & known[active]
        nuisance.inverse_correlation = torch.eye(len(pairs)).to(inverse).masked_scatter_(pairs, inverse)


def _step_factor(alpha: Tensor, table: Table) -> Tensor:
    """The deviation of the process noise in a column over that in a frame, for the alpha of a column."""
    return alpha / start.leak_over(alpha, 1 / table.bin) / table.bin**0.5


def _binned_variance(kept: Tensor, table: Table) -> Tensor:
    """The share of a signal's variance that its bins have, if it keeps this share in a frame."""
    frames = torch.arange(table.bin).to(kept)
    return (kept[:, None, None] ** (frames[:, None] - frames).abs()).mean((1, 2))


def _binned_prior(prior: Tensor, table: Table) -> Tensor:
    return torch.stack([prior[:, KEPT] ** table.bin, _binned_variance(prior[:, KEPT], table)], dim=1)


def problem_of(
    model: DynamicalModel,
    table: Table,
    form: Form,
    prior: float | None = None,
    history: dict[str, Any] | None = None,
    belief: Belief | None = None,
) -> Problem:
    """The joint fit of a table, starting from the model and from the ``belief``, or else from smoothed traces."""
    measurement, nuisance, kind, like = model.measurement, model.nuisance, model.network.kind, table.recorded
    active, kept, alpha = measurement.active, start.kept_by(model, table), start.alpha_of(model, table)
    gain = (measurement.scale[active, None] / table.scale).to(like)
    offset = ((measurement.center[active, None] - table.center) / table.scale).to(like)
    to_current, observer = gain / gain**kind.gain_power, observer_of(model)
    noise = (measurement.noise[active, None].to(like) * gain).square() / table.averaged
    loadings = nuisance.artefact_loadings[active] * gain, nuisance.hidden_loadings[active] * to_current
    if belief is None:
        artefacts = start.along(table, loadings[0], noise.clamp(min=1e-8))
        smooth, _ = table.less(loadings[0] @ artefacts).smoothed(float(observer.width) / table.bin)
        states = to_states(start.undo_indicator(measurement.invert(smooth), kept), kind)
        hidden = like.new_zeros(len(nuisance.hidden_prior), table.length)
    else:
        states, artefacts, hidden = belief[:3]
    weights, n = weights_of(model) * to_current, len(gain)
    weights[:, :n] /= gain.T
    weights[:, -1:] -= form.bias * weights[:, :n] @ offset
    at = Unknowns.at_unit_gain(kind, states, weights, alpha, kept)
    at.constants[:, GAIN, None], at.constants[:, OFFSET, None] = gain.log(), offset
    known: dict[str, Any] = {
        "step_variance": (observer.process_noise[active, None] * gain * _step_factor(at.alpha, table)).square(),
        "artefact_prior": _binned_prior(nuisance.artefact_prior, table),
        "hidden_prior": _binned_prior(nuisance.hidden_prior, table),
        "inverse_correlation": nuisance.inverse_correlation if len(nuisance.inverse_correlation) else None,
        "drift_smoothness": float(nuisance.drift_smoothness) / table.bin,
    }
    if len(nuisance.drift):
        known["drift_variance"] = table.bin * nuisance.drift[active, PRIOR, None] * gain**2
    if belief is not None:
        at.constants[:, FADING], prior = belief.fading, belief.prior
        known |= {name: getattr(belief, name) for name in _KEPT_LEVELS}
    if table.light is not None:
        # Until a gain has been fitted it is 1, unless light in large units would then saturate every neuron.
        unit = table.light_unit if model.stimulated.any() or not form.learns_weights else min(table.light_unit, 4)
        gains = unit * to_current * model.stimulation_gain[active, None].to(like)
        at.constants = torch.cat([at.constants, gains], 1)
    at = at.with_blocks([*at.blocks[:3], artefacts, loadings[0], hidden, loadings[1]])
    problem = Problem(table, form, at, noise, prior, history, **known)
    if belief is None:
        absence.follow_network(problem.objective, problem.at)
    return problem


def write(model: DynamicalModel, problem: Problem) -> Belief:
    """Write the parameters to the model, and give the rest of the unknowns."""
    at, form, table, levels = problem.at, problem.form, problem.table, problem.levels
    measurement, active, n, gain = model.measurement, model.measurement.active, len(at.weights), at.gain
    weights = at.weights.clone()
    if form.bias:
        weights[:, -1:] += weights[:, :n] @ at.offset
    weights[:, :n] *= gain.T
    assign(model, expand(model, weights * (at.goal_gain / gain)))
    write_alpha(model, problem)
    if form.learns_indicator and at.kept is not None:
        kept = at.kept[:, 0] ** (1 / table.bin)
        measurement.indicators.fill_(measurement.indicator.fill_(kept.median()))[active] = kept.double()
    problem.objective.misfit.refresh()
    drift = problem.objective.misfit.traces(at).drift if problem.objective.misfit.drift else None
    baseline = 0 * gain if drift is None else table.mean(drift)
    measurement.center[active] = (table.center + table.scale * (at.offset + baseline))[:, 0]
    measurement.scale[active] = (table.scale * gain)[:, 0]
    write_noise(model, problem)
    write_light(model, problem)
    artefacts, hidden = _write_nuisance(model, problem, drift)
    # The drift's mean goes to the offset, and takes the centre of its prior along.
    centre = levels.constant_centre + torch.zeros_like(at.constants)
    centre[:, OFFSET, None] += baseline
    priors = problem.prior, levels.constant_precision, centre, levels.overdispersion
    return Belief(at.states + baseline, artefacts, hidden, at.constants[:, FADING], *priors)


def write_alpha(model: DynamicalModel, problem: Problem) -> None:
    if problem.objective.form.learns_alpha:
        alpha, own = start.leak_over(problem.at.alpha[:, 0], 1 / problem.table.bin), model.network.alpha
        own.fill_(alpha.median())[model.measurement.active] = alpha.clamp(min=1e-4).to(own)


def write_noise(model: DynamicalModel, problem: Problem) -> None:
    measurement, active, gain = model.measurement, model.measurement.active, problem.at.gain
    noise = (problem.noise_variance * problem.table.averaged).sqrt() / gain
    measurement.noise[active] = noise[:, 0].to(measurement.noise)
    deviation = problem.levels.step_variance.sqrt() / _step_factor(problem.at.alpha, problem.table)
    observer_of(model).process_noise[active] = (deviation / gain)[:, 0]


def write_light(model: DynamicalModel, problem: Problem) -> None:
    """Write the gains of the stimulation. Neurons that never had any get the mean of the others."""
    at, table, active = problem.at, problem.table, model.measurement.active
    if table.light is not None:
        model.stimulated[active] |= table.ranks.total(table.light.count_nonzero(1)) > 0
        gains = at.constants[:, LIGHT] * (at.goal_gain / at.gain)[:, 0]
        model.stimulation_gain[active] = gains / table.light_unit
        model.stimulation_gain[~model.stimulated] = model.stimulation_gain[model.stimulated].mean()


def _write_nuisance(model: DynamicalModel, problem: Problem, drift: Tensor | None) -> list[Tensor]:
    """The model holds signals of variance 1. Gives their courses."""
    at, levels, nuisance, active = problem.at, problem.levels, model.nuisance, model.measurement.active
    table, courses, rows = problem.table, [], active.nonzero().flatten()

    def for_all(values: Tensor) -> Tensor:
        return values.new_zeros(model.n_neurons, values.shape[1]).index_copy_(0, rows, values)

    for term, course, loadings, prior in (
        ("artefact", at.artefacts, at.artefact_loadings, levels.artefact_prior),
        ("hidden", at.hidden, at.hidden_loadings * at.goal_gain, levels.hidden_prior),
    ):
        kept = prior[:, KEPT] ** (1 / table.bin)
        deviation = (prior[:, VARIANCE] / _binned_variance(kept, table)).sqrt()
        setattr(nuisance, f"{term}_loadings", for_all(loadings * deviation / at.gain))
        setattr(nuisance, f"{term}_prior", torch.stack([kept, torch.ones_like(kept)], 1))
        courses.append(course / deviation[:, None])
    inverse = levels.inverse_correlation
    nuisance.inverse_correlation = at.weights.new_zeros(0, 0) if inverse is None else inverse.clone()
    nuisance.drift = at.weights.new_zeros(0, 3)
    if drift is not None and levels.drift_variance is not None:
        # The observer takes it for a plain random walk, which goes as far in the frames that it looks back on.
        variance = levels.drift_variance / table.bin
        slowing = 1 + 2 * levels.drift_smoothness * table.bin / LOOKBACK
        variances = torch.column_stack([variance, variance / slowing, table.spread(drift)])
        nuisance.drift = for_all(variances / at.gain.square())
        nuisance.drift_smoothness.fill_(levels.drift_smoothness * table.bin)
    return courses


def history_of(problem: Problem) -> dict[str, Tensor]:
    """What these frames and all before them say of the weights: a Gram matrix, and each neuron's curvature."""
    at, table, earlier = problem.at, problem.table, problem.objective.history
    regressors = torch.cat([(at.rates - at.offset) / at.gain, table.inputs]).mul_(table.steps)
    gram, snapshot = table.ranks.total(linear(regressors, regressors)) / table.n_steps, problem.snapshot
    steps = problem.evidence.informative * table.n_steps * table.presence
    curvature = steps * snapshot.reach / problem.levels.step_variance
    light = 0 * curvature if table.light is None else problem.light_curvature() * table.light_unit**2
    if earlier is not None:
        curvature, light = curvature + (before := earlier.curvature_at(at)), light + earlier.light_curvature
        gram = gram.lerp(earlier.gram, before.mean() / curvature.mean())
    return {"gram": gram, "curvature": curvature, "light_curvature": light}


def fit_noise(model: DynamicalModel, problem: Problem) -> None:
    """Fit the noise that drives the network to the fitted rates."""
    table, network, at = problem.table, model.network, problem.at
    steps = table.frames[:-1][table.frames.diff() == 1][: NOISE_SAMPLES // model.n_neurons + 1]
    states = at.states.new_zeros(2, len(steps), model.n_neurons)
    for state, columns in zip(states, (steps, steps + 1), strict=True):
        state[:, model.measurement.active] = ((table.unbinned(at.states, columns) - at.offset) / at.gain).T
    currents = network.currents(network.to_rates(states[0]), table.unbinned(table.inputs[:-1], steps).T)
    if table.light is not None:
        active = model.measurement.active
        currents[:, active] += (
            model.stimulation_gain[active] * table.light_unit * table.unbinned(table.light, steps).T
        )
    model.noise.fit(network.advance(states[0], currents), states[1], keeps_spread=True)
    model.noise.load_state_dict(table.ranks.each(model.noise.state_dict())[0])
