"""What is usual for each neuron, from stretches that are spread over the recording."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from cornn_lightning.data.chunk import Chunk
from cornn_lightning.data.trials import Trials

Array = NDArray[np.floating]
_SAMPLED_VALUES, _FEWEST_FRAMES, _STRETCHES = 2**20, 256, 32
_TAIL, _SLOW = 0.02, 0.4


def numbered_chunks(trials: Trials, context: int = 0) -> Iterator[tuple[Chunk, NDArray[np.int64]]]:
    """Each chunk, with the frame of each of its rows, counted with the user's trials end to end."""
    for cuts in trials.plan(context, context):
        frames = [np.arange(cut.trial.start, cut.trial.stop) + cut.trial.offset for cut in cuts]
        yield trials.load(cuts), np.concatenate(frames)


def correlations(first: Array, second: Array) -> Array:
    """Of each row of one with the same row of the other, about zero. It is 0 for a row of zeros."""
    products = [np.einsum("nt,nt->n", *pair) for pair in ((first, second), (first, first), (second, second))]
    return products[0] / np.maximum(np.sqrt(products[1]) * np.sqrt(products[2]), 1e-30)


class Bulk:
    """A sample of the frames, and each neuron's central 96% in it.

    Attributes:
        values: ``(neurons, frames)``: the sample.
        follows: Whether frame ``t + 1`` of the sample follows frame ``t`` in the recording.
        ordered: Each neuron's values, rising, with NaN last.
    """

    def __init__(self, trials: Trials) -> None:
        sample = trials.thinned(max(_SAMPLED_VALUES // trials.n_neurons, _FEWEST_FRAMES), _STRETCHES)
        chunk = sample.load([cut for cuts in sample.plan(0, 0, sample.n_frames) for cut in cuts])
        self.values, self.follows = chunk.activity.T.contiguous().numpy(), chunk.after[:-1].numpy() > 0
        self.ordered = np.sort(self.values, axis=1)
        self.count = np.full(trials.n_neurons, self.values.shape[1])
        if np.isnan(self.ordered[:, -1]).any():
            self.count = np.count_nonzero(self.values == self.values, axis=1)
        self.low, self.median, self.high = (self.quantile(share) for share in (_TAIL, 0.5, 1 - _TAIL))
        self.middle, self.half_width = (self.high + self.low) / 2, (self.high - self.low) / 2

    def quantile(self, share: float) -> Array:
        """For each neuron, in float64. It is never the very first or last value, and 0 if there are none."""
        rank = np.minimum(np.maximum(share * self.count, 1), self.count - 2).astype(int).clip(0)
        return np.nan_to_num(self.ordered[np.arange(len(rank)), rank].astype(float))

    @cached_property
    def is_tanh(self) -> bool:
        """Whether the neurons together fill [-1, 1] and keep to it, as a network's own rates do."""
        return bool(0.8 < -self.low.min() < 1.1 and 0.8 < self.high.max() < 1.1)

    @cached_property
    def is_events(self) -> NDArray[np.bool_]:
        """Whether a neuron rests on a floor or holds counts, so that a lone high value is ordinary for it."""
        marks = self.ordered[:, :: max(self.ordered.shape[1] // 16, 1)]
        is_counts = ~(np.nan_to_num(marks) % 1).any(1) & (self.low >= 0) & (self.low < self.high / 2)
        return is_counts | (self.quantile(3 * _TAIL) == self.low)

    @cached_property
    def is_slow(self) -> NDArray[np.bool_]:
        """Whether a neuron's bulk is a trace that each frame carries on, and not events or white noise."""
        bulk = self.standardized(
            self.values.clip(*(edge[:, None].astype(self.values.dtype) for edge in (self.low, self.high)))
        )
        return (correlations(bulk[:, :-1], bulk[:, 1:]) > _SLOW) & ~self.is_events

    def standardized(self, values: Array) -> Array:
        """Values laid out as the sample, with mean 0 and a range of 1, in float32. NaN becomes the median."""
        span = self.ordered[np.arange(len(values)), self.count - 1] - self.ordered[:, 0]
        scaled = values - self.median[:, None].astype(values.dtype)
        scaled = np.divide(scaled, np.where(span > 0, span, 1)[:, None], out=scaled).astype(np.float32, copy=False)
        if self.count.min() < values.shape[1]:
            scaled[np.isnan(scaled)] = 0
        return np.subtract(scaled, scaled.mean(1, keepdims=True), out=scaled)


def bulk_of(trials: Trials) -> Bulk:
    """That of these trials, made once if they are frozen."""
    return trials.remember("bulk", lambda: Bulk(trials))
