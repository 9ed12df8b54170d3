"""Estimating each neuron's alpha together with its weights, for data with little measurement noise."""

import math

import torch
from torch import Tensor

from cornn_lightning.chunk import shift
from cornn_lightning.model import DynamicalModel
from cornn_lightning.optim import HAPE, AdaptiveLoss
from cornn_lightning.optim.moments import sum_over_processes
from cornn_lightning.optim.noise import ResidualCensus
from cornn_lightning.solvers.base import Pass

SMALLEST_ALPHA = 1e-3
_BINS = 512
_LARGEST_FACTOR = 1.5


def first_guess(model: DynamicalModel, chunks: Pass, distributed: bool) -> Tensor:
    """A start for alpha, from how fast the rates move.

    Since ``|tanh| <= 1``, a rate covers at most the share alpha of its way to +-1 in a frame, and exactly that
    share while the neuron saturates. For a neuron that never does this is too low, which refinement mends.
    """
    n, device = model.n_neurons, model.alpha.device
    counts = torch.zeros(2 * n * _BINS, dtype=torch.float64, device=device)
    offsets = torch.arange(n, device=device) * 2 * _BINS
    width = -math.log(SMALLEST_ALPHA) / _BINS
    for chunk in chunks():
        rates, rows = model.observation.encode(chunk.activity).float(), chunk.origins()
        change = rates[shift(rows, 1)] - rates[rows]
        direction = change.sign()
        room = 1 - direction * rates[rows]
        position = (change.abs_() / room).log_().div_(width).add_(_BINS).nan_to_num_(0).clamp_(0, _BINS - 1)
        cell = position.floor_().add_(direction.clamp_(min=0).nan_to_num_(), alpha=_BINS).long().add_(offsets)
        # Close to +-1 the quotient is all noise.
        counts += cell.flatten().bincount((room > 0.5).flatten().double(), minlength=len(counts))
    if distributed:
        sum_over_processes(counts)
    cumulative = counts.view(n, 2, _BINS).cumsum(2)
    bins = (cumulative < 0.97 * cumulative[..., -1:]).sum(2) + 0.5
    # Outliers of one sign spoil one direction only.
    alpha = ((bins - _BINS) * width).exp().double().amin(1)
    return alpha.clamp(min=float(alpha[model.observation.active].median()) / 3)


def refinement(model: DynamicalModel, optimizer: HAPE, chunks: Pass) -> tuple[Tensor, Tensor]:
    """One Gauss-Newton step on alpha, with the weights eliminated through the shared Hessian.

    Returns:
        The new alpha, and weights that go with it.
    """
    layer, hessian, n_frames = optimizer.layer, optimizer.hessian, optimizer.status.n_frames
    loss = (
        optimizer.criterion
        if isinstance(optimizer.criterion, AdaptiveLoss)
        else _calibrated(model, optimizer, chunks)
    )
    weights = layer.matrix()
    gradient, coupling = torch.zeros_like(weights), torch.zeros_like(weights)
    slope_sum, curvature = weights.new_zeros(2, len(weights))
    is_rate, alpha = model.dynamics == "rate", model.alpha
    for chunk in chunks():
        for samples in layer.chunks(model.teacher_force(chunk)):
            currents = layer.currents(samples.x, samples.offset)
            error, slope, weight = loss.weighted_errors(currents, loss.prepare(samples.target, currents.dtype))
            # How the error grows as log(alpha) falls. It uses the prediction and not the target, whose noise
            # would bias alpha upward.
            if samples.offset is None:
                lever = currents.tanh_().sub_(samples.x[:, : model.n_neurons])
            else:
                lever = slope * model.network.to_state(samples.x[:, : model.n_neurons]) * -alpha
            x, pull = layer.with_constant(samples.x), weight * lever
            gradient.addmm_((weight * slope * error).T, x)
            coupling.addmm_((pull * slope).T, x)
            slope_sum += (pull * error).sum(0)
            curvature += (pull * lever).sum(0)
    if optimizer.distributed:
        sum_over_processes(gradient, coupling, slope_sum, curvature)

    gain = torch.ones_like(alpha[:, None]) if is_rate else alpha[:, None]
    gradient[:, : layer.n_in] -= n_frames * optimizer.l2 * gain * weights[:, : layer.n_in]
    response = hessian.solve(coupling) / n_frames
    reduced = (curvature - (response * coupling).sum(1)).clamp(min=1e-4 * curvature)
    fall = (((response * gradient).sum(1) - slope_sum) / reduced).nan_to_num(0, 0, 0)
    # Targets are linear in 1 / alpha for rates, and currents are linear in alpha.
    factor = (1 + fall).clamp(min=0.1).reciprocal() if is_rate else 1 - fall
    updated = (model.network.alpha * factor.clamp(1 / _LARGEST_FACTOR, _LARGEST_FACTOR)).clamp(SMALLEST_ALPHA, 1)
    ratio = (updated / model.network.alpha).to(weights.dtype).unsqueeze(1)
    if is_rate:
        return updated, weights + (1 / ratio - 1) * response
    return updated, (weights + (1 - ratio) * response / gain) / ratio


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
