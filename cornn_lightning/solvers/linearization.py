"""A fit to second order about its weights, from which follows how much those could vary."""

from typing import NamedTuple

import torch
from torch import Tensor

from cornn_lightning.data.checks import check_finite
from cornn_lightning.data.chunk import Chunk, as_chunk
from cornn_lightning.data.trials import Trials
from cornn_lightning.model import DynamicalModel
from cornn_lightning.model.observer import Observer
from cornn_lightning.optim import AdaptiveLoss
from cornn_lightning.optim.noise import ResidualCensus
from cornn_lightning.optim.settings import make_loss
from cornn_lightning.solvers.latent.smoothing import settled, table_of

_MOST_VALUES = 2**25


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
    x = _centred(model, x)
    ridge = torch.full_like(curvature, l2 * len(x))
    return Linearization(
        x, residual / gain, x.T @ x / len(x), curvature.clamp(min=0), ridge, chunk.trial[rows], len(x)
    )


def _joint(model: DynamicalModel, chunk: Chunk) -> Linearization:
    """The rates absorb much of a change of the weights. What is left is measured, as the variance of the gradient.

    That is the information equality, over blocks of time and averaged over the neurons.
    """
    table, active = table_of(model, chunk), model.measurement.active
    problem = settled(model, table, are_new=False)
    problem.look()
    problem.prepare()
    at, variance = problem.at, problem.levels.step_variance
    terms, steps = problem.objective.step_error.steps(at), table.steps[0].bool()
    slope = (at.alpha * at.kind.activation_slope(terms.activation))[:, steps]
    x = at.rates.new_zeros(slope.shape[1], model.n_neurons + model.n_inputs)
    x[:, : model.n_neurons][:, active], x[:, model.n_neurons :] = at.rates.T[steps], table.inputs[:-1].T[steps]
    x = _centred(model, x)
    scores, (curvature, ridge) = x.new_zeros(len(x), model.n_neurons), x.new_ones(2, model.n_neurons)
    scores[:, active] = (terms.error[:, steps] * slope / variance).T
    curvature[active] = (slope.square().sum(1) / variance[:, 0]).clamp(min=1e-12)
    ridge[active] = model.objective()[2] * problem.loss_scale.median()

    count, freedom = n_blocks(len(x)), len(x) * float(problem.evidence.step_freedom.mean()) ** 0.5
    blocks = zip((scores / curvature.sqrt()).tensor_split(count), x.tensor_split(count), strict=True)
    gram = sum((gradient := part.T @ rates).T @ gradient for part, rates in blocks)
    left = max(1 - problem.directions / freedom, 0.1) * max(count - 1, 1) / count  # by the fit
    return Linearization(
        x, scores, gram / (left * active.sum()), curvature, ridge, chunk.trial[chunk.after > 0], freedom
    )


def n_blocks(n_steps: int) -> int:
    """How many blocks of time, of about 100 steps, count as independent."""
    return min(max(n_steps // 100, 8), 100, n_steps)
