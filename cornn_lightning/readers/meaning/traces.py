"""Traces from an entry of a tree: its orientation, its trials and its clock."""

import re
from typing import Any

import numpy as np

from cornn_lightning.errors import InputError
from cornn_lightning.readers.contents import Traces, label_changes, shape_text
from cornn_lightning.readers.lazy import Oriented
from cornn_lightning.readers.meaning.axes import neuron_counts, three_axes
from cornn_lightning.readers.meaning.entries import Entries, Entry, dense, long_axes, nearby, with_unit
from cornn_lightning.readers.meaning.matrix import LAYOUTS, is_whole, matrix_traces
from cornn_lightning.readers.meaning.nested import place_id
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


def _has_one_for_each_neuron(entry: Entry, request: Request) -> bool:
    # A "cell" may be MATLAB's, and "neurons" the name of the matrices' contents.
    is_named = re.fullmatch("neuron|unit|units|roi|rois", entry.levels[-1].strip("_"), re.IGNORECASE) is not None
    return is_named and len(request.axes) != 2 and len({array.shape for array in entry.arrays}) == 1


def read_traces(entry: Entry, entries: Entries, request: Request, is_column_major: bool) -> Traces:
    if entry.kind == "vectors":
        columns = np.column_stack([dense(array).ravel() for array in entry.filled])
        ids = [place_id(at) for at, array in zip(entry.places, entry.arrays, strict=True) if all(array.shape)]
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


def _single_matrix(entry: Entry, entries: Entries, request: Request, is_column_major: bool) -> Traces:
    array = entry.value() if entry.is_collection else entry.arrays[0]
    lengths = long_axes(array)
    clocks = _clocks(entry, entries, {*lengths, *(a * b for a in lengths for b in lengths)}, request)
    n_stamps, order = set(map(_n_stamps, clocks)), None
    if len(lengths) == 3 and not request.axes:
        order = three_axes(entry, entries, n_stamps, is_column_major, request)
    if len(lengths) != 2 or request.axes:
        return matrix_traces(array, entry.path, request, order=order)
    if "trials" in entry.stated:
        raise InputError(f"The axes of {entry} are {listing(entry.axes)}. Give an array of time and neurons.")
    counts = neuron_counts(entry, entries)
    axes = entry.time_axes or [axis for axis in (0, 1) if lengths[axis] in n_stamps]
    axes = axes or [1 - axis for axis in (0, 1) if lengths[axis] in counts]
    return matrix_traces(array, entry.path, request, axes[0] if len(axes) == 1 else None)


def _stacked_rasters(entry: Entry, request: Request) -> Traces:
    """Read a matrix of trials and time for each neuron."""
    stack = np.stack([dense(array) for array in entry.arrays])
    orders = ["neurons,trials,time", "neurons,time,trials"]
    order, other = orders[:: 1 if stack.shape[2] >= stack.shape[1] else -1]
    if not request.axes:
        request.assume(
            f"Each matrix of {entry.path} was taken as one neuron's, in all {order}. Else give "
            f"{option('layout', other)}."
        )
    return matrix_traces(stack, entry.path, request, order=order.split(","))


def _stated_time_axis(entry: Entry, entries: Entries, request: Request) -> int | None:
    """The axis of each trial that its name, its timestamps, its stated length, or the neurons' labels point to."""
    if entry.time_axes:
        return entry.time_axes[0]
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
    guess = 1 - shared[0] if len(shared) == 1 else int(trials[0].shape[1] > trials[0].shape[0])
    time_axis = guess if stated is None else stated
    first = re.sub(rf"(^|/){re.escape(entry.levels[0])}(?=/|$)", r"\g<0>{1}", name, count=1)
    just_one = option("key", entry.members[0] if entry.members else first)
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
