"""From a bare array of numbers to traces: which axis is time, and which rows and columns are not neurons."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cornn_lightning.errors import InputError
from cornn_lightning.readers.lazy import Oriented, Selected, StoredArray
from cornn_lightning.readers.limits import check_memory, check_neurons
from cornn_lightning.readers.request import Request, option
from cornn_lightning.readers.signals import Traces
from cornn_lightning.readers.timing import frame_seconds, typical_step
from cornn_lightning.recording import plain_id

# Guesses look at no more than this many rows and columns, so that a streamed file is not scanned.
_SAMPLE = 512
_SHORTEST_RULER = 5


@dataclass
class _Ruler:
    """A row or column at the edge of the array that counts or times the entries along ``axis``."""

    axis: int
    position: int
    is_whole: bool
    step: float | None

    @property
    def name(self) -> str:
        return f"{'column' if self.axis == 0 else 'row'} {self.position}"


def shape_text(shape: tuple[int, ...]) -> str:
    return " x ".join(str(length) for length in shape)


def check_numbers(array: Any, name: str) -> np.ndarray | StoredArray:
    """Return an array of real numbers with two or three axes; a vector is one neuron."""
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} holds values of type {array.dtype}, but activity must be real numbers.")
    if hasattr(array, "toarray"):
        check_memory(array.shape, array.dtype.itemsize, f"The sparse matrix {name}")
        array = array.toarray()
    if array.size < 2:
        raise InputError(f"{name} is empty or a single number: its shape is {array.shape}.")
    if array.ndim > 2 and 1 in array.shape:
        array = np.squeeze(np.asarray(array))
    if array.ndim > 3:
        raise InputError(
            f"{name} has shape {shape_text(array.shape)}. Activity has two axes, or three with trials."
        )
    return np.asarray(array)[:, None] if array.ndim == 1 else array


def matrix_traces(array: Any, name: str, request: Request, time_axis: int | None = None) -> Traces:
    """Read an array as traces. ``time_axis`` is what the file's other contents say, if anything."""
    n_axes = array.ndim
    if not (n_axes == len(request.axes) == 3 and array.size and array.dtype.kind in "biuf"):
        array = check_numbers(array, name)
    if request.axes and len(request.axes) != array.ndim:
        raise InputError(
            f"{option('layout', request.layout)} names {len(request.axes)} axes, "
            f"but {name} has shape {shape_text(array.shape)}."
        )
    if array.ndim == 3:
        return _stacked_trials(array, name, request)
    rulers = [] if request.time == "none" else [*_find_rulers(array, 0), *_find_rulers(array, 1)]
    if n_axes == 1:
        time_axis = 0
    elif request.axes:
        time_axis = request.axes.index("time")
    elif time_axis is None:
        time_axis = _guess_time_axis(array, rulers, name, request)
    return _without_rulers(array, time_axis, rulers, name, request)


def _stacked_trials(array: Any, name: str, request: Request) -> Traces:
    values = Oriented(array, request.axes or ["trials", "time", "neurons"])
    if not request.axes:
        request.assume(
            f"{name} ({shape_text(array.shape)}) was taken as trials x time x neurons. "
            f"For another order give, say, {option('layout', 'neurons,time,trials')}."
        )
    check_neurons(values.shape[1], f"Check {option('layout')}.")
    cuts = list(range(values.trial_length, len(values), values.trial_length))
    return Traces(values=values, ids=list(range(values.shape[1])), cuts=cuts)


def _line(array: Any, axis: int, position: int, length: int | None = None) -> np.ndarray:
    index = (slice(length), position) if axis == 0 else (position, slice(length))
    return np.array(array[index], dtype=np.float64)


def _as_ruler(array: Any, axis: int, position: int) -> _Ruler | None:
    line = _line(array, axis, position, _SAMPLE)
    known = line[np.isfinite(line)]
    if known.size < _SHORTEST_RULER:
        return None
    steps = np.diff(known)
    is_whole = bool((known == np.round(known)).all())
    if rises_evenly(known):
        return _Ruler(axis, position, is_whole, typical_step(known))
    # Ascending whole numbers with holes are the ids of selected cells, unless chance explains them.
    if is_whole and (steps > 0).all() and known.size >= 2 * _SHORTEST_RULER:
        return _Ruler(axis, position, True, None)
    return None


def rises_evenly(line: np.ndarray) -> bool:
    """Tell a clock, whose steps at most jitter, from a neuron that rises smoothly for a while."""
    sample = line[:_SAMPLE]
    known = sample[np.isfinite(sample)]
    steps, step = np.diff(known), typical_step(known)
    if step is None or np.mean(steps > 0) < 0.8:
        return False
    regular = steps[np.abs(steps - step) <= 0.5 * step]
    if regular.size < 3:
        return False
    if regular.std() < 0.01 * step:
        return True
    return regular.size >= 10 and np.diff(regular).std() > regular.std()


def _find_rulers(array: Any, axis: int) -> list[_Ruler]:
    """Look at the first two lines and the last. Where their neighbour is a ramp too, ramps are the data."""
    n_lines = array.shape[1 - axis]
    leading = []
    for position in range(min(3, n_lines)):
        ruler = _as_ruler(array, axis, position)
        if ruler is None:
            break
        leading.append(ruler)
    else:
        return []
    if leading or n_lines < 3:
        return leading
    last = _as_ruler(array, axis, n_lines - 1)
    return [last] if last and last.step and not _as_ruler(array, axis, n_lines - 2) else []


def _neighbour_correlations(array: Any) -> tuple[float, float]:
    """Return how alike successive rows are, and successive columns, once the means of both are removed."""
    sample = np.nan_to_num(np.array(array[:_SAMPLE, :_SAMPLE], dtype=np.float64), posinf=0, neginf=0)
    sample /= np.abs(sample).max() or 1.0
    sample -= sample.mean(axis=0)
    sample -= sample.mean(axis=1, keepdims=True)
    power = np.sum(sample**2) + 1e-20
    return np.sum(sample[1:] * sample[:-1]) / power, np.sum(sample[:, 1:] * sample[:, :-1]) / power


def _guess_time_axis(array: Any, rulers: list[_Ruler], name: str, request: Request) -> int:
    clock_axes = {ruler.axis for ruler in rulers if not ruler.is_whole}
    if len(clock_axes) == 1:
        return clock_axes.pop()
    axis = int(array.shape[1] > array.shape[0])
    reason = "time is usually the longer axis" if array.shape[0] != array.shape[1] else "it is square"
    if min(array.shape) >= 20:
        correlations = _neighbour_correlations(array)
        if correlations[1 - axis] > 0.5 and correlations[axis] < 0.2:
            axis, reason = 1 - axis, "it is smooth only along that axis"
    layouts = ["time,neurons", "neurons,time"]
    request.assume(
        f"{name} ({shape_text(array.shape)}) was taken as {layouts[axis].replace(',', ' x ')}, since "
        f"{reason}. If that is wrong, give {option('layout', layouts[1 - axis])}."
    )
    return axis


def _without_rulers(array: Any, time_axis: int, rulers: list[_Ruler], name: str, request: Request) -> Traces:
    oriented = Oriented(array, ["time", "neurons"] if time_axis == 0 else ["neurons", "time"])
    check_neurons(oriented.shape[1], f"Check {option('layout')}.")
    clocks = [ruler for ruler in rulers if ruler.axis == time_axis and ruler.step]
    headers = [ruler for ruler in rulers if ruler.axis != time_axis and ruler.is_whole and not ruler.position]
    first_frame = len(headers)
    neurons = np.setdiff1d(np.arange(oriented.shape[1]), [ruler.position for ruler in clocks])
    values = Selected(oriented, range(first_frame, len(oriented)), neurons if clocks else None)
    traces = Traces(values=values, ids=list(range(len(neurons))))
    keep = f"To keep it as activity, give {option('time', 'none')}."
    for ruler in headers:
        traces.ids = [plain_id(value) for value in _line(array, ruler.axis, 0)[neurons]]
        request.assume(f"In {name}, {ruler.name} counts upwards and was taken as neuron ids. {keep}")
    for ruler in clocks:
        line = _line(array, time_axis, ruler.position)[first_frame:]
        if ruler.is_whole and ruler.step == 1 and request.time_unit is None:
            traces.counter, role = line, "frame numbers"
        else:
            traces.times, role = frame_seconds(line, ruler.name, request), "time"
        request.assume(f"In {name}, {ruler.name} rises in even steps and was taken as {role}. {keep}")
    if not rulers and request.time != "none":
        _refuse_spike_list(values, name)
    return traces


def _refuse_spike_list(values: Selected, name: str) -> None:
    """One or two columns of which one only ever rises are a list of events, and no traces."""
    if values.shape[1] > 2 or len(values) < 50:
        return
    steps = np.diff(values[:_SAMPLE].astype(np.float64), axis=0)
    if ((steps >= 0).all(axis=0) & (np.mean(steps > 0, axis=0) > 0.9)).any():
        raise InputError(
            f"{name} looks like a list of times, not like traces. Spikes are read from columns or variables "
            f"named 'spike_times' and 'unit'. To read it as traces, give {option('time', 'none')}."
        )
