"""What is usual for each neuron, from stretches that are spread over the recording."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cornn_lightning.data.chunk import Chunk
from cornn_lightning.data.trials import Trials

Array = NDArray[np.floating]
_SAMPLED_VALUES, _FEWEST_FRAMES, _STRETCHES = 2**20, 256, 32
_TAIL, PAUSING, _TURNING = 0.02, 0.03, 0.4


def sampled_frames(trials: Trials) -> int:
    """How many frames are held in memory at once."""
    return max(_SAMPLED_VALUES // trials.n_neurons, _FEWEST_FRAMES)


def numbered_chunks(trials: Trials, context: int = 0) -> Iterator[tuple[Chunk, NDArray[np.int64]]]:
    """Each chunk, with the frame of each of its rows, counted with the user's trials end to end."""
    for cuts in trials.plan(context, context):
        frames = [np.arange(cut.trial.start, cut.trial.stop) + cut.trial.offset for cut in cuts]
        yield trials.load(cuts), np.concatenate(frames)


def beside(values: Array, chunk: Chunk, step: int) -> Array:
    """For each of a chunk's rows, the one so many frames later; NaN beyond its trial."""
    moved = np.roll(values, -step, axis=0)
    moved[(chunk.after if step > 0 else chunk.before).numpy() < abs(step)] = np.nan
    return moved


def own_rows(chunk: Chunk) -> NDArray[np.bool_]:
    """``(rows, 1)``: which rows a chunk answers for."""
    own = np.zeros((len(chunk.activity), 1), bool)
    own[np.arange(len(own))[chunk.origins(0)]] = True
    return own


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
        sample = trials.thinned(sampled_frames(trials), _STRETCHES)
        chunk = sample.load([cut for cuts in sample.plan(0, 0, sample.n_frames) for cut in cuts])
        self.values, self.follows = chunk.activity.T.contiguous().numpy(), chunk.after[:-1].numpy() > 0
        self.ordered = np.sort(self.values, axis=1)
        self.count = np.full(trials.n_neurons, self.values.shape[1])
        if np.isnan(self.ordered[:, -1]).any():
            self.count = np.count_nonzero(self.values == self.values, axis=1)
        self.low, self.median, self.high = (self.quantile(share) for share in (_TAIL, 0.5, 1 - _TAIL))
        self.half_width = (self.high - self.low) / 2

    def quantile(self, share: float) -> Array:
        """For each neuron, in float64. It is never the very first or last value, and 0 if there are none."""
        rank = np.minimum(np.maximum(share * self.count, 1), self.count - 2).astype(int).clip(0)
        return np.nan_to_num(self.ordered[np.arange(len(rank)), rank].astype(float))

    @cached_property
    def pauses_and_changes(self) -> tuple[np.ndarray, np.ndarray]:
        """How many times each neuron comes to repeat a value, and how many times it changes."""
        steps = np.diff(self.values, axis=1)
        begun = np.count_nonzero((steps[:, 1:] == 0) & (steps[:, :-1] != 0), axis=1)
        return begun, np.count_nonzero(np.abs(steps) > 0, axis=1)

    @property
    def pauses(self) -> Array:
        """How often each neuron comes to repeat a value, for each time that it changes."""
        begun, changes = self.pauses_and_changes
        return (begun + 1) / (changes + 1)

    @cached_property
    def is_discrete(self) -> NDArray[np.bool_]:
        """Whether a neuron holds counts or events, or rests on a floor, so that it often repeats a value."""
        return (self.pauses > PAUSING) | (self.half_width == 0)

    def is_noisy(self, neurons: Any) -> NDArray[np.bool_]:
        """Whether these neurons turn about as often as a random walk does, or more often."""
        signs = np.sign(np.diff(self.values[neurons], axis=1)) * self.follows
        turns = signs[:, 1:] * signs[:, :-1]
        return (turns < 0).sum(1) > _TURNING * (np.abs(turns) > 0).sum(1)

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
