"""Traces from an entry of a tree: its orientation, its trials and its clock."""

import math
import re
from typing import Any

import numpy as np
import pandas as pd

from cornn_lightning.data.recording import floating_dtype
from cornn_lightning.errors import InputError
from cornn_lightning.readers.contents import Traces, label_changes, shape_text
from cornn_lightning.readers.lazy import Oriented
from cornn_lightning.readers.limits import check_memory
from cornn_lightning.readers.meaning.axes import Known, find_axes, known_axes, neuron_counts
from cornn_lightning.readers.meaning.entries import Entries, Entry, dense, is_vector, long_axes, nearby, with_unit
from cornn_lightning.readers.meaning.matrix import SAMPLE, is_whole, matrix_traces
from cornn_lightning.readers.meaning.nested import is_trial_level, place_id
from cornn_lightning.readers.meaning.timing import agreed_period, frame_seconds
from cornn_lightning.readers.names import choose, names_a
from cornn_lightning.readers.request import Request, listing, option


def _clocks(entry: Entry, entries: Entries, lengths: set[int], request: Request) -> list[Entry]:
    if request.time_name is None:
        found = _times_nearby(entry, entries, request)
        return [other for other in found if other.is_numeric and _n_stamps(other) in lengths]
    clock = entries[choose(request.time_name, list(entries), f"{option('time')} is {request.time!r}")]
    if not clock.is_numeric or _n_stamps(clock) not in lengths:
        raise InputError(f"{option('time')} is {clock}, which is not one number per frame of {entry}.")
    return [clock]


def _times_nearby(entry: Entry, entries: Entries, request: Request) -> list[Entry]:
    found = [] if request.time == "none" else nearby(entry, entries, "time")
    return [other for other in found if not _counts_frames(other, entry)]


def _counts_frames(other: Entry, entry: Entry) -> bool:
    """Whether this is one number for each trial, such as its length."""
    return entry.kind == "trials" and other.places == entry.places and other.length is not None


def _n_stamps(clock: Entry) -> int | None:
    if any(len(long_axes(array)) > 1 for array in clock.filled):
        return None
    return sum(int(np.prod(array.shape)) for array in clock.filled)


def read_traces(entry: Entry, entries: Entries, request: Request) -> Traces:
    if entry.is_collection and entry.length is None:
        traces = _collection(entry, entries, request)
    else:
        array = entry.value() if entry.is_collection else entry.arrays[0]
        traces = _one_array(array, entry, entries, request, _stated(entry))
    n_frames = len(traces.values)
    trial_lengths = set(np.diff([0, *traces.cuts, n_frames]).tolist())
    clocks = _clocks(entry, entries, {n_frames} | (trial_lengths if len(trial_lengths) == 1 else set()), request)
    if len(clocks) > 1 and any(not np.array_equal(clock.value(), clocks[0].value()) for clock in clocks):
        raise InputError(f"The timestamps could be {listing(clocks)}. Choose with {option('time')}.")
    if clocks:
        stamps = frame_seconds(clocks[0].value(), with_unit(clocks[0], entries), request)
        traces.times = np.resize(stamps, n_frames)
        traces.is_centred = "cent" in clocks[0].name.lower()
        request.note(f"Timestamps are from {clocks[0].path}.")
        request.use(*(clock.path for clock in clocks))
    elif traces.times is None and request.dt is None:
        traces.dt = _stated_period(entry, entries, request)
        if unused := [other for other in _times_nearby(entry, entries, request) if (other.length or 0) > 1]:
            request.assume(f"{unused[0]} was not used as timestamps, since there are {n_frames} frames.")
    for other in nearby(entry, entries, "trial"):
        if other.length == n_frames and not traces.cuts:
            traces.cuts = label_changes(other.value())
            request.note(f"{other.path} marks the trials.")
            request.use(other.path)
    for other in [] if request.ignores_trials else nearby(entry, entries, "length"):
        if other.is_numeric and (other.length or 0) > 1 and not names_a("time", other.name):
            _apply_lengths(traces, other, request)
    return traces


def _apply_lengths(traces: Traces, stated: Entry, request: Request) -> None:
    """The length of each trial either splits trials that lie end to end, or says where their padding begins."""
    edges, lengths = np.array([0, *traces.cuts, len(traces.values)]), stated.value().astype(float)
    if not (lengths >= 0).all() or not is_whole(lengths):
        return
    if not traces.cuts and lengths.sum() == edges[-1]:
        traces.cuts = np.cumsum(lengths[:-1], dtype=int).tolist()
        request.note(f"{stated.path} gives the lengths of the trials.")
    elif len(lengths) != len(edges) - 1 or (lengths > np.diff(edges)).any():
        return
    elif (lengths < np.diff(edges)).any():
        traces.trials = [(at, at + int(length)) for at, length in zip(edges, lengths, strict=False) if length]
        request.assume(f"Each trial was cut to its length in {stated.path}; the rest was taken as padding.")
    request.use(stated.path)


def _stated(entry: Entry) -> Known:
    if "trials" in entry.stated and len(long_axes(entry.filled[0])) == 2:
        raise InputError(f"The axes of {entry} are {listing(entry.axes)}. Give an array of time and neurons.")
    return {axis: role for role, axis in entry.stated.items()}


def _one_array(array: Any, entry: Entry, entries: Entries, request: Request, known: Known) -> Traces:
    lengths = long_axes(array)
    clocks = _clocks(entry, entries, {*lengths, *(math.prod(lengths) // own for own in lengths)}, request)
    known = known_axes(lengths, known, set(map(_n_stamps, clocks)), entry, entries)
    return matrix_traces(array, entry.path, request, known, entry.is_customary)


def _collection(entry: Entry, entries: Entries, request: Request) -> Traces:
    """The axes of a cell or struct array come before those of its elements. Unless named, they are trials."""
    are_vectors, depth = all(map(is_vector, entry.filled)), len(entry.places[0])
    axes = request.axes
    outer = axes[: -1 if are_vectors else -entry.filled[0].ndim]
    if entry.kind == "vectors" and "trials" not in axes and (outer != ["time"] or entry.members):
        return _vectors(entry, request)
    if not (outer if are_vectors else entry.kind == "trials" and not _is_table(entry, request)):
        raise InputError(
            f"The arrays in {entry} differ in shape, and are neither trials nor spike times. Name the axes of "
            f"the cells and then their own as {option('layout')}, or choose {_some(entry)}."
        )
    if set(outer) - {"trials"} and not (is_trial_level(entry.levels[-1]) and depth == 1):
        if len(outer) != depth:
            raise InputError(
                f"{option('layout')} is {request.layout!r}, but the cells of {entry} have {depth} axes."
            )
        if axes[-1] == "trials" and not names_a("neuron", entry.levels[0]):
            inner = ",".join(axes[:-1])
            request.assume(
                f"The cells of {entry.path} are its {outer[0]}. If trials, give {option('layout', inner)}."
            )
        return _one_array(_stacked(entry), entry, entries, request, {})
    # A "cell" may be MATLAB's, and "neurons" the name of the matrices' contents.
    is_neuron = re.fullmatch("neuron|units?|rois?", entry.levels[-1].strip("_"), re.IGNORECASE)
    if is_neuron and depth == 1 and not axes and len({array.shape for array in entry.arrays}) == 1:
        return _one_array(_stacked(entry), entry, entries, request, {0: "neurons"})
    return _listed_trials(entry, entries, request)


def _is_table(entry: Entry, request: Request) -> bool:
    """Whether the columns of a cell array hold different things: they differ in a length that each keeps."""
    if len({array.ndim for array in entry.filled}) > 1:
        return True
    shapes = pd.DataFrame([array.shape for array in entry.arrays if entry.is_in_grid and not request.axes])
    columns = [place[-1] for place in entry.places[: len(shapes)]]
    return bool(len(shapes) and ((shapes.groupby(columns).nunique() == 1).all() & (shapes.nunique() > 1)).any())


def _vectors(entry: Entry, request: Request) -> Traces:
    if entry.is_in_grid and not request.axes and not request.ignores_trials:
        raise InputError(
            f"{entry} has rows and columns of vectors. Name its axes, as in "
            f"{option('layout', 'neurons,trials,time')}, or for a neuron in each give {option('trials', 'none')}."
        )
    columns = np.column_stack([dense(array).ravel() for array in entry.filled])
    ids = [place_id(at) for at, array in zip(entry.places, entry.arrays, strict=True) if all(array.shape)]
    request.assume(f"Each of the {len(ids)} vectors in {entry.path} was taken as one neuron's trace.")
    return Traces(values=Oriented(columns), ids=ids)


def _stacked(entry: Entry) -> np.ndarray:
    """The cells as one array, with NaN where one is empty or smaller, as for a neuron that lacks a trial."""
    are_vectors = all(map(is_vector, entry.filled))
    arrays = [dense(array).ravel() if are_vectors else dense(array) for array in entry.arrays]
    places = np.column_stack([pd.factorize(np.array(level))[0] for level in zip(*entry.places, strict=True)])
    shape = (*places.max(axis=0) + 1, *np.max([array.shape for array in arrays if array.size], axis=0))
    check_memory(shape, 8, f"The cells of {entry.path} as one array")
    stack = np.full(shape, np.nan, floating_dtype(np.result_type(*{array.dtype for array in entry.filled})))
    for place, array in zip(places, arrays, strict=True):
        if array.size:
            stack[*place, *map(slice, array.shape)] = array
    return stack


def _some(entry: Entry) -> str:
    """How to choose among the elements: the first, or in a table of cells the column with the largest."""
    largest = entry.places[int(np.argmax([math.prod(array.shape) for array in entry.arrays]))]
    index = f"{{:,{largest[1]}}}" if entry.is_in_grid and len(largest) == 2 else "{1}"
    key = re.sub(rf"(^|/){re.escape(entry.levels[0])}(?=/|$)", rf"\g<0>{index}", entry.path, count=1)
    return option("key", entry.members[0] if entry.members else key)


def _stated_time_axis(entry: Entry, entries: Entries, request: Request) -> int | None:
    """The axis of each trial that its name, its timestamps, its length, or the neurons' labels point to."""
    if named := {axis if role == "time" else 1 - axis for role, axis in entry.stated.items()}:
        return named.pop()
    shapes, stated = np.array([array.shape for array in entry.filled]), dict[str, Any]()
    for other in nearby(entry, entries, "length"):
        stated[other.path] = other.value() if other.is_numeric and other.length in (1, len(shapes)) else -1
    for other in nearby(entry, entries, "time"):
        sizes = [int(np.prod(array.shape)) for array in other.filled]
        stated |= {other.path: sizes} if len(sizes) in (1, len(shapes)) and max(sizes) > 1 else {}
    for path, lengths in stated.items():
        if len(axes := np.flatnonzero((lengths == shapes.T).all(axis=1))) == 1:
            request.use(*[path] * _counts_frames(entries[path], entry))
            return int(axes[0])
    counts = neuron_counts(entry, entries) - {len(shapes)}
    found = [1 - axis for axis in (0, 1) if len(set(shapes[:, axis])) == 1 and shapes[0, axis] in counts]
    found = found if len(found) == 1 else [axis for axis in (0, 1) if len(set(shapes[:, axis])) > 1]
    return found[0] if found else None


def _listed_trials(entry: Entry, entries: Entries, request: Request) -> Traces:
    """Lay the elements end to end. Each is a trial, or holds several."""
    arrays, name, axes = [dense(array) for array in entry.filled], entry.path, request.axes
    shapes = listing(dict.fromkeys(shape_text(array.shape) for array in arrays), 4)
    while len(axes) > arrays[0].ndim:
        axes.remove("trials")
    if not axes and arrays[0].ndim == 2 and (time_axis := _stated_time_axis(entry, entries, request)) is not None:
        axes = ["neurons", "time"] if time_axis else ["time", "neurons"]
    elif not axes and arrays[0].ndim == 2:
        axes = find_axes(np.stack(arrays[:SAMPLE]), name, {0: "trials"}, entry.is_customary, request, 1)[1:]
    axes = axes or find_axes(max(arrays, key=np.size), name, _stated(entry), entry.is_customary, request)
    is_named = len(axes) == arrays[0].ndim and {"time", "neurons"} <= set(axes)
    if not is_named or len({array.shape[axes.index("neurons")] for array in arrays}) > 1:
        raise InputError(
            f"The arrays in {name} ({shapes}) are not {' x '.join(axes)} of the same neurons. "
            f"Check {option('layout')}, or choose {_some(entry)}."
        )
    (request.note if request.axes or entry.stated or is_trial_level(entry.levels[-1]) else request.assume)(
        f"The {len(arrays)} arrays in {name} ({shapes}) were taken as trials of the same neurons, each "
        f"{' x '.join(axes)}. Otherwise give {option('layout')}, or choose {_some(entry)}."
    )
    views = [Oriented(array, axes) for array in arrays]
    values = Oriented(np.concatenate([view[:] for view in views]))
    lengths = [view.trial_length for view in views for _ in range(len(view) // view.trial_length)]
    return Traces(
        values=values, ids=list(range(values.shape[1])), cuts=np.cumsum(lengths[:-1], dtype=int).tolist()
    )


def _stated_period(entry: Entry, entries: Entries, request: Request) -> float | None:
    periods = {}
    for role in ("rate", "period"):
        for other in nearby(entry, entries, role):
            if not other.is_numeric or other.length != len(other.arrays):
                continue
            values = np.unique(other.value())
            if len(values) == 1 and 0 < values[0] < np.inf:
                value = float(values[0])
                periods[f"{other.path} = {value:g}"] = 1 / value if role == "rate" else value
                request.use(other.path)
    return agreed_period(periods, request)
