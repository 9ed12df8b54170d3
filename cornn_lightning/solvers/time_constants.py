"""Estimating each neuron's alpha together with its weights, for data with little measurement noise."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from cornn_lightning.data.chunk import shift
from cornn_lightning.data.folds import spread_sample
from cornn_lightning.data.trials import Trials
from cornn_lightning.model import DynamicalModel
from cornn_lightning.optim import HAPE, AdaptiveLoss
from cornn_lightning.optim.layer import Layer
from cornn_lightning.optim.moments import sum_over_processes
from cornn_lightning.optim.noise import ResidualCensus
from cornn_lightning.optim.products import row_dot
from cornn_lightning.solvers.base import Pass

SMALLEST_ALPHA = 1e-3
_BINS = 2048
_QUANTILE, _LEAST_ROOM = 0.997, 0.05
_FEWEST_FOR_COMMON, _SAMPLED_NEURONS = 300, 128  # for fewer, refining each alpha is cheap
_MARGIN, _AGREEMENT, _LEAST_EXACT_ROOM = 0.015, 1.5e-3, 1e-3
_CURRENT_SLOWDOWN = 0.4
_LARGEST_FACTOR = 2.0
_MOST_PRODUCTS, _LAST_GAIN = 12, 0.1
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
    counts = torch.zeros(n * (_BINS + 1), dtype=torch.float64, device=device)
    offsets = torch.arange(n, device=device) * (_BINS + 1)
    width = -math.log(SMALLEST_ALPHA) / _BINS
    has_outliers = not model.measurement.is_identity or _overshoots(model, chunks, distributed)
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
        counts += position.long().add_(offsets).flatten().bincount(minlength=len(counts))
    if distributed:
        sum_over_processes(counts)
    cumulative = counts.view(n, -1)[:, 1:].cumsum(1)
    bins = (cumulative < _QUANTILE * cumulative[:, -1:]).sum(1) + 0.5
    alpha = ((bins - _BINS) * width).exp().double()
    typical = alpha[model.measurement.active].median()
    if model.dynamics == "current":
        # The bound is for rates. A leaking current moves its rate two or three times as fast.
        return torch.full_like(alpha, float(1 - (1 - typical) ** _CURRENT_SLOWDOWN))
    return alpha.clamp(min=float(typical) / 3)


def common_alpha(model: DynamicalModel, chunks: Pass, guess: Tensor, distributed: bool) -> Tensor | None:
    """One alpha for all neurons, if the fastest share of each agrees with it. It needs no refinement.

    A neuron's largest share falls short of alpha by as much as its tanh falls short of 1. The deepest saturations
    in a population give alpha to about 1e-4, where refining each neuron's own would take most of a fit's time.
    """
    active = model.measurement.active
    shortfall = 1 - guess[active] / guess[active].quantile(0.75)
    if model.dynamics != "rate" or not model.measurement.is_identity or len(shortfall) < _FEWEST_FOR_COMMON:
        return None
    if shortfall.min() < -_MARGIN or shortfall.max() > 5 * _MARGIN:
        return None
    neurons = spread_sample(active, _SAMPLED_NEURONS)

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
    if distributed:
        sum_over_processes(outward)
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


def _overshoots(model: DynamicalModel, chunks: Pass, distributed: bool) -> bool:
    """Whether conversion noise carries any rate clearly past +-1."""
    count = torch.zeros((), device=model.alpha.device)
    for chunk in chunks():
        count += (model.measurement.encode(chunk.activity).abs() > 1.005).any()
    if distributed:
        sum_over_processes(count)
    return bool(count)


class _Linearization(NamedTuple):
    """A chunk's weighted least-squares problem in the weights and in log(alpha)."""

    x: Tensor
    error: Tensor
    slope: Tensor
    weight: Tensor
    lever: Tensor
    """How the error grows as log(alpha) falls."""


def _linearize(model: DynamicalModel, layer: Layer, loss: AdaptiveLoss, chunks: Pass) -> Iterator[_Linearization]:
    for chunk in chunks():
        for samples in layer.chunks(model.teacher_force(chunk)):
            currents, rates = layer.currents(samples.x, samples.offset), samples.x[:, : model.n_neurons]
            error, slope, weight = loss.weighted_errors(currents, loss.prepare(samples.target, currents.dtype))
            # The weighted lever depends on the prediction alone. The target's noise would bias alpha upward.
            if samples.offset is None:
                predicted = currents.tanh_()
                variances = loss.relative_variance(slope) / loss.relative_variance(1 - predicted**2)
                lever = (predicted - rates).mul_(variances.sqrt_())
            else:
                lever = slope * model.network.to_state(rates) * -model.alpha
            yield _Linearization(layer.with_constant(samples.x), error, slope, weight, lever)


def refinement(model: DynamicalModel, optimizer: HAPE, chunks: Pass) -> tuple[Tensor, Tensor]:
    """One Gauss-Newton step on alpha, with the weights eliminated.

    Returns:
        The new alpha, and weights that go with it.
    """
    layer, ridge = optimizer.layer, optimizer.status.n_frames * optimizer.l2
    loss = optimizer.criterion
    loss = loss if isinstance(loss, AdaptiveLoss) else _calibrated(model, optimizer, chunks)
    weights = layer.matrix()
    gradient, coupling = torch.zeros_like(weights), torch.zeros_like(weights)
    slope_sum, curvature = weights.new_zeros(2, len(weights), 1)
    kept: list[tuple[Tensor, Tensor]] = []
    size = 0
    for x, error, slope, weight, lever in _linearize(model, layer, loss, chunks):
        pull = weight * lever
        slope_sum += (pull * error).sum(0).unsqueeze(1)
        curvature += (pull * lever).sum(0).unsqueeze(1)
        coupling.addmm_(pull.mul_(slope).T, x)
        gradient.addmm_(error.mul_(weight.mul_(slope)).T, x)
        size += x.nbytes + weight.nbytes
        kept = [*kept, (x, weight.mul_(slope))] if size <= _KEPT_BYTES else []
    if optimizer.distributed:
        sum_over_processes(gradient, coupling, slope_sum, curvature)

    def times_hessian(direction: Tensor) -> Tensor:
        """Each neuron's own Hessian. The shared one would overstate how well alpha is known, and stall it."""
        product = torch.zeros_like(direction)
        again = ((part.x, part.weight * part.slope**2) for part in _linearize(model, layer, loss, chunks))
        for x, weight in kept or again:
            product.addmm_((x @ direction.T).mul_(weight).T, x)
        if optimizer.distributed:
            sum_over_processes(product)
        product[:, : layer.n_in].add_(direction[:, : layer.n_in], alpha=ridge)
        return product

    is_rate, alpha = model.dynamics == "rate", model.network.alpha
    gain = 1.0 if is_rate else model.alpha.unsqueeze(1)
    penalized = gain * weights[:, : layer.n_in]
    gradient[:, : layer.n_in] -= ridge * penalized
    if is_rate:
        # The penalty is taken to be on alpha * W. On W itself it would pay to raise alpha and shrink W.
        penalty = ridge * row_dot(penalized, penalized)
        coupling[:, : layer.n_in] += ridge * penalized
        slope_sum, curvature = slope_sum - penalty, curvature + penalty
    response, reduced = _eliminate(times_hessian, optimizer.hessian.solve, coupling, curvature)
    factor = 1 - ((row_dot(response, gradient) - slope_sum) / reduced).nan_to_num(0, 0, 0).squeeze(1)
    updated = (alpha * factor.clamp(1 / _LARGEST_FACTOR, _LARGEST_FACTOR)).clamp(SMALLEST_ALPHA, 1)
    ratio = (updated / alpha).to(weights.dtype).unsqueeze(1)
    if is_rate:
        return updated, weights + (1 / ratio - 1) * response
    return updated, (weights + (1 - ratio) * response / gain) / ratio


def _eliminate(
    times_hessian: Callable[[Tensor], Tensor],
    precondition: Callable[[Tensor], Tensor],
    coupling: Tensor,
    curvature: Tensor,
) -> tuple[Tensor, Tensor]:
    """By conjugate gradients: how the weights follow alpha, and the curvature that is left for alpha."""
    response, residual, reduced = torch.zeros_like(coupling), coupling.clone(), curvature.clone()
    direction, previous = torch.zeros_like(coupling), torch.ones_like(curvature)
    for iteration in range(_MOST_PRODUCTS):
        seed = precondition(residual)
        size = row_dot(seed, residual)
        direction = seed.addcmul_((size / previous).nan_to_num(0, 0, 0), direction)
        product = times_hessian(direction)
        length = (size / row_dot(direction, product)).nan_to_num(0, 0, 0)
        response.addcmul_(length, direction)
        residual.addcmul_(length, product, value=-1)
        reduced, previous = (reduced - length * size).clamp(min=1e-5 * curvature), size
        if iteration and (length * size / reduced).nan_to_num().quantile(0.9) < _LAST_GAIN:
            break
    return response, reduced


def _calibrated(model: DynamicalModel, optimizer: HAPE, chunks: Pass) -> AdaptiveLoss:
    """An adaptive loss for the present residuals, where the optimizer minimises another."""
    loss, layer = AdaptiveLoss(), optimizer.layer
    census = ResidualCensus(model.n_neurons, model.alpha.device)
    for chunk in chunks():
        for samples in layer.chunks(model.teacher_force(chunk)):
            loss.count(
                census, layer.currents(samples.x, samples.offset), loss.prepare(samples.target, samples.x.dtype)
            )
    if optimizer.distributed:
        sum_over_processes(census.counts)
    if found := census.estimate():
        loss.noise = found[0]
    return loss
