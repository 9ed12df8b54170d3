"""Neurodata Without Borders, version 2.

The file is read with h5py or zarr, by the names that the NWB schema fixes. That leaves the activity on disk, and
opens files whose extensions or unrelated parts pynwb would refuse.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from cornn_lightning.data.recording import LazyActivity, plain_id
from cornn_lightning.errors import InputError
from cornn_lightning.readers.contents import Contents, Offer, Row, Spikes, Timed, Traces, shape_text
from cornn_lightning.readers.formats import hdf5
from cornn_lightning.readers.formats.hdf5 import is_group, load_dataset, ragged, text_of
from cornn_lightning.readers.formats.nwb_tables import timed_table
from cornn_lightning.readers.lazy import StoredArray, WeightedSum, frames_of
from cornn_lightning.readers.limits import check_memory
from cornn_lightning.readers.request import SECONDS_PER_UNIT, Request, as_names, option

Opener = Callable[[], Any]
"""Gives the root group, as a context."""
_LIGHTS = "OptogeneticSeries PatternedOptogeneticStimulusTable PhotostimulationSeries OptogeneticEpochsTable"


def _type_of(node: Any) -> str:
    return text_of(node.attrs.get("neurodata_type", ""))


def is_nwb(opener: Opener) -> bool:
    with opener() as file:
        return "nwb_version" in file.attrs or _type_of(file) == "NWBFile"


def _is_series(group: Any) -> bool:
    is_timed = "timestamps" in group or "starting_time" in group
    data = group.get("data")
    return is_timed and getattr(data, "ndim", 0) in (1, 2) and data.dtype.kind in "biuf" and data.size > 0


def _length(group: Any, name: str) -> int:
    return getattr(group.get(name), "size", 0)


def load(opener: Opener, request: Request) -> Contents:
    def opened(path: str, reader: Callable[..., Any], *arguments: Any) -> Any:
        with opener() as file:
            return reader(file[path], *arguments)

    contents = Contents()
    with opener() as file:
        groups = hdf5.groups(file)
        for path, group in groups.items():
            if _length(group, "spike_times") and "spike_times_index" in group:
                load = partial(opened, path, _read_units, request)
                contents.offers[path] = Offer((len(group["id"]),), True, load)
                request.found[path] = f"{path} ({len(group['id'])} units)"
            elif _is_series(group):
                load = partial(opened, path, _read_series, request)
                contents.offers[path] = Offer(group["data"].shape, "rois" in group, load)
                above = _type_of(groups.get(path.rpartition("/")[0], file))
                contents.extras[path] = partial(opened, path, _timed_series, above == "BehavioralEvents")
                request.found[path] = f"{path} ({shape_text(group['data'].shape)})"
                if above == "BehavioralEvents" or _is_momentary(group):
                    request.found[path] = f"{path} (events)"
            elif _length(group, "start_time") or _length(group, "timestamp"):
                contents.extras[path] = partial(opened, path, timed_table, request)
                request.found[path] = f"{path} ({'intervals' if 'stop_time' in group else 'events'})"
            elif _length(group, "timestamps") and ("data" not in group or group["data"].ndim == 1):
                contents.extras[path] = partial(opened, path, _timed_series, True)
                request.found[path] = f"{path} (events)"
        lights = [path for path, group in groups.items() if _type_of(group) in _LIGHTS.split()]
        for path in lights if request.stimulation is None else ():
            request.note(f"To fit the effect of the light, give {option('stimulation', path.rpartition('/')[2])}.")
    contents.trials = contents.extras.get("intervals/trials", lambda: None)()
    contents.invalid = contents.extras.get("intervals/invalid_times", lambda: None)()
    request.use("intervals/trials", "intervals/invalid_times")
    for name in ("trials", "trial_times"):
        if [path.rpartition("/")[2] for path in as_names(getattr(request, name))] == ["invalid_times"]:
            request.assume("invalid_times holds no trials. Its intervals are left out without being named.")
            setattr(request, name, None)
    return contents


def _scaled(values: LazyActivity, group: Any) -> LazyActivity:
    attributes = group["data"].attrs
    # Some writers put NaN or zero for "unknown".
    conversion = float(np.nan_to_num(attributes.get("conversion", 1))) or 1.0
    offset = float(np.nan_to_num(attributes.get("offset", 0)))
    if "channel_conversion" in group:
        return WeightedSum([(conversion * load_dataset(group["channel_conversion"]), values)], offset)
    return values if (conversion, offset) == (1, 0) else WeightedSum([(conversion, values)], offset)


def _time_axis(group: Any, request: Request) -> int:
    """Time comes first by the schema, but the timestamps and the ROI table are believed over that."""
    shape = group["data"].shape
    if len(request.axes) == 2 and "time" in request.axes:
        return request.axes.index("time")
    timed = [axis for axis in (0, 1) if "timestamps" not in group or len(group["timestamps"]) == shape[axis]]
    fits = [axis for axis in timed if "rois" not in group or len(group["rois"]) == shape[1 - axis]] or timed
    if fits == [1]:
        request.assume(f"{group.name} is stored as ROIs x time, against the NWB standard, and was transposed.")
    return fits[0] if fits else 0


def _stamps(group: Any) -> np.ndarray:
    """Against the schema, some files have a start and a stop for each sample. The starts are taken."""
    stamps = load_dataset(group["timestamps"])
    return stamps if stamps.ndim == 1 else stamps.take(0, axis=int(np.argmin(stamps.shape)))


def _read_series(group: Any, request: Request) -> Traces:
    data = group["data"]
    stored = data if isinstance(data, StoredArray) else hdf5.Hdf5Array(data)  # Zarr's are already
    array, axis = (stored, _time_axis(group, request)) if data.ndim > 1 else (load_dataset(data)[:, None], 0)
    values = frames_of(array, axis)
    traces = Traces(values=_scaled(values, group), ids=list(range(values.shape[1])))
    if "timestamps" not in group:
        rate = float(group["starting_time"].attrs.get("rate", 0))
        traces.dt = 1 / rate if 0 < rate < np.inf else None
        traces.start = float(np.nan_to_num(load_dataset(group["starting_time"]).item()))
    elif len(stamps := _stamps(group)) == len(values) and request.time != "none":
        traces.times = stamps * SECONDS_PER_UNIT[request.time_unit or "s"]
    elif request.dt is None and request.time != "none":
        raise InputError(
            f"{group.name} has {len(values)} frames but {len(stamps)} timestamps. "
            f"To ignore the timestamps, give {option('dt')}."
        )
    if "rois" in group:
        _describe_rois(traces, group["rois"], request)
    return traces


def _describe_rois(traces: Traces, rois: Any, request: Request) -> None:
    rows, table = load_dataset(rois), rois.file[rois.attrs["table"]]
    if len(rows) != len(traces.ids) or rows.max() >= len(table["id"]):
        request.assume(f"{rois.name} does not match the {len(traces.ids)} traces, so its table was not used.")
        return
    traces.ids = [plain_id(value) for value in load_dataset(table["id"])[rows]]
    traces.rows = [Row(table.name, int(row)) for row in rows]
    traces.about = {name: column[rows] for name, column in _columns(table).items()}
    if (location := table.get("imaging_plane/location")) is not None:
        traces.about["imaging_plane/location"] = [text_of(load_dataset(location).item())] * len(rows)


def _columns(table: Any) -> dict[str, Any]:
    """Return the plain columns of a table: those with one or two values in each row."""
    n_rows = len(table["id"])
    return {
        name: load_dataset(column)
        for name, column in table.items()
        if getattr(column, "shape", None) in ((n_rows,), (n_rows, 1), (n_rows, 2))
        and name not in ("id", "electrodes", "electrode_group")
        and not (name.endswith("_index") or f"{name}_index" in table or column.dtype.names)
    }


def _electrode_regions(table: Any) -> list[str] | None:
    if "electrodes" not in table or not table["electrodes"].size:
        return None
    electrodes = table.file[table["electrodes"].attrs["table"]]
    locations = load_dataset(electrodes["location"]) if is_group(electrodes) and "location" in electrodes else None
    is_ragged = "electrodes_index" in table
    rows = ragged(table, "electrodes") if is_ragged else list(load_dataset(table["electrodes"])[:, None])
    if locations is None or len(rows) != len(table["id"]):
        return None
    return [text_of(locations[own[0]]) if own.size and own[0] < len(locations) else "unknown" for own in rows]


def _read_units(table: Any, request: Request) -> Spikes:
    times = load_dataset(table["spike_times"]).astype(np.float64, copy=False)
    counts: np.ndarray = np.diff(load_dataset(table["spike_times_index"]).astype(np.int64), prepend=0)
    ids = [plain_id(value) for value in load_dataset(table["id"])]
    if len(counts) != len(ids) or counts.min() < 0 or counts.sum() != len(times):
        raise InputError(f"spike_times_index of {table.name} does not match its spikes. Export the file again.")
    scale = 1 / request.sampling_rate if request.sampling_rate else SECONDS_PER_UNIT[request.time_unit or "s"]
    spikes = Spikes(times=times * scale, units=np.repeat(np.arange(len(ids)), counts), ids=ids)
    spikes.about, spikes.rows = _columns(table), [Row(table.name, row) for row in range(len(ids))]
    if locations := _electrode_regions(table):
        spikes.about["electrodes/location"] = locations
    if "obs_intervals_index" in table:
        observed = [own.reshape(-1, 2) * scale for own in ragged(table, "obs_intervals")]
        if all(own.size and np.isfinite(own).all() and (own[:, 1] >= own[:, 0]).all() for own in observed):
            spikes.observed = observed
        else:
            request.assume("Some units have no valid obs_intervals, so all were taken as observed throughout.")
    return spikes


def _is_momentary(group: Any) -> bool:
    attributes = group["data"].attrs
    return "labels" in attributes or text_of(attributes.get("continuity", "")) == "instantaneous"


def _timed_series(group: Any, is_among_events: bool) -> Timed:
    """Say which form a series has, by its type, its ``continuity`` and the attributes of extensions."""
    data = group.get("data")
    if data is None or not data.size:
        return Timed.at("events", _stamps(group))
    if "timestamps" in group and len(_stamps(group)) not in data.shape:
        raise InputError(
            f"{group.name} has {shape_text(data.shape)} values but {len(_stamps(group))} timestamps. "
            f"Give {option('inputs')} as an array with a row for each frame."
        )
    if data.dtype.kind not in "biuf" or "labels" in data.attrs:
        names = [text_of(name) for name in data.attrs.get("labels", ())]
        labels = np.array(names)[load_dataset(data)] if names else load_dataset(data)
        known = list(dict.fromkeys(filter(None, names))) or None
        return Timed.at("events", _stamps(group), {"label": pd.Categorical(list(map(text_of, labels)), known)})
    traces = _read_series(group, Request())
    if (times := traces.times) is None:
        if traces.dt is None:
            raise InputError(f"{group.name} has no timestamps and no rate, so it cannot be {option('inputs')}.")
        times = traces.start + np.arange(len(traces.values)) * traces.dt
    check_memory(traces.values.shape, 8, f"The input {group.name}")
    values, form = np.asarray(traces.values), text_of(group.attrs.get("format", ""))
    onsets = times[values[:, 0] > 0]
    if _type_of(group) == "IntervalSeries" or form == "interval":
        # A positive value opens an interval, and a negative one closes it.
        stops = np.r_[times[values[:, 0] < 0], np.inf]
        return Timed.between(np.column_stack([onsets, stops[np.searchsorted(stops, onsets, side="right")]]))
    if form == "series" and "stim_duration" in group.attrs:
        return Timed.between(onsets[:, None] + [0, float(group.attrs["stim_duration"])])
    continuity = text_of(data.attrs.get("continuity", ""))
    are_events = is_among_events and not continuity and "timestamps" in group and (values > 0).all()
    if are_events or _is_momentary(group):
        return Timed.at("events", times, {"amplitude": values[:, 0]} if values.shape[1] == 1 else values)
    return Timed.at("steps" if continuity == "step" else "samples", times, values)
