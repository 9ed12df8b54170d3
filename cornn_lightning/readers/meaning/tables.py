"""Give the columns of a table their roles: time, frame number, trial, neuron."""

import re
from collections import Counter
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from cornn_lightning.data.recording import floating_dtype, plain_id
from cornn_lightning.errors import InputError
from cornn_lightning.readers.contents import Spikes, Table, Traces, label_changes
from cornn_lightning.readers.lazy import Oriented, Selected
from cornn_lightning.readers.meaning.events import read_rows
from cornn_lightning.readers.meaning.matrix import SAMPLE, clock_columns, is_whole, matrix_traces, take_ruler
from cornn_lightning.readers.meaning.roles import elapsed_seconds, floats_of, is_numeric, is_temporal
from cornn_lightning.readers.meaning.timing import agreed_period, frame_seconds, typical_step
from cornn_lightning.readers.meaning.trains import spikes_in_disguise
from cornn_lightning.readers.names import as_id, choose, fitting, matching, names_a, template
from cornn_lightning.readers.request import Request, listing, option

_MOST_LABELS = 8
_FRAME_NAME = re.compile(r"(t|time|frame|bin|sample)[ _]?\d+", re.IGNORECASE)
_IMAGEJ_MEASURE = re.compile(r"(Area|Mean|Median|Mode|StdDev|Min|Max|[XY]M?|Perim\.|(Raw)?IntDen)(\d+|\(.*\))")
_SPREAD = re.compile(r"(?<![a-z])(sem?|sd|std|stde?v|stderr|err(or)?|var|ci)(?![a-z])", re.IGNORECASE)


def _numbers(data: pd.DataFrame) -> np.ndarray:
    dtypes = {np.dtype(getattr(dtype, "numpy_dtype", dtype)) for dtype in set(data.dtypes)}
    return data.to_numpy(dtype=floating_dtype(np.result_type(*dtypes)), na_value=np.nan)


def column_seconds(column: pd.Series, name: str, request: Request) -> np.ndarray:
    if is_temporal(column):
        return elapsed_seconds(column)
    if not is_numeric(column):
        raise InputError(
            f"The time column {name!r} holds {column.dropna().iloc[0]!r}, which is not a time. "
            f"Name another as {option('time')}, or give {option('time', 'none')}."
        )
    return frame_seconds(floats_of(column), f"column {name!r}", request)


def read_table(table: Table, request: Request, keys: list[str] | None = None) -> Traces | Spikes:
    """``keys`` name the columns of activity."""
    if not table.data.notna().any(axis=None):
        raise InputError("The table holds no values.")
    if "trials" in request.axes:
        raise InputError(f"A table has the axes time and neurons, but {option('layout')} is {request.layout!r}.")
    names = [name or (f"column {at}" if at else "row") for at, name in enumerate(table.names or ())]
    names = names or list(map(str, table.data))
    distinct = table.data.set_axis(names, axis=1).loc[:, ~pd.Index(names).duplicated()]
    distinct = _melted(distinct, request) if table.names else distinct
    rate = 1 / min(table.periods.values()) if len(set(table.periods.values())) == 1 else None
    found = from_rows(distinct, request, None, rate, keys) if len(distinct) > len(distinct.columns) else None
    if isinstance(found, Spikes):
        return found
    traces = found or _read_frames(table, request, keys)
    if traces.times is None and request.dt is None:
        traces.dt = agreed_period(table.periods, request)
    return found or spikes_in_disguise(traces, "the table", request) or traces


def _read_frames(table: Table, request: Request, keys: list[str] | None) -> Traces:
    if _has_neurons_in_rows(table, request):
        traces = _read_rows(table, request)
    elif table.names is None or _is_plain_count(table.names):
        traces = _read_unnamed(table, request)
    else:
        traces = _read_columns(table, request)
    return _with_keys(traces, keys, request) if keys else traces


def _melted(data: pd.DataFrame, request: Request) -> pd.DataFrame:
    """Turn rows that each hold one trial of one neuron into a long table. Any other table stays as it is."""
    names = list(data)
    labels = [name for name in names[:_MOST_LABELS] if not data[name].is_unique]
    owner = "neuron,site" if any(names_a("trial,repeat,condition", name) for name in labels) else "neuron"
    odd = _odd_ones(names) if request.unit or any(names_a(owner, name) for name in labels) else []
    if not odd or any(names_a("time", names[at]) for at in odd):
        return data
    frames = [name for at, name in enumerate(names) if at not in odd]
    stamps = _header_numbers(frames)
    clock = "frame" if stamps is None or typical_step(stamps) == 1 else "time"
    numbers = np.arange(len(frames)) if stamps is None else stamps
    long = data.iloc[np.repeat(np.arange(len(data)), len(frames)), odd].reset_index(drop=True)
    values = pd.to_numeric(data[frames].to_numpy().ravel(), errors="coerce")
    return long.assign(**{clock: np.tile(numbers, len(data)).astype(float)}, activity=values)


def from_rows(
    data: pd.DataFrame, request: Request, clock: str | None, rate: float | None, value: list[str] | None
) -> Traces | Spikes | None:
    """Read a row for each spike, or for each neuron and frame. Return None for any other rows."""
    found = read_rows(data, request, clock, rate, value)
    if found is not None:
        request.has_applied_unit = bool(request.unit)
        request.found |= {name: f"column {name!r}" for name in data if name not in request.found and name != "row"}
    if not isinstance(found, tuple):
        return found
    traces = _read_columns(found[0], request)
    traces.about = dict(found[1].loc[list(map(str, traces.ids))].items())
    return traces


def _with_keys(traces: Traces, keys: list[str], request: Request) -> Traces:
    """Keep the neurons that the keys name, or fit as patterns."""
    names = [str(name) for name in traces.ids]
    found = [fitting(key, names) or [choose(key, names, f"{option('key')} is {key!r}")] for key in keys]
    wanted = set().union(*found)
    kept = np.flatnonzero([name in wanted for name in names])
    request.found |= {name: f"column {name!r}" for name in names if name not in wanted}
    about = {name: np.asarray(column)[kept] for name, column in traces.about.items()}
    ids = [traces.ids[at] for at in kept]
    return replace(traces, values=Selected(traces.values, neurons=kept), ids=ids, about=about)


def _odd_ones(names: list[str], are_frames: bool = False) -> list[int]:
    """Among names of frames, such as ``t1`` or ``0.05``, return the few that are something else."""
    kinds = ["*" if _header_numbers([name, name]) is not None else template(name) for name in names]
    usual, count = Counter(kinds).most_common(1)[0]
    is_frame = usual == "*" or (are_frames and "*" in usual) or _FRAME_NAME.fullmatch(usual.replace("*", "0"))
    return [at for at, kind in enumerate(kinds) if kind != usual] if is_frame and count >= 0.7 * len(names) else []


def _is_plain_count(names: list[str]) -> bool:
    """Recognise what pandas and R write above an array that had no names. It says nothing of the axes."""
    names = names[1:] if not names[0] else names
    return names in ([str(at) for at in range(len(names))], [f"V{at + 1}" for at in range(len(names))])


def _read_unnamed(table: Table, request: Request) -> Traces:
    data = table.data
    is_all_numbers = all(dtype.kind in "biuf" for dtype in set(data.dtypes))
    has_index = table.names is not None and not table.names[0]
    if is_all_numbers and request.time_name is None and (not has_index or (data[0].diff().iloc[1:] == 1).all()):
        return matrix_traces(_numbers(data)[:, int(has_index) :], "the table", request, {}, is_customary=True)
    names = table.names or [str(position) if is_numeric(data[position]) else "" for position in data]
    return _read_columns(replace(table, names=names), request)


def _has_neurons_in_rows(table: Table, request: Request) -> bool:
    if request.axes and request.axes[0] == "time":
        return False
    names, first = table.names, table.data[0]
    is_wide = table.data.shape[1] > len(table.data)
    is_labelled = first.dtype.kind in "OSUT" or (names is not None and names_a("neuron", names[0]))
    if names is not None and not names[0] and is_wide and is_numeric(first):
        index = first.to_numpy(float)
        is_labelled = is_whole(index) and typical_step(index) is None
    if request.axes:
        return is_labelled or (names is not None and not _is_plain_count(names))
    if names is not None and any(names_a("time", name) for name in names[1:]):
        return False
    odd = _odd_ones(names) if names else []
    frames = [name for at, name in enumerate(names or []) if at and at not in odd]
    if names is not None and len(names) > len(table.data) and all(map(_FRAME_NAME.fullmatch, frames)):
        return True
    header_times = _header_numbers(frames)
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
    has_ids = not is_numeric(data[0]) or (table.names is not None and _header_numbers(names[:2]) is None)
    has_ids &= not is_numeric(data[0]) or not names[0] or names_a("neuron", names[0]) or names_a("time", names[0])
    odd = set(_odd_ones(names, are_frames=True))
    described = [at for at in data if not is_numeric(data[at]) or (has_ids and not at) or at in odd]
    ids = [str(plain_id(name)) for name in data[0]] if has_ids else [str(row) for row in range(len(data))]
    transposed = pd.DataFrame(_numbers(data.drop(columns=described)).T)
    stamps = _header_numbers([name for position, name in enumerate(names) if position not in described])
    if stamps is not None and not any(names_a("time", name) for name in ids):
        transposed[len(ids)] = stamps
        is_counting = typical_step(stamps) == 1 and not names_a("time", names[0])
        ids.append("frame" if is_counting else names[0] if names_a("time", names[0]) else "time")
    request.note("Each row of the table is a neuron.")
    traces = _read_columns(Table(transposed, ids), request)
    row_of = {as_id(name): row for row, name in enumerate(ids)}
    rows = [row_of[name] for name in traces.ids]
    traces.about = {names[at] or f"column {at}": data[at].to_numpy()[rows] for at in described[has_ids:]}
    return traces


def _time_column(data: pd.DataFrame, names: list[str], request: Request) -> int | None:
    if request.time_name is not None:
        return names.index(choose(request.time_name, names, f"{option('time')} is {request.time!r}"))
    if request.time == "none":
        return None
    kinds = [dtype.kind for dtype in data.dtypes]
    usable = [at for at in data if kinds[at] in "mM" or (kinds[at] in "biuf" and names_a("time", names[at]))]
    if len(usable) > 1:
        usable.sort(key=lambda position: not is_numeric(data[position]))
        request.assume(
            f"Of {listing(names[position] for position in usable)}, the first was taken as time and the rest "
            f"left out. Choose with {option('time')}."
        )
    return usable[0] if usable else None


def _read_columns(table: Table, request: Request) -> Traces:
    # Rows such as x and depth describe the neurons, where a first column names the others as frames.
    data, names, first = table.data, table.names or [], table.data[0]
    odd = _odd_ones(first.astype(str).tolist()) if first.dtype.kind in "OSUT" and first.is_unique else []
    described, data = data.iloc[odd], data.drop(index=data.index[odd]) if odd else data
    clock, rising = _time_column(data, names, request), _rulers(data, names, request)
    claimed = {name for wanted in request.claimed for name in matching(wanted, names)}
    keys = {name for key in request.keys for name in fitting(key, names) or [key]}
    measures, left_out = _measures_beside_the_mean(names) - keys, []
    cuts, neurons, rulers = list[int](), list[int](), list[int]()
    for position, (name, dtype) in enumerate(zip(names, data.dtypes, strict=True)):
        if position == clock or name in claimed:
            continue
        changes = label_changes(data[position]) if names_a("trial,repeat", name) else []
        if names_a("trial", name) or 0 < len(changes) < len(data) / 3:
            cuts = sorted({*cuts, *changes})
            request.note(f"Column {name!r} marks the trials.")
        elif dtype.kind not in "biuf" or name in measures or (names_a("time", name) and request.time != "none"):
            left_out.append(name or f"column {position + 1}")
        else:
            (rulers if position in rising or names_a("counter", name) else neurons).append(position)
    if not neurons:
        raise InputError(f"No column of numbers is left for the neurons. The columns are {listing(names)}.")
    if left_out:
        request.assume(f"Left out columns that are not activity: {listing(left_out)}.")
    ids = [as_id(names[position] or number) for number, position in enumerate(neurons)]
    _point_out_odd_names(ids, request)
    traces = Traces(values=Oriented(_numbers(data[neurons])), ids=ids, cuts=cuts)
    if clock is not None:
        traces.times = column_seconds(data[clock], names[clock], request)
        traces.is_centred = "cent" in names[clock].lower()
    for at in rulers:
        take_ruler(traces, floats_of(data[at]), f"column {names[at] or at + 1!r}", request, names[at])
    if traces.times is None and len(neurons) > len(data) and not request.axes:
        request.assume(
            f"The table has more columns than rows; each column was taken as a neuron. "
            f"If that is wrong, give {option('layout', 'neurons,time')}."
        )
    traces.about = {str(row[0]): row[neurons].to_numpy(float) for _, row in described.iterrows()}
    traces.about |= {"status": [table.statuses[position] for position in neurons]} if table.statuses else {}
    traces.extras = {name: partial(lambda at: data[at].to_numpy(), at) for at, name in enumerate(names)}
    return traces


def _rulers(data: pd.DataFrame, names: list[str], request: Request) -> set[int]:
    """Return the columns that rise like a clock or an index, whatever their names."""
    start = data.iloc[:SAMPLE].select_dtypes("number", exclude="timedelta")
    found = [] if request.time == "none" or start.empty else start.columns[clock_columns(_numbers(start))]
    is_index = not names[0] and 0 in start and (start[0].diff().iloc[1:] > 0).all()
    return {*found, 0} if is_index else set(found)


def _measures_beside_the_mean(names: list[str]) -> set[str]:
    """Of ImageJ's measures of an ROI the mean is the activity, and so it is beside its ``sem`` or ``sd``."""
    measures = {name for name in names if _IMAGEJ_MEASURE.fullmatch(name)}
    means = {name for name in measures if name.startswith("Mean")}
    stems = {name: re.sub(r"mean|avg|average|[\W_]", "", _SPREAD.sub("", name).lower()) for name in names}
    plain = {stem for name, stem in stems.items() if stem and not _SPREAD.search(name)}
    spreads = {name for name in names if _SPREAD.search(name) and stems[name] in plain}
    return spreads | (measures - means if means else set())


def _point_out_odd_names(ids: list[int | str], request: Request) -> None:
    """Among ``cell1``, ``cell2``, ... a column named ``speed`` is probably not a neuron."""
    excluded = set(np.ravel(request.exclude).astype(str)) if request.exclude is not None else set()
    patterns = {name: re.sub(r"\d+", "0", str(name)) for name in ids if str(name) not in excluded}
    usual, count = Counter(patterns.values()).most_common(1)[0] if patterns else ("", 0)
    odd = [name for name, pattern in patterns.items() if "0" not in pattern or names_a("not activity", name)]
    if not ("0" in usual and count >= 2):
        odd = [name for name in odd if names_a("not activity,neuron", name)]
    if odd and not request.keys:
        request.assume(
            f"These columns were read as neurons, but are not named like them: {listing(odd)}. "
            f"If they are not, name them as {option('inputs')} or {option('exclude')}."
        )
