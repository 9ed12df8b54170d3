"""Find the activity, and what belongs to it, among the named contents of a .npz, MATLAB or HDF5 file."""

from collections.abc import Callable
from typing import Any

import numpy as np

from cornn_lightning.data.recording import plain_id
from cornn_lightning.errors import InputError
from cornn_lightning.readers.entries import Entry, dense, flatten, long_axes, numbered_groups, pick_elements
from cornn_lightning.readers.lazy import Oriented
from cornn_lightning.readers.matrix import LAYOUTS, SAMPLE, matrix_traces, rises_evenly, shape_text
from cornn_lightning.readers.names import choose, matching, names_a
from cornn_lightning.readers.neurons import side_by_side
from cornn_lightning.readers.request import Request, listing, option
from cornn_lightning.readers.signals import Spikes, Traces, label_changes, pool_trains
from cornn_lightning.readers.spike_lists import HOW_TO_SAVE, check_one_clock, spikes_in_disguise
from cornn_lightning.readers.timing import frame_seconds, spike_seconds, typical_step

Entries = dict[str, Entry]


def loaders(entries: Entries) -> dict[str, Callable[[], Any]]:
    return {path: entry.value for path, entry in entries.items()}


def read_tree(tree: dict[str, Any], request: Request, is_matlab: bool = False) -> Traces | Spikes:
    parts = []
    for key in request.keys or [""]:
        narrowed, plain_key = pick_elements(tree, key)
        entries = flatten(narrowed)
        entries |= numbered_groups(entries)
        entry = _named(entries, plain_key, key) if key else _only_candidate(entries, request)
        part = _read_entry(entry, entries, request, is_matlab)
        part.extras = loaders(entries)
        parts.append(part)
    return side_by_side(request.keys, parts, request)


def _named(entries: Entries, plain_key: str, key: str) -> Entry:
    inside = [entry for entry in entries.values() if entry.kind and matching(plain_key, [entry.parent])]
    found = [entries[path] for path in matching(plain_key, list(entries))]
    if len(inside) == 1 and not any(entry.filled for entry in found):
        return inside[0]
    likely = [entry for entry in entries.values() if entry.kind] or list(entries.values())
    return entries[choose(plain_key, list(entries), f"{option('key')} is {key!r}", likely)]


def _only_candidate(entries: Entries, request: Request) -> Entry:
    claimed = {path for name in request.claimed for path in matching(name, list(entries))}
    free = [entry for entry in entries.values() if entry.path not in claimed]
    grouped = {id(array) for entry in free if entry.kind and "*" in entry.path for array in entry.arrays}
    free = [entry for entry in free if "*" in entry.path or id(entry.arrays[0]) not in grouped]
    candidates = [entry for entry in free if entry.kind]
    # CellExplorer and buzcode keep spike times here, beside dozens of arrays that describe the units.
    standard = [entry for entry in candidates if f"/{entry.path}".endswith("/spikes/times")]
    likely = standard or [entry for entry in candidates if not _is_something_else(entry)] or candidates
    if not likely:
        vectors = [entry for entry in free if entry.is_numeric and (entry.length or 0) > 1]
        times = [entry for entry in vectors if names_a("time", entry.name)]
        likely = [entry for entry in times if _unit_of_each_spike(entry, entries)]
        likely = likely or [entry for entry in vectors if entry not in times]
    if not likely:
        held = listing(entries.values()) or "no array"
        raise InputError(f"Found no array of activity and no spike times. The file holds {held}.")
    if len(likely) > 1:
        raise InputError(
            f"Several arrays could be the activity: {listing(likely, 30)}. Choose with {option('key')}, "
            f"for instance {option('key', likely[0].path)}; several keys are read side by side."
        )
    others = [entry for entry in free if entry is not likely[0] and entry.length != 1]
    if len(entries) > 1:
        request.note(f"Read {likely[0]}." + (f" The file also holds {listing(others)}." if others else ""))
    return likely[0]


def _is_something_else(entry: Entry) -> bool:
    if any(names_a("not activity", part) for part in entry.path.split("/")):
        return True
    if entry.kind == "spikes" and not entry.has_spike_name:
        # The timestamps of each trial rise too, but evenly.
        first = dense(max(entry.filled, key=lambda array: max(array.shape, default=1))).ravel()
        return np.ptp(np.diff(first.astype(float))) < 0.01 * (typical_step(first.astype(float)) or 0)
    return entry.kind == "matrix" and max(entry.arrays[0].shape) < 4


def _nearby(entry: Entry, entries: Entries, role: str) -> list[Entry]:
    """Return entries named for ``role`` from the innermost group around ``entry`` that has any."""
    named = [other for other in entries.values() if other is not entry and names_a(role, other.name)]
    own = [other for other in named if other.path.startswith(f"{entry.path}@")]
    named = [other for other in named if "@" not in other.path.rpartition("/")[2][1:]]
    groups = entry.path.split("/")[:-1]
    for depth in range(len(groups), -1, -1):
        own = own or [other for other in named if other.parent == "/".join(groups[:depth])]
    return own or [other for other in named if names_a("settings", other.parent.rpartition("/")[2])]


def _one_per_neuron(entry: Entry, entries: Entries, role: str, n_neurons: int) -> list[int | str] | None:
    found = [other for other in _nearby(entry, entries, role) if other.length == n_neurons]
    values = [plain_id(value) for value in found[0].value()] if len(found) == 1 else []
    return values if len(values) == n_neurons else None


def _read_entry(entry: Entry, entries: Entries, request: Request, is_matlab: bool) -> Traces | Spikes:
    if not entry.is_numeric or not entry.filled:
        raise InputError(f"{entry} is empty or does not hold real numbers. Choose another {option('key')}.")
    is_named_times = entry.has_spike_name or names_a("time", entry.name)
    if is_named_times and (units := _unit_of_each_spike(entry, entries)) is not None:
        return _spike_list(entry, units, entries, request)
    population: Traces | Spikes
    if entry.kind == "spikes" or (entry.has_spike_name and entry.kind != "matrix"):
        population = _spike_trains(entry, entries, request)
    else:
        traces = _traces(entry, entries, request, is_matlab)
        population = spikes_in_disguise(traces, entry.name, request) or traces
        if entry.has_spike_name and population is traces and request.time != "none":
            raise InputError(
                f"{entry} is named like spike times, but is not a unit per row or column, sorted and padded "
                f"with NaN. {HOW_TO_SAVE} To read it as traces, give {option('time', 'none')}."
            )
    n_neurons = len(population.ids)
    ids = _one_per_neuron(entry, entries, "neuron", n_neurons)
    population.ids = ids if ids and len(set(ids)) == n_neurons else population.ids
    if regions := _one_per_neuron(entry, entries, "region", n_neurons):
        population.regions = [str(region).strip() for region in regions]
    return population


def _siblings(times: Entry, entries: Entries) -> list[Entry]:
    """Return the vectors beside ``times`` that have a value for each of its own."""
    if times.is_collection or times.length is None:
        return []
    beside = [other for other in entries.values() if other is not times and other.parent == times.parent]
    return [other for other in beside if other.length == times.length]


def _unit_of_each_spike(times: Entry, entries: Entries) -> Entry | None:
    for other in _siblings(times, entries):
        if names_a("neuron", other.name) or other.name in ("index", "labels"):
            is_clock = not times.has_spike_name and rises_evenly(times.value()[:SAMPLE].astype(float))
            return None if is_clock or np.unique(other.value()).size == times.length else other
    return None


def _with_unit(entry: Entry, entries: Entries) -> str:
    """Return the name of a vector of times, with the unit that an HDF5 attribute may give it."""
    unit = entries.get(f"{entry.path}@unit")
    return repr(entry.name) if unit is None else f"{entry.name!r} ({unit.value()[0]})"


def _spike_list(entry: Entry, units: Entry, entries: Entries, request: Request) -> Spikes:
    ids, positions = np.unique(units.value(), return_inverse=True)
    times = spike_seconds(entry.value(), len(ids), _with_unit(entry, entries), request)
    for other in _siblings(entry, entries):
        if names_a("trial", other.name):
            check_one_clock(times, other.value(), other.path)
    return Spikes(times=times, units=positions, ids=[plain_id(name) for name in ids])


def _place_ids(entry: Entry) -> list[int | str]:
    return [place[0] if len(place) == 1 else ".".join(map(str, place)) or 0 for place in entry.places]


def _spike_trains(entry: Entry, entries: Entries, request: Request) -> Spikes:
    if entry.is_in_grid or entry.kind == "trials":
        raise InputError(
            f"{entry} has rows and columns of spike times, which may be units and trials. Save one vector "
            f"per unit, on one clock, and give the trials as {option('trial_times')}."
        )
    if not entry.is_collection:
        request.assume(f"All spikes in {entry.path} were taken as one unit's. Are there several? {HOW_TO_SAVE}")
    elif max(len(place) for place in entry.places) > 1:
        request.assume(f"Each innermost cell of {entry.path} was taken as one unit, and none as a trial.")
    times, units = pool_trains([dense(array) for array in entry.arrays])
    times = spike_seconds(times, len(entry.arrays), _with_unit(entry, entries), request)
    return Spikes(times=times, units=units, ids=_place_ids(entry))


def _clocks(entry: Entry, entries: Entries, lengths: set[int], request: Request) -> list[Entry]:
    if request.time_name is None:
        nearby = [] if request.time == "none" else _nearby(entry, entries, "time")
        return [other for other in nearby if other.is_numeric and _n_stamps(other) in lengths]
    clock = entries[choose(request.time_name, list(entries), f"{option('time')} is {request.time!r}")]
    if not clock.is_numeric or _n_stamps(clock) not in lengths:
        raise InputError(f"{option('time')} is {clock}, which is not one number per frame of {entry}.")
    return [clock]


def _n_stamps(clock: Entry) -> int | None:
    if any(len(long_axes(array)) > 1 for array in clock.filled):
        return None
    return sum(int(np.prod(array.shape)) for array in clock.filled)


def _traces(entry: Entry, entries: Entries, request: Request, is_matlab: bool) -> Traces:
    if entry.kind == "vectors":
        columns = np.column_stack([dense(array).ravel() for array in entry.filled])
        ids = [name for name, array in zip(_place_ids(entry), entry.arrays, strict=True) if all(array.shape)]
        request.assume(f"Each of the {len(ids)} vectors in {entry.path} was taken as one neuron's trace.")
        traces = Traces(values=Oriented(columns), ids=ids)
    elif entry.kind == "trials":
        traces = listed_trials([dense(array) for array in entry.filled], entry.path, request)
    elif entry.is_collection and entry.length is None:
        raise InputError(f"The arrays in {entry} differ in shape, and are neither trials nor spike times.")
    else:
        traces = _single_matrix(entry, entries, request, is_matlab)
    n_frames = len(traces.values)
    trial_lengths = set(np.diff([0, *traces.cuts, n_frames]).tolist())
    clocks = _clocks(entry, entries, {n_frames} | (trial_lengths if len(trial_lengths) == 1 else set()), request)
    if len(clocks) > 1 and any(not np.array_equal(clock.value(), clocks[0].value()) for clock in clocks):
        raise InputError(f"The timestamps could be {listing(clocks)}. Choose with {option('time')}.")
    if clocks:
        traces.times = np.resize(
            frame_seconds(clocks[0].value(), _with_unit(clocks[0], entries), request), n_frames
        )
        request.note(f"Timestamps are from {clocks[0].path}.")
    elif traces.times is None and request.dt is None:
        traces.dt = _stated_period(entry, entries, request)
        unused = [other for other in _nearby(entry, entries, "time") if (other.length or 0) > 1]
        if unused and request.time != "none":
            request.assume(f"{unused[0]} was not used as timestamps, since there are {n_frames} frames.")
    for other in _nearby(entry, entries, "trial"):
        if other.length == n_frames and not traces.cuts:
            traces.cuts = label_changes(other.value())
            request.note(f"{other.path} marks the trials.")
    return traces


def _single_matrix(entry: Entry, entries: Entries, request: Request, is_matlab: bool) -> Traces:
    array = entry.value() if entry.is_collection else entry.arrays[0]
    lengths = long_axes(array)
    clocks = _clocks(entry, entries, {*lengths, *(a * b for a in lengths for b in lengths)}, request)
    axes = [axis for axis, length in enumerate(lengths) if length in map(_n_stamps, clocks)]
    if len(lengths) == 3 and not request.axes and (is_matlab or axes in ([0], [2])):
        raise InputError(
            f"{entry} has three axes. Name them in order, for instance {option('layout', 'neurons,time,trials')}."
        )
    if not axes:
        ids = [other for other in _nearby(entry, entries, "neuron") if other.length in lengths]
        per_neuron: set[int | None] = {
            other.length for other in ids if np.unique(other.value()).size == other.length
        }
        per_neuron |= {other.length for other in _nearby(entry, entries, "region") if not other.is_numeric}
        axes = [1 - axis for axis, length in enumerate(lengths) if length in per_neuron]
    return matrix_traces(array, entry.path, request, axes[0] if len(axes) == 1 and len(lengths) == 2 else None)


def listed_trials(trials: list[np.ndarray], name: str, request: Request) -> Traces:
    """Lay matrices end to end. The axis whose length they all share is that of the neurons."""
    shared = [axis for axis in (0, 1) if len({trial.shape[axis] for trial in trials}) == 1]
    shapes = listing(dict.fromkeys(shape_text(trial.shape) for trial in trials), 4)
    axes = [axis for axis in request.axes if axis != "trials"]
    if axes:
        time_axis = axes.index("time")
    elif len(shared) == 1:
        time_axis = 1 - shared[0]
    else:
        time_axis = int(trials[0].shape[1] > trials[0].shape[0])
    just_one = option("key", name.replace("*", "1") if "*" in name else name + "{1}")
    if 1 - time_axis not in shared:
        raise InputError(
            f"The matrices in {name} ({shapes}) differ in their number of neurons, so they are not trials. "
            f"Check {option('layout')}, or choose one with {just_one}."
        )
    (request.note if axes else request.assume)(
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
        for other in _nearby(entry, entries, role):
            if not other.is_numeric or other.length != len(other.arrays):
                continue
            values = np.unique(other.value())
            if len(values) == 1 and 0 < values[0] < np.inf:
                value = float(values[0])
                periods[f"{other.path} = {value:g}"] = 1 / value if role == "rate" else value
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
