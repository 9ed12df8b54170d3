"""Sources in memory: pandas, pynapple, neo, SpikeInterface, arrays, and recordings that are read again."""

from typing import Any

import numpy as np
import pandas as pd

from cornn_lightning.data.recording import LazyActivity, Recording, as_floats, plain_id
from cornn_lightning.errors import InputError
from cornn_lightning.readers.contents import Contents, Spikes, Table, Traces, pool_trains
from cornn_lightning.readers.formats import numerals
from cornn_lightning.readers.lazy import Oriented, Selected
from cornn_lightning.readers.request import Request, option


def load(source: Any, request: Request) -> Contents:
    if isinstance(source, dict):
        return Contents(tree={str(name): value for name, value in source.items()})
    if isinstance(source, pd.DataFrame | pd.Series):
        return from_frame(pd.DataFrame(source), request)
    if request.keys:
        raise InputError(f"{option('key')} names a part of a file, but the source is a {type(source).__name__}.")
    if hasattr(source, "time_support"):
        return Contents(parts={"": _from_pynapple(source)})
    if hasattr(source, "get_unit_spike_train"):
        return Contents(parts={"": _from_sorting(source)})
    if (segments := _neo_segments(source)) is not None:
        return Contents(parts={"": _from_neo(segments)})
    if type(source).__module__.startswith(("pynapple", "neo", "spikeinterface")) or not np.iterable(source):
        raise InputError(
            f"Cannot read a {type(source).__name__}. Give a path, an array, a pandas DataFrame, a pynapple "
            f"TsdFrame or TsGroup, neo's spike trains, or a SpikeInterface sorting."
        )
    if (
        isinstance(source, list | tuple)
        and len(source) > 1
        and all(getattr(item, "ndim", 0) == 2 for item in source)
    ):
        return Contents(tree={"the list": [as_floats("A trial", trial) for trial in source]}, usual="the list")
    return Contents(tree={"the array": as_floats("The activity", source)}, usual="the array")


def from_frame(frame: pd.DataFrame, request: Request) -> Contents:
    """A table; or, where its cells hold vectors such as spike trains, a list of its rows."""
    if len(frame) and any(isinstance(cell, np.ndarray | list) for cell in frame.iloc[0]):
        rows = frame.reset_index(drop=frame.index.name is None).to_dict("records")
        return Contents(
            tree={"rows": [{str(name): np.asarray(cell) for name, cell in row.items()} for row in rows]}
        )
    dense = frame.apply(np.asarray) if any(isinstance(dtype, pd.SparseDtype) for dtype in frame.dtypes) else frame
    return Contents(tables={"": lambda: _frame_table(dense, request)})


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


def _from_pynapple(source: Any) -> Traces | Spikes:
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
        # count() and bin_average() stamp the middle of each bin.
        population.is_centred = len(times) > 1 and bool(
            np.isclose(2 * (times[0] - epochs[0, 0]), times[1] - times[0])
        )
    columns = (name for name in getattr(source, "metadata_columns", ()) if name != "rate")
    population.about = {name: np.asarray(source.get_info(name)) for name in columns}
    return population


def _in_segments(segments: list[list[np.ndarray]], ids: list[Any]) -> Spikes:
    """Spikes from each segment's trains, in seconds from the segment's start."""
    if not ids or any(len(trains) != len(ids) for trains in segments):
        raise InputError("Every segment needs the same units, and one or more. Give one segment.")
    times, places = pool_trains([train for trains in segments for train in trains])
    trial = places // len(ids) if len(segments) > 1 else None
    return Spikes(times=times, units=places % len(ids), ids=[plain_id(name) for name in ids], trial=trial)


def _from_sorting(sorting: Any) -> Spikes:
    ids, rate = list(sorting.get_unit_ids()), sorting.get_sampling_frequency()
    segments = range(sorting.get_num_segments())
    spikes = _in_segments(
        [[sorting.get_unit_spike_train(unit, at) / rate for unit in ids] for at in segments], ids
    )
    spikes.about = {name: sorting.get_property(name) for name in sorting.get_property_keys()}
    return spikes


def _neo_segments(source: Any) -> list[list[Any]] | None:
    """The spike trains of a neo Block or Segment, or of a list of them."""
    if hasattr(source, "segments") or hasattr(source, "spiketrains"):
        return [list(segment.spiketrains) for segment in getattr(source, "segments", [source])]
    is_list = isinstance(source, list) or type(source).__name__ == "SpikeTrainList"
    return [list(source)] if is_list and len(source) and type(source[0]).__name__ == "SpikeTrain" else None


def _from_neo(segments: list[list[Any]]) -> Spikes:
    first = segments[0] if segments else []
    ids = [place if train.name is None else train.name for place, train in enumerate(first)]
    seconds = [
        [(train.times - train.t_start * (len(segments) > 1)).rescale("s").magnitude for train in trains]
        for trains in segments
    ]
    spikes = _in_segments(seconds, ids)
    shared = set.intersection(*(set(train.annotations) for train in first))
    spikes.about = {name: [str(train.annotations[name]) for train in first] for name in sorted(shared)}
    if len(segments) == 1:
        spikes.observed = [
            np.array([[float(end.rescale("s")) for end in (train.t_start, train.t_stop)]]) for train in first
        ]
    return spikes


def recording_traces(recording: Recording, request: Request) -> Traces:
    for name in ("key", "layout", "time", "time_unit", "sampling_rate", "neuropil", "decimal", "unit"):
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
