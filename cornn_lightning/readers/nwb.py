"""Neurodata Without Borders, version 2.

The file is read with h5py, by the names that the NWB schema fixes. That leaves the activity on disk, and
opens files whose extensions or unrelated parts pynwb would refuse.
"""

import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from cornn_lightning.data.recording import LazyActivity, plain_id
from cornn_lightning.errors import InputError
from cornn_lightning.readers.hdf5 import Hdf5Array, is_group, load_dataset, open_file, text_of
from cornn_lightning.readers.lazy import WeightedSum, frames_of
from cornn_lightning.readers.limits import check_memory
from cornn_lightning.readers.matrix import shape_text
from cornn_lightning.readers.names import choose, matching, names_a
from cornn_lightning.readers.neurons import side_by_side, verdicts
from cornn_lightning.readers.request import SECONDS_PER_UNIT, Request, listing, option
from cornn_lightning.readers.signals import Intervals, Series, Spikes, Traces

_NO_REGION = {"", "unknown", "none", "n/a", "na", "nan"}


def is_nwb(path: Path) -> bool:
    with open_file(path) as file:
        return "nwb_version" in file.attrs or text_of(file.attrs.get("neurodata_type", "")) == "NWBFile"


def _groups(group: Any, found: dict[str, Any]) -> dict[str, Any]:
    """Collect groups without following soft links, which only repeat them."""
    for name in group:
        is_soft_link = type(group.get(name, getlink=True)).__name__ == "SoftLink"
        node = None if is_soft_link or name == "specifications" else group.get(name)
        if is_group(node) and (path := f"{group.name}/{name}".strip("/")) not in found:
            found[path] = node
            _groups(node, found)
    return found


def _is_series(group: Any) -> bool:
    is_timed = "timestamps" in group or "starting_time" in group
    data = group.get("data")
    return is_timed and getattr(data, "ndim", 0) in (1, 2) and data.dtype.kind in "biuf" and data.size > 0


def _is_units(group: Any) -> bool:
    return "spike_times" in group and "spike_times_index" in group and group["spike_times"].size > 0


def _described(name: str, group: Any) -> str:
    size = f"{len(group['id'])} units" if _is_units(group) else shape_text(group["data"].shape)
    return f"{name} ({size})"


def read(path: Path, request: Request) -> Traces | Spikes:
    with open_file(path) as file:
        groups = _groups(file, {})
        names = _chosen(groups, request)
        parts = [
            _read_units(groups[name], request)
            if _is_units(groups[name])
            else _read_series(groups[name], path, request)
            for name in names
        ]
        labels = request.keys if len(names) == len(request.keys) else [name.split("/")[-1] for name in names]
        population = side_by_side(labels, parts, request)
        population.extras = _extras(groups, names, path)
        tables = [name for name, group in groups.items() if "start_time" in group and len(group["start_time"])]
        if "intervals/trials" in tables:
            population.trials = _intervals(path, "intervals/trials")
        if "intervals/invalid_times" in tables:
            request.assume(
                f"The file marks invalid times, which were kept. Avoid them with {option('trial_times')}."
            )
        if others := [name.rpartition("/")[2] for name in tables if name != "intervals/trials"]:
            request.note(f"{option('trials')} can also name the interval tables {listing(others)}.")
        return population


def _chosen(groups: dict[str, Any], request: Request) -> list[str]:
    readable = {name: group for name, group in groups.items() if _is_units(group) or _is_series(group)}
    neural = [name for name, group in readable.items() if _is_units(group) or "rois" in group]
    described = [_described(name, readable[name]) for name in neural or readable]
    if request.keys:
        return [name for key in request.keys for name in _named(key, list(readable), neural, described)]
    cells = [name for name in neural if not any(word in name.lower() for word in ("neuropil", "background"))]
    likely = cells or neural
    if not likely:
        others = f" To read one of {listing(described)}, name it as {option('key')}." if described else ""
        raise InputError(f"There are no ROI traces and no sorted units in this NWB file.{others}")
    if len(likely) > 1:
        raise InputError(
            f"Several series could be the activity: {listing(described, 30)}. Choose with {option('key')}; "
            "the end of a path is enough, and several keys are read side by side."
        )
    others = listing(name for name in readable if name != likely[0])
    request.note(
        f"Read {_described(likely[0], readable[likely[0]])}." + (others and f" The file also holds {others}.")
    )
    return likely


def _named(key: str, readable: list[str], neural: list[str], described: list[str]) -> list[str]:
    """A key may also name a container, such as ``DfOverF``, of one series or of one per plane."""
    inside = [name for name in neural if matching(key, [name.rpartition("/")[0]])]
    are_planes = all(re.search(r"/plane_?\d+$", name, re.IGNORECASE) for name in inside)
    if inside and (len(inside) == 1 or are_planes) and not matching(key, readable):
        return sorted(inside, key=lambda name: (len(name), name))
    return [choose(key, readable, f"{option('key')} is {key!r}", described)]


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
    if len(request.axes) == 2:
        return request.axes.index("time")
    fits = [
        axis
        for axis in (0, 1)
        if ("timestamps" not in group or len(group["timestamps"]) == shape[axis])
        and ("rois" not in group or len(group["rois"]) == shape[1 - axis])
    ]
    if not fits and "timestamps" in group:
        fits = [axis for axis in (0, 1) if len(group["timestamps"]) == shape[axis]]
    if fits == [1]:
        request.assume(f"{group.name} is stored as ROIs x time, against the NWB standard, and was transposed.")
    return fits[0] if fits else 0


def _read_series(group: Any, path: Path, request: Request) -> Traces:
    data = group["data"]
    if data.ndim == 1:
        values = frames_of(load_dataset(data)[:, None])
    else:
        values = frames_of(Hdf5Array(path, data), _time_axis(group, request))
    traces = Traces(values=_scaled(values, group), ids=list(range(values.shape[1])))
    if "timestamps" not in group:
        rate = float(group["starting_time"].attrs.get("rate", 0))
        traces.dt = 1 / rate if 0 < rate < np.inf else None
        traces.start = float(np.nan_to_num(group["starting_time"][()]))
    elif len(group["timestamps"]) == len(values) and request.time != "none":
        traces.times = load_dataset(group["timestamps"]) * SECONDS_PER_UNIT[request.time_unit or "s"]
    elif request.dt is None and request.time != "none":
        raise InputError(
            f"{group.name} has {len(values)} frames but {len(group['timestamps'])} timestamps. "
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
    # Suite2p writes iscell, NeuroConv Accepted.
    for name in ("iscell", "is_cell", "Accepted", "accepted"):
        if name in table and table[name].dtype.kind in "biuf":
            flags = load_dataset(table[name]).reshape(len(table["id"]), -1)[rows, 0]
            traces.labels = verdicts(flags)
            break
    location = table.get("imaging_plane/location")
    if location is not None:
        traces.regions = _known_regions([text_of(location[()])] * len(rows))


def _known_regions(labels: list[str]) -> list[str] | None:
    return None if all(label.strip().lower() in _NO_REGION for label in labels) else labels


def _ragged(table: Any, name: str) -> list[np.ndarray]:
    return np.split(load_dataset(table[name]), load_dataset(table[f"{name}_index"]).astype(np.int64)[:-1])


def _text_column(table: Any, role: str) -> list[str] | None:
    for name, column in table.items():
        if names_a(role, name) and column.dtype.kind in "OS" and column.shape == table["id"].shape:
            return [text_of(value) for value in load_dataset(column)]
    return None


def _electrode_regions(table: Any) -> list[str] | None:
    if "electrodes" not in table or not table["electrodes"].size:
        return None
    electrodes = table.file[table["electrodes"].attrs["table"]]
    locations = _text_column(electrodes, "region") if is_group(electrodes) else None
    is_ragged = "electrodes_index" in table
    rows = _ragged(table, "electrodes") if is_ragged else list(load_dataset(table["electrodes"])[:, None])
    if locations is None or len(rows) != len(table["id"]):
        return None
    return [locations[own[0]] if own.size and own[0] < len(locations) else "unknown" for own in rows]


def _read_units(table: Any, request: Request) -> Spikes:
    times = load_dataset(table["spike_times"]).astype(np.float64, copy=False)
    counts: np.ndarray = np.diff(load_dataset(table["spike_times_index"]).astype(np.int64), prepend=0)
    ids = [plain_id(value) for value in load_dataset(table["id"])]
    if len(counts) != len(ids) or counts.min() < 0 or counts.sum() != len(times):
        raise InputError(f"spike_times_index of {table.name} does not match its spikes. Export the file again.")
    scale = 1 / request.sampling_rate if request.sampling_rate else SECONDS_PER_UNIT[request.time_unit or "s"]
    spikes = Spikes(times=times * scale, units=np.repeat(np.arange(len(ids)), counts), ids=ids)
    labels = _text_column(table, "status")
    spikes.labels = labels and [label.strip().lower() or "unsorted" for label in labels]
    spikes.regions = _known_regions(_text_column(table, "region") or []) or _known_regions(
        _electrode_regions(table) or []
    )
    if "obs_intervals_index" in table:
        observed = [own.reshape(-1, 2) * scale for own in _ragged(table, "obs_intervals")]
        if all(own.size and np.isfinite(own).all() and (own[:, 1] >= own[:, 0]).all() for own in observed):
            spikes.observed = observed
        else:
            request.assume("Some units have no valid obs_intervals, so all were taken as observed throughout.")
    return spikes


def _extras(groups: dict[str, Any], chosen: list[str], path: Path) -> dict[str, Callable[[], Any]]:
    extras: dict[str, Callable[[], Any]] = {}
    for name, group in groups.items():
        if _is_series(group) and name not in chosen:
            extras[name] = partial(_behaviour, path, name)
        elif "start_time" in group and "stop_time" in group:
            extras[name] = partial(_intervals, path, name)
        elif name in chosen and _is_units(group):
            columns = [column for column in group if getattr(group[column], "shape", 0) == group["id"].shape]
            extras |= {f"{name}/{column}": partial(_column, path, f"{name}/{column}") for column in columns}
    return extras


def _column(path: Path, name: str) -> np.ndarray:
    with open_file(path) as file:
        return load_dataset(file[name])


def _intervals(path: Path, name: str) -> Intervals:
    return Intervals(np.column_stack([_column(path, f"{name}/{end}_time") for end in ("start", "stop")]))


def _behaviour(path: Path, name: str) -> Series:
    with open_file(path) as file:
        traces = _read_series(file[name], path, Request())
    times = traces.times
    if times is None:
        if traces.dt is None:
            raise InputError(
                f"{name} has neither timestamps nor a rate, so it cannot be one of {option('inputs')}."
            )
        times = traces.start + np.arange(len(traces.values)) * traces.dt
    check_memory(traces.values.shape, 8, f"The input {name}")
    return Series(np.asarray(traces.values), times)
