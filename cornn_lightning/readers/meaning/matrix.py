"""From a bare array of numbers to traces: which axis is time, and which rows and columns are not neurons."""

from typing import Any

import numpy as np

from cornn_lightning.data.recording import LazyActivity, dense, plain_id
from cornn_lightning.errors import InputError
from cornn_lightning.readers.contents import Traces, label_changes, shape_text
from cornn_lightning.readers.lazy import Oriented, Selected, StoredArray, frames_of
from cornn_lightning.readers.limits import check_neurons
from cornn_lightning.readers.meaning.axes import Known, find_axes
from cornn_lightning.readers.meaning.timing import frame_seconds, typical_step
from cornn_lightning.readers.names import names_a
from cornn_lightning.readers.request import Request, option

# Guesses look at no more than this many rows and columns, so that a streamed file is not scanned.
SAMPLE = 512

_LINES = ("column", "row")
_SHORTEST_RULER = 5
_MOST_RULERS, _MOST_DESCRIPTIONS = 3, 6
_KEEP = f"To keep them as activity, give {option('time', 'none')}."


def _real_array(array: Any, name: str, n_axes: int) -> np.ndarray | StoredArray:
    """Return an array of real numbers, with axes of length 1 only if the layout names them."""
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} holds values of type {array.dtype}, but activity must be real numbers.")
    if (array := dense(array)).size < 2:
        raise InputError(f"{name} is empty or a single number: its shape is {array.shape}.")
    return np.squeeze(np.asarray(array)) if array.ndim != n_axes and 1 in array.shape else array


def matrix_traces(array: Any, name: str, request: Request, known: Known, is_customary: bool) -> Traces:
    """Read an array as traces. The roles of some axes may be ``known`` from the file's other contents."""
    array, order = _real_array(array, name, len(request.axes)), request.axes
    if array.ndim == 1 and len(order) < 3:
        array, order = np.asarray(array)[:, None], ["time", "neurons"]
    if order and (len(order) != array.ndim or "time" not in order):
        raise InputError(
            f"{option('layout', request.layout)} must name time, neurons and every other axis, "
            f"but {name} has shape {shape_text(array.shape)}."
        )
    if array.ndim > 2:
        order = order or find_axes(array, name, known, is_customary, request)
        return _stacked_trials(Oriented(array, order), request)
    rulers = [{} if request.time == "none" else _find_rulers(array, axis) for axis in (0, 1)]
    clocks = [at for at in (0, 1) if array.shape[at] >= 10 and not all(map(is_whole, rulers[at].values()))]
    known = known or ({clocks[0]: "time"} if len(clocks) == 1 else {})
    time_axis = (order or find_axes(array, name, known, is_customary, request)).index("time")
    return _without_rulers(array, time_axis, list(rulers[time_axis]), name, request)


def _stacked_trials(values: Oriented, request: Request) -> Traces:
    """An axis with a name of its own, such as "stimulus", gives each trial its place on it, for ``conditions``."""
    check_neurons(values.shape[1], f"Check {option('layout')}.")
    cuts = list(range(values.trial_length, len(values), values.trial_length))
    names = [name for name in request.axis_names if name not in ("time", "neurons")]
    places = zip(names, np.indices(values.trial_shape), strict=False)
    extras = {name: place.ravel for name, place in places if name != "trials"}
    return Traces(values=values, ids=list(range(values.shape[1])), cuts=cuts, extras=extras)


def rises_evenly(line: np.ndarray) -> bool:
    """Tell a clock, whose steps at most jitter, from a neuron that rises smoothly for a while."""
    known = line[np.isfinite(line)]
    steps, step = np.diff(known), typical_step(known)
    if known.size < _SHORTEST_RULER or step is None or np.mean(steps > 0) < 0.7:
        return False
    regular = steps[np.abs(steps - step) <= 0.5 * step]
    return regular.std() < 0.01 * step or (regular.size >= 10 and np.diff(regular).std() > regular.std())


def clock_columns(matrix: np.ndarray) -> list[int]:
    """Return the columns that rise like a clock or a count. Where many do so differently, ramps are the data."""
    sample = matrix[:SAMPLE].astype(np.float64)
    with np.errstate(invalid="ignore"):
        steps = np.diff(sample, axis=0)
    rising = np.flatnonzero((steps > 0).sum(axis=0) > 2 * (steps <= 0).sum(axis=0))
    found = [int(position) for position in rising[:SAMPLE] if rises_evenly(sample[:, position])]
    if len({sample[:, at].tobytes() for at in found}) > _MOST_RULERS or len(found) == sample.shape[1]:
        return []
    # A short ramp may be chance, so it counts only where people put clocks.
    return [at for at in found if len(sample) >= 20 or at in (0, 1, sample.shape[1] - 1)]


def _find_rulers(array: Any, axis: int) -> dict[int, np.ndarray]:
    """Return the starts of the lines that count or time ``axis``, among the first lines and the last."""
    n_lines = array.shape[1 - axis]
    lines = np.array(array[:SAMPLE, :SAMPLE], np.float64)
    lines, positions = lines.T if axis else lines, list(range(min(n_lines, SAMPLE)))
    if n_lines > SAMPLE:
        lines = np.column_stack([lines, array[-1:, :SAMPLE].T if axis else array[:SAMPLE, -1:]])
        positions.append(n_lines - 1)
    return {positions[at]: lines[:, at] for at in clock_columns(lines)}


def is_whole(line: np.ndarray) -> bool:
    return not (line[np.isfinite(line)] % 1).any()


def _ids_in_first_frame(frames: LazyActivity, neurons: np.ndarray) -> list[int | str] | None:
    """Ascending whole numbers are ids, unless chance explains them or the next frame is like that too."""
    first_frames = frames[:2][:, neurons]
    is_ascending = [(np.diff(frame) > 0).all() for frame in first_frames]
    is_count = (np.diff(first_frames[0]) == 1).all()
    if len(frames) < 3 or len(neurons) < _SHORTEST_RULER * (1 if is_count else 2):
        return None
    if not is_ascending[0] or is_ascending[1] or not is_whole(first_frames[0]):
        return None
    return [plain_id(value) for value in first_frames[0]]


def _trial_numbers(frames: LazyActivity) -> list[int]:
    """Find a first, second or last line that counts from 0 or 1 and holds each number for several frames."""

    def counts_in_blocks(line: np.ndarray, least: int) -> bool:
        steps = np.diff(line)
        return bool(line[0] in (0, 1) and np.isin(steps, (0, 1)).all() and least <= steps.sum() <= len(steps) / 3)

    start, places = frames[:SAMPLE], (0, 1, frames.shape[1] - 1) if frames.shape[1] > 2 else ()
    return [at for at in places if counts_in_blocks(start[:, at], 1) and counts_in_blocks(_line(frames, at), 2)][
        :1
    ]


def _point_out_descriptions(frames: LazyActivity, name: str, request: Request) -> None:
    """Positions or sizes that stand before the traces are on a scale of their own, in nearly every neuron."""
    start = frames[:SAMPLE][:, :SAMPLE]
    if len(start) < 50 or start.shape[1] < 5 or not np.isfinite(start).all():
        return
    low, high = start[_MOST_DESCRIPTIONS:].min(), start[_MOST_DESCRIPTIONS:].max()
    is_far = (np.abs(start[:_MOST_DESCRIPTIONS] - (low + high) / 2) > 2 * (high - low)).mean(axis=1) > 0.7
    if is_far.any() and high > low and request.trials is None:
        count = int(np.flatnonzero(is_far)[-1]) + 1
        request.assume(
            f"The first {count} frames of {name} are on another scale than the rest. If they describe the "
            f"neurons, leave them out with trials=[({count}, {len(frames)})] (--trials {count}:{len(frames)})."
        )


def _without_rulers(array: Any, time_axis: int, clocks: list[int], name: str, request: Request) -> Traces:
    frames = frames_of(array, time_axis)
    check_neurons(frames.shape[1], f"Check {option('layout')}.")
    trials = [] if request.time == "none" else _trial_numbers(frames)
    neurons = np.setdiff1d(np.arange(frames.shape[1]), [*clocks, *trials])
    if ids := request.time != "none" and _ids_in_first_frame(frames, neurons):
        frames = Selected(frames, [(1, len(frames))])
        request.assume(f"In {name}, {_LINES[1 - time_axis]} 0 counts upwards and was taken as neuron ids. {_KEEP}")
    values = Selected(frames, neurons=neurons) if clocks or trials else frames
    traces = Traces(values=values, ids=ids or list(range(len(neurons))))
    _point_out_descriptions(values, name, request)
    for position in [*clocks, *trials]:
        line, place = _line(frames, position), f"{_LINES[time_axis]} {position}"
        if position in trials:
            traces.cuts = label_changes(line)
            request.assume(f"The numbers in {place} count up in blocks, and were taken as trials. {_KEEP}")
        else:
            take_ruler(traces, line, place, request)
    return traces


def _line(frames: LazyActivity, position: int) -> np.ndarray:
    return np.asarray(Selected(frames, neurons=np.array([position]))).ravel()


def take_ruler(traces: Traces, line: np.ndarray, place: str, request: Request, name: str | None = None) -> None:
    """A line that rises evenly numbers the frames, or else times them. ``name`` is its header, in a table."""
    is_count = typical_step(line) == 1 and (name is not None or request.time_unit is None)
    report, role = request.assume, "left out"
    if is_whole(line) and (is_count or names_a("counter", name)):
        traces.counter, role, report = line, "taken as frame numbers", report if name is None else request.note
    elif traces.times is None:
        traces.times, role = frame_seconds(line, place, request), "taken as time"
    report(f"The numbers in {place} rise in even steps, and were {role}. {_KEEP}")
