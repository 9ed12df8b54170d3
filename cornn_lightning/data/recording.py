"""A recording as the rest of the package sees it, whatever file it came from."""

import math
import operator
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Mapping, Sequence, Sized
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from cornn_lightning.errors import InputError
from cornn_lightning.memory import require_memory

# Long arrays are worked through in blocks of this many values, which bounds the scratch memory.
BLOCK_VALUES = 1 << 20
UNNAMED = "unnamed#"
"""How the id of a neuron without a name begins."""
NO_LABEL = ("None", "nan", "<NA>", "")
FILLED_INPUTS = "{} missing values of the inputs were filled with the value before."


class LazyActivity(ABC):
    """A ``(time, neurons)`` array that stays in its file. ``activity[start:stop]`` reads those frames."""

    ndim = 2
    in_file = True
    shape: tuple[int, int]
    dtype: np.dtype

    @abstractmethod
    def read_frames(self, start: int, stop: int) -> np.ndarray:
        """Return a new, writable array of frames, for ``0 <= start < stop <= len(self)``."""

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> np.ndarray:
        if isinstance(index, tuple):
            frames, neurons = index
            return self[frames][..., neurons]
        if not isinstance(index, slice):
            frame = range(len(self))[index]
            return self.read_frames(frame, frame + 1)[0]
        wanted = range(len(self))[index]
        if not wanted:
            return np.empty((0, self.shape[1]), self.dtype)
        first, last = sorted((wanted[0], wanted[-1]))
        return np.ascontiguousarray(self.read_frames(first, last + 1)[:: wanted.step])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        whole = np.empty(self.shape, dtype or self.dtype)
        step = max(1, BLOCK_VALUES // max(1, self.shape[1]))
        for start in range(0, len(self), step):
            whole[start : start + step] = self[start : start + step]
        return whole

    def __repr__(self) -> str:
        return f"LazyActivity(shape={self.shape}, dtype={self.dtype})"


def floating_dtype(dtype: np.dtype) -> np.dtype:
    """Return float32 where it holds every value of ``dtype`` exactly, else float64."""
    return np.dtype(np.float32 if np.can_cast(dtype, np.float32) else np.float64)


class Session(NamedTuple):
    """One of the recordings that were joined. ``gain * its activity + offset`` stands in the joined one.

    Attributes:
        stop: The frame of the joined recording before which it ends.
        neurons: For each of its columns, the joined recording's.
        digest: Of its first frames, by which a model knows it again.
        dt: Of its own frames, which may have been averaged.
        moments: Each column's mean, spread and change in a frame, by which a model knows any part of it. All three
            are 0 for a neuron that is absent.
    """

    stop: int
    neurons: list[int]
    gain: list[float]
    offset: list[float]
    digest: str
    source: str | None
    dt: float | None = None
    moments: Sequence[Sequence[float]] = ()


@dataclass(eq=False, repr=False)
class Recording:
    """Neural activity with what is known about it. `cornn_lightning.read` builds one from a file.

    Attributes:
        activity: ``(time, neurons)`` floats, trials end to end; NaN marks a missing value. A
            `LazyActivity` if the file is streamed.
        dt: Seconds per frame, or None if unknown.
        neuron_ids: One int or str per neuron; 0 to n - 1 by default. ``""``, ``None`` or -1 is a neuron without
            a name.
        inputs: ``(time, n_inputs)``; row ``t`` drives the step to frame ``t + 1``. The last row drives
            nothing and may be left out, in which case the one before it is repeated. NaN is a gap, which a fit
            fills with the value before.
        trial_bounds: Half-open ranges of frames without a gap; one range over everything by default.
        regions: One label per neuron.
        source: Where the data came from.
        notes: What the reader assumed, chose or dropped.
        read_options: The options of ``read`` that repeat the read, fit for JSON.
        stimulation: ``(time, neurons)``: the light or current that each neuron gets from frame ``t`` to ``t + 1``.
            One column stands for all neurons.
        sessions: If it was joined from several recordings, those.
        conditions: A label for each trial.
        behaviour: ``(time, variables)``: what the animal did. It drives nothing, and may have NaN.
        numbering: The ids, if they are only a program's own numbers. Sessions are not matched by those.
        trial_numbers: Each trial's row in the source's table of trials, from 0, before any was left out.
        overlaps: If the trials are windows, with how many of the following ones each shares time.
        usable: The source's "events", which could align the trials, and its "columns" with a value for each.
        channels: The named columns of "inputs" and "behaviour" in order, with a label's as ``COLUMN=LABEL``.

    Example:
        >>> Recording(np.zeros((100, 3)), dt=0.05, trial_bounds=[(0, 40), (40, 100)])
        Recording(100 frames x 3 neurons, dt=0.05 s, 2 trials)
    """

    activity: np.ndarray | LazyActivity
    dt: float | None = None
    neuron_ids: list[int | str] = field(default_factory=list)
    inputs: np.ndarray | None = None
    trial_bounds: list[tuple[int, int]] = field(default_factory=list)
    regions: list[str] | None = None
    source: str | None = None
    notes: list[str] = field(default_factory=list)
    read_options: dict[str, Any] = field(default_factory=dict)
    stimulation: np.ndarray | None = None
    sessions: list[Session] = field(default_factory=list)
    conditions: list[int | str] | None = None
    behaviour: np.ndarray | None = None
    numbering: list[int | str] | None = None
    trial_numbers: list[int] | None = None
    overlaps: list[int] | None = None
    usable: dict[str, list[str]] = field(default_factory=dict)
    channels: dict[str, list[str]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.activity = _checked_activity(self.activity)
        self.dt = _checked_dt(self.dt)
        if self.neuron_ids is None or (isinstance(self.neuron_ids, Sized) and len(self.neuron_ids) == 0):
            self.neuron_ids = self.numbering = list(range(self.n_neurons))
        self.neuron_ids = _checked_ids(self.neuron_ids, self.n_neurons)
        self.trial_bounds = _checked_bounds(self.trial_bounds, self.n_frames)
        if self.inputs is not None:
            self.inputs = _checked_inputs(self.inputs, self.n_frames)
        if self.stimulation is not None:
            self.stimulation = checked_stimulation(self.stimulation, self.n_frames, self.n_neurons)
        if self.conditions is not None:
            self.conditions = checked_conditions(self.conditions, len(self.trial_bounds))
        if self.behaviour is not None:
            self.behaviour = checked_behaviour(self.behaviour, self.n_frames)
        if self.regions is not None:
            self.regions = [str(label) for label in _one_per_neuron("regions", self.regions, self.n_neurons)]
        if isinstance(self.activity, np.ndarray) and np.isinf(self.activity).any():
            frame, neuron = np.argwhere(np.isinf(self.activity))[0]
            raise InputError(
                f"activity is infinite at frame {frame} of neuron {self.neuron_ids[neuron]}. "
                "Mark missing values with NaN."
            )

    @property
    def n_frames(self) -> int:
        return self.activity.shape[0]

    @property
    def n_neurons(self) -> int:
        return self.activity.shape[1]

    def trials(self) -> list[np.ndarray]:
        """The activity of each trial, as ``(time, neurons)``."""
        return [self.activity[start:stop] for start, stop in self.trial_bounds]

    def averages(self) -> dict[int | str, np.ndarray]:
        """The mean ``(time, neurons)`` of each condition's trials, by its label; without conditions, of "all".

        Trials are aligned at their starts. Each frame is the mean of those that reach it and are not NaN there.
        """
        labels = self.conditions or ["all"] * len(self.trial_bounds)
        found = {}
        for label in sorted(set(labels), key=lambda label: (isinstance(label, str), label)):
            bounds = [own for own, other in zip(self.trial_bounds, labels, strict=True) if other == label]
            total, count = np.zeros((2, max(stop - start for start, stop in bounds), self.n_neurons))
            for start, stop in bounds:
                trial = self.activity[start:stop]
                total[: len(trial)] += np.nan_to_num(trial)
                count[: len(trial)] += ~np.isnan(trial)
            found[label] = total / np.where(count, count, np.nan)
        return found

    def __repr__(self) -> str:
        parts = [f"{self.n_frames} frames x {self.n_neurons} neurons"]
        parts.append("dt unknown" if self.dt is None else f"dt={self.dt:g} s")
        if len(self.trial_bounds) > 1:
            parts.append(f"{len(self.trial_bounds)} trials")
        if self.conditions is not None:
            parts.append(f"{len(set(self.conditions))} conditions")
        if self.inputs is not None:
            parts.append(f"{self.inputs.shape[1]} inputs")
        if self.stimulation is not None:
            parts.append(f"{self.stimulation.any(0).sum()} stimulated")
        return f"Recording({', '.join(parts)})"


def dense(values: Any) -> Any:
    """Return a sparse array of SciPy, PyTorch or pydata in its dense form, and anything else as it is."""
    if not hasattr(type(values), "todense") and "sparse" not in str(getattr(values, "layout", "")):
        return values
    what = f"The dense form of a sparse array of shape {tuple(values.shape)}"
    require_memory(math.prod(values.shape) * (values.dtype.itemsize + 4), what, "Give fewer frames.")
    return values.to_dense() if hasattr(values, "to_dense") else np.asarray(values.todense())


def padded_axes(is_missing: np.ndarray) -> tuple[int, int] | None:
    """The axes of neurons and of time, if trials of unequal length were filled up with NaN at one end.

    Such padding is the same for all neurons, and only grows, or only shrinks, with time.
    """
    steps = [np.diff(is_missing.view(np.int8), axis=axis) for axis in range(is_missing.ndim)]
    same = [axis for axis, own in enumerate(steps) if own.size and not own.any()]
    one_way = [axis for axis, own in enumerate(steps) if own.any() and own.min() * own.max() == 0]
    is_padding = len(same) == len(one_way) == 1 and len(np.unique(is_missing.sum(axis=one_way[0]))) > 2
    return (same[0], one_way[0]) if is_padding else None


def as_floats(name: str, values: Any) -> np.ndarray:
    """Convert an array, a tensor or nested lists to floats, without a copy where they already are."""
    values = dense(values)
    if hasattr(values, "detach"):
        values = values.detach().cpu()
    try:
        array = np.asarray(values)
        if array.dtype == object:
            array = array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a rectangular array of numbers: {error}") from error
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} must hold real numbers, but its type is {array.dtype}.")
    array = array.astype(floating_dtype(array.dtype), copy=False)
    if isinstance(values, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(values), np.nan, array)
    return array


def filled_inputs(inputs: np.ndarray, name: str = "inputs") -> np.ndarray:
    """``(time, inputs)`` in which each gap has the value before it; one at the start has the value after it."""
    is_known = np.isfinite(inputs)
    if not is_known.any(0).all():
        raise InputError(
            f"Channel {is_known.any(0).argmin()} of {name} has no value at all. Leave that input out."
        )
    rows = np.where(is_known, np.arange(len(inputs))[:, None], is_known.argmax(0))
    return np.take_along_axis(inputs, np.maximum.accumulate(rows), axis=0)


def full_turn(values: np.ndarray) -> float | None:
    """2π or 360 if these finite values are an angle, which spans one turn and wraps; else None."""
    span, jump = (np.ptp(values), np.abs(np.diff(values)).max()) if len(values) > 1 else (0, 0)
    turns = (turn for turn in (2 * math.pi, 360.0) if 0.9 * turn < span < 1.001 * turn and jump > 0.8 * turn)
    return next(turns, None)


def _checked_activity(activity: Any) -> np.ndarray | LazyActivity:
    if not isinstance(activity, LazyActivity):
        activity = as_floats("activity", activity)
    if activity.ndim != 2 or 0 in activity.shape:
        raise InputError(
            f"activity must be (time, neurons) and not empty, but its shape is {activity.shape}. "
            "Lay trials end to end and give trial_bounds."
        )
    return activity


def _checked_dt(dt: Any) -> float | None:
    if dt is None:
        return None
    try:
        seconds = float(dt)
    except (TypeError, ValueError):
        seconds = math.nan
    if not 0 < seconds < math.inf:
        raise InputError(f"dt must be a positive number of seconds per frame, or None, but it is {dt!r}.")
    return seconds


def _one_per_neuron(name: str, values: Any, n_neurons: int) -> list[Any]:
    listed = list(values) if np.iterable(values) and not isinstance(values, str) else [values]
    if len(listed) != n_neurons:
        raise InputError(f"{name} must have one entry per neuron: expected {n_neurons}, got {len(listed)}.")
    return listed


def plain_id(value: Any) -> int | str:
    """Return a whole number as an int and anything else as a str, so that JSON and checkpoints take it."""
    if isinstance(value, int | np.integer) or (
        isinstance(value, float | np.floating) and float(value).is_integer()
    ):
        return int(value)
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def with_unnamed(ids: list[Any]) -> list[int | str]:
    """Plain ids, in which a neuron without a name is called by its column."""
    plain = ["" if name is None or name != name else plain_id(name) for name in ids]
    return [f"{UNNAMED}{at}" if str(name).strip() in ("", "-1") else name for at, name in enumerate(plain)]


def _checked_ids(ids: Any, n_neurons: int) -> list[int | str]:
    plain = with_unnamed(_one_per_neuron("neuron_ids", ids, n_neurons))
    commonest, count = Counter(plain).most_common(1)[0]
    if count > 1:
        raise InputError(f"neuron_ids must differ from each other, but {commonest!r} occurs {count} times.")
    return plain


def _checked_bounds(bounds: Any, n_frames: int) -> list[tuple[int, int]]:
    if bounds is None:
        return [(0, n_frames)]
    try:
        pairs = [(operator.index(start), operator.index(stop)) for start, stop in bounds]
    except (TypeError, ValueError) as error:
        raise InputError("trial_bounds must be a list of (start, stop) pairs of whole frames.") from error
    previous_stop = 0
    for trial, (start, stop) in enumerate(pairs):
        if not previous_stop <= start < stop <= n_frames:
            raise InputError(
                f"trial_bounds must be in order, not overlap and lie within the {n_frames} frames, "
                f"but trial {trial} is ({start}, {stop})."
            )
        previous_stop = stop
    return pairs or [(0, n_frames)]


def checked_stimulation(values: Any, n_frames: int, n_neurons: int) -> np.ndarray:
    """``(time, neurons)``, from an array that may lack the last row or have one column for all neurons."""
    array = as_floats("stimulation", values)
    array = array[:, None] if array.ndim == 1 else array
    if array.ndim != 2 or len(array) not in (n_frames, n_frames - 1) or array.shape[1] not in (1, n_neurons):
        raise InputError(
            f"stimulation must be laid out as the activity, ({n_frames}, {n_neurons}), or have one column for all "
            f"neurons; got shape {array.shape}."
        )
    if not np.isfinite(array).all():
        frame, neuron = np.argwhere(~np.isfinite(array))[0]
        raise InputError(
            f"stimulation is {array[frame, neuron]} at frame {frame} of neuron {neuron}. Give 0 for no light."
        )
    return np.broadcast_to(
        array if len(array) == n_frames else np.pad(array, ((0, 1), (0, 0))), (n_frames, n_neurons)
    )


def _in_single(value: Any) -> Any:
    """So that a label is the same in either precision."""
    return float(f"{value:.7g}") if isinstance(value, float | np.floating) and value % 1 else value


def plain_label(label: Any) -> int | str:
    """A row of values, such as two contrasts, is one label."""
    values = [plain_id(_in_single(value)) for value in np.ravel(np.asarray(label, dtype=object))]
    return values[0] if len(values) == 1 else ", ".join(map(str, values))


def checked_conditions(labels: Any, n_trials: int) -> list[int | str]:
    if isinstance(labels, str | Mapping) or not np.iterable(labels):
        raise InputError(
            f"conditions must be a list with a label for each trial; got {labels!r:.40}. To take them from a "
            "file, give their name to read, as read(path, conditions=NAME)."
        )
    rows = list(np.asarray(labels, dtype=object) if hasattr(labels, "shape") else labels)
    if len(rows) != n_trials:
        raise InputError(f"conditions needs a label for each of the {n_trials} trials; got {len(rows)}.")
    plain = [plain_label(row) for row in rows]
    if lacking := [trial for trial, label in enumerate(plain) if label in NO_LABEL]:
        raise InputError(f"Trial {lacking[0]} has no condition. Give it a label, such as 'other'.")
    return plain


def checked_behaviour(values: Any, n_frames: int) -> np.ndarray:
    if isinstance(values, str):
        raise InputError(f"To take the behaviour from a file, use read(path, behaviour={values!r}).")
    array = as_floats("behaviour", values)
    if array.ndim not in (1, 2) or len(array) != n_frames or not array.size:
        raise InputError(f"behaviour needs a row for each of the {n_frames} frames; got shape {array.shape}.")
    return np.where(np.isfinite(array), array, np.nan).reshape(n_frames, -1)


def _checked_inputs(inputs: Any, n_frames: int) -> np.ndarray:
    array = as_floats("inputs", inputs)
    if array.ndim == 1:
        array = array[:, None]
    if array.ndim != 2 or 0 in array.shape or len(array) not in (n_frames, n_frames - 1):
        raise InputError(
            f"inputs must be (time, n_inputs) with {n_frames} or {n_frames - 1} rows, "
            f"but their shape is {array.shape}."
        )
    return array if len(array) == n_frames else np.concatenate([array, array[-1:]])
