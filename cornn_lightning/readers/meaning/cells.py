"""Traces in the elements of a cell or struct array, or in the arrays that a pattern gathers."""

import math
import re
from typing import Any

import numpy as np
import pandas as pd

from cornn_lightning.data.recording import floating_dtype
from cornn_lightning.errors import InputError
from cornn_lightning.readers.contents import Traces, shape_text
from cornn_lightning.readers.lazy import Oriented
from cornn_lightning.readers.limits import check_memory
from cornn_lightning.readers.meaning.axes import Known, axis_of_neurons, find_axes, neuron_counts, stated_axes
from cornn_lightning.readers.meaning.entries import Entries, Entry, dense, is_vector, nearby
from cornn_lightning.readers.meaning.matrix import SAMPLE
from cornn_lightning.readers.meaning.nested import is_trial_level, place_id
from cornn_lightning.readers.request import Request, listing, option


def read_cells(entry: Entry, entries: Entries, request: Request) -> Traces | tuple[np.ndarray, Known]:
    """Return traces; or the cells as one array, with what is known of its axes.

    The axes of the cells come before those of the elements. Unless they are named, they are trials.
    """
    are_vectors, depth, axes = all(map(is_vector, entry.filled)), len(entry.places[0]), request.axes
    outer = request.axis_names[: -1 if are_vectors else -entry.filled[0].ndim]
    are_alike = len({array.shape for array in entry.arrays}) == 1
    are_many = len(entry.arrays) > max(entry.filled[0].shape, default=1)
    if entry.kind == "vectors" and "trials" not in axes and not (outer == ["time"] and are_many):
        return _vectors(entry, request)
    if not (outer if are_vectors else entry.kind == "trials" and not _is_table(entry, request)):
        raise InputError(
            f"The arrays in {entry} differ in shape, and are neither trials nor spike times. Name the axes of "
            f"the cells and then their own as {option('layout')}, or choose {_some(entry)}."
        )
    # A "cell" may be MATLAB's, and "neurons" the name of the matrices' contents.
    are_neurons = depth == 1 and re.fullmatch("neuron|units?|rois?", entry.levels[0].strip("_"), re.IGNORECASE)
    if are_neurons and are_alike and not axes:
        return _stacked(entry), {0: "neurons"}
    # A layout that ends in trials may also be meant as each matrix's, and then the cells'.
    is_ambiguous = depth == 1 and len(axes) == 3 and axes[-1] == "trials" and not (are_neurons or are_vectors)
    are_trials = is_ambiguous and (
        is_trial_level(entry.levels[0])
        or axis_of_neurons([dense(array) for array in entry.filled], axes.index("time")) not in (0, None)
    )
    if are_trials or not ({"time", "neurons"} & set(outer) or (are_alike and len(outer) == depth > 1)):
        return _listed_trials(entry, entries, request)
    if len(outer) != depth:
        raise InputError(f"{option('layout')} is {request.layout!r}, but the cells of {entry} have {depth} axes.")
    if is_ambiguous:
        as_trials = option("layout", ",".join(axes[:-1]))
        request.assume(f"The cells of {entry.path} were taken as its {outer[0]}. For trials, give {as_trials}.")
    return _stacked(entry), {}


def _is_table(entry: Entry, request: Request) -> bool:
    """Whether the columns of a cell array hold different things: they differ in a length that each keeps."""
    if len({array.ndim for array in entry.filled}) > 1:
        return True
    shapes = pd.DataFrame([array.shape for array in entry.arrays if entry.is_in_grid and not request.axes])
    columns = [place[-1] for place in entry.places[: len(shapes)]]
    return bool(len(shapes) and ((shapes.groupby(columns).nunique() == 1).all() & (shapes.nunique() > 1)).any())


def _vectors(entry: Entry, request: Request) -> Traces:
    if entry.is_in_grid and not request.axes and not request.ignores_trials:
        raise InputError(
            f"{entry} has rows and columns of vectors. Name its axes, as in "
            f"{option('layout', 'neurons,trials,time')}, or for a neuron in each give {option('trials', 'none')}."
        )
    columns = np.column_stack([dense(array).ravel() for array in entry.filled])
    ids = [place_id(at) for at, array in zip(entry.places, entry.arrays, strict=True) if all(array.shape)]
    request.assume(f"Each of the {len(ids)} vectors in {entry.path} was taken as one neuron's trace.")
    return Traces(values=Oriented(columns), ids=ids)


def _stacked(entry: Entry) -> np.ndarray:
    """The cells as one array, with NaN where one is empty or smaller, as for a neuron that lacks a trial."""
    are_vectors = all(map(is_vector, entry.filled))
    arrays = [dense(array).ravel() if are_vectors else dense(array) for array in entry.arrays]
    places = np.column_stack([pd.factorize(np.array(level))[0] for level in zip(*entry.places, strict=True)])
    shape = (*places.max(axis=0) + 1, *np.max([array.shape for array in arrays if array.size], axis=0))
    check_memory(shape, 8, f"The cells of {entry.path} as one array")
    stack = np.full(shape, np.nan, floating_dtype(np.result_type(*{array.dtype for array in entry.filled})))
    for place, array in zip(places, arrays, strict=True):
        if array.size:
            stack[*place, *map(slice, array.shape)] = array
    return stack


def _some(entry: Entry) -> str:
    """How to choose among the elements: the first, or in a table of cells the column with the largest."""
    largest = entry.places[int(np.argmax([math.prod(array.shape) for array in entry.arrays]))]
    index = f"{{:,{largest[1]}}}" if entry.is_in_grid and len(largest) == 2 else "{1}"
    key = re.sub(rf"(^|/){re.escape(entry.levels[0])}(?=/|$)", rf"\g<0>{index}", entry.path, count=1)
    return option("key", entry.members[0] if entry.members else key)


def _stated_time_axis(entry: Entry, entries: Entries, request: Request) -> int | None:
    """The axis of each trial that its name, its timestamps, its length, or the neurons' labels point to."""
    if named := {axis if role == "time" else 1 - axis for role, axis in entry.stated.items()}:
        return named.pop()
    shapes, stated = np.array([array.shape for array in entry.filled]), dict[str, Any]()
    for other in nearby(entry, entries, "length"):
        stated[other.path] = other.value() if other.is_numeric and other.length in (1, len(shapes)) else -1
    for other in nearby(entry, entries, "time"):
        sizes = [int(np.prod(array.shape)) for array in other.filled]
        stated |= {other.path: sizes} if len(sizes) in (1, len(shapes)) and max(sizes) > 1 else {}
    for path, lengths in stated.items():
        if len(axes := np.flatnonzero((lengths == shapes.T).all(axis=1))) == 1:
            request.use(*[path] * counts_frames(entries[path], entry))
            return int(axes[0])
    counts = neuron_counts(entry, entries) - {len(shapes)}
    found = [1 - axis for axis in (0, 1) if len(set(shapes[:, axis])) == 1 and shapes[0, axis] in counts]
    found = found if len(found) == 1 else [axis for axis in (0, 1) if len(set(shapes[:, axis])) > 1]
    return found[0] if found else None


def _listed_trials(entry: Entry, entries: Entries, request: Request) -> Traces:
    """Lay the elements end to end. Each is a trial, or holds several."""
    arrays, name, axes = [dense(array) for array in entry.filled], entry.path, request.axes
    shapes = listing(dict.fromkeys(shape_text(array.shape) for array in arrays), 4)
    while len(axes) > arrays[0].ndim:
        axes.remove("trials")
    if not axes and arrays[0].ndim == 2 and (time_axis := _stated_time_axis(entry, entries, request)) is not None:
        axes = ["neurons", "time"] if time_axis else ["time", "neurons"]
    elif not axes and arrays[0].ndim == 2:
        axes = find_axes(np.stack(arrays[:SAMPLE]), name, {0: "trials"}, entry.is_customary, request, 1)[1:]
    axes = axes or find_axes(max(arrays, key=np.size), name, stated_axes(entry), entry.is_customary, request)
    is_named = len(axes) == arrays[0].ndim and {"time", "neurons"} <= set(axes)
    if not is_named or len({array.shape[axes.index("neurons")] for array in arrays}) > 1:
        raise InputError(
            f"The arrays in {name} ({shapes}) are not {' x '.join(axes)} of the same neurons. "
            f"Check {option('layout')}, or choose {_some(entry)}."
        )
    is_stated = request.axes or entry.stated or is_trial_level(entry.levels[-1])
    is_open = len(axes) == 2 and not (is_stated or entry.is_customary)
    if is_open and axis_of_neurons(arrays, axes.index("time")) == 0:
        raise InputError(
            f"The matrices in {name} ({shapes}) differ from each other as neurons do. If each is a neuron's, give "
            f"a layout such as {option('layout', 'neurons,trials,time')}; if a trial, layout={','.join(axes)!r}."
        )
    (request.note if is_stated else request.assume)(
        f"The {len(arrays)} arrays in {name} ({shapes}) were taken as trials of the same neurons, each "
        f"{' x '.join(axes)}. Otherwise give {option('layout')}, or choose {_some(entry)}."
    )
    views = [Oriented(array, axes) for array in arrays]
    values = Oriented(np.concatenate([view[:] for view in views]))
    lengths = [view.trial_length for view in views for _ in range(len(view) // view.trial_length)]
    cuts = np.cumsum(lengths[:-1], dtype=int).tolist()
    return Traces(values=values, ids=list(range(values.shape[1])), cuts=cuts)


def counts_frames(other: Entry, entry: Entry) -> bool:
    """Whether this is one number for each trial, such as its length."""
    return entry.kind == "trials" and other.places == entry.places and other.length is not None
