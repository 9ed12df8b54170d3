"""Which entry of a tree is the activity."""

from typing import Any

import numpy as np

from cornn_lightning.errors import InputError
from cornn_lightning.readers.meaning.descriptions import ROLES
from cornn_lightning.readers.meaning.entries import Entries, Entry, dense, gathered, long_axes, siblings
from cornn_lightning.readers.meaning.matrix import SAMPLE, is_whole, rises_evenly
from cornn_lightning.readers.meaning.timing import typical_step
from cornn_lightning.readers.meaning.trains import is_event_list
from cornn_lightning.readers.names import choose, fitting, matching, names_a, template
from cornn_lightning.readers.request import Request, listing, option

_FEW_COLUMNS, _SMALL_SHARE = 4, 0.02


def named(entries: Entries, plain_key: str, key: str) -> Entry:
    """The entry that a key names, or the entries that it fits as a pattern, gathered into one."""
    found = [entries[path] for path in matching(plain_key, list(entries))]
    inside = [entry for entry in entries.values() if entry.kind and matching(plain_key, [entry.parent])]
    if len(inside) == 1 and not any(entry.filled for entry in found):
        return inside[0]
    single = [
        path for path, entry in entries.items() if entry.is_numeric and not entry.is_collection and "@" not in path
    ]
    if not found and (
        paths := fitting(plain_key, [path for path in single if entries[path].length != 1 or plain_key != "*"])
    ):
        return gathered(plain_key, [entries[path] for path in paths])
    likely = [entry for entry in entries.values() if entry.kind] or list(entries.values())
    return entries[choose(plain_key, list(entries), f"{option('key')} is {key!r}", likely)]


def only_candidate(entries: Entries, request: Request) -> Entry:
    """The one entry that could be the activity."""
    roles = request.claimed - {request.time_name}
    claimed = {path for name in roles for path in matching(name, list(entries))}
    free = [entry for entry in entries.values() if entry.path not in claimed]
    grouped = {member: entry for entry in free if entry.kind for member in entry.members}
    free = [
        entry
        for entry in free
        if entry.path not in grouped
        and not any(grouped[member] is not entry for member in entry.members if member in grouped)
    ]
    lists = [entry for entry in free if _is_spike_list(entry, entries, request)]
    beside = {other.path for entry in lists for other in siblings(entry, entries)} - {
        entry.path for entry in lists
    }
    candidates = [entry for entry in free if (entry.kind or entry in lists) and entry.path not in beside]
    # CellExplorer and buzcode keep spike times here, beside dozens of arrays that describe the units.
    standard = [entry for entry in candidates if f"/{entry.path}".endswith("/spikes/times")]
    likely = (
        standard
        or [entry for entry in candidates if entry in lists or not _is_something_else(entry)]
        or candidates
    )
    likely = [entry for entry in likely if not any(_describes(entry, other, other in lists) for other in likely)]
    likely = likely or _among_vectors([entry for entry in free if entry.is_numeric and (entry.length or 0) > 1])
    if not likely:
        held = listing(entries.values()) or "no array"
        raise InputError(f"Found no array of activity and no spike times. The file holds {held}.")
    if len(likely) > 1:
        likely.sort(key=lambda entry: (not names_a("activity", entry.name), -entry.size))
        patterns = {template(entry.path) for entry in likely}
        pattern = patterns.pop() if len(patterns) == 1 else "*"
        is_series = sorted(fitting(pattern, [entry.path for entry in free])) == sorted(
            entry.path for entry in likely
        )
        is_series &= len({min(entry.filled[0].shape) for entry in likely}) == 1 or pattern != "*"
        raise InputError(
            f"Several arrays could be the activity: {listing(likely, 30)}. Choose with {option('key')}, "
            f"for instance {option('key', likely[0].path)}; several keys are read side by side"
            + (f", and {option('key', pattern)} takes them all." if is_series else ".")
        )
    if len(entries) > 1:
        request.note(f"Read {likely[0]}.")
    return likely[0]


def _among_vectors(vectors: list[Entry]) -> list[Entry]:
    """With no matrix: a list of spikes under any name, trains under their units' names, or one trace."""
    trains = [entry for entry in vectors if is_event_list(entry.value()[: 20 * SAMPLE].astype(float))]
    if (
        len(trains) > 1
        and len({entry.parent for entry in trains}) == 1
        and len({entry.length for entry in trains}) > 1
    ):
        members = [
            entry for entry in vectors if entry.parent == trains[0].parent and (np.diff(entry.value()) >= 0).all()
        ]
        return [gathered(f"{trains[0].parent}/*".lstrip("/"), members)]
    return trains if len(trains) == 1 else [entry for entry in vectors if not names_a("time", entry.name)]


def _is_spike_list(entry: Entry, entries: Entries, request: Request) -> bool:
    """Whether these are times with a unit, or for each unit a trial, beside each of them."""
    is_given = bool(request.time_name and matching(request.time_name, [entry.path]))
    if not entry.is_numeric or not (
        is_given or any(names_a(role, entry.name) for role in ("time", "spike times", "spike samples"))
    ):
        return False
    others = siblings(entry, entries)
    roles = ("neuron", "site", "trial") if entry.is_collection else ("neuron", "site")
    if not (request.unit and others) and not any(
        names_a(role, other.name) or other.name in ("index", "labels") for other in others for role in roles
    ):
        return False
    times = entry.value().astype(float)
    return entry.has_spike_name or not (rises_evenly(times[:SAMPLE]) and np.unique(times).size == times.size)


def _is_something_else(entry: Entry) -> bool:
    if any(names_a("not activity", part) for part in entry.path.split("/")):
        return True
    if any(names_a(role, entry.name) for role in (*ROLES, "condition")) and entry.kind in ("vectors", "spikes"):
        return True
    if entry.kind in ("spikes", "vectors") and not entry.has_spike_name:
        # The timestamps of each trial rise too, but evenly.
        first = dense(max(entry.filled, key=lambda array: max(array.shape, default=1))).ravel().astype(float)
        return np.ptp(np.diff(first)) < 0.01 * (typical_step(first) or 0)
    return entry.kind == "matrix" and max(entry.arrays[0].shape) < 4


def _describes(entry: Entry, other: Entry, is_spike_list: bool) -> bool:
    """Whether ``entry`` only says something about the neurons, the frames or the spikes of ``other``."""
    if entry is other or entry.kind is None:
        return False
    own, theirs = long_axes(entry.filled[0]), long_axes(other.filled[0])
    if (
        entry.kind == "matrix"
        and len(theirs) <= 2
        and (is_spike_list or _holds_pairs(other))
        and not _holds_pairs(entry)
    ):
        return max(theirs, default=0) in own  # waveforms
    if other.kind not in ("matrix", "trials") or names_a("activity", entry.name) or _holds_pairs(entry):
        return False
    if entry.kind in ("spikes", "vectors") and not entry.has_spike_name:
        values = entry.value().astype(float)
        return is_whole(values) and values.max() <= min(theirs)  # lists of members
    is_narrow = entry.kind == other.kind and len(own) == 2 and min(own) <= _FEW_COLUMNS and max(own) in theirs
    is_small = entry.size < _SMALL_SHARE * other.size and entry.kind != "spikes"
    return (is_narrow and 3 * entry.size < other.size) or is_small or (own == [min(theirs)] * 2 != theirs)


def _holds_pairs(entry: Entry) -> bool:
    """Whether this is a matrix of two columns, a unit's number and a spike's time."""
    array = entry.filled[0]
    if entry.kind != "matrix" or array.ndim != 2 or min(array.shape) != 2:
        return False
    lines: Any = (
        np.asarray(array[:SAMPLE, :].T if array.shape[1] == 2 else array[:, :SAMPLE], float)
        if not hasattr(array, "toarray")
        else []
    )
    return any(map(is_whole, lines)) and any(map(is_event_list, lines))
