"""First guesses of alpha, from how fast rates move, for data with little measurement noise."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from cornn_lightning.data.chunk import shift
from cornn_lightning.data.folds import spread_sample
from cornn_lightning.data.trials import Trials
from cornn_lightning.model import DynamicalModel
from cornn_lightning.optim.moments import sum_over_processes
from cornn_lightning.solvers.base import Pass

SMALLEST_ALPHA = 1e-3
_BINS = 2048
_QUANTILE, _LEAST_ROOM = 0.997, 0.05
_MARGIN, _AGREEMENT, _LEAST_EXACT_ROOM = 0.015, 1.5e-3, 1e-3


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
    """One alpha for all neurons, if their fastest shares suggest it. Refinement has the last word.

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
