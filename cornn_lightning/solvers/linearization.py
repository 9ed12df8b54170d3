"""A fit to second order about its weights, from which follows how much those could vary."""

from typing import NamedTuple

import torch
from torch import Tensor

from cornn_lightning.data.chunk import Chunk
from cornn_lightning.data.folds import spread_sample
from cornn_lightning.data.trials import Trials
from cornn_lightning.model import DynamicalModel
from cornn_lightning.model.observer import Observer
from cornn_lightning.optim import AdaptiveLoss
from cornn_lightning.optim.losses import Terms
from cornn_lightning.optim.noise import ResidualCensus
from cornn_lightning.optim.products import linear, row_dot
from cornn_lightning.optim.settings import make_loss
from cornn_lightning.solvers.latent.problem import Problem
from cornn_lightning.solvers.latent.smoothing import settled, table_of


class Linearization(NamedTuple):
    """Neuron ``i`` has the gradient ``-scores[:, i] @ x`` and the Hessian ``curvature[i] * gram + ridge[i]``.

    Of a very long recording there is a sample, with scores and curvatures scaled to stand for all of it.
    """

    x: Tensor
    """``(steps, neurons + inputs)``, centred if the model has a bias."""
    scores: Tensor
    values: Tensor
    vectors: Tensor
    """Of ``gram``, in the order of the variance of ``x`` along them."""
    curvature: Tensor
    ridge: Tensor
    dof: float
    """How many of the steps are free for the noise to show in."""

    def standing_for(self, n_steps: float) -> "Linearization":
        """Scaled up to this many steps."""
        if (more := n_steps / max(len(self.x), 1)) <= 1:
            return self
        return self._replace(scores=self.scores * more**0.5, curvature=self.curvature * more, dof=self.dof * more)


def linearize(
    model: DynamicalModel, trials: Trials, known: Linearization | None = None, most_values: int = 2**25
) -> Linearization:
    """On the model's device. Frozen trials remember it, for the model and its views.

    For a joint model the rates are fitted again, unless it is ``known`` from the fit to these trials.
    """
    key = ("linearization", model.measurement)
    *parts, dof = trials.remember(key, lambda: known or _linearize(model, trials, most_values))
    return Linearization._make([*(part.to(model.alpha.device) for part in parts), dof])


@torch.no_grad()
def _linearize(model: DynamicalModel, trials: Trials, most_values: int) -> Linearization:
    frames = most_values // model.n_neurons + 1000
    if isinstance(model.state_estimate, Observer):
        chunk = model.checked_chunk(trials.sample(frames, model.lookback, model.stride))
        problem = settled(model, table_of(model, chunk), are_new=False)
        problem.linearize()
        found = of_problem(model, problem)
    else:
        found = _regression(model, trials, frames)
    return found.standing_for(trials.n_pairs(model.stride))


def _centred(model: DynamicalModel, x: Tensor) -> Tensor:
    return x if model.bias is None else x - x.mean(0)


def _regression(model: DynamicalModel, trials: Trials, frames: int) -> Linearization:
    """A stretch at a time, since the loss needs a dozen copies of what it is given."""
    name, threshold, l2 = model.objective()
    loss, layer = make_loss(name, threshold), model.layer

    def posed(chunk: Chunk) -> tuple[Tensor, Tensor, Terms, Tensor | int]:
        x, target, offset, *_ = model.teacher_force(model.checked_chunk(chunk))
        gain = 1 if offset is None else model.network.leak_over(model.stride).to(x)
        currents = gain * linear(x, layer.weight, layer.bias) + (0 if offset is None else offset.to(x))
        return x, currents, loss.prepare(target, x.dtype), gain

    _, currents, terms, _ = posed(trials.sample(frames // 5, model.lookback, model.stride))
    if isinstance(loss, AdaptiveLoss):
        loss.count(census := ResidualCensus(model.n_neurons, currents.device), currents, terms)
        loss.noise = (census.estimate() or [loss.noise])[0]
    # A step as large as the noise also counts the samples that cross an outlier threshold.
    step = loss.residual_(currents, terms)[:: len(currents) // 1000 + 1].abs().median(0).values
    step = (0.3 * step).clamp(1e-4, 0.05)
    stretches, curvature = [], torch.zeros_like(step)
    for chunk in map(trials.load, trials.plan_sample(frames, model.lookback, model.stride)):
        x, currents, terms, gain = posed(chunk)
        change = loss.residual_(currents - step, terms).sub_(loss.residual_(currents + step, terms))
        curvature += change.sum(0) / (2 * step)
        stretches.append((x, loss.residual_(currents, terms) / gain))
    x, scores = map(torch.cat, zip(*stretches, strict=True))
    del stretches
    x, ridge = _centred(model, x), torch.full_like(curvature, l2 * len(x))
    values, vectors = spectrum(linear(x.T, x.T) / len(x))
    return Linearization(x, scores, values, vectors, curvature.clamp(min=0), ridge, len(x))


def of_problem(model: DynamicalModel, problem: Problem) -> Linearization:
    """Of a joint fit that has its snapshot and its evidence, in the units of the model that it was written to.

    The rates absorb much of a change of the weights. What is left is measured, as the variance of the gradient:
    that is the information equality, over blocks of time and averaged over the neurons. Errors that last longer
    than the model allows raise that variance too, but are no information, so the model's own limit caps it.
    """
    at, table, active, terms = problem.at, problem.table, model.measurement.active, problem.snapshot.steps
    steps, variance = table.steps[0].nonzero().flatten(), problem.levels.step_variance
    steps, joined = table.ranks.sample(steps), table.ranks.joined
    slope = at.kind.activation_slope(terms.activation) * (at.alpha * at.gain / variance.sqrt())
    slope = slope.index_select(1, steps)
    own = table.ranks.total(row_dot(slope, slope)).clamp(min=1e-12)[:, 0]
    scores = joined(slope.mul_(terms.error.index_select(1, steps)).div_(variance.sqrt()))
    rates = joined(at.rates.index_select(1, steps).sub_(at.offset).div_(at.gain))

    def for_all(rows: Tensor, fill: float = 0.0) -> Tensor:
        if active.all():
            return rows
        return rows.new_full((len(active), *rows.shape[1:]), fill).index_copy_(0, active.nonzero()[:, 0], rows)

    x = _centred(model, torch.cat([for_all(rates), joined(table.inputs[:-1, steps])]).T)
    evidence = problem.evidence
    count, dof = n_blocks(len(x)), len(x) * float(evidence.step_dof.mean()) ** 0.5
    some = spread_sample(own > 0, 64)
    blocks = zip(
        (scores[some] / own[some, None].sqrt()).tensor_split(count, 1), x.tensor_split(count), strict=True
    )
    gradients = torch.cat([part @ regressors for part, regressors in blocks])
    left = max(1 - problem.weights.directions / (dof * table.ranks.size), 0.1)  # of the scores, by the fit
    values, vectors = spectrum(linear(x.T, x.T) / len(x))
    variance = linear(gradients, vectors.T).square().sum(0) * count / (max(count - 1, 1) * left * len(some))
    shown = (evidence.shown.amax(1, keepdim=True) * evidence.step_dof / evidence.mean(evidence.shown)).mean()
    values = variance.minimum(shown.clamp(max=1) * values)
    ridge = model.objective()[2] * (problem.loss_scale / at.goal_gain.square()).median()
    parts = x, for_all(scores).T, values, vectors, for_all(own, 1.0), ridge.expand(len(active))
    return Linearization._make([*(part.cpu() for part in parts), dof])


def spectrum(gram: Tensor) -> tuple[Tensor, Tensor]:
    values, vectors = torch.linalg.eigh(gram.double())
    return values.clamp(min=0).to(gram), vectors.to(gram)


def n_blocks(n_steps: int) -> int:
    """How many blocks of time, of about 100 steps, count as independent."""
    return min(max(n_steps // 100, 8), 100, n_steps)
