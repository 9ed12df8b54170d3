"""Views that orient, select and scale activity one slice of frames at a time.

Every reader builds its result from these, so a streamed file and a loaded one take the same path.
Files are opened for each slice and never held, which keeps the views picklable and safe in workers.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from cornn_lightning.errors import InputError
from cornn_lightning.readers.limits import check_memory
from cornn_lightning.recording import LazyActivity, floating_dtype


class StoredArray(ABC):
    """An array of any shape in a file, which is read only as far as it is indexed."""

    def __init__(self, path: Path, shape: tuple[int, ...], dtype: np.dtype) -> None:
        self.path, self.shape, self.dtype = path.resolve(), shape, dtype
        self.ndim, self.size = len(shape), int(np.prod(shape, dtype=object))

    @abstractmethod
    def _read(self, index: tuple[Any, ...]) -> np.ndarray: ...

    def __getitem__(self, index: tuple[Any, ...]) -> np.ndarray:
        try:
            return self._read(index)
        except (OSError, KeyError, ValueError) as error:
            raise InputError(f"{self.path} is damaged, or changed while it was read: {error}") from error

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        check_memory(self.shape, self.dtype.itemsize, f"An array of shape {self.shape} in {self.path}")
        return np.asarray(self[(slice(None),) * self.ndim], dtype)


class Oriented(LazyActivity):
    """A 2-D or 3-D array whose axes are named by ``axes``, as frames by neurons with trials end to end."""

    def __init__(self, array: np.ndarray | StoredArray, axes: Sequence[str] = ("time", "neurons")) -> None:
        self.array, self.axes = array, list(axes)
        lengths = dict(zip(axes, array.shape, strict=True))
        self.trial_length = lengths["time"]
        self.shape = (lengths.get("trials", 1) * self.trial_length, lengths["neurons"])
        self.dtype = floating_dtype(array.dtype)

    def read_frames(self, start: int, stop: int) -> np.ndarray:
        frames = np.empty((stop - start, self.shape[1]), self.dtype)
        is_transposed = self.axes.index("time") > self.axes.index("neurons")
        for trial in range(start // self.trial_length, (stop - 1) // self.trial_length + 1):
            offset = trial * self.trial_length
            first, last = max(start, offset), min(stop, offset + self.trial_length)
            index = {"trials": trial, "time": slice(first - offset, last - offset), "neurons": slice(None)}
            part = self.array[tuple(index[axis] for axis in self.axes)]
            frames[first - start : last - start] = part.T if is_transposed else part
        return frames


class Selected(LazyActivity):
    """Some of the frames and some of the neurons of another view. None stands for all."""

    def __init__(
        self, base: LazyActivity, frames: np.ndarray | range | None = None, neurons: np.ndarray | None = None
    ) -> None:
        self.base, self.neurons, self.dtype = base, neurons, base.dtype
        self.frames = range(len(base)) if frames is None else frames
        self.shape = (len(self.frames), base.shape[1] if neurons is None else len(neurons))

    def read_frames(self, start: int, stop: int) -> np.ndarray:
        wanted = np.asarray(self.frames[start:stop]) if isinstance(self.frames, np.ndarray) else None
        if wanted is None:
            return self._read_run(self.frames[start], self.frames[stop - 1] + 1)
        runs = np.split(wanted, np.flatnonzero(np.diff(wanted) != 1) + 1)
        return np.concatenate([self._read_run(int(run[0]), int(run[-1]) + 1) for run in runs])

    def _read_run(self, start: int, stop: int) -> np.ndarray:
        frames = self.base.read_frames(start, stop)
        return frames if self.neurons is None else frames.take(self.neurons, axis=1)


class SideBySide(LazyActivity):
    """Several views as one population, for as many frames as all of them have."""

    def __init__(self, parts: Sequence[LazyActivity]) -> None:
        self.parts = list(parts)
        self.shape = (min(len(part) for part in parts), sum(part.shape[1] for part in parts))
        self.dtype = np.result_type(*(part.dtype for part in parts))

    def read_frames(self, start: int, stop: int) -> np.ndarray:
        return np.hstack([part.read_frames(start, stop) for part in self.parts])


class WeightedSum(LazyActivity):
    """``offset + sum(weight * view)``: a conversion of units, or a neuropil correction."""

    def __init__(self, terms: Sequence[tuple[float, LazyActivity]], offset: float = 0.0) -> None:
        self.terms, self.offset = list(terms), offset
        self.shape, self.dtype = terms[0][1].shape, terms[0][1].dtype

    def read_frames(self, start: int, stop: int) -> np.ndarray:
        total = np.full((stop - start, self.shape[1]), self.offset, self.dtype)
        for weight, view in self.terms:
            total += weight * view.read_frames(start, stop)
        return total


class InfiniteAsMissing(LazyActivity):
    """Another view with NaN in place of infinities, which dF/F leaves where a baseline is zero."""

    def __init__(self, base: LazyActivity) -> None:
        self.base, self.shape, self.dtype = base, base.shape, base.dtype
        self.n_replaced = 0

    def read_frames(self, start: int, stop: int) -> np.ndarray:
        frames = self.base.read_frames(start, stop)
        infinite = np.isinf(frames)
        self.n_replaced += int(np.count_nonzero(infinite))
        frames[infinite] = np.nan
        return frames
