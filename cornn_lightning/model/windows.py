"""Causal summaries of each neuron's own past. Their memory is finite, so chunks of time can be cut anywhere."""

import torch
from torch import Tensor

from cornn_lightning.optim.losses import has_missing

WINDOWS = (1, 2, 4, 8, 16, 32, 64, 128, 256)
N_FAST_WINDOWS = 5
"""These make up the network's state. The slower ones follow drift."""
LONGEST_HOLD = 16
LOOKBACK = LONGEST_HOLD + WINDOWS[-1]
_PULL_TO_MEAN = 0.1  # early in a trial, a window that is not yet full counts its empty part this much


def fill_missing(values: Tensor, before: Tensor) -> Tensor:
    """Replace NaN by the neuron's last value in the trial if that is recent, and else by 0.

    Args:
        values: ``(frames, neurons)``.
        before: For each frame, how many frames of its trial precede it.
    """
    if not has_missing(values):
        return values
    row = torch.arange(len(values), device=values.device).unsqueeze(1)
    last_seen = torch.where(values.isnan(), -LONGEST_HOLD - 1, row).cummax(0).values
    recent = row - last_seen <= before.clamp(max=LONGEST_HOLD).unsqueeze(1)
    return torch.where(recent, values.gather(0, last_seen.clamp(min=0)), 0)


def window_means(values: Tensor, before: Tensor, rows: slice | Tensor, out: Tensor | None = None) -> Tensor:
    """The mean over each trailing window, ``(windows, rows, neurons)``, of values without NaN."""
    available, values = before[rows] + 1, values.detach()
    means = values.new_empty(len(WINDOWS), len(available), values.shape[1]) if out is None else out
    sums, spare, longest = values, None, int(before.max()) if len(before) else 0
    for mean, window in zip(means, WINDOWS, strict=True):
        # A window is two of the one before it, as far as the trial goes back.
        if 0 < (half := window // 2) <= longest:
            wider = torch.empty_like(values) if spare is None else spare
            wider[:half] = sums[:half]
            reaches = (before[half:] >= half).to(values.dtype).unsqueeze(1)
            torch.addcmul(sums[half:], sums[:-half], reaches, out=wider[half:])
            sums, spare = wider, None if sums is values else sums
        count = available.clamp(max=window)
        share = (1 / (count + _PULL_TO_MEAN * (window - count))).to(values.dtype).unsqueeze(1)
        if isinstance(rows, slice):
            torch.mul(sums[rows], share, out=mean)
        else:
            torch.index_select(sums, 0, rows, out=mean).mul_(share)
    return means


def combine(means: Tensor, weights: Tensor) -> Tensor:
    """Weigh :func:`window_means` by ``(neurons, windows)`` coefficients."""
    total = torch.zeros_like(means[0])
    for mean, weight in zip(means, weights.T.to(means.dtype).contiguous(), strict=False):
        total.addcmul_(mean, weight)
    return total
