"""Scores for spike counts: bits per spike, and a bin size at which there is something to forecast."""

import math

import torch
from torch import Tensor

from cornn_lightning.data.survey import survey_of
from cornn_lightning.data.trials import Trials

_LEAST_RATE = 0.1  # of a neuron's mean: a linear forecast can be negative, and a rate cannot
_ENOUGH_SIGNAL = 0.2


def spike_size(trials: Trials) -> float | None:
    """What one spike adds to a sample, since counts may come as spikes a second. ``None`` for other activity."""
    if not survey_of(trials).looks_like_counts:
        return None
    sample = trials.sample(20_000).unsmoothed(trials.smoothing)
    return float(sample.where(sample > 1e-4 * sample.nan_to_num().max(), torch.inf).min())


class SpikeScore:
    """Bits per spike: ``sum(n log(rate / mean) - rate + mean) / (log 2 sum n)``, with each training ``mean``."""

    def __init__(self, mean: Tensor) -> None:
        self._mean, self._gained, self.possible, self._spikes = mean, 0.0, 0.0, 0.0
        self.gains: list[Tensor] = []
        """In nats, for each frame."""

    def add(self, rate: Tensor, counts: Tensor) -> None:
        """Both are in spikes. A count that is NaN is left out."""
        rate = rate.maximum(_LEAST_RATE * self._mean)
        self.gains.append((counts * (rate / self._mean).log() - rate + self._mean).nansum(1))
        possible = (counts.xlogy(counts / self._mean) - counts + self._mean).nansum()
        sums = torch.stack([self.gains[-1].sum(), possible, counts.nansum()]).tolist()
        self._gained += sums[0]
        self.possible += sums[1]
        self._spikes += sums[2]

    @property
    def r2(self) -> float:
        """The share of the deviance that is explained."""
        return self._gained / self.possible if self.possible else 0.0

    @property
    def bits(self) -> float:
        return self._gained / max(self._spikes, 1) / math.log(2)


def bins_to_merge(trials: Trials) -> int:
    """The fewest bins whose sum correlates well with the next sum; failing that, those that do clearly best."""
    chunk = trials.sample(2**22 // trials.n_neurons, lookahead=0).to(trials.device)
    counts = chunk.unsmoothed(trials.smoothing)
    filled = counts.where(counts == counts, counts.nanmean(0)).double()
    totals = torch.nn.functional.pad(filled.cumsum(0), (0, 0, 1, 0))
    found = {}
    for size in (1, 2, 5, 10, 20, 50, 100):
        if size > 1 and trials.supported_horizon(2 * size) < 2 * size:
            break
        rows = ((chunk.after >= 2 * size - 1) & (chunk.before % size == 0)).nonzero().flatten()
        first, second = totals[rows + size] - totals[rows], totals[rows + 2 * size] - totals[rows + size]
        first, second = first - first.mean(0), second - second.mean(0)
        found[size] = float(((first * second).sum(0) / (first.norm(dim=0) * second.norm(dim=0))).nanmean())
        if found[size] >= _ENOUGH_SIGNAL:
            return size
    best = max(found, key=found.__getitem__)
    return best if found[best] > max(1.25 * found[1], _ENOUGH_SIGNAL / 10) else 1
