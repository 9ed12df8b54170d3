"""Give the columns of a table their roles: time, frame number, trial, neuron."""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from cornn_lightning.data.recording import floating_dtype, plain_id
from cornn_lightning.errors import InputError
from cornn_lightning.readers.lazy import Oriented
from cornn_lightning.readers.limits import check_memory
from cornn_lightning.readers.matrix import SAMPLE, clock_columns, is_whole, matrix_traces, rises_evenly
from cornn_lightning.readers.names import choose, matching, names_a
from cornn_lightning.readers.request import Request, listing, option
from cornn_lightning.readers.signals import Spikes, Traces, label_changes
from cornn_lightning.readers.spike_lists import check_one_clock, spikes_in_disguise
from cornn_lightning.readers.text import Table
from cornn_lightning.readers.timing import frame_seconds, spike_seconds, typical_step

_FRAME_NAME = re.compile(r"(t|time|frame|bin|sample)[ _]?\d+", re.IGNORECASE)
_IMAGEJ_MEASURE = re.compile(r"(Area|Mean|Median|Mode|StdDev|Min|Max|[XY]M?|Perim\.|(Raw)?IntDen)(\d+|\(.*\))")


def _is_numeric(column: pd.Series) -> bool:
    return column.dtype.kind in "biuf"


def _numbers(data: pd.DataFrame) -> np.ndarray:
    dtypes = {np.dtype(getattr(dtype, "numpy_dtype", dtype)) for dtype in set(data.dtypes)}
    return data.to_numpy(dtype=floating_dtype(np.result_type(*dtypes)), na_value=np.nan)


def _as_id(name: Any) -> int | str:
    return int(name) if isinstance(name, str) and re.fullmatch(r"0|[1-9]\d*", name) else plain_id(name)


def column_seconds(column: pd.Series, name: str, request: Request) -> np.ndarray:
    if column.dtype.kind in "mM":
        elapsed = column if column.dtype.kind == "m" else column - column.min()
        return elapsed.dt.total_seconds().to_numpy()
    if not _is_numeric(column):
        raise InputError(
            f"The time column {name!r} holds {column.dropna().iloc[0]!r}, which is not a time. "
            f"Name another as {option('time')}, or give {option('time', 'none')}."
        )
    return frame_seconds(column.to_numpy(dtype=float, na_value=np.nan), f"column {name!r}", request)


def read_table(table: Table, request: Request) -> Traces | Spikes:
    if not table.data.notna().any(axis=None):
        raise InputError("The table holds no values.")
    if len(request.axes) == 3:
        raise InputError(f"A table has two axes, but {option('layout')} names three.")
    if table.names is not None and (events := _read_long_table(table, request)) is not None:
        return events
    if _has_neurons_in_rows(table, request):
        traces = _read_rows(table, request)
    elif table.names is None or _is_plain_count(table.names):
        traces = _read_unnamed(table, request)
    else:
        traces = _read_columns(table, request)
    return spikes_in_disguise(traces, "the table", request) or traces


def _is_plain_count(names: list[str]) -> bool:
    """Recognise what pandas and R write above an array that had no names. It says nothing of the axes."""
    names = names[1:] if not names[0] else names
    counts = (
        [f"{prefix}{number + first}" for number in range(len(names))] for prefix, first in (("", 0), ("V", 1))
    )
    return names in counts


def _read_unnamed(table: Table, request: Request) -> Traces:
    data = table.data
    is_numeric = all(dtype.kind in "biuf" for dtype in set(data.dtypes))
    has_index = table.names is not None and not table.names[0]
    if is_numeric and request.time_name is None and (not has_index or (data[0].diff().iloc[1:] == 1).all()):
        return matrix_traces(_numbers(data)[:, int(has_index) :], "the table", request)
    names = table.names or [str(position) if _is_numeric(data[position]) else "" for position in data]
    return _read_columns(replace(table, names=names), request)


def _has_neurons_in_rows(table: Table, request: Request) -> bool:
    if request.axes and request.axes[0] == "time":
        return False
    names, first = table.names, table.data[0]
    is_wide = table.data.shape[1] > len(table.data)
    is_labelled = first.dtype.kind in "OSUT" or (names is not None and names_a("neuron", names[0]))
    if names is not None and not names[0] and is_wide and _is_numeric(first):
        index = first.to_numpy(float)
        is_labelled = is_whole(index) and typical_step(index) is None
    if request.axes:
        return is_labelled or (names is not None and not _is_plain_count(names))
    if names is not None and any(names_a("time", name) for name in names[1:]):
        return False
    if names is not None and len(names) > len(table.data) and all(map(_FRAME_NAME.fullmatch, names[1:])):
        return True
    header_times = _header_numbers((names or [])[1:])
    if header_times is not None and (header_times % 1).any() and typical_step(header_times):
        return True
    if not is_labelled or not first.is_unique:
        return False
    return is_wide or names is None or names_a("neuron", names[0]) or header_times is not None


def _header_numbers(names: list[str]) -> np.ndarray | None:
    try:
        return np.array([float(name.replace(",", ".")) for name in names]) if len(names) > 1 else None
    except ValueError:
        return None


def _read_rows(table: Table, request: Request) -> Traces:
    """Transpose a table with a neuron in each row, whose first columns may name and describe them."""
    data, names = table.data, table.names or [""] * table.data.shape[1]
    has_ids = not _is_numeric(data[0]) or (table.names is not None and _header_numbers(names[:2]) is None)
    has_ids &= not _is_numeric(data[0]) or not names[0] or names_a("neuron", names[0]) or names_a("time", names[0])
    described = [position for position in data if not _is_numeric(data[position]) or (has_ids and not position)]
    ids = [str(plain_id(name)) for name in data[0]] if has_ids else [str(row) for row in range(len(data))]
    transposed = pd.DataFrame(_numbers(data.drop(columns=described)).T)
    stamps = _header_numbers([name for position, name in enumerate(names) if position not in described])
    if stamps is not None and not any(names_a("time", name) for name in ids):
        transposed[len(ids)] = stamps
        is_counting = typical_step(stamps) == 1 and not names_a("time", names[0])
        ids.append("frame" if is_counting else names[0] if names_a("time", names[0]) else "time")
    request.note("Each row of the table is a neuron.")
    traces = _read_columns(Table(transposed, ids), request)
    row_of = {_as_id(name): row for row, name in enumerate(ids)}
    rows = [row_of[name] for name in traces.ids]
    per_neuron = {names[position]: data[position].iloc[rows].astype(str).tolist() for position in described[1:]}
    for name, labels in per_neuron.items():
        if names_a("region", name):
            traces.regions = labels
        elif names_a("status", name):
            traces.labels = [label.lower() for label in labels]
    traces.extras = {**traces.extras, **{name: partial(list, labels) for name, labels in per_neuron.items()}}
    return traces


def _time_column(table: Table, names: list[str], request: Request) -> int | None:
    if request.time_name is not None:
        return names.index(choose(request.time_name, names, f"{option('time')} is {request.time!r}"))
    if request.time == "none":
        return None
    data = table.data
    named = [
        position for position in data if data[position].dtype.kind in "mM" or names_a("time", names[position])
    ]
    usable = [position for position in named if data[position].dtype.kind in "biufmM"]
    if len(usable) > 1:
        usable.sort(key=lambda position: not _is_numeric(data[position]))
        request.assume(
            f"Of {listing(names[position] for position in usable)}, the first was taken as time and the rest "
            f"left out. Choose with {option('time')}."
        )
    return usable[0] if usable else None


def _read_columns(table: Table, request: Request) -> Traces:
    data, names = table.data, table.names or []
    clock = _time_column(table, names, request)
    claimed = {name for wanted in request.claimed for name in matching(wanted, names)}
    times = None if clock is None else column_seconds(data[clock], names[clock], request)
    rulers, measures = _rulers(table, request), _measures_beside_the_mean(names)
    counter, cuts, neurons, left_out = None, [], [], []
    for position, (name, dtype) in enumerate(zip(names, data.dtypes, strict=True)):
        label = name or position + 1
        if position == clock or name in claimed:
            continue
        if names_a("trial", name):
            cuts = label_changes(data[position])
            request.note(f"Column {name!r} marks the trials.")
        elif dtype.kind not in "biuf" or name in measures or (names_a("time", name) and request.time != "none"):
            left_out.append(name or f"column {label}")
        elif position not in rulers and not names_a("counter", name):
            neurons.append(position)
        elif _counts_frames(values := data[position].to_numpy(dtype=float, na_value=np.nan), name):
            counter = values
            request.note(f"Column {label!r} numbers the frames and is not a neuron.")
        elif times is None:
            times = column_seconds(data[position], str(label), request)
            request.assume(
                f"Column {label!r} rises in even steps and was taken as time. "
                f"To keep it as activity, give {option('time', 'none')}."
            )
        else:
            left_out.append(name or f"column {label}")
    if not neurons:
        raise InputError(f"No column of numbers is left for the neurons. The columns are {listing(names)}.")
    if left_out:
        request.assume(f"Left out columns that are not activity: {listing(left_out)}.")
    ids = [_as_id(names[position] or number) for number, position in enumerate(neurons)]
    _point_out_odd_names(ids, request)
    if times is None and len(neurons) > len(data) and not request.axes:
        request.assume(
            f"The table has more columns than rows; each column was taken as a neuron. "
            f"If that is wrong, give {option('layout', 'neurons,time')}."
        )
    extras: dict[str, Callable[[], Any]] = {name: partial(_column, data, at) for at, name in enumerate(names)}
    return Traces(
        values=Oriented(_numbers(data[neurons])),
        ids=ids,
        labels=table.statuses and [table.statuses[position] for position in neurons],
        times=times,
        counter=counter,
        cuts=cuts,
        extras=extras,
    )


def _column(data: pd.DataFrame, position: int) -> np.ndarray:
    return data[position].to_numpy()


def _rulers(table: Table, request: Request) -> set[int]:
    """Return the columns that rise like a clock or an index, whatever their names."""
    start = table.data.iloc[:SAMPLE].select_dtypes("number", exclude="timedelta")
    found = set()
    if request.time != "none" and not start.empty:
        found = {start.columns[at] for at in clock_columns(_numbers(start))}
    if table.names and not table.names[0] and 0 in start and (start[0].diff().iloc[1:] > 0).all():
        found.add(0)
    return found


def _counts_frames(values: np.ndarray, name: str) -> bool:
    return is_whole(values) and (names_a("counter", name) or typical_step(values) == 1)


def _measures_beside_the_mean(names: list[str]) -> set[str]:
    """ImageJ's Multi Measure writes several columns per ROI, of which the mean is the activity."""
    measures = {name for name in names if _IMAGEJ_MEASURE.fullmatch(name)}
    means = {name for name in measures if name.startswith("Mean")}
    return measures - means if means else set()


def _point_out_odd_names(ids: list[int | str], request: Request) -> None:
    """Among ``cell1``, ``cell2``, ... a column named ``speed`` is probably not a neuron."""
    excluded = set(np.ravel(request.exclude).astype(str)) if request.exclude is not None else set()
    patterns = {name: re.sub(r"\d+", "0", str(name)) for name in ids if str(name) not in excluded}
    usual, count = Counter(patterns.values()).most_common(1)[0] if patterns else ("", 0)
    odd = [name for name, pattern in patterns.items() if "0" not in pattern or names_a("not activity", name)]
    if not ("0" in usual and count >= 2):
        odd = [name for name in odd if names_a("not activity", name)]
    if odd:
        request.assume(
            f"These columns were read as neurons, but are not named like them: {listing(odd)}. "
            f"If they are not, name them as {option('inputs')} or {option('exclude')}."
        )


def _read_long_table(table: Table, request: Request) -> Traces | Spikes | None:
    """Read a table with a row per spike, or per neuron and frame. Return None for any other."""
    data, names = table.data, table.names or []
    owners = [position for position, name in enumerate(names) if names_a("neuron", name)]
    stamps = [position for position, name in enumerate(names) if names_a("time", name) or name == request.time]
    stamps = stamps or [position for position, name in enumerate(names) if names_a("counter", name)]
    if not owners or not stamps or len(names) > 12 or not _is_numeric(data[stamps[0]]):
        return None
    n_rows, data = len(data), data.dropna(subset=[owners[0], stamps[0]])
    owner, stamp = data[owners[0]], data[stamps[0]]
    rest = [position for position in data if position not in (*owners, *stamps)]
    is_id = not _is_numeric(owner) or is_whole(owner.to_numpy(float))
    has_row_per_frame = rises_evenly(stamp.to_numpy(float)[:SAMPLE]) and (stamp.is_unique or owner.nunique() == 1)
    if not is_id or owner.is_unique or (rest and has_row_per_frame):
        return None
    if len(data) < n_rows:
        request.assume(f"{n_rows - len(data)} rows lack a neuron or a time and were left out.")
    units, found = pd.factorize(owner, sort=True)
    ids = [_as_id(name) for name in found]
    for position in [position for position in rest if names_a("trial", names[position])]:
        check_one_clock(stamp.to_numpy(float), data[position].to_numpy(), names[position])
        rest.remove(position)
    frames, times = pd.factorize(stamp, sort=True)
    values = [position for position in rest if _is_numeric(data[position]) and names[position]]
    spikes_or_traces: Traces | Spikes
    if values and 2 * len(data) > len(times) * len(ids) and typical_step(np.asarray(times, float)):
        if len(values) > 1 or data.duplicated([owners[0], stamps[0]]).any():
            raise InputError(
                "This table has a row per neuron and time, but several values for each "
                f"({listing(names[position] for position in values)}). Keep one."
            )
        check_memory((len(times), len(ids)), 8, "The table")
        matrix = np.full((len(times), len(ids) + 1), np.nan)
        matrix[:, 0], matrix[frames, units + 1] = times, data[values[0]]
        request.note(f"Each row is one frame of one neuron, with the activity in {names[values[0]]!r}.")
        spikes_or_traces = _read_columns(Table(pd.DataFrame(matrix), [names[stamps[0]], *map(str, ids)]), request)
    else:
        request.note("Each row is one spike or event." + (" Its other values were not used." if values else ""))
        seconds = spike_seconds(stamp.to_numpy(float), len(ids), f"column {names[stamps[0]]!r}", request)
        spikes_or_traces = Spikes(times=seconds, units=units, ids=ids)
    for position in rest:
        if names_a("region", names[position]):
            spikes_or_traces.regions = data[position].groupby(units).first().astype(str).tolist()
    return spikes_or_traces
