"""How far each neuron goes in the ordinary way: by the recording itself, or by what a model was fitted to."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from cornn_lightning.data.screening.bulk import Array, Bulk, bulk_of, correlations
from cornn_lightning.data.trials import Trials

OUTSIDE = 1.5  # reaches; beyond this a trace is out of its range
MANY = 0.2  # the share of the neurons that stands for the population
_STRETCHES, _STRETCH_FRAMES = 16, (16, 64)  # the fewest frames, and the most that are looked at
_FAR = 3.5  # widths of the usual stretch
_SLOW = 0.4  # the correlation of a frame with the next
_EVENTS = 4  # a rare event may be so many times as high as those that recur


class Reach(NamedTuple):
    """Each neuron's median, the middle of its range, and how far it goes below and above that."""

    median: Array
    middle: Array
    below: Array
    above: Array

    def size(self, values: Array) -> Array:
        """How many reaches from the middle these ``(frames, neurons)`` lie."""
        return np.maximum((values - self.middle) / self.above, (self.middle - values) / self.below)

    def deviation(self, values: Array) -> Array:
        """From the median, in reaches."""
        return (values - self.median) / np.where(values > self.median, self.above, self.below)

    def of(self, neurons: np.ndarray) -> "Reach":
        return Reach(*(part[neurons] for part in self))


@dataclass
class Known:
    """What a model knows of its neurons or its inputs, by which a few new frames can be judged."""

    n_frames: int
    lowest: Array
    highest: Array
    has_floor: NDArray[np.bool_]
    is_noisy: NDArray[np.bool_]
    inputs: "Known | None" = None

    @classmethod
    def of(cls, profile: dict[str, Any], noise: Tensor, input_mean: Tensor, input_deviation: Tensor) -> "Known":
        """From a model's profile and measurement."""
        lowest, highest = profile["lowest"].cpu().numpy(), profile["highest"].cpu().numpy()
        low = profile["quantiles"][0].cpu().numpy() if "quantiles" in profile else lowest
        with np.errstate(invalid="ignore"):  # empty neurons
            has_floor = ~(low - lowest > (highest - lowest) / 100)  # a saved profile is rounded
        n_frames = sum(count for count, _ in profile["coverage"])
        # No sample lay farther out than sqrt(frames) deviations. An input that was not standardised has a 1.
        mean, deviation = input_mean.cpu().numpy(), input_deviation.cpu().numpy()
        reach, no = np.where(deviation == 1, 0, deviation * n_frames**0.5 / _EVENTS), np.zeros(len(mean), bool)
        inputs = cls(n_frames, mean - reach, mean + reach, no, no)
        return cls(n_frames, lowest, highest, has_floor, ~has_floor & (noise.cpu().numpy() > 0), inputs)

    def is_ordinary(self, values: Array) -> bool:
        """Whether all of ``(frames, neurons)`` is in range, so that it holds no artefact and no sentinel."""
        below_floor = self.has_floor & (values < self.lowest)
        is_unknown = ~(self.highest > self.lowest) & (values != self.lowest) & (values == values)
        return not ((self.reach.size(values) > OUTSIDE) | below_floor | is_unknown).any()

    @property
    def reach(self) -> Reach:
        varies = self.highest > self.lowest
        lowest, span = np.where(varies, self.lowest, 0), np.where(varies, self.highest - self.lowest, np.inf)
        middle = lowest + np.where(varies & ~self.has_floor, span / 2, 0)
        return Reach(middle, middle, span / 2, np.where(self.has_floor, _EVENTS * span, span / 2))


def central_reach(bulk: Bulk) -> Reach:
    """Half of each neuron's central 96%, less the stretches that lie far from most, as a long artefact does."""
    count = int(np.clip(bulk.values.shape[1] // _STRETCH_FRAMES[0], 1, _STRETCHES))
    length = bulk.values.shape[1] // count
    thinned = bulk.values[:, : count * length].reshape(-1, count, length)[..., :: -(-length // _STRETCH_FRAMES[1])]
    ordered, n_seen = np.sort(thinned, axis=2), np.count_nonzero(thinned == thinned, axis=2, keepdims=True)
    lows, highs = (
        np.take_along_axis(ordered, at.clip(0, n_seen - 1), 2)[..., 0] for at in (n_seen.clip(1, 1), n_seen - 2)
    )
    floor, ceiling = (torch.from_numpy(ends).nanmedian(1, keepdim=True).values.numpy() for ends in (lows, highs))
    is_near = (lows >= floor - _FAR * (ceiling - floor)) & (highs <= ceiling + _FAR * (ceiling - floor))
    is_whole = is_near.all(1) | ~is_near.any(1)
    low = np.where(is_whole, bulk.low, np.maximum(bulk.low, lows.min(1, where=is_near, initial=np.inf)))
    high = np.where(is_whole, bulk.high, np.minimum(bulk.high, highs.max(1, where=is_near, initial=-np.inf)))
    return Reach(bulk.median, (high + low) / 2, (high - low) / 2, (high - low) / 2)


def is_slow(bulk: Bulk, central: Reach) -> NDArray[np.bool_]:
    """Whether a neuron's bulk is a trace that each frame carries on, and not events or white noise."""
    edges = (central.middle - central.below, central.middle + central.above)
    clipped = bulk.values.clip(*(edge[:, None].astype(bulk.values.dtype) for edge in edges))
    clipped = bulk.standardized(clipped)
    clipped /= np.abs(clipped).max(1, keepdims=True).clip(1e-30)
    return (correlations(clipped[:, :-1], clipped[:, 1:]) > _SLOW) & ~bulk.is_discrete


def full_reach(trials: Trials, central: Reach) -> Reach:
    """The central reach of slow traces. In the others a lone high value is ordinary, so their peaks count."""
    bulk = bulk_of(trials)
    if (slow := is_slow(bulk, central)).all():
        return central
    peaks = np.sort(_peaks(trials, central), axis=0)[::-1]
    count = np.count_nonzero(peaks > 0, axis=0)
    # A height recurs if a quarter of the stretches with any peak reach it. The fewer they are, the less it tells.
    recurring = np.take_along_axis(peaks, np.maximum(-(-count // 4) - 1, 1)[None], axis=0)[0]
    tails, is_discrete = recurring / central.above, bulk.is_discrete | (central.above == 0)
    # Where many neurons have high peaks, any may have one.
    common = np.quantile(np.where(slow | is_discrete, 0, tails).max(0), 1 - MANY)
    tails = np.where(slow, common / 2, np.maximum(tails, common))
    events = _EVENTS * np.sqrt(_STRETCHES / count.clip(1)) * recurring
    reach = np.where(is_discrete, events, central.above * tails.clip(1) * tails.clip(1, _EVENTS / 2))
    below, above = np.where(reach > 0, reach, recurring[::-1])
    sides = (np.where(side > 0, side, np.inf) for side in (below, above))
    return Reach(central.median, np.where(slow, central.middle, central.median), *sides)


def _peaks(trials: Trials, central: Reach) -> Array:
    """``(stretches, 2, neurons)``: how far below and above its median a neuron goes; 0 if it mostly stays out."""
    peaks, outside, done = np.zeros((_STRETCHES, 2, trials.n_neurons)), np.zeros((_STRETCHES, trials.n_neurons)), 0
    for chunk in trials.chunks(0, 0):
        values = chunk.activity.numpy()
        is_out = np.abs(values - central.middle.astype(values.dtype)) > (OUTSIDE * central.above).astype(
            values.dtype
        )
        stretches, firsts = np.unique(
            (done + np.arange(len(values))) * _STRETCHES // trials.n_frames, return_index=True
        )
        for stretch, rows, out in zip(
            stretches, np.split(values, firsts[1:]), np.split(is_out, firsts[1:]), strict=True
        ):
            ends = central.median - np.fmin.reduce(rows), np.fmax.reduce(rows) - central.median
            peaks[stretch] = np.fmax(peaks[stretch], ends)
            outside[stretch] += out.sum(0)
        done += len(values)
    return peaks * (2 * _STRETCHES * outside < trials.n_frames)[:, None]
