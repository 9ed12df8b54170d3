"""From the named arrays of a tree to traces or spikes, with what stands beside them."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from cornn_lightning.data.recording import plain_id
from cornn_lightning.errors import InputError
from cornn_lightning.readers.contents import Contents, Spikes, Traces
from cornn_lightning.readers.meaning import choice
from cornn_lightning.readers.meaning.descriptions import ROLES, is_verdict
from cornn_lightning.readers.meaning.entries import (
    Entries,
    Entry,
    dense,
    flatten,
    nearby,
    numbered_groups,
    pick_elements,
    siblings,
)
from cornn_lightning.readers.meaning.joining import side_by_side
from cornn_lightning.readers.meaning.matrix import SAMPLE, is_whole
from cornn_lightning.readers.meaning.nested import is_trial_level, place_id, read_trains
from cornn_lightning.readers.meaning.roles import MOST_UNNAMED_COLUMNS
from cornn_lightning.readers.meaning.tables import from_rows
from cornn_lightning.readers.meaning.traces import read_traces
from cornn_lightning.readers.meaning.trains import HOW_TO_SAVE, spikes_in_disguise
from cornn_lightning.readers.names import names_a
from cornn_lightning.readers.request import Request, option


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
    value = [entry.path] if others and clock is None and request.keys else None
    population = from_rows(pd.DataFrame(columns), request, clock, _sampling_rate(entry, entries, request), value)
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
        parts = [read_traces(entries[path], entries, request, is_column_major) for path in entry.members]
        return side_by_side([str(place_id(place)) for place in entry.places], parts, request)
    else:
        traces = read_traces(entry, entries, request, is_column_major)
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
