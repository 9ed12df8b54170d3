"""Spike times in cells and structs: a vector for each unit, or for each unit and trial."""

import numpy as np
import pandas as pd

from cornn_lightning.errors import InputError
from cornn_lightning.readers.contents import Spikes, pool_trains
from cornn_lightning.readers.meaning.entries import Entries, Entry, dense, nearby, siblings, with_unit
from cornn_lightning.readers.meaning.matrix import SAMPLE, is_whole
from cornn_lightning.readers.meaning.timing import spike_seconds
from cornn_lightning.readers.meaning.trains import HOW_TO_SAVE, restarting
from cornn_lightning.readers.names import matching, names_a
from cornn_lightning.readers.request import Request, as_names, option

_PLAINLY_UNITS, _LEAD = 10.0, 5.0


def is_trial_level(name: str) -> bool:
    return names_a("trial,repeat", name)


def place_id(place: tuple[int | str, ...]) -> int | str:
    return place[0] if len(place) == 1 else ".".join(map(str, place)) or 0


def _trial_levels(entry: Entry, counts: np.ndarray, request: Request) -> list[int]:
    """Which of the enclosing cells count trials."""
    depth = len(entry.places[0])
    if request.ignores_trials or not depth or any(len(place) != depth for place in entry.places):
        return []
    if "trials" in (axes := [axis for axis in request.axes if axis != "time"]):
        if len(axes) != depth:
            raise InputError(
                f"{option('layout')} is {request.layout!r}, but the cells of {entry} have {depth} axes."
            )
        return [level for level, axis in enumerate(axes) if axis == "trials"]
    named = [at for at, name in enumerate(entry.levels) if is_trial_level(name)]
    if named and entry.levels.count(entry.levels[named[0]]) == 1:
        return named + [at for at, name in enumerate(entry.levels) if names_a("condition", name)]
    sizes = [len({place[at] for place in entry.places}) for at in range(depth)]
    if depth == 2 and sizes[0] * sizes[1] == len(counts) and min(sizes) > 2:
        # A unit keeps its rate from trial to trial, and units differ.
        table = np.sqrt(counts.reshape(sizes))
        rest = (table - table.mean(0) - table.mean(1, keepdims=True)).var() + 1e-9
        spread = [sizes[1 - axis] * table.mean(1 - axis).var() / rest for axis in (0, 1)]
        if max(spread) > max(_PLAINLY_UNITS, _LEAD * min(spread)):
            layout = ("trials,neurons", "neurons,trials")
            level = int(np.argmin(spread))
            request.assume(
                f"Going by the spike counts, {entry.path} was taken as {layout[level].replace(',', ' x ')}. "
                f"Otherwise give {option('layout', layout[1 - level])}, or for no trials "
                f"{option('trials', 'none')}."
            )
            return [level]
    others = ",".join(["trials"] * (depth - 1))
    remedy = f"{option('layout', f'neurons,{others}')} or {option('layout', f'{others},neurons')}"
    if entry.is_in_grid:
        raise InputError(
            f"{entry} has {' x '.join(map(str, sizes))} cells of spike times. Say which are the trials with "
            f"{remedy}, or for no trials give {option('trials', 'none')}."
        )
    if depth > 1:
        request.assume(
            f"Each innermost cell of {entry.path} was taken as one unit. If some are trials, give {remedy}."
        )
    return []


def stated_rate(entry: Entry, entries: Entries, request: Request) -> float | None:
    """The sampling rate that stands beside times that are whole numbers."""
    found = nearby(entry, entries, "rate") or [own for own in entries.values() if "@sample_rate" in own.path]
    stated = [other for other in found if other.is_numeric and other.length == 1]
    if len(stated) != 1 or not 0 < (rate := float(stated[0].value()[0])) < np.inf:
        return None
    if not is_whole(dense(entry.filled[0][(slice(SAMPLE),) * entry.filled[0].ndim]).astype(float)):
        return None
    request.use(stated[0].path)
    return rate


def read_trains(entry: Entry, entries: Entries, request: Request, rate: float | None) -> Spikes:
    if entry.kind == "trials":
        raise InputError(f"{entry} holds matrices, and not a vector of times for each unit. {HOW_TO_SAVE}")
    if (ends := entries.get(f"{entry.path}_index")) and ends.length and ends.value()[-1] == entry.length:
        # As NWB stores a ragged column: all trains end to end, and where each stops.
        request.use(ends.path)
        trains = np.split(entry.value(), ends.value()[:-1].astype(np.int64))
        entry = Entry(entry.path, trains, [(place,) for place in range(len(trains))])
    if not entry.is_collection:
        request.assume(f"All spikes in {entry.path} were taken as one unit's. Are there several? {HOW_TO_SAVE}")
    times, cells = pool_trains([dense(array) for array in entry.arrays])
    levels = _trial_levels(entry, np.bincount(cells, minlength=len(entry.arrays)), request)
    owners = [tuple(part for at, part in enumerate(place) if at not in levels) for place in entry.places]
    units, names = pd.Series(owners).factorize()
    repeats = pd.Series([tuple(place[at] for at in levels) for place in entry.places])
    trial = repeats.factorize()[0][cells] if levels else None
    for other in [] if levels or request.ignores_trials else siblings(entry, entries):
        is_given = any(matching(name, [other.path]) for name in as_names(request.trials))
        if is_given or is_trial_level(other.name):
            trial = np.unique(other.value(), return_inverse=True)[1]
            request.use(other.path)
            request.has_applied_trials |= is_given
    trial = restarting(times, units[cells], trial, request)
    times = spike_seconds(times, len(names), with_unit(entry, entries), request, rate, trial)
    return Spikes(times=times, units=units[cells], ids=[place_id(name) for name in names], trial=trial)
