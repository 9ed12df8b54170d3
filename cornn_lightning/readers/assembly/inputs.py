"""Task inputs and behaviour: which channels something timed has, and their values in each frame."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cornn_lightning.data.recording import FILLED_INPUTS, as_floats, filled_inputs, full_turn
from cornn_lightning.errors import InputError
from cornn_lightning.readers.assembly.companions import given
from cornn_lightning.readers.assembly.forms import column_for, flags_of, holds_events, on_a_clock, without_counters
from cornn_lightning.readers.assembly.frames import Frames, to_frames
from cornn_lightning.readers.contents import Population, Timed
from cornn_lightning.readers.limits import check_memory
from cornn_lightning.readers.names import names_a
from cornn_lightning.readers.request import Request, listing, option

_MOST_LABELS = 32  # more are remarks or file names


def inputs_of(population: Population, frames: Frames, request: Request) -> np.ndarray | None:
    """Return a row for each frame, without gaps."""
    if (table := signals_of("inputs", population, frames, request)) is None:
        return None
    if n_missing := np.count_nonzero(~np.isfinite(table)):
        request.assume(FILLED_INPUTS.format(n_missing))
    return filled_inputs(table, option("inputs"))


def signals_of(role: str, population: Population, frames: Frames, request: Request) -> Any:
    """Return ``(frames, channels)`` of the inputs or the behaviour, or None."""
    if getattr(request, role) is None:
        return None
    parts = []
    for value in given(role, population, request):
        timed, name = on_a_clock(value, role, population, frames, request)
        values, edges = _channels(timed, name, role, request), frames.edges(timed.clock)
        if timed.kind in ("events", "intervals"):
            if (is_instant := ~(timed.stops > timed.starts)).any():
                timed = replace(timed, kind="events", stops=np.where(is_instant, np.nan, timed.stops))
            parts.append(to_frames(timed, None if values is None else np.nan_to_num(values), edges))
        elif role == "behaviour":
            parts.append(_mean_of_angles_too(timed, values, edges))
        elif timed.clock == "trials":  # a trial without a value had no such stimulus
            parts.append(to_frames(timed, np.nan_to_num(values), edges))
        else:
            parts.append(to_frames(timed, values, edges, "nearest"))
            is_outside = (edges[:, 1] <= np.nanmin(timed.starts)) | (edges[:, 0] > np.nanmax(timed.starts))
            if timed.clock == "seconds" and timed.kind == "samples" and is_outside.any():
                request.assume(f"An input does not cover {is_outside.sum()} frames, which take its nearest value.")
    return np.hstack(parts)


def _channels(timed: Timed, chosen: Any, role: str, request: Request) -> Any:
    """A channel for each column of numbers, and for each label in a column of words. None if there is neither."""
    is_signal, channels = timed.kind in ("samples", "steps"), {}
    if chosen is not None:
        table = timed.columns[[chosen]]
    else:
        table = without_counters(timed.columns) if is_signal else _describing(timed, request)
    (names := request.channels.setdefault(role, [])).extend(name for name in table if isinstance(name, str))
    if all(dtype.kind in "biuf" for dtype in table.dtypes) and is_signal:
        return as_floats(option(role), table)
    for name, column in table.items():
        if column.dtype.kind in "biuf":
            channels[name] = column.to_numpy(float, na_value=np.nan)[:, None]
        elif np.ndim(column.iloc[0]):
            channels[name] = as_floats(f"Column {name!r} of {option(role)}", list(column)).reshape(len(column), -1)
        elif column.dtype != "category" and (flags := flags_of(column)) is not None:
            channels[name] = flags[:, None] * 1.0
        elif chosen is not None or column.nunique() <= _MOST_LABELS:
            check_memory((len(column), column.nunique()), 8, f"A channel for each label of {name}")
            channels[name] = (labels := pd.get_dummies(column, dtype=float)).to_numpy()
            names += [f"{name}={label}" for label in labels]
            request.note(f"{name} gives {option(role)} a channel for each of {listing(labels, _MOST_LABELS)}.")
        elif is_signal:
            raise InputError(f"Column {name!r} of {option(role)} holds neither numbers nor a few labels.")
    if not is_signal:
        request.note(f"The {timed.kind} of {option(role)} give {listing(channels) or 'a 1'}, and 0 elsewhere.")
    return np.hstack(list(channels.values())) if channels else None


def _describing(timed: Timed, request: Request) -> pd.DataFrame:
    """The columns that say what an event or an interval was, and not when, to whom, or in which pulses."""
    roles = "counter,trial,time,start,stop,duration,some start,some duration"
    roles += ",some stop" * (column_for(timed.columns, "start,time") is None)
    if column_for(timed.columns, "pulse width") is not None:
        roles += ",pulse width,pulse period,pulse rate,pulses,train period,trains"
    table = without_counters(timed.columns, roles).dropna(axis=1, how="all")
    is_id = [names_a("neuron", name) and column.dtype.kind in "iu" for name, column in table.items()]
    is_odd = [np.ndim(column.iloc[0]) > 0 or holds_events(timed, name, request) for name, column in table.items()]
    return table.loc[:, ~np.logical_or(is_id, is_odd)]


def _mean_of_angles_too(signal: Timed, values: Any, edges: np.ndarray) -> np.ndarray:
    """An angle is averaged the short way round, since the mean of 359° and 1° is not 180°."""
    means = to_frames(signal, values, edges, "missing")
    for channel, angle in enumerate(values.T):
        if turn := full_turn(angle[is_known := np.isfinite(angle)]):
            unwrapped, lowest = np.full(len(angle), np.nan), angle[is_known].min()
            unwrapped[is_known] = np.unwrap(angle[is_known], period=turn)
            mean = (to_frames(signal, unwrapped[:, None], edges, "missing")[:, 0] - lowest + 1e-9) % turn + lowest
            means[:, channel] = np.where(np.abs(mean - means[:, channel]) > 1e-4, mean, means[:, channel])
    return means
