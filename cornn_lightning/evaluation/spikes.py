"""Scores for spike counts: bits per spike, and a bin size at which there is something to forecast."""

import math
from typing import Any

import torch
from torch import Tensor

from cornn_lightning.data.chunk import shift
from cornn_lightning.data.survey import survey_of
from cornn_lightning.data.trials import Trials
from cornn_lightning.evaluation.scores import Forecaster, Scorer

_LEAST_RATE = 0.1  # of a neuron's mean: a linear forecast can be negative, and a rate cannot
_ENOUGH_SIGNAL = 0.2


def spike_scores(scorer: Scorer, forecasters: dict[str, Forecaster], horizons: list[int]) -> dict[str, Any] | None:
    """For counts, each forecaster's ``bits_per_spike`` at each horizon, and the ``bins_to_merge``.

    Bits per spike are ``sum(n log(rate / mean) - rate + mean) / (log 2 sum n)``, with each neuron's training mean.
    """
    training = scorer.training.of_neurons(scorer.neurons)
    if not survey_of(training).looks_like_counts:
        return None
    sample = training.sample(20_000).unsmoothed(training.smoothing)
    spike = float(sample[sample > 1e-4 * sample.nan_to_num().max()].min())  # counts may come as spikes a second
    mean = survey_of(training).spread.mean / spike
    bits = {name: _bits(scorer, forecaster, horizons, mean, spike) for name, forecaster in forecasters.items()}
    return {"horizons": horizons, "bits_per_spike": bits, "bins_to_merge": _bins_to_merge(training)}


@torch.no_grad()
def _bits(scorer: Scorer, forecaster: Forecaster, horizons: list[int], mean: Tensor, spike: float) -> list[float]:
    gained, spikes = torch.zeros(2, len(horizons), dtype=torch.float64)
    for chunk in scorer.held_out.chunks(forecaster.lookback, horizons[-1], description="Scoring"):
        rows = chunk.origins(horizons[-1])
        counts = (chunk.of_neurons(scorer.neurons).unsmoothed(scorer.held_out.smoothing) / spike).round()
        for at, forecast in enumerate(forecaster.forecasts(chunk, rows, horizons, scorer.neurons)):
            rate, seen = (forecast.cpu() / spike).maximum(_LEAST_RATE * mean), counts[shift(rows, horizons[at])]
            gained[at] += (seen * (rate / mean).log() - rate + mean).nansum()
            spikes[at] += seen.nansum()
    return (gained / spikes.clamp(min=1) / math.log(2)).tolist()


def _bins_to_merge(trials: Trials) -> int:
    """The fewest bins whose sum correlates well with the next sum; failing that, those that do clearly best."""
    chunk = trials.sample(2**22 // trials.n_neurons, lookahead=0).to(torch.device("cpu"))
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
