"""From the named arrays of a tree to traces or spikes, with what stands beside them."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from cornn_lightning.data.recording import plain_id, with_unnamed
from cornn_lightning.errors import InputError
from cornn_lightning.readers.contents import Contents, Spikes, Traces
from cornn_lightning.readers.meaning import choice
from cornn_lightning.readers.meaning.descriptions import add_descriptions
from cornn_lightning.readers.meaning.entries import Entries, Entry, flatten, nearby, numbered_groups, siblings
from cornn_lightning.readers.meaning.joining import side_by_side
from cornn_lightning.readers.meaning.matrix import SAMPLE, is_whole
from cornn_lightning.readers.meaning.nested import is_trial_level, place_id, read_trains, stated_rate
from cornn_lightning.readers.meaning.roles import MOST_UNNAMED_COLUMNS
from cornn_lightning.readers.meaning.tables import from_rows
from cornn_lightning.readers.meaning.traces import read_traces
from cornn_lightning.readers.meaning.trains import HOW_TO_SAVE, spikes_in_disguise
from cornn_lightning.readers.names import names_a, time_unit_in
from cornn_lightning.readers.request import Request, option


def list_entries(entries: Entries, request: Request) -> dict[str, Callable[[], Any]]:
    """Enter the arrays among what was found, and return their loaders."""
    request.found |= {path: str(entry) for path, entry in entries.items() if not entry.members and entry.filled}
    return {path: entry.value for path, entry in entries.items()}


def read_tree(contents: Contents, key: str, request: Request) -> Traces | Spikes:
    narrowed, plain_key = choice.pick_elements(contents.tree, key) if key else (contents.tree, contents.usual)
    entries = flatten(narrowed)
    entries |= numbered_groups(entries)
    extras = list_entries(entries, request)
    entry = choice.named(entries, plain_key, key) if plain_key else choice.only_candidate(entries, request)
    if not entry.is_numeric or not entry.filled:
        raise InputError(f"{entry} is empty or does not hold real numbers. Choose another {option('key')}.")
    request.use(entry.path)
    entry.is_customary = contents.is_customary
    for name in {f"{entry.path}@{name}" for name in ("scale_factor", "add_offset", "_FillValue")} & entries.keys():
        request.assume(f"The attribute {name} was not applied; that is done only for netCDF and xarray's files.")
    population = _as_rows(entry, entries, request) or _as_arrays(entry, entries, request)
    request.use(*(path for group in entries.values() if group.path in request.used for path in group.members))
    population.extras = {**extras, **population.extras}
    return population


def _as_rows(entry: Entry, entries: Entries, request: Request) -> Traces | Spikes | None:
    """Read parallel vectors, or a narrow matrix, as the columns of a list of spikes or of a long table."""
    others, clock = siblings(entry, entries, request.unit), None
    counts = [int(np.prod(array.shape)) for array in entry.arrays]
    if entry.is_collection and not any(names_a("neuron,site", other.name) for other in others):
        others = []
    if others:
        columns = {other.path: other.value() for other in (entry, *others)}
        clock = entry.path if entry.has_spike_name or names_a("time,spike samples", entry.name) else None
        unit = time_unit_in(entries[f"{clock}@unit"].value()[0]) if f"{clock}@unit" in entries else None
        if unit and not (request.time_unit or request.sampling_rate):
            columns[entry.path] = pd.to_timedelta(entry.value(), unit)
    elif entry.kind in ("matrix", "trials") and (lines := _narrow_columns(entry, request)) is not None:
        columns = {str(at): line for at, line in enumerate(lines)}
        counts = [array.size // len(lines) for array in entry.arrays]
    else:
        return None
    if entry.is_collection and entry.length is None:
        level = "trial" if entry.kind == "trials" or any(map(is_trial_level, entry.levels)) else "shank"
        columns[level] = np.repeat(np.arange(1, len(counts) + 1), counts)
    value = [entry.path] if others and clock is None and request.keys else None
    population = from_rows(pd.DataFrame(columns), request, clock, stated_rate(entry, entries, request), value)
    if population is None:
        return None
    listed = [other for other in entries.values() if re.fullmatch("(unit|cluster|cell|neuron)_?ids", other.name)]
    is_index = any(names_a("neuron", other.name) and other.name.endswith("index") for other in others)
    if is_index and len(listed) == 1 and set(population.ids) <= set(range(listed[0].length or 0)):
        population.ids = [plain_id(name) for name in listed[0].value()[np.array(population.ids)]]
    add_descriptions(population, entry, entries, request, has_ids=True)
    return population


def _narrow_columns(entry: Entry, request: Request) -> np.ndarray | None:
    """``(columns, rows)`` of a matrix with a few columns, one of which could number the units."""
    first = entry.filled[0]
    if (
        any(array.ndim != 2 for array in entry.filled)
        or min(first.shape) > MOST_UNNAMED_COLUMNS
        or hasattr(first, "toarray")
    ):
        return None
    axis = int(first.shape[1] <= first.shape[0])
    start = np.asarray(first[:SAMPLE, :].T if axis else first[:, :SAMPLE], float)
    is_rising = np.mean(np.diff(start) >= 0, axis=1) > 0.8
    is_likely = not request.axes and is_rising.any() and any(map(is_whole, start))
    if any(array.shape[axis] != len(start) for array in entry.filled) or not (is_likely or request.unit):
        return None
    return np.concatenate([np.asarray(array).T if axis else np.asarray(array) for array in entry.filled], axis=1)


def _as_arrays(entry: Entry, entries: Entries, request: Request) -> Traces | Spikes:
    population: Traces | Spikes
    is_timed = entry.is_collection and names_a("time", entry.name)
    has_trials = is_timed and any(is_trial_level(other.name) for other in siblings(entry, entries))
    is_placed = entry.members and re.search("plane|probe|shank|area|region", entry.levels[-1], re.IGNORECASE)
    if entry.kind == "spikes" or has_trials or (entry.has_spike_name and entry.kind != "matrix"):
        population = read_trains(entry, entries, request, stated_rate(entry, entries, request))
    elif is_placed and entry.kind == "trials":
        parts = [read_traces(entries[path], entries, request) for path in entry.members]
        return side_by_side([str(place_id(place)) for place in entry.places], parts, request)
    else:
        traces = read_traces(entry, entries, request)
        population = spikes_in_disguise(traces, entry.name, request) or traces
        if entry.has_spike_name and population is traces and request.time != "none":
            raise InputError(
                f"{entry} is named like spike times, but is not a unit per row or column, sorted and padded "
                f"with NaN. {HOW_TO_SAVE} To read it as traces, give {option('time', 'none')}."
            )
    named = [other for other in nearby(entry, entries, "neuron,site") if other.name in entry.axes]
    named = [other for other in named or nearby(entry, entries, "neuron") if other.length == len(population.ids)]
    ids = with_unnamed(list(named[0].value())) if len(named) == 1 else []
    if has_ids := len(set(ids)) == len(population.ids):
        population.ids = ids
        request.use(named[0].path)
    add_descriptions(population, entry, entries, request, has_ids)
    return population
