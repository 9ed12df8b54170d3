"""Activity in any of the accepted forms, as a list of trials that is read chunk by chunk."""

import bisect
import copy
import functools
import itertools
import math
import warnings
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from cornn_lightning.data.chunk import Chunk, Piece
from cornn_lightning.data.progress import progress_bar
from cornn_lightning.data.recording import Recording
from cornn_lightning.errors import InputError
from cornn_lightning.optim.layer import frames_per_chunk
from cornn_lightning.readers import is_readable, read

_LOADED_WHOLE = 32 * 2**20  # bytes; a file smaller than this is not worth reading again in every pass
_HELD_OUT_BLOCKS = 4
_SHORTEST_BLOCK = 300
_STRETCHES = 5
Result = TypeVar("Result")


def as_tensor(values: Any, name: str = "activity") -> Tensor:
    """A float32 or float64 tensor, sharing memory with ``values`` where it can."""
    if not isinstance(values, Tensor):
        try:
            array = np.asanyarray(values)
        except ValueError:
            raise InputError(f"The rows of {name} have unequal lengths. Pass a (time, neurons) array.") from None
        if array.dtype.kind not in "fiub":
            raise InputError(f"{name} must hold real numbers; got {array.dtype}. Convert it with .astype(float).")
        array = np.ma.filled(
            array.astype(np.float32 if array.dtype == np.float32 else np.float64, copy=False), np.nan
        )
        with warnings.catch_warnings():
            # Nothing here writes to the data, so a read-only memory map is safe.
            warnings.filterwarnings("ignore", "The given NumPy array is not writable")
            values = torch.from_numpy(array.copy() if min(array.strides, default=0) < 0 else np.asarray(array))
    if values.is_complex():
        raise InputError(f"{name} must hold real numbers; got {values.dtype}.")
    return values.to(torch.promote_types(values.dtype, torch.float32))


class Trial(NamedTuple):
    """Rows ``start:stop`` of an array, which may be on disk, and of its inputs."""

    activity: Any
    inputs: Any
    start: int
    stop: int
    number: int
    first_frame: int = 0
    """Where this lies in the user's trial, of which a split may have made it a part."""

    def part(self, start: int, stop: int) -> "Trial":
        return self._replace(
            start=self.start + start, stop=self.start + stop, first_frame=self.first_frame + start
        )


class Cut(NamedTuple):
    """A piece of a chunk that is yet to be read."""

    trial: Trial
    piece: Piece


class Trials(Sequence[Trial]):
    """Stretches of consecutive frames. No pair of frames ever spans two of them.

    Attributes:
        recording: Where the trials came from, if that was a file or a ``Recording``.
    """

    def __init__(self, trials: list[Trial], recording: Recording | None = None) -> None:
        self._trials, self.recording = trials, recording
        self.lengths = [trial.stop - trial.start for trial in trials]
        self.n_frames = sum(self.lengths)
        self.n_neurons = int(trials[0].activity.shape[1])
        self.n_inputs = 0 if trials[0].inputs is None else int(trials[0].inputs.shape[1])
        self.in_memory = all(_is_in_memory(trial.activity) for trial in trials)
        self._neurons: Tensor | None = None
        self._memory: dict[Hashable, Any] | None = None

    def __len__(self) -> int:
        return len(self._trials)

    def __getitem__(self, index: Any) -> Any:
        return self._trials[index]

    def n_pairs(self, horizon: int = 1) -> int:
        """How many pairs of frames lie ``horizon`` apart."""
        return sum(max(length - horizon, 0) for length in self.lengths)

    def supported_horizon(self, wanted: int) -> int:
        """The longest horizon, up to the one wanted, that leaves at least half of the pairs."""
        horizon = min(wanted, max(self.lengths))
        while 2 * self.n_pairs(horizon) < self.n_pairs():
            horizon -= 1
        return horizon

    @property
    def smoothing(self) -> float:
        """The share per frame that the reader's causal filter kept; 0 if it did not smooth."""
        recording = self.recording
        seconds = recording and recording.dt and recording.read_options.get("smooth")
        return math.exp(-recording.dt / seconds) if recording and recording.dt and seconds else 0.0

    def frozen(self) -> "Trials":
        """The same trials, with the promise that their arrays will not change, so that work can be remembered."""
        if self._memory is not None:
            return self
        twin = copy.copy(self)
        twin._memory = {}
        return twin

    def of_neurons(self, neurons: Tensor) -> "Trials":
        """The same trials, of these neurons alone, whose indices rise."""
        if len(neurons) == self.n_neurons:
            return self
        part = copy.copy(self)
        part._neurons = neurons.cpu() if self._neurons is None else self._neurons[neurons.cpu()]
        part.n_neurons, part._memory = len(neurons), None if self._memory is None else {}
        return self.remember(("neurons", *neurons.tolist()), lambda: part)

    def head(self, frames: int) -> "Trials":
        """The first so many frames."""
        return (
            self
            if frames >= self.n_frames
            else self.remember(("head", frames), lambda: self.between(0, frames).frozen())
        )

    def thinned(self, frames: int) -> "Trials":
        """About so many frames, in evenly spread stretches."""
        if 1.1 * frames >= self.n_frames:
            return self
        kept = [
            trial for trial, section in self._sections(_blocks(_STRETCHES, frames / self.n_frames)) if section % 2
        ]
        return self.remember(("thinned", frames), lambda: Trials(kept, self.recording).frozen())

    def between(self, start: int, stop: int) -> "Trials":
        """These frames of the trials, counted end to end."""
        sections = self._sections([start / self.n_frames, stop / self.n_frames])
        part = Trials([trial for trial, section in sections if section == 1], self.recording)
        part._neurons, part.n_neurons = self._neurons, self.n_neurons
        return part

    def halves(self) -> tuple["Trials", "Trials"]:
        """Every other trial if there are enough, and else the first and the second half of the time."""
        parts = (
            list(self._sections([0.5])) if len(self) < 4 else [(trial, at % 2) for at, trial in enumerate(self)]
        )
        first, second = ([trial for trial, section in parts if section == side] for side in (0, 1))
        return Trials(first, self.recording), Trials(second, self.recording)

    def remember(self, key: Hashable, compute: Callable[[], Result]) -> Result:
        """``compute()``; on :meth:`frozen` trials only once for each key."""
        if self._memory is None:
            return compute()
        if key not in self._memory:
            self._memory[key] = compute()
        return self._memory[key]

    @classmethod
    def of_chunks(cls, chunks: Iterable[Chunk]) -> "Trials":
        """The frames that these chunks answer for, with the one after them, in memory."""
        found: list[Trial] = []
        for chunk in chunks:
            for piece, rows in chunk.spans():
                start, stop = rows.start + piece.lead, rows.stop - max(piece.trail - 1, 0)
                found.append(Trial(chunk.activity, chunk.inputs, start, stop, len(found)))
        if not found:
            raise InputError("The training loader gave no frames. Pass a DataModule or a DataLoader of activity.")
        return cls(found)

    @classmethod
    def build(cls, activity: Any, inputs: Any = None, least_frames: int = 2) -> "Trials":
        """Check a path, a ``Recording``, an array or tensor of one or several trials, or a list of trials."""
        if isinstance(activity, Trials):
            return activity
        if is_readable(activity):
            activity = read(activity, stream=True)
        if isinstance(activity, Recording):
            array, drive = _pair(activity.activity, activity.inputs if inputs is None else inputs, "")
            found = [Trial(array, drive, *bounds, number) for number, bounds in enumerate(activity.trial_bounds)]
            trials = cls(found, activity)
        else:
            trials = cls(_from_arrays(activity, inputs))
        if max(trials.lengths) < least_frames or not trials.n_neurons:
            raise InputError(
                f"Too few frames: a trial needs {least_frames} or more, of one neuron or more; the longest has "
                f"{max(trials.lengths)} frames of {trials.n_neurons} neurons. Activity is (time, neurons)."
            )
        return trials

    def split(self, fraction: float) -> tuple["Trials", "Trials | None"]:
        """Hold out about this share, evenly spread: whole trials if there are enough, and else blocks."""
        if not isinstance(fraction, int | float | np.floating) or not 0 <= fraction < 1:
            raise InputError(f"validation is the share of the data to hold out, in [0, 1); got {fraction!r}.")
        if fraction == 0:
            return self, None
        held = _spread(len(self), max(round(fraction * len(self)), 1))
        share = sum(self.lengths[index] for index in held) / self.n_frames
        if len(self) >= 4 and fraction / 2 <= share <= min(1.5 * fraction, (1 + fraction) / 2):
            parts = [(trial, index in held) for index, trial in enumerate(self)]
        else:
            count = int(np.clip(fraction * self.n_frames // _SHORTEST_BLOCK, 2, _HELD_OUT_BLOCKS))
            count = count if fraction * self.n_frames >= 60 else 1
            parts = [(trial, bool(section % 2)) for trial, section in self._sections(_blocks(count, fraction))]
        sides = [
            [trial for trial, out in parts if out == side and trial.stop - trial.start > 1]
            for side in (False, True)
        ]
        if not all(sides):
            raise InputError(
                f"Too few frames ({self.n_frames}) to hold out {fraction:.0%} of them. "
                "Give a longer recording, or pass validation=0."
            )
        return Trials(sides[0], self.recording), Trials(sides[1], self.recording)

    def _sections(self, edges: list[float]) -> Iterator[tuple[Trial, int]]:
        """Cut the trials at these shares of the total time, and number the sections between cuts."""
        cuts = [round(edge * self.n_frames) for edge in edges]
        elapsed = 0
        for trial, length in zip(self, self.lengths, strict=True):
            inside = [cut - elapsed for cut in cuts if 0 < cut - elapsed < length]
            for start, stop in itertools.pairwise([0, *inside, length]):
                yield trial.part(start, stop), bisect.bisect_right(cuts, elapsed + start)
            elapsed += length

    def plan(self, lookback: int = 0, lookahead: int = 1, frames: int | None = None) -> list[list[Cut]]:
        """Cut long trials and pack short ones into chunks that answer for about ``frames`` frames each."""
        frames = frames or max(frames_per_chunk(self.n_neurons), 4 * lookback)
        _keep_freed_memory()
        plans: list[list[Cut]] = []
        room = 0
        for trial, length in zip(self, self.lengths, strict=True):
            count = -(-length // frames)
            for start, stop in itertools.pairwise(length * index // max(count, 1) for index in range(count + 1)):
                first, last = max(start - lookback, 0), min(stop + lookahead, length)
                if stop - start > room:
                    plans.append([])
                    room = frames
                room -= stop - start
                piece = Piece(last - first, start - first, last - stop, trial.number, trial.first_frame + first)
                plans[-1].append(Cut(trial.part(first, last), piece))
        return plans

    def load(self, cuts: list[Cut], key: int | None = None) -> Chunk:
        """Read one planned chunk, to the CPU. With no cuts it is empty."""
        trials = [cut.trial for cut in cuts] or [self[0].part(0, 0)]
        parts = [as_tensor(trial.activity[trial.start : trial.stop]).detach().cpu() for trial in trials]
        activity = _join(parts if self._neurons is None else [part[:, self._neurons] for part in parts])
        inputs = _join([trial.inputs[trial.start : trial.stop] for trial in trials]) if self.n_inputs else None
        return Chunk(activity, inputs, [cut.piece for cut in cuts], key)

    def sample(self, frames: int, lookback: int = 0, lookahead: int = 1) -> Chunk:
        """One chunk of evenly spread stretches, which answer for about this many frames."""
        stretch = max(frames // _STRETCHES, 1)
        plans = self.plan(lookback, lookahead, stretch if frames < self.n_frames else self.n_frames)
        # Short of a stretch, trials are packed loosely, so there may be fewer frames than asked for.
        return self.load(
            [cut for index in sorted(_spread(len(plans), min(_STRETCHES, len(plans)))) for cut in plans[index]]
        )

    def chunks(
        self, lookback: int = 0, lookahead: int = 1, frames: int | None = None, description: str | None = None
    ) -> Iterator[Chunk]:
        """Read all chunks, in order. With a ``description``, the pass is on the CPU and shows its progress."""
        plans = self.plan(lookback, lookahead, frames)
        if description is None:
            return (self.load(cuts) for cuts in plans)
        return (self.load(cuts).to(torch.device("cpu")) for cuts in progress_bar(description, plans))


def is_single_trial(activity: Any) -> bool:
    """Whether the activity is laid out as one ``(time, neurons)`` table."""
    if isinstance(activity, list | tuple):
        return bool(activity) and np.ndim(activity[0]) == 1
    return len(getattr(activity, "shape", (0, 0))) != 3


class Layout:
    """How the user laid out the trials: as one table, a stack, or a list."""

    def __init__(self, activity: Any, trials: Trials) -> None:
        self._lengths = None if is_single_trial(activity) else trials.lengths
        self._is_list = isinstance(activity, list | tuple)

    def restore(self, frames: Tensor) -> Any:
        """Lay out in the same way a result that has one row for each frame."""
        if self._lengths is None:
            return frames
        return (
            list(frames.split(self._lengths)) if self._is_list else frames.unflatten(0, (len(self._lengths), -1))
        )


def _from_arrays(activity: Any, inputs: Any) -> list[Trial]:
    if is_single_trial(activity):
        pairs = [_pair(activity, inputs, "")]
    else:
        if not len(activity):
            raise InputError("There are no trials. Pass a (time, neurons) array, or a list of them.")
        if inputs is not None and len(inputs) != len(activity):
            raise InputError(
                f"There are {len(activity)} trials of activity but {len(inputs)} of inputs. Give one each."
            )
        pairs = [
            _pair(activity[index], None if inputs is None else inputs[index], f" of trial {index}")
            for index in range(len(activity))
        ]
    widths = [(array.shape[1], None if drive is None else drive.shape[1]) for array, drive in pairs]
    for index, width in enumerate(widths):
        if width != widths[0]:
            raise InputError(
                f"Trial {index} has {width[0]} neurons and {width[1] or 0} inputs, but trial 0 has "
                f"{widths[0][0]} and {widths[0][1] or 0}. Every trial must be (time, neurons), with NaN for a "
                "neuron that is absent."
            )
    return [Trial(array, drive, 0, len(array), number) for number, (array, drive) in enumerate(pairs)]


def _pair(activity: Any, inputs: Any, place: str) -> tuple[Any, Tensor | None]:
    """Check one table of activity and its inputs, and give the inputs a row for every frame."""
    if not hasattr(activity, "shape") or hasattr(activity, "iloc"):
        activity = as_tensor(activity)
    if len(activity.shape) != 2:
        raise InputError(
            f"Activity{place} must be (time, neurons), (trials, time, neurons) or a list of trials; "
            f"got shape {tuple(activity.shape)}. For a single neuron, use activity[:, None]."
        )
    n_frames, n_neurons = activity.shape
    if not _is_in_memory(activity) and 8 * n_frames * n_neurons < _LOADED_WHOLE:
        activity = np.array(activity[0:n_frames])
    if inputs is None:
        return activity, None
    inputs = as_tensor(inputs, "inputs").detach().cpu()
    inputs = inputs.unsqueeze(1) if inputs.ndim == 1 else inputs
    if inputs.ndim != 2 or len(inputs) not in (n_frames, n_frames - 1):
        raise InputError(
            f"Inputs{place} must be (time, inputs), with {n_frames} rows like the activity or one fewer; "
            f"got shape {tuple(inputs.shape)}."
        )
    if len(inputs) < n_frames:
        inputs = torch.cat([inputs, inputs[-1:] if len(inputs) else inputs.new_zeros(1, inputs.shape[1])])
    return activity, inputs if inputs.shape[1] else None


@functools.cache
def _keep_freed_memory() -> None:
    """Allocate and free one large block, untouched.

    glibc then reuses freed blocks up to that size. Otherwise it returns each chunk's temporaries to the system,
    and the page faults can double the time of a streamed pass.
    """
    np.empty(31 * 2**20, dtype=np.uint8)


def _is_in_memory(array: Any) -> bool:
    while (
        isinstance(array, np.ndarray) and not isinstance(array, np.memmap) and isinstance(array.base, np.ndarray)
    ):
        array = array.base
    return isinstance(array, Tensor | np.ndarray) and not isinstance(array, np.memmap)


def _join(parts: list[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts)


def _blocks(count: int, share: float) -> list[float]:
    """The edges of evenly spread blocks that together cover this share of [0, 1]."""
    return [(block + 0.5 + side * share / 2) / count for block in range(count) for side in (-1, 1)]


def _spread(total: int, count: int) -> set[int]:
    return {int((index + 0.5) * total / count) for index in range(count)}
