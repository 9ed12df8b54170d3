"""Whether some neurons lead others, beyond what the task and a few shared signals explain.

Any mixture of independent signals has a symmetric lagged covariance, ``C(lag) = C(lag)^T``, however they drift.
So do crosstalk, copies of a cell, and a fixed function of signals that look the same with time reversed. The
statistic is how well ``A = C - C^T`` agrees between blocks of time. Playing a block backward flips the sign of its
``A``, so surrogates need no new fit.
"""

import itertools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cornn_lightning.data.chunk import Chunk
from cornn_lightning.data.folds import spread_sample
from cornn_lightning.data.surrogates import conditions_of
from cornn_lightning.data.survey import survey_of
from cornn_lightning.data.trials import Trials
from cornn_lightning.model.windows import window_means

N_SIGNALS = 4
_NEURONS, _VALUES, _COMPONENTS = 256, 2**21, (12, 80)
_BLOCKS, _SHORTEST_BLOCK, _SURROGATES = 32, 16, 999
_HIGH_PASS = 21  # frames
# With their weights. A long lag sees through noise, but also sees most of what is left of the shared signals.
_LAGS = {1: 1.0, 3: 1.0, 6: 0.5}


def direction_test(trials: Trials, seed: int = 0) -> dict[str, Any]:
    """The ``statistic``, in deviations of its null, with its ``p`` among ``n_surrogates``."""
    trials = trials.of_neurons(spread_sample(survey_of(trials).active, _NEURONS))
    trials = trials.thinned(_VALUES // trials.n_neurons)
    chunk = trials.sample(trials.n_frames, lookahead=0).to(trials.device)
    # Blocks lie on a grid from the start, so that a few frames at the end move none of them.
    length = max(2 ** round(math.log2(len(chunk.activity) / _BLOCKS)), _SHORTEST_BLOCK)
    first = min(_BLOCKS // 4 * length, 3 * len(chunk.activity) // 8)
    n_blocks = (len(chunk.activity) - first) // length
    if n_blocks < 3 or trials.n_neurons < 3:
        return {"statistic": 0.0, "n_surrogates": 0, "p": 1.0}
    values = _without_task(survey_of(trials).standardize(chunk.activity).nan_to_num_(), chunk, trials.labels)
    fast, private = _high_pass(values), _high_pass(_without_shared_signals(values))
    unit = private.diff(dim=0).std(0).clamp(min=1e-6)
    fast, private = fast / unit, private / unit
    # The axes come from frames of their own. Those of the tested frames would pair up as sines and cosines.
    axes = _principal_axes(private[:first].diff(dim=0), _COMPONENTS[-1])
    signs = torch.from_numpy(np.random.default_rng(seed).choice([-1.0, 1.0], (1 + _SURROGATES, n_blocks)))
    signs[0] = 1
    signs, statistics = signs.to(trials.device), []
    for lag, weight in _LAGS.items():
        asymmetry, later = _asymmetry(private[first:][: n_blocks * length] @ axes, fast, axes, lag, n_blocks)
        for size in _COMPONENTS:
            # Neighbouring blocks are not independent, so they are not compared.
            products = ((some := asymmetry[:, later < size]) @ some.T).triu(2)
            statistics.append(weight * (signs @ products * signs).sum(1) / products.norm().clamp(min=1e-12))
    largest = torch.stack(statistics).amax(0)
    p = int((largest >= largest[0] - 1e-9).sum()) / len(largest)
    return {"statistic": float(largest[0]), "n_surrogates": _SURROGATES, "p": p}


def _without_task(values: Tensor, chunk: Chunk, labels: list[int | str] | None) -> Tensor:
    """Less the response to the inputs, and less the response that repeats in the trials of a condition."""
    if chunk.inputs is not None:
        inputs = (chunk.inputs - chunk.inputs.mean(0)).float()
        means = window_means(inputs, chunk.before, slice(None))[: max(len(values) // (10 * inputs.shape[1]), 1)]
        values = _residual(values, torch.cat([inputs, *means.roll(1, 1)], dim=1))
    if len(chunk.pieces) == 1:
        return values
    # Helmert's contrasts: each trial less the mean of the earlier ones. Unlike residuals, they are uncorrelated.
    spans, contrasts = [rows for _, rows in chunk.spans()], values.clone()
    inputs_by_trial = None if chunk.inputs is None else [chunk.inputs[rows] for rows in spans]
    n_frames = max(piece.first_frame + piece.length for piece in chunk.pieces)
    for members in conditions_of([piece.trial for piece in chunk.pieces], inputs_by_trial, labels):
        total = values.new_zeros(n_frames, values.shape[1])
        count = torch.zeros_like(total[:, :1])
        for piece, rows in ((chunk.pieces[member], spans[member]) for member in members):
            frames = slice(piece.first_frame, piece.first_frame + piece.length)
            earlier = count[frames]
            contrasts[rows] = (earlier * values[rows] - total[frames]) / (earlier * (earlier + 1)).clamp(
                min=1
            ).sqrt()
            total[frames] += values[rows]
            count[frames] += 1
    # The contrasts cost a trial, which is only worth it if they are smaller than the trials themselves.
    kept = contrasts.any(1)
    change = _high_pass(contrasts)[kept].square().mean(0) - _high_pass(values).square().mean(0)
    return contrasts if change.mean() < -2 * change.std() / len(change) ** 0.5 else values


def _without_shared_signals(values: Tensor) -> Tensor:
    """Less each neuron's cubic polynomial in the leading principal components."""
    signals = values @ _principal_axes(values, min(N_SIGNALS, values.shape[1] // 4))
    signals /= signals.square().mean(0).sqrt().clamp(min=1e-12)
    powers = (itertools.combinations_with_replacement(range(signals.shape[1]), degree) for degree in range(4))
    return _residual(values, torch.stack([signals[:, list(of)].prod(1) for of in itertools.chain(*powers)], 1))


def _asymmetry(components: Tensor, values: Tensor, axes: Tensor, lag: int, n_blocks: int) -> tuple[Tensor, Tensor]:
    """``(blocks, pairs of components)``: ``A``, each entry over its own size; and each pair's later component.

    A neuron that follows shared signals ``d_i`` later adds ``(d_i - d_j) Q_ij``, where ``Q`` is the covariance of
    the changes over the lag. That is no coupling, and is projected out.
    """
    blocks = _moving_mean(components, lag).unflatten(0, (n_blocks, -1))
    before, after = blocks[:, :-lag], blocks[:, lag:]
    lagged = after.mT @ (before - before.mean(1, keepdim=True))
    first, second = torch.triu_indices(axes.shape[1], axes.shape[1], 1, device=axes.device)
    asymmetry = (lagged - lagged.mT)[:, first, second].double()
    size = asymmetry.norm(dim=0)
    size += 1e-6 * size.max() + 1e-30
    smooth = _moving_mean(values, lag)
    changes = smooth[lag:] - smooth[:-lag]
    spread = changes.T @ (changes @ axes)
    by_axis, spread = axes.T.contiguous(), spread.T.contiguous()
    delays = by_axis[first] * spread[second] - by_axis[second] * spread[first]
    return _residual((asymmetry / size).T, delays / size.unsqueeze(1)).T, second


def _moving_mean(values: Tensor, width: int) -> Tensor:
    """Centred, with the ends mirrored."""
    padded = torch.cat([values[: width // 2].flip(0), values, values[len(values) - (width - 1) // 2 :].flip(0)])
    return padded.unfold(0, width, 1).mean(2) if width > 1 else values


def _high_pass(values: Tensor) -> Tensor:
    """It shifts no phase, and leaves blocks that are nearly independent."""
    return values - _moving_mean(_moving_mean(values, _HIGH_PASS), _HIGH_PASS)


def _principal_axes(values: Tensor, count: int) -> Tensor:
    return torch.linalg.eigh((values.T @ values).double())[1].flip(1)[:, :count].to(values.dtype)


def _residual(values: Tensor, regressors: Tensor) -> Tensor:
    regressors = regressors.double()
    gram = regressors.T @ regressors
    gram.diagonal().mul_(1 + 1e-7).add_(1e-30)
    return values - (regressors @ torch.linalg.solve(gram, regressors.T @ values.double())).to(values.dtype)
