"""From the named arrays of a tree to traces or spikes, with what stands beside them."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from cornn_lightning.data.recording import plain_id
from cornn_lightning.errors import InputError
from cornn_lightning.readers.contents import Contents, Spikes, Traces, label_changes, shape_text
from cornn_lightning.readers.lazy import Oriented
from cornn_lightning.readers.meaning import choice
from cornn_lightning.readers.meaning.axes import neuron_counts, three_axes
from cornn_lightning.readers.meaning.descriptions import ROLES, is_verdict
from cornn_lightning.readers.meaning.entries import (
    Entries,
    Entry,
    dense,
    flatten,
    long_axes,
    nearby,
    numbered_groups,
    pick_elements,
    siblings,
    with_unit,
)
from cornn_lightning.readers.meaning.events import MOST_UNNAMED_COLUMNS
from cornn_lightning.readers.meaning.joining import side_by_side
from cornn_lightning.readers.meaning.matrix import LAYOUTS, SAMPLE, is_whole, matrix_traces
from cornn_lightning.readers.meaning.nested import is_trial_level, place_id, read_trains
from cornn_lightning.readers.meaning.tables import from_rows
from cornn_lightning.readers.meaning.timing import frame_seconds
from cornn_lightning.readers.meaning.trains import HOW_TO_SAVE, spikes_in_disguise
from cornn_lightning.readers.names import choose, names_a
from cornn_lightning.readers.request import Request, listing, option


def list_tree(tree: dict[str, Any], request: Request) -> dict[str, Callable[[], Any]]:
    """Enter a tree's arrays among what was found, and return their loaders."""
    return _listed(flatten(tree), request)


def _listed(entries: Entries, request: Request) -> dict[str, Callable[[], Any]]:
    request.found |= {path: str(entry) for path, entry in entries.items() if not entry.members and entry.filled}
    return {path: entry.value for path, entry in entries.items()}


def read_tree(contents: Contents, key: str, request: Request) -> Traces | Spikes:
    narrowed, plain_key = pick_elements(contents.tree, key) if key else (contents.tree, contents.usual or "")
    entries = flatten(narrowed)
    entries |= numbered_groups(entries)
    extras = _listed(entries, request)
    entry = choice.named(entries, plain_key, key) if plain_key else choice.only_candidate(entries, request)
    if not entry.is_numeric or not entry.filled:
        raise InputError(f"{entry} is empty or does not hold real numbers. Choose another {option('key')}.")
    request.use(entry.path)
    population = _as_rows(entry, entries, request) or _as_arrays(entry, entries, request, contents.is_column_major)
    request.use(
        *entry.members,
        *(path for group in entries.values() if group.path in request.used for path in group.members),
    )
    population.extras = {**extras, **population.extras}
    return population


def _as_rows(entry: Entry, entries: Entries, request: Request) -> Traces | Spikes | None:
    """Read parallel vectors, or a narrow matrix, as the columns of a list of spikes or of a long table."""
    others, clock, repeats = siblings(entry, entries), None, [int(np.prod(array.shape)) for array in entry.arrays]
    if entry.is_collection and not any(
        names_a(role, other.name) for other in others for role in ("neuron", "site")
    ):
        others = []
    if others:
        columns = {other.path: other.value() for other in (entry, *others)}
        is_time = entry.has_spike_name or any(names_a(role, entry.name) for role in ("time", "spike samples"))
        clock = entry.path if is_time else None
    elif entry.kind in ("matrix", "trials") and (lines := _narrow_columns(entry, request)) is not None:
        columns, repeats = (
            {str(at): line for at, line in enumerate(lines)},
            [max(array.shape) * bool(array.size) for array in entry.arrays],
        )
    else:
        return None
    if entry.is_collection and entry.length is None:
        columns["trial" if entry.kind == "trials" or any(map(is_trial_level, entry.levels)) else "shank"] = (
            np.repeat(np.arange(1, len(repeats) + 1), repeats)
        )
    population = from_rows(pd.DataFrame(columns), request, clock, _sampling_rate(entry, entries, request))
    if population is not None:
        _describe_by_id(population, entries, request)
    return population


def _narrow_columns(entry: Entry, request: Request) -> np.ndarray | None:
    """``(columns, rows)`` of a matrix with a few columns, one of which could number the units."""
    first = entry.filled[0]
    if (
        first.ndim != 2
        or min(first.shape) > MOST_UNNAMED_COLUMNS
        or hasattr(first, "toarray")
        or (request.axes and not request.unit)
    ):
        return None
    axis = int(first.shape[1] <= first.shape[0])
    start = np.asarray(first[:SAMPLE, :].T if axis else first[:, :SAMPLE], float)
    is_rising = np.mean(np.diff(start) >= 0, axis=1) > 0.8
    if any(array.shape[axis] != len(start) for array in entry.filled) or not (
        (is_rising.any() and any(map(is_whole, start))) or request.unit
    ):
        return None
    return np.concatenate([np.asarray(array).T if axis else np.asarray(array) for array in entry.filled], axis=1)


def _sampling_rate(entry: Entry, entries: Entries, request: Request) -> float | None:
    stated = [other for other in nearby(entry, entries, "rate") if other.is_numeric and other.length == 1]
    if (
        len(stated) != 1
        or not 0 < stated[0].value()[0] < np.inf
        or not is_whole(dense(entry.filled[0][(slice(SAMPLE),) * entry.filled[0].ndim]).astype(float))
    ):
        return None
    request.use(stated[0].path)
    return float(stated[0].value()[0])


def _describe_by_id(population: Traces | Spikes, entries: Entries, request: Request) -> None:
    """Take descriptions from vectors that follow a list of the units' ids, or that the units' numbers index."""
    ids = population.ids
    for entry in entries.values():
        if (
            entry.length
            and entry.path not in population.about
            and any(names_a(role, entry.name) for role in ROLES)
        ):
            listed = [other for other in siblings(entry, entries) if names_a("neuron", other.name)]
            order = (
                [plain_id(name) for name in listed[0].value()]
                if listed
                else list(range(entry.length))
                if entry.parent == "clusters"
                else []
            )
            if (
                len(row_of := {name: row for row, name in enumerate(order)}) == entry.length
                and set(ids) <= row_of.keys()
            ):
                population.about[entry.path] = entry.value()[[row_of[name] for name in ids]]
                request.use(*(other.path for other in listed[:1]))


def _as_arrays(entry: Entry, entries: Entries, request: Request, is_column_major: bool) -> Traces | Spikes:
    population: Traces | Spikes
    has_trials = (
        entry.is_collection
        and names_a("time", entry.name)
        and any(is_trial_level(other.name) for other in siblings(entry, entries))
    )
    if entry.kind == "spikes" or has_trials or (entry.has_spike_name and entry.kind != "matrix"):
        population = read_trains(entry, entries, request, _sampling_rate(entry, entries, request))
    elif (
        entry.members
        and entry.kind == "trials"
        and re.search("plane|probe|shank|area|region", entry.levels[-1], re.IGNORECASE)
    ):
        parts = [_traces(entries[path], entries, request, is_column_major) for path in entry.members]
        return side_by_side([str(place_id(place)) for place in entry.places], parts, request)
    else:
        traces = _traces(entry, entries, request, is_column_major)
        population = spikes_in_disguise(traces, entry.name, request) or traces
        if entry.has_spike_name and population is traces and request.time != "none":
            raise InputError(
                f"{entry} is named like spike times, but is not a unit per row or column, sorted and padded "
                f"with NaN. {HOW_TO_SAVE} To read it as traces, give {option('time', 'none')}."
            )
    n_neurons = len(population.ids)
    named = [other for other in nearby(entry, entries, "neuron") if other.length == n_neurons]
    if len(named) == 1 and len(set(ids := [plain_id(value) for value in named[0].value()])) == n_neurons:
        population.ids = ids
        request.use(named[0].path)
    texts = [
        other
        for other in entries.values()
        if other.parent == entry.parent and other.length == n_neurons and not other.is_numeric
    ]
    for other in [
        *(other for role in ROLES for other in nearby(entry, entries, role)),
        *(other for other in texts if is_verdict(other.value())),
    ]:
        if other.length == n_neurons or other.arrays[0].shape == (n_neurons, 2):
            population.about[other.path] = other.value()
    return population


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


def _traces(entry: Entry, entries: Entries, request: Request, is_column_major: bool) -> Traces:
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
