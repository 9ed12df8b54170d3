"""Sources in memory: pandas, xarray, pynapple, neo, SpikeInterface, arrays, and recordings that are read again."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from cornn_lightning.data.recording import LazyActivity, Recording, as_floats, plain_id
from cornn_lightning.errors import CORNNError, InputError
from cornn_lightning.readers.contents import Contents, Spikes, Table, Timed, Traces, pool_trains
from cornn_lightning.readers.formats import numerals, xarrays
from cornn_lightning.readers.lazy import Oriented, Selected
from cornn_lightning.readers.request import Request, listing, option


@contextmanager
def blaming(source: Any) -> Iterator[None]:
    """Turn whatever an unknown object raises into our own error."""
    try:
        yield
    except Exception as error:
        if isinstance(error, CORNNError | MemoryError | Warning) and error.__cause__ is None:
            raise
        items = source.values() if isinstance(source, dict) else source if isinstance(source, list | tuple) else ()
        kinds = listing(sorted({type(item).__name__ for item in items}))
        raise InputError(
            f"Cannot read this {type(source).__name__}{f' of {kinds}' * bool(kinds)}. Give a path, an array or a "
            "list of trials, a pandas DataFrame, an xarray DataArray or Dataset, a pynapple TsdFrame or TsGroup, "
            "neo's spike trains, or a SpikeInterface sorting."
        ) from error


def load(source: Any, request: Request) -> Contents:
    if isinstance(source, dict):
        return Contents(tree={str(name): value for name, value in source.items()})
    if isinstance(source, pd.DataFrame | pd.Series):
        return from_frame(pd.DataFrame(source), request)
    if hasattr(source, "coords") and hasattr(source, "dims"):
        return xarrays.from_object(source)
    if request.keys:
        raise InputError(f"{option('key')} names a part of a file, but the source is a {type(source).__name__}.")
    return from_library(source, request)


def from_library(source: Any, request: Request) -> Contents:
    if type(source).__name__ == "TsdTensor":
        return Contents(tree={"the tensor": source.d[:], "time_s": np.asarray(source.t)}, usual="the tensor")
    if hasattr(source, "time_support"):
        return Contents(parts={"": _from_pynapple(source, request)})
    if hasattr(sorting := getattr(source, "sorting", source), "get_unit_spike_train"):
        return Contents(parts={"": _from_sorting(sorting)})
    segments = [source] if _is_neo(source) else getattr(source, "segments", source)
    if type(segments).__name__ in ("list", "tuple", "ObjectList") and all(map(_is_neo, segments)):
        return Contents(parts={"": _from_neo(list(segments), request)})
    return _from_arrays(source)


def _from_arrays(source: Any) -> Contents:
    items = source if isinstance(source, list | tuple) else []
    if any(isinstance(item, list | tuple) and item and getattr(item[0], "ndim", 0) == 2 for item in items):
        raise InputError(
            "This is a list of sessions, each a list of trials. Make each session a Recording with "
            "cornn.read(trials), or put the trials of the same neurons in one list."
        )
    if len(items) > 1 and all(getattr(item, "ndim", 0) >= 2 for item in items):
        axes = getattr(items[0], "dims", ())
        trials = [as_floats("A trial", trial.transpose(*axes) if axes else trial) for trial in items]
        return Contents(tree={"the list": trials, "the list@axes": axes}, usual="the list", is_customary=True)
    if type(source).__module__.startswith(("pynapple", "neo", "spikeinterface")) or not np.iterable(source):
        raise TypeError("not an array")
    return Contents(tree={"the array": as_floats("The activity", source)}, usual="the array", is_customary=True)


def from_frame(frame: pd.DataFrame, request: Request, name: str = "") -> Contents:
    """A table; or, where its cells hold vectors such as spike trains, a list of its rows."""
    if len(frame) and any(isinstance(cell, np.ndarray | list) for cell in frame.iloc[0]):
        records = frame.reset_index(drop=frame.index.name is None).to_dict("records")
        rows = [{str(column): np.asarray(cell) for column, cell in row.items()} for row in records]
        return Contents(tree={name or "rows": rows})
    return Contents(tables={name: lambda: as_table(frame, request)})


def as_table(frame: pd.DataFrame, request: Request) -> Table:
    if frame.empty:
        raise InputError(f"The DataFrame is empty: its shape is {frame.shape}.")
    frame = frame.apply(np.asarray) if any(isinstance(dtype, pd.SparseDtype) for dtype in frame.dtypes) else frame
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
    return Table(numerals.with_numbers(data, names, request.decimal or "."), names)


def _from_pynapple(source: Any, request: Request) -> Traces | Spikes:
    """pynapple keeps seconds, time first, and the recorded epochs as ``time_support``."""
    epochs = np.column_stack([source.time_support.start, source.time_support.end])
    population: Traces | Spikes
    if (trains := _pynapple_trains(source, request)) is not None:
        if not trains or not len(epochs):
            raise InputError("The pynapple object holds no spikes.")
        times, units = pool_trains(list(trains.values()))
        population = Spikes(times=times, units=units, ids=list(map(plain_id, trains)))
        population.observed = [epochs] * len(trains)
    else:
        values = as_floats("The activity", source.d[:])
        if not values.size:
            raise InputError(f"Activity must be (time, neurons), but the object has shape {values.shape}.")
        values, times = values.reshape(len(values), -1), np.asarray(source.t)
        cuts = np.searchsorted(times, epochs[1:, 0]).tolist()
        ids = [plain_id(name) for name in getattr(source, "columns", [0])]
        # count() and bin_average() stamp the middle of each bin.
        is_centred = len(times) > 1 and bool(np.isclose(2 * (times[0] - epochs[0, 0]), times[1] - times[0]))
        population = Traces(values=Oriented(values), ids=ids, times=times, cuts=cuts, is_centred=is_centred)
    columns = (name for name in getattr(source, "metadata_columns", ()) if name != "rate")
    population.about = {name: np.asarray(source.get_info(name)) for name in columns}
    return population


def _pynapple_trains(source: Any, request: Request) -> dict[Any, np.ndarray] | None:
    if hasattr(source, "keys"):
        return {key: np.asarray(train.t) for key, train in source.items()}
    if not hasattr(source, "d"):
        return {0: np.asarray(source.t)}
    quartiles = np.quantile(np.diff(source.t), [0.25, 0.75]) if len(source) > 2 else [1, 1]
    if source.ndim > 1 or quartiles[1] <= 2 * quartiles[0] or (source.d[:] % 1).any():
        return None
    request.assume("The Tsd has whole numbers at uneven times, as to_tsd() gives; each was taken as a unit's id.")
    return {unit: source.t[source.d[:] == unit] for unit in np.unique(source.d[:])}


def _in_segments(segments: list[list[np.ndarray]], ids: list[Any], spans: np.ndarray | None) -> Spikes:
    """Spikes from each segment's trains. Several segments are trials, whose starts and stops are ``spans``."""
    times, places = pool_trains([train for trains in segments for train in trains])
    spikes = Spikes(times=times, units=places % len(ids), ids=[plain_id(name) for name in ids])
    if len(segments) > 1:
        spikes.trials = None if spans is None else Timed.between(spans)
        spikes.trial = places // len(ids) if spans is None or (spans[1:, 0] < spans[:-1, 1]).any() else None
    return spikes


def _from_sorting(sorting: Any) -> Spikes:
    ids, segments, spans = list(sorting.get_unit_ids()), range(sorting.get_num_segments()), None
    trains = [[sorting.get_unit_spike_train(unit, at, return_times=True) for unit in ids] for at in segments]
    if sorting.has_recording():
        last_sample = 1 / sorting.get_sampling_frequency()
        spans = np.array([(sorting.get_start_time(at), sorting.get_end_time(at) + last_sample) for at in segments])
    spikes = _in_segments(trains, ids, None if spans is None else spans.round(9))
    spikes.about = {name: sorting.get_property(name) for name in sorting.get_property_keys()}
    return spikes


def _is_neo(segment: Any) -> bool:
    """Whether this is a neo Segment, or a list of spike trains that stands for one."""
    if type(segment).__name__ in ("list", "tuple", "SpikeTrainList"):
        return len(segment) > 0 and all(type(train).__name__ == "SpikeTrain" for train in segment)
    return hasattr(segment, "spiketrains")


def _from_neo(segments: list[Any], request: Request) -> Spikes:
    """Units are matched by name, unless every segment has names of its own. Each trial's clock starts at 0."""
    trials = [list(getattr(segment, "spiketrains", segment)) for segment in segments]
    names = [[train.name for train in trains] for trains in trials]
    first, is_named = trials[0], None not in names[0] and len(set(names[0])) == len(names[0])
    for at, own in enumerate(names[1:], start=1):
        by_name = is_named and bool(set(own) & set(names[0]))
        if len(own) != len(first) or (by_name and set(own) != set(names[0])):
            raise InputError(
                f"Every segment needs the same units, but segment 0 has {len(first)} ({listing(names[0])}) and "
                f"segment {at} has {len(own)} ({listing(own)}). Add empty trains, or give one segment."
            )
        trials[at] = [trials[at][own.index(name)] for name in names[0]] if by_name else trials[at]
    ends = np.array([[(_seconds(train.t_start), _seconds(train.t_stop)) for train in own] for own in trials])
    starts, stops = ends[..., 0].min(axis=1) * (len(trials) > 1), ends[..., 1].max(axis=1)
    seconds = [[_seconds(train) - start for train in own] for own, start in zip(trials, starts, strict=True)]
    ids = [place if name is None else name for place, name in enumerate(names[0])]
    spikes = _in_segments(seconds, ids, np.column_stack([np.zeros(len(trials)), stops - starts]))
    shared = set.intersection(*(set(train.annotations) for train in first))
    spikes.about = {name: [str(train.annotations[name]) for train in first] for name in sorted(shared)}
    spikes.observed = list(ends[0, :, None]) if len(trials) == 1 else None
    for kind in ("epochs", "events", "analogsignals", "irregularlysampledsignals"):
        if any(len(getattr(segment, kind, ())) for segment in segments):
            request.found[kind] = f"neo's {kind}"
    return spikes


def _seconds(quantity: Any) -> np.ndarray:
    return np.asarray(quantity, float) * float(quantity.units.rescale("s"))


def recording_traces(recording: Recording, request: Request) -> Traces:
    for name in ("key", "layout", "time", "time_unit", "sampling_rate", "neuropil", "decimal", "unit"):
        if getattr(request, name) is not None:
            raise InputError(f"{option(name)} says how to open a file, but this recording is already read.")
    activity, bounds = recording.activity, recording.trial_bounds
    values = Selected(activity if isinstance(activity, LazyActivity) else Oriented(activity), bounds)
    for name in ("inputs", "stimulation", "behaviour"):
        if getattr(request, name) is None and (rows := getattr(recording, name)) is not None:
            setattr(request, name, np.concatenate([rows[start:stop] for start, stop in bounds]))
    if request.conditions is None and recording.conditions is not None:
        request.conditions = np.repeat(np.array(recording.conditions, dtype=object), np.diff(bounds)[:, 0])
    cuts = values.ends[:-1]
    return Traces(values=values, ids=recording.neuron_ids, regions=recording.regions, dt=recording.dt, cuts=cuts)
