"""Task inputs: from values, signals with a clock of their own, events and intervals to a row for each frame."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.interpolate import interp1d

from cornn_lightning.data.recording import FILLED_INPUTS, as_floats, filled_inputs
from cornn_lightning.errors import InputError
from cornn_lightning.readers.assembly.binning import union
from cornn_lightning.readers.assembly.companions import look_up, without_counters
from cornn_lightning.readers.contents import Intervals, Population, Series
from cornn_lightning.readers.meaning.tables import column_seconds
from cornn_lightning.readers.names import names_a, time_unit_in
from cornn_lightning.readers.request import SECONDS_PER_UNIT, Request, as_names, option

Clock = Callable[[], tuple[np.ndarray, float]]


def inputs_of(population: Population, n_frames: int, clock: Clock | None, request: Request) -> np.ndarray | None:
    """Return one row of inputs per frame. ``clock`` gives the frames' times and period, if they are known."""
    if request.inputs is None:
        return None
    given = [look_up(name, "inputs", population, request) for name in as_names(request.inputs)]
    channels = [per_frame(value, n_frames, clock, request) for value in given or [request.inputs]]
    filled = filled_inputs(table := np.hstack(channels), option("inputs"))
    if n_missing := np.count_nonzero(~np.isfinite(table)):
        request.assume(FILLED_INPUTS.format(n_missing))
    return filled


def behaviour_of(
    population: Population, n_frames: int, clock: Clock | None, request: Request
) -> np.ndarray | None:
    """The same for behaviour. It is sampled and not averaged, since the mean of two angles can point anywhere."""
    if request.behaviour is None:
        return None
    channels = []
    given = [look_up(name, "behaviour", population, request) for name in as_names(request.behaviour)]
    for value in (_timed(value, n_frames, request) for value in given or [request.behaviour]):
        if isinstance(value, Series) and not value.is_momentary and clock is not None:
            (times, dt), known = clock(), ~np.isnan(value.times)
            nearest = interp1d(value.times[known], value.values[known], "nearest", axis=0, bounds_error=False)
            value = nearest(times + dt / 2) if len(value.times) != n_frames else value.values
        if isinstance(value, np.ndarray) and value.size == n_frames:
            value = value.ravel()
        try:
            channels.append(per_frame(value, n_frames, clock, request))
        except InputError as error:
            raise InputError(str(error).replace(option("inputs"), option("behaviour"))) from None
    return np.hstack(channels)


def per_frame(value: Any, n_frames: int, clock: Clock | None, request: Request) -> np.ndarray:
    value = _timed(value, n_frames, request)
    if isinstance(value, Series | Intervals) and clock is not None:
        if isinstance(value, Intervals):
            return _covered(value, *clock(), request)
        return (_summed if value.is_momentary else _resampled)(value, *clock(), request)
    if isinstance(value, Intervals) or (isinstance(value, Series) and value.is_momentary):
        raise InputError(
            f"{option('inputs')} are in seconds, but the frames are on no one clock. Give {option('dt')}, or a "
            f"row for each frame."
        )
    value = value.values if isinstance(value, Series) else value
    array = as_floats(option("inputs"), value)
    shape = array.shape
    if array.ndim == 3 and shape[0] * shape[1] == n_frames:
        array = array.reshape(n_frames, -1)
    array = array[:, None] if array.ndim == 1 else array
    if array.ndim == 2 and len(array) not in (n_frames, n_frames - 1):
        array = array.T
    if array.ndim != 2 or len(array) not in (n_frames, n_frames - 1):
        raise InputError(
            f"{option('inputs')} has shape {shape}, but needs a row for each of the {n_frames} frames, "
            + ("or a time column." if clock else f"or a time column and a known {option('dt')}.")
        )
    return array if len(array) == n_frames else np.concatenate([array, array[-1:]])


def _no_overlap(times: np.ndarray) -> InputError:
    return InputError(
        f"The times of {option('inputs')} do not overlap those of the activity, which run from "
        f"{times.min():g} s to {times.max():g} s. Put them on one clock."
    )


def _resampled(series: Series, times: np.ndarray, dt: float, request: Request) -> np.ndarray:
    """Average the samples that fall within each frame; a frame without any takes the latest one before."""
    if len(series.times) == len(times) and np.nanmax(np.abs(series.times - times)) <= 0.5001 * dt:
        return series.values
    order = np.argsort(series.times, kind="stable")[: np.sum(~np.isnan(series.times))]
    stamps, values = series.times[order], series.values[order]
    first, last = (np.searchsorted(stamps, edge - 1e-6 * dt) for edge in (times, times + dt))
    n_outside = int(np.sum((last == 0) | (first == len(stamps))))
    if n_outside == len(times):
        raise _no_overlap(times)
    if n_outside:
        request.assume(f"An input does not cover {n_outside} frames, which take its nearest value.")
    request.note("Inputs with a clock of their own were averaged within each frame.")
    first = np.where(last > first, first, np.maximum(last - 1, 0))
    last = np.maximum(last, first + 1)
    known = np.isfinite(values)
    sums, counts = _running_sums(np.where(known, values, 0)), _running_sums(known)
    with np.errstate(invalid="ignore"):
        return (sums[last] - sums[first]) / (counts[last] - counts[first])


def _summed(events: Series, times: np.ndarray, dt: float, request: Request) -> np.ndarray:
    """Add up the events within each frame."""
    order = np.argsort(events.times)
    first, last = (np.searchsorted(events.times[order], edge - 1e-6 * dt) for edge in (times, times + dt))
    if not (last > first).any():
        raise _no_overlap(times)
    request.note("Inputs that are events were summed within each frame, and are 0 elsewhere.")
    sums = _running_sums(events.values[order])
    return sums[last] - sums[first]


def _running_sums(values: np.ndarray) -> np.ndarray:
    return np.pad(np.nancumsum(values, axis=0, dtype=np.float64), ((1, 0), (0, 0)))


def _covered(intervals: Intervals, times: np.ndarray, dt: float, request: Request) -> np.ndarray:
    """Return the share of each frame that lies within an interval."""
    starts, stops = intervals.seconds.T
    seconds = intervals.seconds[stops > starts].clip(times.min(), times.max() + dt)
    if not np.diff(seconds).any():
        raise _no_overlap(times)
    edges = union(seconds)
    elapsed = np.cumsum(np.diff(edges, axis=1) * [0, 1])
    request.note("Inputs that are intervals are 1 within them and 0 elsewhere.")
    before, after = (np.interp(edge, edges.ravel(), elapsed) for edge in (times, times + dt))
    return ((after - before) / dt).round(6)[:, None]


def _timed(value: Any, n_frames: int, request: Request) -> Any:
    """Turn what has a clock into a `Series` or `Intervals`, and any other table into numbers."""
    name = option("inputs")
    if isinstance(value, pd.Series):
        value = value.to_frame("value")
    if not isinstance(value, pd.DataFrame):
        if not hasattr(value, "time_support"):
            is_intervals = hasattr(value, "start") and hasattr(value, "end")
            return Intervals(np.column_stack([value.start, value.end])) if is_intervals else value
        is_event = not hasattr(value, "values")
        values = np.ones(len(value)) if is_event else as_floats(name, value.values)
        return Series(values.reshape(len(value), -1), np.asarray(value.t), is_momentary=is_event)
    is_timed = names_a("time", value.index.name) or (value.index.dtype.kind in "fm" and len(value) != n_frames)
    table = without_counters(value.rename_axis(value.index.name or "time").reset_index() if is_timed else value)
    ends = [column for role in ("start", "stop") for column in table.columns if names_a(role, column)]
    if len(ends) == 2 and len(table) != n_frames:
        scale = SECONDS_PER_UNIT[time_unit_in(ends[0]) or "s"]
        return Intervals(as_floats(name, table[ends]).astype(float) * scale)
    clocks = [column for column in table.columns if names_a("time", column)]
    values = as_floats(name, table.drop(columns=clocks))
    if not clocks:
        return values
    times = column_seconds(table[clocks[0]], clocks[0], request)
    return Series(values, times) if values.size else Series(np.ones((len(times), 1)), times, is_momentary=True)
