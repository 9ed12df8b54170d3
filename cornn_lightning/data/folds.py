"""Contiguous folds and samples of neurons, for choices that are made by cross-validation."""

from collections.abc import Iterator

import torch
from torch import Tensor

_SLOPE_FOLDS = 8


def fold_ranges(first: int, count: int, total: int, n_folds: int) -> Iterator[tuple[int, slice]]:
    """Share ``count`` pairs, which follow ``first`` others of ``total``, among contiguous folds."""
    for fold in range(n_folds):
        start, stop = (max(edge * total // n_folds - first, 0) for edge in (fold, fold + 1))
        if start < min(stop, count):
            yield fold, slice(start, min(stop, count))


def spread_sample(active: Tensor, most: int = 256) -> Tensor:
    """The indices of evenly spread active neurons: by default, enough to make a choice for all."""
    indices = active.nonzero().flatten()
    count = min(len(indices), most)
    return indices[torch.arange(count) * len(indices) // count]


def fold_weights(errors: Tensor, frames: Tensor) -> Tensor:
    """Weights that keep one restless stretch of the recording from deciding for all."""
    level = errors / frames.clamp(min=1)
    typical = level[frames > 0].median()
    return (typical / level).nan_to_num(1, 1).clamp(max=1)


def steady_slope(x: Tensor, y: Tensor) -> Tensor:
    """The slope of ``y`` on ``x``, in [0, 1], that holds in three quarters of contiguous folds of the frames."""
    folds = zip(x.tensor_split(_SLOPE_FOLDS), y.tensor_split(_SLOPE_FOLDS), strict=True)
    slopes = torch.stack([(ours * theirs).sum() / ours.square().sum() for ours, theirs in folds])
    return slopes.nanquantile(0.25).nan_to_num().clamp(0, 1)
