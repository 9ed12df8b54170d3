"""Views that orient, select and scale activity one slice of frames at a time.

Every reader builds its result from these, so a streamed file and a loaded one take the same path.
Files are opened for each slice and never held, which keeps the views picklable and safe in workers.
"""

import math
from abc import ABC, abstractmethod
from bisect import bisect_right
from collections.abc import Sequence
from itertools import accumulate
from pathlib import Path
from typing import Any

import numpy as np

from cornn_lightning.data.recording import BLOCK_VALUES, LazyActivity, floating_dtype
from cornn_lightning.errors import InputError
from cornn_lightning.memory import is_out_of_memory
from cornn_lightning.readers.limits import check_memory

Bounds = list[tuple[int, int]]

_MOST_READ_AHEAD = 1 << 24  # values


class StoredArray(ABC):
    """An array of any shape in a file, which is read only as far as it is sliced.

    Attributes:
        chunks: The shape of the blocks in which it is compressed, if it is.
    """

    chunks: tuple[int, ...] | None = None

    def __init__(self, path: Path, shape: tuple[int, ...], dtype: np.dtype) -> None:
        self.path, self.shape, self.dtype = path.resolve(), shape, dtype
        self.ndim, self.size = len(shape), int(np.prod(shape, dtype=object))

    @abstractmethod
    def _read(self, index: tuple[Any, ...]) -> np.ndarray: ...

    def __getitem__(self, index: tuple[Any, ...]) -> np.ndarray:
        try:
            return self._read(index)
        except (OSError, KeyError, ValueError) as error:
            if isinstance(error, InputError) or is_out_of_memory(error):
                raise
            raise InputError(f"{self.path} is damaged, or changed while it was read: {error}") from error

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        check_memory(self.shape, self.dtype.itemsize, f"An array of shape {self.shape} in {self.path}")
        return np.asarray(self[(slice(None),) * self.ndim], dtype)


class Oriented(LazyActivity):
    """An array whose axes are named by ``axes``, as frames by neurons with trials end to end.

    Of several axes of trials, the last runs fastest.
    """

    def __init__(self, array: np.ndarray | StoredArray, axes: Sequence[str] = ("time", "neurons")) -> None:
        self.array, self.order = array, [at for at, axis in enumerate(axes) if axis == "trials"]
        self.order += [axes.index("time"), axes.index("neurons")]
        *self.trial_shape, self.trial_length, n_neurons = (array.shape[at] for at in self.order)
        self.shape = (math.prod(self.trial_shape) * self.trial_length, n_neurons)
        self.dtype = floating_dtype(array.dtype)
        self.in_file = isinstance(array, StoredArray)

    def read_frames(self, start: int, stop: int) -> np.ndarray:
        frames, first = np.empty((stop - start, self.shape[1]), self.dtype), start
        while first < stop:
            trial, frame = divmod(first, self.trial_length)
            place = [int(at) for at in np.unravel_index(trial, self.trial_shape)]
            n_trials = 1 if frame else max(1, (stop - first) // self.trial_length)  # whole ones are read at once
            index = [slice(at, at + 1) for at in place[:-1]] + [slice(at, at + n_trials) for at in place[-1:]]
            index += [slice(frame, frame + stop - first), slice(None)]
            part = self.array[tuple(index[at] for at in np.argsort(self.order))].transpose(self.order)
            last = first + part.size // self.shape[1]
            frames[first - start : last - start].reshape(part.shape)[:] = part
            first = last
        return frames


class ReadAhead(LazyActivity):
    """Keeps the last window of frames, so that a compressed block is not unpacked again for every slice."""

    def __init__(self, base: LazyActivity, window: int) -> None:
        self.base, self.shape, self.dtype = base, base.shape, base.dtype
        self.window = max(1, min(window, _MOST_READ_AHEAD // base.shape[1]))
        self.held: tuple[int, np.ndarray] | None = None

    def read_frames(self, start: int, stop: int) -> np.ndarray:
        if stop - start >= 4 * self.window:
            return self.base.read_frames(start, stop)
        frames = np.empty((stop - start, self.shape[1]), self.dtype)
        for first in range(start - start % self.window, stop, self.window):
            held = self.held
            if held is None or held[0] != first:
                held = self.held = None  # frees the old window before the next is read
                held = self.held = first, self.base[first : first + self.window]
            low, high = max(start, first), min(stop, first + self.window)
            frames[low - start : high - start] = held[1][low - first : high - first]
        return frames

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"held": None}


def frames_of(array: np.ndarray | StoredArray, time_axis: int = 0) -> LazyActivity:
    """View a matrix as frames by neurons."""
    view = Oriented(array, ("neurons", "time") if time_axis else ("time", "neurons"))
    return ReadAhead(view, array.chunks[time_axis]) if isinstance(array, StoredArray) and array.chunks else view


class Selected(LazyActivity):
    """Some runs of frames, end to end, and some of the neurons of another view. None stands for all."""

    def __init__(self, base: LazyActivity, runs: Bounds | None = None, neurons: np.ndarray | None = None) -> None:
        self.base, self.neurons, self.dtype, self.in_file = base, neurons, base.dtype, base.in_file
        self.runs = [(0, len(base))] if runs is None else runs
        self.ends = list(accumulate(stop - start for start, stop in self.runs))
        self.shape = (self.ends[-1], base.shape[1] if neurons is None else len(neurons))

    def read_frames(self, start: int, stop: int) -> np.ndarray:
        frames = np.empty((stop - start, self.shape[1]), self.dtype)
        first = start
        while first < stop:
            run = bisect_right(self.ends, first)
            last = min(stop, self.ends[run], first + max(1, BLOCK_VALUES // self.base.shape[1]))
            shift = self.runs[run][1] - self.ends[run]
            part = self.base.read_frames(first + shift, last + shift)
            frames[first - start : last - start] = part if self.neurons is None else part[:, self.neurons]
            first = last
        return frames


class SideBySide(LazyActivity):
    """Several views as one population, for as many frames as all of them have."""

    def __init__(self, parts: Sequence[LazyActivity]) -> None:
        self.parts = list(parts)
        self.shape = (min(len(part) for part in parts), sum(part.shape[1] for part in parts))
        self.dtype = np.result_type(*(part.dtype for part in parts))
        self.in_file = any(part.in_file for part in parts)

    def read_frames(self, start: int, stop: int) -> np.ndarray:
        return np.hstack([part.read_frames(start, stop) for part in self.parts])


class WeightedSum(LazyActivity):
    """``offset + sum(weight * view)``: a conversion of units, or a neuropil correction."""

    def __init__(self, terms: Sequence[tuple[float | np.ndarray, LazyActivity]], offset: float = 0.0) -> None:
        self.terms, self.offset = list(terms), offset
        first = terms[0][1]
        self.shape, self.dtype, self.in_file = first.shape, first.dtype, first.in_file

    def read_frames(self, start: int, stop: int) -> np.ndarray:
        total = np.full((stop - start, self.shape[1]), self.offset, self.dtype)
        for weight, view in self.terms:
            total += weight * view.read_frames(start, stop)
        return total


class Blanked(LazyActivity):
    """Another view with NaN in the frames that are marked, or else for the infinities that dF/F may hold."""

    def __init__(self, base: LazyActivity, is_bad: np.ndarray | None = None) -> None:
        self.base, self.shape, self.dtype, self.in_file = base, base.shape, base.dtype, base.in_file
        self.is_bad, self.n_blanked = is_bad, 0

    def read_frames(self, start: int, stop: int) -> np.ndarray:
        frames = self.base.read_frames(start, stop)
        is_missing = np.isinf(frames) if self.is_bad is None else self.is_bad[start:stop]
        self.n_blanked += int(np.count_nonzero(is_missing))
        frames[is_missing] = np.nan
        return frames
