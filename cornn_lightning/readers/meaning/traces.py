"""Traces from an entry of a tree: its orientation, its trials and its clock."""

import re
from typing import Any

import numpy as np

from cornn_lightning.errors import InputError
from cornn_lightning.readers.contents import Traces, label_changes, shape_text
from cornn_lightning.readers.lazy import Oriented
from cornn_lightning.readers.meaning.axes import neuron_counts, three_axes
from cornn_lightning.readers.meaning.entries import (
    Entries,
    Entry,
    dense,
    long_axes,
    nearby,
    with_unit,
)
from cornn_lightning.readers.meaning.matrix import LAYOUTS, matrix_traces
from cornn_lightning.readers.meaning.nested import place_id
from cornn_lightning.readers.meaning.timing import frame_seconds
from cornn_lightning.readers.names import choose
from cornn_lightning.readers.request import Request, listing, option


def _clocks(entry: Entry, entries: Entries, lengths: set[int], request: Request) -> list[Entry]:
    if request.time_name is None:
        found = [] if request.time == "none" else nearby(entry, entries, "time")
        return [
            other
            for other in found
            if other.is_numeric and _n_stamps(other) in lengths and not _counts_frames(other, entry)
        ]
    clock = entries[choose(request.time_name, list(entries), f"{option('time')} is {request.time!r}")]
    if not clock.is_numeric or _n_stamps(clock) not in lengths:
        raise InputError(f"{option('time')} is {clock}, which is not one number per frame of {entry}.")
    return [clock]


def _counts_frames(other: Entry, entry: Entry) -> bool:
    """Whether this is one number for each trial, such as its length."""
    return entry.kind == "trials" and other.places == entry.places and other.length is not None


def _n_stamps(clock: Entry) -> int | None:
    if any(len(long_axes(array)) > 1 for array in clock.filled):
        return None
    return sum(int(np.prod(array.shape)) for array in clock.filled)


def _has_one_for_each_neuron(entry: Entry, request: Request) -> bool:
    # A "cell" may be MATLAB's, and "neurons" the name of the matrices' contents.
    is_named = re.fullmatch("neuron|unit|units|roi|rois", entry.levels[-1].strip("_"), re.IGNORECASE) is not None
    return is_named and len(request.axes) != 2 and len({array.shape for array in entry.arrays}) == 1


def read_traces(entry: Entry, entries: Entries, request: Request, is_column_major: bool) -> Traces:
    if entry.kind == "vectors":
        columns = np.column_stack([dense(array).ravel() for array in entry.filled])
        ids = [
            place_id(place) for place, array in zip(entry.places, entry.arrays, strict=True) if all(array.shape)
        ]
        request.assume(f"Each of the {len(ids)} vectors in {entry.path} was taken as one neuron's trace.")
        traces = Traces(values=Oriented(columns), ids=ids)
    elif entry.kind == "trials" and _has_one_for_each_neuron(entry, request):
        traces = _stacked_rasters(entry, request)
    elif entry.kind == "trials":
        traces = _listed_trials(entry, entries, request)
    elif entry.is_collection and entry.length is None:
        raise InputError(f"The arrays in {entry} differ in shape, and are neither trials nor spike times.")
    else:
        traces = _single_matrix(entry, entries, request, is_column_major)
    n_frames = len(traces.values)
    trial_lengths = set(np.diff([0, *traces.cuts, n_frames]).tolist())
    clocks = _clocks(entry, entries, {n_frames} | (trial_lengths if len(trial_lengths) == 1 else set()), request)
    if len(clocks) > 1 and any(not np.array_equal(clock.value(), clocks[0].value()) for clock in clocks):
        raise InputError(f"The timestamps could be {listing(clocks)}. Choose with {option('time')}.")
    if clocks:
        traces.times = np.resize(
            frame_seconds(clocks[0].value(), with_unit(clocks[0], entries), request), n_frames
        )
        traces.is_centred = "cent" in clocks[0].name.lower()
        request.note(f"Timestamps are from {clocks[0].path}.")
        request.use(*(clock.path for clock in clocks))
    elif traces.times is None and request.dt is None:
        traces.dt = _stated_period(entry, entries, request)
        unused = [
            other
            for other in nearby(entry, entries, "time")
            if (other.length or 0) > 1 and not _counts_frames(other, entry)
        ]
        if unused and request.time != "none":
            request.assume(f"{unused[0]} was not used as timestamps, since there are {n_frames} frames.")
    for other in nearby(entry, entries, "trial"):
        if other.length == n_frames and not traces.cuts:
            traces.cuts = label_changes(other.value())
            request.note(f"{other.path} marks the trials.")
            request.use(other.path)
    return traces


def _single_matrix(entry: Entry, entries: Entries, request: Request, is_column_major: bool) -> Traces:
    array = entry.value() if entry.is_collection else entry.arrays[0]
    lengths = long_axes(array)
    clocks = _clocks(entry, entries, {*lengths, *(a * b for a in lengths for b in lengths)}, request)
    axes = [axis for axis, length in enumerate(lengths) if length in map(_n_stamps, clocks)]
    if len(lengths) == 3:
        order = (
            None
            if request.axes
            else three_axes(entry, entries, set(map(_n_stamps, clocks)), is_column_major, request)
        )
        return matrix_traces(array, entry.path, request, order=order)
    if not axes and len(lengths) == 2:
        axes = [1 - axis for axis, length in enumerate(lengths) if length in neuron_counts(entry, entries)]
    return matrix_traces(array, entry.path, request, axes[0] if len(axes) == 1 and len(lengths) == 2 else None)


def _stacked_rasters(entry: Entry, request: Request) -> Traces:
    """Read a matrix of trials and time for each neuron."""
    stack, orders = (
        np.stack([dense(array) for array in entry.arrays]),
        ["neurons,trials,time", "neurons,time,trials"],
    )
    order, other = orders[:: 1 if stack.shape[2] >= stack.shape[1] else -1]
    if not request.axes:
        request.assume(
            f"Each matrix of {entry.path} was taken as one neuron's, in all {order}. Else give "
            f"{option('layout', other)}."
        )
    return matrix_traces(stack, entry.path, request, order=order.split(","))


def _stated_time_axis(entry: Entry, entries: Entries, request: Request) -> int | None:
    """The axis of each trial that its timestamps, its stated length, or the neurons' labels point to."""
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
    return found[0] if len(found) == 1 else None


def _listed_trials(entry: Entry, entries: Entries, request: Request) -> Traces:
    """Lay matrices end to end. The axis whose length they all share is that of the neurons."""
    trials, name = [dense(array) for array in entry.filled], entry.path
    shared = [axis for axis in (0, 1) if len({trial.shape[axis] for trial in trials}) == 1]
    shapes = listing(dict.fromkeys(shape_text(trial.shape) for trial in trials), 4)
    axes = [axis for axis in request.axes if axis != "trials"]
    stated = axes.index("time") if "time" in axes else _stated_time_axis(entry, entries, request)
    if stated is not None:
        time_axis = stated
    elif len(shared) == 1:
        time_axis = 1 - shared[0]
    else:
        time_axis = int(trials[0].shape[1] > trials[0].shape[0])
    just_one = option("key", entry.members[0] if entry.members else _first_of(entry))
    if 1 - time_axis not in shared:
        raise InputError(
            f"The matrices in {name} ({shapes}) differ in their number of neurons, so they are not trials. "
            f"Check {option('layout')}, or choose one with {just_one}."
        )
    (request.assume if stated is None else request.note)(
        f"The {len(trials)} matrices in {name} ({shapes}) were taken as trials of the same neurons, each "
        f"{LAYOUTS[time_axis].replace(',', ' x ')}. Otherwise give {option('layout', LAYOUTS[1 - time_axis])}, "
        f"or one of them as {just_one}."
    )
    values = Oriented(np.concatenate([trial.T if time_axis else trial for trial in trials]))
    cuts = np.cumsum([trial.shape[time_axis] for trial in trials[:-1]], dtype=int).tolist()
    return Traces(values=values, ids=list(range(values.shape[1])), cuts=cuts)


def _first_of(entry: Entry) -> str:
    """The key of a collection's first element."""
    parts = entry.path.split("/")
    parts[parts.index(entry.levels[0])] += "{1}"
    return "/".join(parts)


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
    if not periods:
        return None
    if max(periods.values()) > 1.01 * min(periods.values()):
        request.assume(f"The file has several frame rates ({listing(periods)}). Give {option('dt')}.")
        return None
    source, period = next(iter(periods.items()))
    (request.note if 1e-3 <= period < 1 else request.assume)(
        f"A frame lasts {period:g} s, going by {source}. If that is wrong, give {option('dt')}."
    )
    return period
