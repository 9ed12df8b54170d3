"""A fit to second order about its weights, from which follows how much those could vary."""

from typing import NamedTuple

import torch
from torch import Tensor

from cornn_lightning.data.checks import check_finite
from cornn_lightning.data.chunk import Chunk, as_chunk
from cornn_lightning.data.folds import spread_sample
from cornn_lightning.data.trials import Trials
from cornn_lightning.model import DynamicalModel
from cornn_lightning.model.observer import Observer
from cornn_lightning.optim import AdaptiveLoss
from cornn_lightning.optim.noise import ResidualCensus
from cornn_lightning.optim.settings import make_loss
from cornn_lightning.solvers.latent.smoothing import settled, table_of

_MOST_VALUES = 2**25
_SAMPLED_NEURONS = 6


class Linearization(NamedTuple):
    """Neuron ``i`` has the gradient ``-scores[:, i] @ x`` and the Hessian ``curvature[i] * gram + ridge[i]``.

    Of a very long recording there is a sample, with scores and curvatures scaled to stand for all of it.
    """

    x: Tensor
    """``(steps, neurons + inputs)``, centred if the model has a bias."""
    scores: Tensor
    gram: Tensor
    curvature: Tensor
    ridge: Tensor
    trial: Tensor
    """Of each step."""
    inputs: Tensor | None
    freedom: float
    """How many of the steps are free for the noise to show in."""


@torch.no_grad()
def linearize(model: DynamicalModel, trials: Trials) -> Linearization:
    """On the CPU."""
    chunk = trials.sample(_MOST_VALUES // model.n_neurons + 1000, model.lookback, model.stride)
    chunk = as_chunk(chunk, model.n_neurons, model.n_inputs).to(model.alpha.device)
    check_finite(chunk)
    found = (_joint if isinstance(model.state_estimate, Observer) else _regression)(model, chunk)
    found = Linearization(*(part.cpu() if isinstance(part, Tensor) else part for part in found))  # type: ignore[arg-type]
    more = max(trials.n_pairs(model.stride) / max(len(found.x), 1), 1)
    return found._replace(
        scores=found.scores * more**0.5, curvature=found.curvature * more, freedom=found.freedom * more
    )


def _centred(model: DynamicalModel, x: Tensor) -> Tensor:
    return x if model.bias is None else x - x.mean(0)


def _regression(model: DynamicalModel, chunk: Chunk) -> Linearization:
    name, threshold, l2 = model.objective()
    (x, target, offset, *_), rows = model.teacher_force(chunk), chunk.origins(model.stride)
    loss, gain = make_loss(name, threshold), 1 if offset is None else model.network.leak_over(model.stride).to(x)
    currents = gain * model.network.linear(x) + (0 if offset is None else offset.to(x))
    terms = loss.prepare(target, x.dtype)
    if isinstance(loss, AdaptiveLoss):
        loss.count(census := ResidualCensus(model.n_neurons, x.device), currents, terms)
        loss.noise = (census.estimate() or [loss.noise])[0]
    residual = loss.residual_(currents.clone(), terms)
    # A step as large as the noise also counts the samples that cross an outlier threshold.
    step = (0.3 * residual.abs().median(0).values).clamp(1e-4, 0.05)
    curvature = (loss.residual_(currents - step, terms) - loss.residual_(currents + step, terms)).sum(0) / (
        2 * step
    )
    x, inputs = _centred(model, x), chunk.mean_inputs(rows, 1)
    ridge = torch.full_like(curvature, l2 * len(x))
    return Linearization(
        x, residual / gain, x.T @ x / len(x), curvature.clamp(min=0), ridge, chunk.trial[rows], inputs, len(x)
    )


def _joint(model: DynamicalModel, chunk: Chunk) -> Linearization:
    """The neuron's own rate is eliminated, which takes from the Hessian what that rate can absorb."""
    table, active = table_of(model, chunk), model.measurement.active
    problem = settled(model, table, are_new=False)
    problem.look()
    preconditioner, at, variance = problem.prepare(), problem.at, problem.levels.step_variance
    terms, steps = problem.objective.step_error.steps(at), table.steps[0].bool()
    slope = at.alpha * at.kind.activation_slope(terms.activation)
    x = at.rates.new_zeros(table.length, model.n_neurons + model.n_inputs)
    x[:, : model.n_neurons][:, active], x[:, model.n_neurons :] = at.rates.T, table.inputs[:-1].T
    x[steps] = _centred(model, x[steps])
    gram, sampled = x.new_zeros(()), spread_sample(torch.ones(len(slope), dtype=torch.bool), _SAMPLED_NEURONS)
    for neuron in sampled:
        leak = table.leak_spectrum(at.alpha[neuron])
        unabsorbed = (1 - leak * preconditioner.response[neuron] / variance[neuron]).clamp(min=0)
        filtered = table.filter(x.T * slope[neuron] * steps, unabsorbed.sqrt())
        gram = gram + filtered @ filtered.T / (slope[neuron] * steps).square().sum().clamp(min=1e-12) / len(
            sampled
        )
    scores, (curvature, ridge) = x.new_zeros(int(steps.sum()), model.n_neurons), x.new_ones(2, model.n_neurons)
    scores[:, active] = (terms.error * slope / variance).T[steps]
    curvature[active] = ((slope * steps).square().sum(1, keepdim=True) / variance)[:, 0]
    ridge[active] = model.objective()[2] * problem.loss_scale.median()
    followed = float(problem.evidence.step_freedom.mean())
    trial = chunk.trial[chunk.after > 0]
    inputs = None if chunk.inputs is None else chunk.inputs[chunk.after > 0]
    return Linearization(x[steps], scores, gram, curvature, ridge, trial, inputs, len(scores) * followed**0.5)
