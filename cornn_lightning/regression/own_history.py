"""Each neuron's forecast from its own past: the filter for the starting state, and the bar for the coupling.

Everything is chosen by cross-validation over contiguous folds, from sums gathered in one pass.
"""

import itertools
from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from cornn_lightning.data.chunk import Chunk, shift
from cornn_lightning.data.folds import fold_ranges, fold_weights, spread_sample
from cornn_lightning.data.trials import Trials
from cornn_lightning.model.measurement import Measurement
from cornn_lightning.model.windows import LOOKBACK, N_FAST_WINDOWS, WINDOWS, fill_missing, window_means
from cornn_lightning.optim.blocks import block_values

USUAL_HORIZON = 10
"""How far ahead choices look, whatever horizon is scored."""
_FOLDS = 8
_VALUES_PER_TABLE = 2**17
_NEAR_TIE = 0.005  # options whose errors lie within this share of the best are averaged
LARGEST_PERSISTENCE, SMALLEST_PERSISTENCE = 0.98, 0.01
"""Bounds on the share of its state that a neuron keeps over one stride."""


class OwnHistoryFit(NamedTuple):
    """On the CPU, wherever it was fitted."""

    state_weights: Tensor
    """``(neurons, windows)``: the filter for the network's starting state."""
    forecast_weights: Tensor
    """``(horizons, neurons, windows)``."""
    kept: Tensor
    """The share of its state that each neuron keeps over one stride."""


class Sums(NamedTuple):
    """For each fold and neuron: products of the window means with themselves and with later frames."""

    gram: Tensor
    """``(folds, neurons, windows, windows)``."""
    cross: Tensor
    """``(folds, neurons, windows, horizons)``."""
    squares: Tensor
    """``(folds, neurons)``, of the frame one stride later."""
    frames: Tensor
    """``(folds,)``."""


def _gather(measurement: Measurement, chunks: Iterable[Chunk], stride: int, n_pairs: int) -> Sums:
    """One pass over chunks that look ``stride`` frames ahead."""
    n, width = len(measurement.active), len(WINDOWS)
    products = torch.zeros(_FOLDS, n, width, width + stride, dtype=torch.float64, device=measurement.active.device)
    squares, frames = products.new_zeros(_FOLDS, n), products.new_zeros(_FOLDS)
    # A table has a row for each window and each horizon.
    values_per_table = block_values(products, _VALUES_PER_TABLE * (width + stride)) // (width + stride)
    seen = 0
    for chunk in chunks:
        encoded = measurement.encode(chunk.activity).float()
        origins = torch.arange(len(encoded), device=encoded.device)[chunk.origins(stride)]
        if not len(origins):
            continue
        # Rows between the origins are blanked, which is quicker than picking the origins out.
        rows = slice(int(origins[0]), int(origins[-1]) + 1)
        counted = encoded.new_zeros(len(encoded)).index_fill_(0, origins, 1)[rows]
        folds, places = list(fold_ranges(seen, len(origins), n_pairs, _FOLDS)), (origins - rows.start).tolist()
        spans = [slice(places[part.start], places[part.stop - 1] + 1) for _, part in folds]
        # A few neurons at a time, so that their tables stay in the cache. Time is the innermost axis.
        for first in range(0, n, size := max(values_per_table // len(encoded), 1)):
            some = slice(first, first + size)
            rates = encoded[:, some].T.contiguous().T
            filled = fill_missing(rates, chunk.before)
            table = rates.new_empty(rates.shape[1], width + stride, len(counted))
            window_means(filled, chunk.before, rows, out=table[:, :width].permute(1, 2, 0))
            table[:, width:] = filled.T[:, rows.start + 1 : rows.stop + stride].unfold(1, len(counted), 1)
            if filled is not rates:
                table *= ~rates[shift(rows, stride)].T.isnan().unsqueeze(1)
            if len(origins) < len(counted):
                table[:, :width] *= counted
                table[:, -1] *= counted
            for (fold, _), span in zip(folds, spans, strict=True):
                products[fold, some] += table[:, :width, span] @ table[:, :, span].mT
                squares[fold, some] += table[:, -1, span].square().sum(1)
        for fold, part in folds:
            frames[fold] += part.stop - part.start
        seen += len(origins)
    return Sums(products[..., :width], products[..., width:], squares, frames)


def _solve(gram: Tensor, cross: Tensor, n_windows: int, pooling: float) -> Tensor:
    """Regress on the first windows, with the population's mean sums as a prior. Unused windows get 0."""
    gram, cross = gram[..., :n_windows, :n_windows], cross[..., :n_windows, :]
    gram, cross = (part + pooling * part.mean(-3, keepdim=True) for part in (gram, cross))
    size = gram.diagonal(dim1=-2, dim2=-1).mean(-1)[..., None, None]
    gram = gram + (1e-6 * size + 1e-30) * torch.eye(n_windows, device=gram.device)
    solved = torch.linalg.solve(gram, torch.nn.functional.pad(cross, (0, 1), value=1))
    solution, toward_sum = solved[..., :-1], solved[..., -1:]
    # A lasting shift, which the training data may never show, is followed at least as the last frame alone would.
    shortfall = (cross[..., :1, :] / gram[..., :1, :1] - solution.sum(-2, keepdim=True)).clamp(min=0)
    solution = solution + shortfall * toward_sum / toward_sum.sum(-2, keepdim=True)
    return torch.nn.functional.pad(solution, (0, 0, 0, len(WINDOWS) - n_windows))


def _errors(sums: Sums, coefficients: Tensor) -> Tensor:
    """The squared error of each fold at the last horizon, summed over neurons."""
    last = coefficients[..., -1:]
    return (sums.squares + (last * (sums.gram @ last - 2 * sums.cross[..., -1:])).sum((-2, -1))).sum(1)


def _coefficients(sums: Sums, sample: Tensor) -> Tensor:
    """``(neurons, windows, horizons)``, with the windows and the pooling that forecast unseen folds best."""
    few = Sums(sums.gram[:, sample], sums.cross[:, sample, :, -1:], sums.squares[:, sample], sums.frames)
    weights = fold_weights(_errors(few, _solve(few.gram.sum(0), few.cross.sum(0), 1, 0)), sums.frames)
    others = weights * (1 - torch.eye(_FOLDS, device=weights.device))
    gram, cross = (torch.einsum("ab,b...->a...", others, part) for part in few[:2])
    options = [(1, 0.0), *itertools.product((1, 3, 5, 7, 9), (0.003, 0.03, 0.3, 3.0))]  # windows and pooling
    errors = torch.stack([weights @ _errors(few, _solve(gram, cross, *option)) for option in options])
    gram, cross = (torch.einsum("b,b...->...", weights, part) for part in sums[:2])
    shares = (-errors / (_NEAR_TIE * errors.min().clamp(min=1e-30))).softmax(0)
    worth_solving = (shares > 1e-4).nonzero().flatten().tolist()
    return torch.stack([shares[index] * _solve(gram, cross, *options[index]) for index in worth_solving]).sum(0)


def fit_own_history(trials: Trials, measurement: Measurement, stride: int) -> OwnHistoryFit:
    """Fit each neuron's forecasts up to ``stride`` frames ahead, in the measurement's units."""
    key = ("own history", measurement.units, stride)
    return trials.remember(key, lambda: _fit(trials, measurement.on(trials.device), stride))


def _fit(trials: Trials, measurement: Measurement, stride: int) -> OwnHistoryFit:
    chunks = trials.chunks(LOOKBACK, stride, description="Filtering", device=trials.device)
    active, sums = measurement.active, _gather(measurement, chunks, stride, trials.n_pairs(stride))
    sums = Sums(sums.gram[:, active], sums.cross[:, active], sums.squares[:, active], sums.frames)
    coefficients = _coefficients(sums, spread_sample(active[active])).cpu()

    # The state is the part of the forecast that comes from recent frames, on the scale of a rate.
    active, gram = active.cpu(), sums.gram.sum(0).cpu()
    fast = coefficients[..., -1].clone()
    fast[:, N_FAST_WINDOWS:] = 0
    own_variance = gram[:, 0, 0].clamp(min=1e-30)
    size = (torch.einsum("ni,nij,nj->n", fast, gram, fast) / own_variance).clamp(min=0).sqrt()
    correlation = (gram[:, 0] * fast).sum(1) / (own_variance * size)
    kept = torch.maximum(fast.sum(1), size).clamp(SMALLEST_PERSISTENCE, LARGEST_PERSISTENCE)
    # Where the forecast is unlike the activity, the latest frame itself is the state.
    follows = correlation > 0.3
    state = torch.where(follows[:, None], fast / kept[:, None], torch.eye(len(WINDOWS))[0])

    state_weights = torch.zeros(len(active), len(WINDOWS), dtype=torch.float64)
    forecast_weights = state_weights.repeat(stride, 1, 1)
    state_weights[active], forecast_weights[:, active] = state, coefficients.permute(2, 0, 1)
    everyone = torch.full(active.shape, 0.5, dtype=torch.float64)
    kept = everyone.masked_scatter(active, kept.where(follows, SMALLEST_PERSISTENCE))
    return OwnHistoryFit(state_weights, forecast_weights, kept)


def own_forecast_weights(trials: Trials, measurement: Measurement, horizon: int, stride: int = 0) -> Tensor:
    """``(horizons, neurons, windows)`` up to ``horizon`` or the usual one, as far as the trials allow.

    The horizons up to ``stride`` have a fit of their own, and so do those beyond the usual one. No forecast
    therefore depends on how far the others go.
    """
    reaches = (max(stride, trials.supported_horizon(end)) for end in (USUAL_HORIZON, max(horizon, USUAL_HORIZON)))
    spans = itertools.pairwise(sorted({0, stride, *reaches}))
    return torch.cat([fit_own_history(trials, measurement, end).forecast_weights[start:] for start, end in spans])
