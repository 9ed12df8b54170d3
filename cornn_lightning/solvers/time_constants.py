"""Estimating each neuron's alpha together with its weights, for data with little measurement noise."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from cornn_lightning.data.chunk import shift
from cornn_lightning.data.folds import spread_sample
from cornn_lightning.data.trials import Trials
from cornn_lightning.model import DynamicalModel
from cornn_lightning.optim import HAPE, AdaptiveLoss
from cornn_lightning.optim.conjugate_gradients import conjugate_gradients
from cornn_lightning.optim.layer import Layer
from cornn_lightning.optim.moments import sum_over_processes
from cornn_lightning.optim.noise import ResidualCensus
from cornn_lightning.optim.products import row_dot
from cornn_lightning.solvers.base import Pass

SMALLEST_ALPHA = 1e-3
_BINS = 2048
_QUANTILE, _LEAST_ROOM = 0.997, 0.05
_MARGIN, _AGREEMENT, _LEAST_EXACT_ROOM = 0.015, 1.5e-3, 1e-3
_KEPT_BYTES = 200 * 2**20


def slowest_alpha(trials: Trials) -> float:
    """Through noise, a time constant shows only in a trial that is twice as long."""
    return min(2 / max(trials.lengths), 0.5)


def first_guess(model: DynamicalModel, chunks: Pass, distributed: bool) -> Tensor:
    """A start for alpha, from how fast the rates move.

    Since ``|tanh| <= 1``, a rate covers at most the share alpha of its way to +-1 in a frame, and exactly that
    share while the neuron saturates. For a neuron that never does this is too low, which refinement mends.
    """
    n, device = model.n_neurons, model.alpha.device
    counts = torch.zeros(n * (_BINS + 1), dtype=torch.int32, device=device)
    offsets = torch.arange(n, device=device) * (_BINS + 1)
    width = -math.log(SMALLEST_ALPHA) / _BINS
    # Only conversion noise carries a rate clearly past +-1.
    overshoots = (bool((model.measurement.encode(chunk.activity).abs() > 1.005).any()) for chunk in chunks())
    has_outliers = counts.new_tensor(not model.measurement.is_identity or any(overshoots))
    sum_over_processes(has_outliers, distributed=distributed)
    for chunk in chunks():
        rates, rows = model.measurement.encode(chunk.activity).float(), chunk.origins()
        change = rates[shift(rows, 1)] - rates[rows]
        room = change.sign().mul_(rates[rows]).neg_().add_(1)
        # Close to +-1 the quotient is all noise, so it is made negative there.
        share = (change.abs_() / room).copysign_(room.sub_(_LEAST_ROOM)).nan_to_num_(-1)
        if has_outliers:
            # Saturation lasts, and an outlier does not.
            share = share.minimum(share.roll(1, 0)).minimum(share.roll(2, 0))
        position = share.log_().div_(width).add_(_BINS + 1).clamp_(1, _BINS).nan_to_num_(0)
        cells = position.long().add_(offsets).T.flatten()  # a neuron at a time stays in the cache
        counts.scatter_add_(0, cells, counts.new_ones(1).expand_as(cells))
    sum_over_processes(counts, distributed=distributed)
    cumulative = counts.view(n, -1)[:, 1:].cumsum(1, dtype=torch.int32)
    bins = (cumulative < (_QUANTILE * cumulative[:, -1:].double()).ceil().int()).sum(1) + 0.5
    alpha = ((bins - _BINS) * width).exp().double()
    return model.network.kind.alpha_from_speed(alpha, alpha[model.measurement.active].median())


def common_alpha(model: DynamicalModel, chunks: Pass, guess: Tensor, distributed: bool) -> Tensor | None:
    """One alpha for all neurons, if their fastest shares suggest it. :func:`confirms` has the last word.

    A neuron's largest share falls short of alpha by as much as its tanh falls short of 1. The deepest saturations
    in a population give alpha to about 1e-4, where refining each neuron's own would take most of a fit's time.
    """
    active = model.measurement.active
    shortfall = 1 - guess[active] / guess[active].quantile(0.75)
    if model.network.kind.is_linear_in_weights or not model.measurement.is_identity:  # no tanh bounds the speed
        return None
    if shortfall.min() < -_MARGIN or shortfall.max() > 5 * _MARGIN:
        return None
    neurons = spread_sample(active, 128)

    def steps() -> Iterator[tuple[Tensor, Tensor]]:
        for chunk in chunks():
            rates, rows = chunk.activity[:, neurons].double(), chunk.origins()
            change = rates[shift(rows, 1)] - rates[rows]
            yield change.abs() / guess[neurons], 1 - change.sign() * rates[rows]

    # Only conversion noise takes a rate that is past +-1 further out.
    outward = guess.new_zeros(2)
    for size, room in steps():
        sizes = size[(room <= 0) & (size < _MARGIN)]
        outward += torch.stack([sizes.sum(), sizes.new_tensor(len(sizes))])
    sum_over_processes(outward, distributed=distributed)
    noise, fastest = float(1.25 * outward[0] / outward[1].clamp(min=1)), guess.new_zeros(1, len(neurons))
    for size, room in steps():
        share = (size - 1.5 * noise) / room
        share = share.where((room > min(max(500 * noise, _LEAST_EXACT_ROOM), 0.3)) & (share < 1 + _MARGIN), 0)
        fastest = torch.cat([fastest, share]).amax(0, keepdim=True)
    if distributed:
        torch.distributed.all_reduce(fastest, torch.distributed.ReduceOp.MAX)
    low, high, top = (fastest * guess[neurons]).quantile(guess.new_tensor([0.25, 0.75, 0.8]))
    # Too high an alpha costs little, and too low a one much.
    agree = 1 - low / high < _AGREEMENT + 25 * noise
    return (top * (1 + _AGREEMENT / 30)).clamp(max=1).expand_as(guess) if agree else None


def confirms(model: DynamicalModel, optimizer: HAPE, chunks: Pass, guess: Tensor) -> bool:
    """Whether a step of refinement keeps the common alpha, for the neurons whose ``guess`` is farthest from it."""
    active = model.measurement.active.nonzero().flatten()
    order = active[guess.to(active.device)[active].argsort(stable=True)]
    neurons = torch.cat([order[:24], order[-8:]]).unique()
    alpha, standard_error, _ = refinement(model, optimizer, chunks, neurons)
    # Input noise biases the step upward by a few standard errors, for a neuron that seldom saturates.
    return bool(((alpha / model.network.alpha[neurons] - 1).abs() < 0.005 + 4 * standard_error).all())


def _linearize(
    model: DynamicalModel, layer: Layer, loss: AdaptiveLoss, chunks: Pass, neurons: slice | Tensor
) -> Iterator[tuple[Tensor, ...]]:
    """For each chunk ``x``, and as ``(frames, neurons)``: the error, tanh's slope, the weight, and ``J``."""
    kind, weights, alpha = model.network.kind, layer.matrix()[neurons], model.alpha[neurons]
    for chunk in chunks():
        for x, target, offset, *_ in layer.chunks(model.teacher_force(chunk)):
            currents, rates = layer.currents(x, offset, weights), x[:, : model.n_neurons][:, neurons]
            error, slope, weight = loss.weighted_errors(currents, loss.prepare(target[:, neurons], x.dtype))
            jacobian = kind.alpha_jacobian(currents, rates, slope, alpha, loss.relative_variance)
            yield layer.with_constant(x), error, slope, weight, jacobian


def refinement(
    model: DynamicalModel, optimizer: HAPE, chunks: Pass, neurons: slice | Tensor = slice(None)
) -> tuple[Tensor, Tensor, Tensor]:
    """One Gauss-Newton step on each neuron's ``a = log(alpha)``, with its weights ``w`` eliminated.

    It minimises ``sum weight * (error - slope * x . dw - J da)^2`` and the ridge, where ``J = -d error / da``.
    With ``H`` the Hessian in ``w`` and ``c`` the mixed derivative, ``a`` keeps the curvature ``H_aa - c^T H^-1
    c``. Returns the new alphas, the standard errors of their logarithms, and the weights that go with them.
    """
    layer, ridge = optimizer.layer, optimizer.status.n_frames * optimizer.l2
    loss = optimizer.criterion
    loss = loss if isinstance(loss, AdaptiveLoss) else _calibrated(model, optimizer, chunks)
    weights = layer.matrix()[neurons]
    gradient, mixed, response = weights.new_zeros(3, *weights.shape)
    score, curvature = weights.new_zeros(2, len(weights), 1)
    kept: list[tuple[Tensor, Tensor]] = []
    size = 0
    for x, error, slope, weight, jacobian in _linearize(model, layer, loss, chunks, neurons):
        weighted = weight * jacobian
        score += (weighted * error).sum(0).unsqueeze(1)
        curvature += (weighted * jacobian).sum(0).unsqueeze(1)
        mixed.addmm_(weighted.mul_(slope).T, x)
        gradient.addmm_(error.mul_(weight.mul_(slope)).T, x)
        size += x.nbytes + weight.nbytes
        kept = [*kept, (x, weight.mul_(slope))] if size <= _KEPT_BYTES else []
    sum_over_processes(gradient, mixed, score, curvature, distributed=optimizer.distributed)

    def times_hessian(direction: Tensor) -> Tensor:
        """Each neuron's own Hessian. The shared one would overstate how well alpha is known, and stall it."""
        product, parts = torch.zeros_like(direction), _linearize(model, layer, loss, chunks, neurons)
        for x, weight in kept or ((x, weight * slope**2) for x, _, slope, weight, _ in parts):
            product.addmm_((x @ direction.T).mul_(weight).T, x)
        sum_over_processes(product, distributed=optimizer.distributed)
        product[:, : layer.n_in].add_(direction[:, : layer.n_in], alpha=ridge)
        return product

    # The ridge is taken to be on alpha * W: on W itself it would pay to raise alpha and shrink W. The regression
    # sees gain * W, which is that over alpha ** power.
    kind, alpha = model.network.kind, model.network.alpha[neurons]
    power, gain = int(not kind.is_linear_in_weights), 1.0 if layer.gain is None else layer.gain.unsqueeze(1)
    penalized = gain * weights[:, : layer.n_in]
    gradient[:, : layer.n_in] -= ridge * penalized
    mixed[:, : layer.n_in] += power * ridge * penalized
    penalty = power * ridge * row_dot(penalized, penalized)
    score, curvature = score - penalty, curvature + penalty
    reduced, precondition = curvature, optimizer.hessian.for_neurons(neurons).solve
    for iteration, explained in enumerate(conjugate_gradients(times_hessian, response, mixed, 12, precondition)):
        reduced = (reduced - explained).clamp(min=1e-5 * curvature)
        if iteration and (explained / reduced).nan_to_num().quantile(0.9) < 0.1:
            break
    factor = 1 - ((row_dot(response, gradient) - score) / reduced).nan_to_num(0, 0, 0).squeeze(1)
    updated = (alpha * factor.clamp(0.5, 2)).clamp(SMALLEST_ALPHA, 1)
    ratio = (updated / alpha).to(weights.dtype).unsqueeze(1)
    weights = weights / ratio ** (1 - power) + (1 / ratio - 1) * response / gain
    return updated, (loss.noise.variance / reduced).sqrt().squeeze(1), weights


def _calibrated(model: DynamicalModel, optimizer: HAPE, chunks: Pass) -> AdaptiveLoss:
    """An adaptive loss for the present residuals, where the optimizer minimises another."""
    loss, layer = AdaptiveLoss(), optimizer.layer
    census = ResidualCensus(model.n_neurons, model.alpha.device)
    for chunk in chunks():
        for x, target, offset, *_ in layer.chunks(model.teacher_force(chunk)):
            loss.count(census, layer.currents(x, offset), loss.prepare(target, x.dtype))
    sum_over_processes(census.counts, distributed=optimizer.distributed)
    if found := census.estimate():
        loss.noise = found[0]
    return loss
