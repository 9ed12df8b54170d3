"""From the tables, arrays and objects in which people keep timed things to `Timed`."""

from itertools import permutations, product
from typing import Any

import numpy as np
import pandas as pd

from cornn_lightning.data.recording import as_floats
from cornn_lightning.errors import InputError
from cornn_lightning.readers.assembly.companions import Column
from cornn_lightning.readers.assembly.frames import Frames
from cornn_lightning.readers.contents import Population, Timed
from cornn_lightning.readers.meaning.tables import column_seconds
from cornn_lightning.readers.names import counts_frames, names_a, time_unit_in
from cornn_lightning.readers.request import SECONDS_PER_UNIT, Request, option

_AXES = ("trials", "time", "neurons")
_FLAGS = dict.fromkeys(["1", "1.0", "true", "yes"], True)
_FLAGS |= dict.fromkeys(["0", "0.0", "false", "no", "nan", "none", "<na>", ""], False)


def column_for(table: pd.DataFrame, roles: str) -> Any:
    """Return the first column that is named for the first of these roles that has any, or None."""
    return next((name for role in roles.split(",") for name in table.columns if names_a(role, name)), None)


def without_counters(table: pd.DataFrame, roles: str = "counter,trial") -> pd.DataFrame:
    """Drop the columns that only number the rows, or that are named for these roles."""
    return table.loc[:, [name != "" and not names_a(roles, name) for name in table.columns]]


def seconds_of(values: Any, name: Any, unit: str | None = None) -> np.ndarray:
    """Times in the unit that their name states, else in this one, else in seconds."""
    array = np.ravel(values)
    if array.dtype.kind == "m":
        return array / np.timedelta64(1, "s")
    scale = SECONDS_PER_UNIT[time_unit_in(str(name)) or unit or "s"]
    return as_floats(str(name) or "A time", array).astype(float) * scale


def times_in(column: Column) -> tuple[np.ndarray, str]:
    """Return a column as times, and their clock. Unless its name says otherwise, they count as the starts do."""
    table, name, start = column.table, str(column.name), column_for(column.columns, "start")
    is_in_frames = start is not None and isinstance(table, Timed) and table.clock == "frames"
    if counts_frames(name) or (is_in_frames and not (time_unit_in(name) or names_a("times", name))):
        return seconds_of(column, name), "frames"
    return seconds_of(column, name, time_unit_in(str(start))), "seconds"


def flags_of(cells: Any) -> np.ndarray | None:
    flags = [_FLAGS.get(str(cell).strip().lower()) for cell in cells]
    return None if None in flags else np.array(flags, bool)


def holds_events(table: Timed, name: Any, request: Request | None = None) -> bool:
    """Whether a column has times: by its name if they keep pace with their rows, or as most lie within them."""
    if table.columns[name].dtype.kind not in "iufm" or names_a("counter,trial,strength,value", name):
        return False
    times, clock = times_in(Column(table, name))
    known, is_comparable = times[~np.isnan(times)], table.clock == clock
    is_within = is_comparable and 2 * np.sum((table.starts <= times) & (times <= table.stops)) > max(len(known), 2)
    if names_a("time,times,start,stop", name) or counts_frames(name):
        own, reached = np.searchsorted(np.sort(table.starts), [table.starts, times], side="right")
        is_near = abs(own - reached)[~np.isnan(times)] <= 1 if is_comparable else np.diff(known) > 0
        return bool(is_within or 2 * is_near.sum() > len(known))
    # A few whole numbers, such as the temperatures of long blocks, may well lie there by chance.
    are_times = bool(is_within and (clock == "frames" or len(known) >= 10 or (known % 1).any()))
    if is_within and request:
        kind, end = ("events", "_value") if are_times else ("values", "_time")
        request.assume(f"{name} lies within its rows' times and was taken as {kind}; else name it {name}{end}.")
    return are_times


def as_table(value: Any) -> Any:
    """Return what has labelled columns as a DataFrame, and anything else as it is."""
    if hasattr(value, "dims") and hasattr(value, "to_pandas") and value.ndim <= 2:
        clocks = [axis for axis in value.dims if names_a("time,counter", axis)]
        table = value.transpose(*clocks, ...).to_pandas()
        value = table if table.index.name in value.coords else table.rename_axis(None)
    if hasattr(value, "as_dataframe") and not hasattr(value, "time_support"):
        return value.as_dataframe()
    if isinstance(value, pd.Series):
        return value.to_frame("value")
    return pd.DataFrame(value) if isinstance(value, dict) else value


def timed_of(value: Any, role: str, request: Request, frames: Frames | None = None, counts: Any = (0,)) -> Timed:
    """Tell the form of a value. One without times has a row for each frame, or for ``counts[0]`` trials."""
    if isinstance(value, Timed):
        return value
    if hasattr(value, "time_support"):
        return _of_pynapple(value)
    n_frames = 0 if frames is None else len(frames.stamps)
    clocks = {counts[0]: "trials", n_frames - 1: "frames", n_frames: "frames"}
    if isinstance(value := as_table(value), pd.DataFrame):
        if names_a("time", value.index.name):
            value = value.reset_index()
        elif value.index.dtype.kind in "fm" and len(value) != n_frames:
            value = value.rename_axis("time").reset_index()
        if (timed := _of_table(value, len(value) == n_frames, frames.dt if frames else None, request)) is not None:
            return timed
    if not isinstance(value, pd.DataFrame) or len(value) not in clocks:
        value = _as_rows(value, role, n_frames, counts, request.axes)
    return Timed.at("samples", np.arange(len(value)), value, clocks[len(value)])


def _of_pynapple(value: Any) -> Timed:
    if hasattr(value, "keys"):
        names = pd.Categorical(np.repeat(list(value), [len(value[key]) for key in value]), list(value))
        return Timed.at("events", np.concatenate([value[key].t for key in value]), {"name": names})
    if not hasattr(value, "values"):
        return Timed.at("events", value.t)
    samples = np.reshape(value.values, (len(value), -1))
    return Timed.at("samples", value.t, pd.DataFrame(samples, columns=getattr(value, "columns", None)))


def _as_rows(value: Any, role: str, n_frames: int, counts: list[int], layout: list[str]) -> np.ndarray:
    """Give an array a row for each frame or trial. One in trials has any of ``counts``, at best in ``layout``."""
    if not n_frames:
        raise InputError(f"No column of {option(role)} is named like a time or an onset. Give it as TABLE:COLUMN.")
    are_words = isinstance(value, np.ndarray) and value.dtype.kind == "U"
    array = value if are_words else as_floats(option(role), value)
    orders = [layout, [axis for axis in layout if axis != "neurons"], *permutations(_AXES[: array.ndim])]
    for axes, count in product([own for own in orders if len(own) == array.ndim > 1], counts):
        ranks = np.array([_AXES.index(axis) for axis in axes])
        if [np.prod(array.shape, where=ranks == rank) for rank in (0, 1)] == [count, n_frames / count]:
            return array.transpose(ranks.argsort(kind="stable")).reshape(n_frames, -1)
    for length in (n_frames, n_frames - 1, n_trials := counts[0]):
        if array.ndim in (1, 2) and length in array.shape and length > 1:
            return array if len(array) == length else array.T
    raise InputError(
        f"{option(role)} has shape {array.shape}, but needs times, or a row for each of the {n_frames} frames"
        f"{f' or {n_trials} trials' if n_trials > 1 else ''}."
    )


def _of_table(table: pd.DataFrame, is_per_frame: bool, dt: float | None, request: Request) -> Timed | None:
    """Onsets with ends are intervals, and without them events. Times with numbers are a signal."""
    start, end = column_for(table, "start"), column_for(table, "stop,duration,width")
    if start is None:
        start, end = column_for(table, "time"), column_for(table, "duration")
    if start is None:  # names with a prefix, as stim_onset and stim_offset, or lick_times alone
        start, end = column_for(table, "some start,times"), column_for(table, "some stop,some duration")
        start = start if end is not None or table.shape[1] == 1 else None
    if is_per_frame or (end is None and names_a("time", start)):
        if (clock := column_for(table, "time")) is None:
            return None
        others = without_counters(table, "time,counter,trial")
        is_signal = is_per_frame or any(
            dtype.kind in "biuf" and not names_a("neuron", name) for name, dtype in others.dtypes.items()
        )
        return Timed.at("samples" if is_signal else "events", column_seconds(table[clock], clock, request), others)
    if start is None:
        return None
    starts, clock = seconds_of(table[start], start), "frames" if counts_frames(start) else "seconds"
    if end is None:
        return Timed.at("events", starts, table, clock)
    ends = seconds_of(table[end], end, time_unit_in(str(start)))
    if counts_frames(end) and clock == "seconds" and dt:
        ends = seconds_of(table[end], end) * dt
    elif time_unit_in(str(end)) if clock == "frames" else counts_frames(end):
        raise InputError(f"Only one of {start} and {end} counts frames. Give both in frames or both in seconds.")
    return Timed.between(
        np.column_stack([starts, ends if names_a("stop,some stop", end) else starts + ends]), table, clock
    )


def on_a_clock(value: Any, role: str, source: Population, frames: Frames, request: Request) -> tuple[Timed, Any]:
    """Return a value as `Timed` on a clock that the frames have, and the one column that was named, if any."""
    table, name = (value.table, value.name) if isinstance(value, Column) else (value, None)
    trials: Any = source.trials
    if isinstance(table, pd.DataFrame) and name is not None and column_for(table, "time,start") is None:
        table = Timed.at("events", table[name]) if names_a("times", name) else table
    counts = [len(trials.starts), len(getattr(source, "cuts", ())) + 1, len(frames.bounds)]
    timed = timed_of(table, role, request, frames, counts)
    if name is not None and (name not in timed.columns or holds_events(timed, name, request)):
        times, clock = times_in(value)
        timed, name = Timed.at("events", np.unique(times), clock=clock), None
    elif timed.clock == "trials" and {timed.columns.shape[1]} == {*np.diff(frames.bounds)[:, 0]} - {1}:
        request.assume(f"Each of the {timed.columns.shape[1]} columns of {option(role)} is a channel, and no bin.")
    elif timed is trials:
        timed = Timed.at("samples", np.arange(len(trials.starts)), trials.columns, "trials")
    if timed.clock == "seconds" and request.has_lost_clock:
        raise InputError(f"{option(role)} is in seconds. Give it to the read that cuts the windows.")
    # Samples that were taken with the frames are theirs, whatever jitter or rounding did to the stamps.
    is_alike = timed.kind in ("samples", "steps") and len(timed.starts) == len(frames.stamps)
    is_alike, reach = is_alike and timed.clock == "seconds", 0.5001 * (frames.dt or 0)
    if is_alike and (frames.seconds is None or np.nanmax(abs(timed.starts - frames.stamps)) <= reach):
        timed = Timed.at("samples", np.arange(len(timed.starts)), timed.columns, "frames")
    if (edges := frames.edges(timed.clock)) is None:
        raise InputError(
            f"{option(role)} is in seconds, but the frames are on no one clock. Give {option('dt')}, a row for "
            "each frame, or columns that count frames, such as onset_frame and duration_frames."
        )
    is_too_early = timed.kind != "steps" and not (np.fmax(timed.starts, timed.stops) >= edges.min() - 1e-9).any()
    if is_too_early or not (timed.starts < edges.max()).any():
        raise InputError(
            f"The times of {option(role)} do not overlap those of the activity, which run from "
            f"{edges.min():g} to {edges.max():g} {timed.clock}. Put them on one clock."
        )
    return timed, name
