"""Sources in memory: pandas, pynapple, arrays, and recordings that are read again with more options."""

from typing import Any

import numpy as np
import pandas as pd

from cornn_lightning.data.recording import LazyActivity, Recording, as_floats, plain_id
from cornn_lightning.errors import InputError
from cornn_lightning.readers import numerals
from cornn_lightning.readers.lazy import Oriented, Selected
from cornn_lightning.readers.matrix import matrix_traces
from cornn_lightning.readers.names import names_a
from cornn_lightning.readers.request import Request, option
from cornn_lightning.readers.signals import Spikes, Traces, pool_trains
from cornn_lightning.readers.spike_lists import spikes_in_disguise
from cornn_lightning.readers.table import read_table
from cornn_lightning.readers.text import Table
from cornn_lightning.readers.tree import listed_trials, read_tree


def read_object(source: Any, request: Request) -> Traces | Spikes:
    if isinstance(source, dict):
        return read_tree({str(name): value for name, value in source.items()}, request)
    if request.keys:
        raise InputError(f"{option('key')} names a part of a file, but the source is a {type(source).__name__}.")
    if isinstance(source, pd.DataFrame | pd.Series):
        return read_table(_frame_table(pd.DataFrame(source), request), request)
    if hasattr(source, "time_support"):
        return _read_pynapple(source)
    if type(source).__module__.startswith("pynapple") or not np.iterable(source):
        raise InputError(
            f"Cannot read a {type(source).__name__}. Give a path, an array, a pandas DataFrame, "
            "or a pynapple TsdFrame or TsGroup."
        )
    if isinstance(source, list | tuple) and source and all(getattr(item, "ndim", 0) == 2 for item in source):
        return listed_trials([as_floats("A trial", trial) for trial in source], "the list", request)
    traces = matrix_traces(as_floats("The activity", source), "the array", request)
    return spikes_in_disguise(traces, "the array", request) or traces


def _frame_table(frame: pd.DataFrame, request: Request) -> Table:
    if frame.empty:
        raise InputError(f"The DataFrame is empty: its shape is {frame.shape}.")
    names = ["/".join(map(str, name)) if isinstance(name, tuple) else str(name).strip() for name in frame]
    columns = [frame.reset_index(drop=True)]
    for level in reversed(range(frame.index.nlevels)):
        index = frame.index.get_level_values(level)
        if index.name is not None or not index.equals(pd.RangeIndex(len(frame))):
            columns.insert(0, pd.DataFrame({0: index}))
            is_unnamed_counter = index.name is None and index.dtype.kind in "iu" and len(frame) >= len(names)
            unnamed = "index" if is_unnamed_counter else "time" if index.dtype.kind == "f" else ""
            names.insert(0, unnamed if index.name is None else str(index.name))
    data = pd.concat(columns, axis=1, ignore_index=True)
    return Table(numerals.with_numbers(data, names, request.decimal or ".", request), names)


def _metadata(source: Any, role: str) -> list[str] | None:
    columns = [name for name in getattr(source, "metadata_columns", ()) if names_a(role, name)]
    return [str(value) for value in source.get_info(columns[0])] if columns else None


def _read_pynapple(source: Any) -> Traces | Spikes:
    """pynapple keeps seconds, time first, and the recorded epochs as ``time_support``."""
    epochs = np.column_stack([source.time_support.start, source.time_support.end])
    population: Traces | Spikes
    if hasattr(source, "keys") or not hasattr(source, "d"):
        trains = {key: source[key] for key in source.keys()} if hasattr(source, "keys") else {0: source}  # noqa: SIM118
        if not trains or not len(epochs):
            raise InputError("The pynapple object holds no spikes.")
        times, units = pool_trains([np.asarray(train.t) for train in trains.values()])
        ids = [plain_id(key) for key in trains]
        population = Spikes(times=times, units=units, ids=ids, observed=[epochs] * len(ids))
    else:
        values = as_floats("The activity", source.d[:])
        if values.ndim > 2 or not values.size:
            raise InputError(f"Activity must be (time, neurons), but the object has shape {values.shape}.")
        values, times = values.reshape(len(values), -1), np.asarray(source.t)
        cuts = np.searchsorted(times, epochs[1:, 0]).tolist()
        ids = [plain_id(name) for name in getattr(source, "columns", [0])]
        population = Traces(values=Oriented(values), ids=ids, times=times, cuts=cuts)
    population.regions = _metadata(source, "region")
    return population


def recording_traces(recording: Recording, request: Request) -> Traces:
    for name in ("key", "layout", "time", "time_unit", "sampling_rate", "neuropil", "decimal"):
        if getattr(request, name) is not None:
            raise InputError(f"{option(name)} says how to open a file, but this recording is already read.")
    activity = recording.activity
    values: LazyActivity = activity if isinstance(activity, LazyActivity) else Oriented(activity)
    inputs, lengths = recording.inputs, [stop - start for start, stop in recording.trial_bounds]
    if sum(lengths) < len(values):
        values = Selected(values, recording.trial_bounds)
        if inputs is not None:
            inputs = np.concatenate([inputs[start:stop] for start, stop in recording.trial_bounds])
    if request.inputs is None:
        request.inputs = inputs
    cuts = np.cumsum(lengths[:-1], dtype=int).tolist()
    return Traces(values=values, ids=recording.neuron_ids, regions=recording.regions, dt=recording.dt, cuts=cuts)
