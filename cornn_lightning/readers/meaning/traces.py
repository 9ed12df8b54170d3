"""Traces from an entry of a tree: its orientation, its trials and its clock."""

import math

import numpy as np

from cornn_lightning.errors import InputError
from cornn_lightning.readers.contents import Traces, label_changes
from cornn_lightning.readers.meaning.axes import known_axes, stated_axes
from cornn_lightning.readers.meaning.cells import counts_frames, read_cells
from cornn_lightning.readers.meaning.entries import Entries, Entry, long_axes, nearby, with_unit
from cornn_lightning.readers.meaning.matrix import is_whole, matrix_traces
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
    return [other for other in found if not counts_frames(other, entry)]


def _n_stamps(clock: Entry) -> int | None:
    if any(len(long_axes(array)) > 1 for array in clock.filled):
        return None
    return sum(int(np.prod(array.shape)) for array in clock.filled)


def read_traces(entry: Entry, entries: Entries, request: Request) -> Traces:
    found = read_cells(entry, entries, request) if entry.is_collection and entry.length is None else None
    if isinstance(found, Traces):
        traces = found
    else:
        array, known = found or (entry.value() if entry.is_collection else entry.arrays[0], stated_axes(entry))
        lengths = long_axes(array)
        clocks = _clocks(entry, entries, {*lengths, *(math.prod(lengths) // own for own in lengths)}, request)
        known = known_axes(lengths, known, set(map(_n_stamps, clocks)), entry, entries)
        traces = matrix_traces(array, entry.path, request, known, entry.is_customary)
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
