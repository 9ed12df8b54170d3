"""Which entry of a tree is the activity."""

import re
from typing import Any

import numpy as np

from cornn_lightning.errors import InputError
from cornn_lightning.readers.contents import shape_text
from cornn_lightning.readers.meaning.descriptions import ROLES
from cornn_lightning.readers.meaning.entries import (
    Entries,
    Entry,
    dense,
    gathered,
    is_cell_array,
    long_axes,
    opened,
    siblings,
)
from cornn_lightning.readers.meaning.matrix import SAMPLE, is_whole, rises_evenly
from cornn_lightning.readers.meaning.timing import typical_step
from cornn_lightning.readers.meaning.trains import is_event_list
from cornn_lightning.readers.names import choose, fitting, matching, names_a, template
from cornn_lightning.readers.request import Request, listing, option

_FEW_COLUMNS, _SMALL_SHARE = 4, 0.02


def pick_elements(tree: dict[str, Any], key: str) -> tuple[dict[str, Any], str]:
    """Apply the indices of a key such as ``days{2}.dff`` or ``seq{:,4}``. Return that tree and the plain key."""
    parts = [part for part in re.split(r"[./]|(?=[({\[])", key) if part]

    def narrowed(node: Any, rest: list[str]) -> Any:
        if not rest:
            return node
        node = opened(node)
        if re.fullmatch(r"[({\[][\d:, ]+[)}\]]", rest[0]):
            cells = node.squeeze() if is_cell_array(node) else np.fromiter([node], object)
            return narrowed(_indexed(cells, re.findall(r"\d+|:", rest[0]), key), rest[1:])
        if is_cell_array(node):
            return np.fromiter((narrowed(element, rest) for element in node.flat), object).reshape(node.shape)
        if isinstance(node, dict) and rest[0] in node:
            return node | {rest[0]: narrowed(node[rest[0]], rest[1:])}
        return None

    names = [part for part in parts if part[0] not in "({["]
    if len(names) == len(parts) or key in tree:
        return tree, key
    return narrowed(tree, parts) or {}, "/".join(names)


def _indexed(cells: np.ndarray, words: list[str], key: str) -> Any:
    """As MATLAB counts: from 1, and with a single index down the columns."""
    words = [word for word in words if word != "1"] or ["1"] if len(words) > cells.ndim else words
    cells = cells.ravel(order="F") if len(words) == 1 else cells
    pairs = zip(words, cells.shape, strict=False)
    if len(words) != cells.ndim or not all(word == ":" or 1 <= int(word) <= length for word, length in pairs):
        raise InputError(f"{option('key')} is {key!r}, but there are {shape_text(cells.shape)} cells, from 1.")
    return cells[tuple(slice(None) if word == ":" else int(word) - 1 for word in words)]


def named(entries: Entries, plain_key: str, key: str) -> Entry:
    """The entry that a key names, or the entries that it fits as a pattern, gathered into one."""
    found = [entries[path] for path in matching(plain_key, list(entries))]
    inside = [entry for entry in entries.values() if entry.kind and matching(plain_key, [entry.parent])]
    if len(inside) == 1 and not any(entry.filled for entry in found):
        return inside[0]
    single = [path for path, entry in entries.items() if entry.is_numeric and not entry.is_collection]
    single = [path for path in single if "@" not in path and (entries[path].length != 1 or plain_key != "*")]
    if not found and (paths := fitting(plain_key, single)):
        return gathered(plain_key, [entries[path] for path in paths])
    likely = [entry for entry in entries.values() if entry.kind] or list(entries.values())
    return entries[choose(plain_key, list(entries), f"{option('key')} is {key!r}", likely)]


def only_candidate(entries: Entries, request: Request) -> Entry:
    """The one entry that could be the activity."""
    roles = request.claimed - {request.time_name}
    claimed = {path for name in roles for path in matching(name, list(entries))}
    free = [entry for entry in entries.values() if entry.path not in claimed]
    grouped = {member: entry for entry in free if entry.kind for member in entry.members}
    free = [entry for entry in free if entry.path not in grouped]
    free = [entry for entry in free if all(grouped.get(member, entry) is entry for member in entry.members)]
    lists = [entry for entry in free if _is_spike_list(entry, entries, request)]
    beside = {other.path for entry in lists for other in siblings(entry, entries) if other not in lists}
    candidates = [entry for entry in free if (entry.kind or entry in lists) and entry.path not in beside]
    candidates = [entry for entry in candidates if not _is_movie(entry, candidates, request)]
    # CellExplorer and buzcode keep spike times here, beside dozens of arrays that describe the units.
    standard = [entry for entry in candidates if f"/{entry.path}".endswith("/spikes/times")]
    likely = standard or [entry for entry in candidates if entry in lists or not _is_something_else(entry)]
    likely = likely or candidates
    likely = [entry for entry in likely if not any(_describes(entry, other, other in lists) for other in likely)]
    likely = likely or _among_vectors([entry for entry in free if entry.is_numeric and (entry.length or 0) > 1])
    if not likely:
        held = listing(entries.values()) or "no array"
        raise InputError(f"Found no array of activity and no spike times. The file holds {held}.")
    if len(likely) > 1:
        likely.sort(key=lambda entry: (not names_a("activity", entry.name), -entry.size))
        patterns = {template(entry.path) for entry in likely}
        pattern = patterns.pop() if len(patterns) == 1 else "*"
        is_series = set(fitting(pattern, [entry.path for entry in free])) == {entry.path for entry in likely}
        is_series &= len({min(entry.filled[0].shape, default=1) for entry in likely}) == 1 or pattern != "*"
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
    if len({entry.parent for entry in trains}) == 1 and len({entry.length for entry in trains}) > 1:
        parent = trains[0].parent
        members = [entry for entry in vectors if entry.parent == parent and (np.diff(entry.value()) >= 0).all()]
        return [gathered(f"{parent}/*".lstrip("/"), members)]
    return trains if len(trains) == 1 else [entry for entry in vectors if not names_a("time", entry.name)]


def _is_spike_list(entry: Entry, entries: Entries, request: Request) -> bool:
    """Whether these are times with a unit, or for each unit a trial, beside each of them."""
    is_given = bool(request.time_name and matching(request.time_name, [entry.path]))
    if not entry.is_numeric or not (is_given or names_a("time,spike times,spike samples", entry.name)):
        return False
    others, roles = siblings(entry, entries, request.unit), "neuron,site" + ",trial" * entry.is_collection
    if not any(request.unit or names_a(roles, own.name) or own.name in ("index", "labels") for own in others):
        return False
    times = entry.value().astype(float)
    return entry.has_spike_name or not (rises_evenly(times[:SAMPLE]) and np.unique(times).size == times.size)


def _is_movie(entry: Entry, candidates: list[Entry], request: Request) -> bool:
    """An array of many axes is the activity only by its name or ``layout``, or if the others share its axes."""
    if not entry.has_many_axes or names_a("activity", entry.name) or len(request.axes) > 3:
        return False
    return any(set(long_axes(other.filled[0])) - set(entry.filled[0].shape) for other in candidates)


def _is_something_else(entry: Entry) -> bool:
    if names_a("picture", entry.name) or any(names_a("not activity", part) for part in entry.path.split("/")):
        return True
    if names_a(",".join([*ROLES, "condition"]), entry.name) and entry.kind in ("vectors", "spikes"):
        return True
    if entry.kind in ("spikes", "vectors") and not entry.has_spike_name:
        # The timestamps of each trial rise too, but evenly.
        first = dense(max(entry.filled, key=lambda array: max(array.shape, default=1))).ravel().astype(float)
        return np.ptp(np.diff(first)) < 0.01 * (typical_step(first) or 0)
    return entry.kind == "matrix" and max(entry.arrays[0].shape) < 4


def _describes(entry: Entry, other: Entry, is_spike_list: bool) -> bool:
    """Whether ``entry`` only says something about the neurons, trials, frames or spikes of ``other``."""
    if entry is other or entry.kind is None or _holds_pairs(entry):
        return False
    if any(entry.axes) and {"time", "neurons"} <= other.stated.keys():
        return not {"time", "neurons"} <= entry.stated.keys()
    own, theirs = long_axes(entry.filled[0]) or [1], long_axes(other.filled[0]) or [1]
    is_narrow = len(own) == 1 or (len(own) == 2 and min(own) <= _FEW_COLUMNS)
    is_activity, is_named = (one.has_spike_name or names_a("activity", one.name) for one in (entry, other))
    if entry.kind == "matrix" and len(theirs) <= 2 and (is_spike_list or _holds_pairs(other)):
        return max(theirs) in own or (is_narrow and is_named and not is_activity)  # waveforms, or positions
    if is_activity:
        return False
    # A field of the same struct, or a row for each of its trials or units.
    is_apart = is_named and not set(own) & set(theirs)
    is_slight = is_named or max(own) <= _FEW_COLUMNS < max(theirs) or (len(own) == 1 and own[0] in theirs)
    is_field = entry.places == other.places and own != theirs and (is_apart or (is_narrow and is_slight))
    if other.is_collection and (is_field or (is_narrow and not entry.is_collection and len(other.arrays) in own)):
        return True
    if other.kind not in ("matrix", "trials"):
        return False
    if entry.kind in ("spikes", "vectors"):
        return is_whole(values := entry.value().astype(float)) and values.max() <= min(theirs)  # lists of members
    are_footprints = is_named and len(own) > len(theirs) and set(own) & set(theirs) == {min(theirs)}
    is_per_line = is_narrow and entry.kind == other.kind and max(own) in theirs and 3 * entry.size < other.size
    is_small = entry.size < _SMALL_SHARE * other.size
    is_margin = other.has_many_axes and len(own) < len(theirs) and set(own) <= set(theirs)
    return are_footprints or is_per_line or is_small or is_margin or own == [min(theirs)] * 2 != theirs


def _holds_pairs(entry: Entry) -> bool:
    """Whether this is a matrix of two columns, a unit's number and a spike's time."""
    array = entry.filled[0]
    if entry.kind != "matrix" or array.ndim != 2 or min(array.shape) != 2 or hasattr(array, "toarray"):
        return False
    lines = np.asarray(array[:SAMPLE, :].T if array.shape[1] == 2 else array[:, :SAMPLE], float)
    return any(map(is_whole, lines)) and any(map(is_event_list, lines))
