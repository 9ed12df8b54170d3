"""The table of trials: where it comes from, and which stretch of time is read for each of its rows."""

from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from cornn_lightning.data.recording import as_floats
from cornn_lightning.errors import InputError
from cornn_lightning.readers.assembly.columns import selected
from cornn_lightning.readers.assembly.companions import Column, given
from cornn_lightning.readers.assembly.forms import (
    as_table,
    column_for,
    seconds_of,
    timed_of,
    times_in,
    without_counters,
)
from cornn_lightning.readers.contents import Population, Timed, label_changes
from cornn_lightning.readers.meaning.timing import typical_step
from cornn_lightning.readers.names import names_a, time_unit_in
from cornn_lightning.readers.request import Request, as_names, listing, option

_NONE = pd.DataFrame()


def table_of(population: Population, n_frames: int | None, request: Request) -> Timed | None:
    """Return the trials that were asked for, else the source's own, in the order in which they were given."""
    own = population.trials
    own = population.trials = Timed.between(own, clock="frames") if isinstance(own, list) else own
    role = "trials" if request.trial_times is None else "trial_times"
    if request.ignores_trials or (request.trial_length and n_frames is None):
        return None
    if n_frames is not None and (length := request.trial_length):
        if n_frames % length:
            raise InputError(
                f"{n_frames} frames do not divide into trials of {length}. Check {option('trial_length')}, "
                f"or give each trial's frames as {option('trials')}."
            )
        return Timed.between([*pairwise(range(0, n_frames + 1, length))], clock="frames")
    if getattr(request, role) is None or request.has_applied_trials:
        if own is not None:
            request.note(f"The file's own trials were used. For one piece, give {option('trials', 'none')}.")
        return own
    are_labels = len(as_names(getattr(request, role))) > 2
    value, *others = [getattr(request, role)] if are_labels else given(role, population, request)
    columns = value.columns if isinstance(value, Column) and others else None
    if others:
        ends = zip((value, *others), as_names(getattr(request, role)), strict=True)
        value = np.column_stack([seconds_of(end, name) for end, name in ends])
    elif isinstance(value, Timed) or hasattr(value, "as_units"):
        return timed_of(value, role, request)
    elif role == "trials" and np.asarray(value, dtype=object).squeeze().shape == (n_frames,):
        value = list(pairwise([0, *label_changes(value), n_frames]))
    elif isinstance(value := as_table(value), pd.DataFrame):
        return _from_columns(value, role, n_frames, request)
    return _from_pairs(value, columns, role, n_frames)


def _from_columns(table: pd.DataFrame, role: str, n_frames: int | None, request: Request) -> Timed:
    start = column_for(table, "start")
    if role == "trials" and (time_unit_in(str(start)) or "time" in str(start).lower()):
        raise InputError(f"{option(role)} counts frames. Give a table with {start} as {option('trial_times')}.")
    if start is not None:
        timed = timed_of(table, role, request)
        are_frames = timed.clock == "frames" or (role == "trials" and timed.kind == "intervals")
        return _from_pairs(timed.edges, table, "trials", n_frames) if are_frames else timed
    if request.align is not None and any(isinstance(name, str) for name in table):
        return Timed.at("intervals", np.full(len(table), np.nan), table)
    pairs = np.column_stack([seconds_of(column, name) for name, column in without_counters(table).items()])
    return _from_pairs(pairs, None, role, n_frames)


def _from_pairs(value: Any, columns: pd.DataFrame | None, role: str, n_frames: int | None) -> Timed:
    edges = np.atleast_2d(as_floats(option(role), value))
    edges = edges.T if edges.ndim == 2 and edges.shape[1] != 2 else edges
    if edges.ndim != 2 or edges.shape[1] != 2 or not edges.size:
        raise InputError(f"{option(role)} needs a start and a stop per trial, but has shape {np.shape(value)}.")
    if role == "trial_times":
        return Timed.between(edges, columns)
    if n_frames is None:
        raise InputError(f"Spike times have no frames. Give trials in seconds, as {option('trial_times')}.")
    pairs = edges[np.argsort(edges[:, 0])]
    if (pairs != np.round(pairs)).any():
        raise InputError(f"{option('trials')} counts whole frames. Give seconds as {option('trial_times')}.")
    is_bad = (pairs[:, 0] < np.r_[0, pairs[:-1, 1]]) | (pairs[:, 1] <= pairs[:, 0]) | (pairs[:, 1] > n_frames)
    if is_bad.any():
        start, stop = pairs[is_bad.argmax()]
        raise InputError(
            f"The trial ({start:.0f}, {stop:.0f}) of {option('trials')} is empty, overlaps another, or lies "
            f"outside the {n_frames} frames. Frames count from 0, and the stop is not included."
        )
    return Timed.between(edges, columns, "frames")


def leave_out(rows: np.ndarray, is_kept: np.ndarray, cause: str, request: Request) -> np.ndarray:
    """Return the rows that are kept, and name the others."""
    if not is_kept.any():
        raise InputError(f"All {len(rows)} trials {cause}. Check their times, or give {option('trials', 'none')}.")
    if lost := sorted(rows[~is_kept]):
        request.assume(f"{len(lost)} trials {cause} and were left out: {listing(lost, 30)}, counted from 0.")
    return rows[is_kept]


def chosen(
    population: Population, table: Timed, stamps: np.ndarray | None, request: Request, origins: Any = None
) -> tuple[Timed, np.ndarray, np.ndarray]:
    """Align and select. Return the table, its kept rows in order of time, and every row's start and stop.

    Args:
        population: The source, whose ``trials`` become the table.
        table: The trials.
        stamps: When each frame starts, for traces that are aligned or selected.
        request: The options. With a window, the starts and stops are the window's, in seconds.
        origins: Where times start again in each trial, the time of each one's zero.
    """
    population.trials, spans = table, table.edges
    seconds = spans if stamps is None or table.clock == "seconds" else stamps[spans.astype(int) - [0, 1]]
    events = seconds[:, 0]
    if request.align is not None:
        table, events = _aligned(population, table, seconds, stamps, origins, request)
        population.trials = table
    request.found |= {f"trials/{name}": f"the trials' {name}" for name in described(table)}
    rows = np.flatnonzero(selected(population, table, _frames_at(table, events, stamps), stamps, request))
    rows = rows[np.argsort((events if table.clock == "seconds" else table.starts)[rows], kind="stable")]
    if request.window:
        rows = leave_out(rows, np.isfinite(events[rows]), "lack their event", request)
        return table, rows, events[:, None] + request.window
    is_valid = np.isfinite(spans).all(axis=1) & (table.stops > table.starts)
    rows = leave_out(rows, is_valid[rows], "lack a start before their stop", request)
    free_from = np.r_[-np.inf, np.maximum.accumulate(table.stops[rows])[:-1]]
    if n_overlapping := np.sum(table.starts[rows] < free_from - 1e-9):
        request.assume(f"{n_overlapping} trials overlap an earlier one, and now start where it ends.")
    spans[rows, 0] = np.maximum(table.starts[rows], free_from)
    return table, rows, spans


def described(table: Timed) -> list[Any]:
    return [name for name in table.columns if name != "" and not names_a("start,stop", name)]


def _frames_at(table: Timed, times: np.ndarray, stamps: np.ndarray | None) -> np.ndarray | None:
    """The frame at which a value for each frame is read for each trial."""
    if stamps is None:
        return None
    return table.starts.astype(int) if table.clock == "frames" else np.searchsorted(stamps[:-1], times - 1e-9)


def _aligned(
    population: Population, table: Timed, spans: np.ndarray, stamps: Any, origins: Any, request: Request
) -> tuple[Timed, np.ndarray]:
    """Return the table, with any columns that come with the events, and each row's event on the source's clock."""
    value, *others = given("align", population, request)
    if others:
        raise InputError(f"{option('align')} takes one event, but it is {request.align!r}.")
    if isinstance(value, pd.DataFrame) and without_counters(value).shape[1] == 1 and value.index.dtype.kind == "i":
        value = Column(value, without_counters(value).columns[0])
    if isinstance(value, Timed | pd.DataFrame | dict) or hasattr(value, "as_units"):
        timed = timed_of(value, "align", request)
        levels = set(timed.columns.iloc[:, -1]) if timed.kind in ("samples", "steps") else set()
        # A marker is sampled often, or switches from 0 to one level. Other numbers are the codes of events.
        is_dense = 2 * (typical_step(timed.starts) or np.inf) < np.ptp(request.window)
        if (levels and is_dense) or (len(levels) == 2 and 0 in levels):
            return _one_for_each(_onsets(timed.starts, timed.columns.iloc[:, -1]), _NONE, table, spans, request)
        return _one_for_each(timed.starts, timed.columns, table, spans, request)
    if not isinstance(value, Column):
        name = "".join(as_names(request.align)) or option("align")
        value = Column(pd.DataFrame({name: np.ravel(value)}), name)
    events, clock = times_in(value)
    columns = value.columns if value.columns.shape[1] > 1 else _NONE
    is_per_frame = stamps is not None and len(events) == len(stamps)
    if np.isin(np.nan_to_num(events), (0, 1)).all() and (is_per_frame or column_for(columns, "time") is not None):
        times = stamps if is_per_frame else timed_of(value.table, "align", request).starts
        return _one_for_each(_onsets(times, events), _NONE, table, spans, request)
    if is_per_frame:
        events, columns = events[_frames_at(table, spans[:, 0], stamps)], _NONE
    zero = 0.0
    if clock == "frames" and stamps is not None:
        events, zero = np.interp(events, np.arange(len(stamps)), stamps, np.nan, np.nan), stamps[0]
    if len(events) != len(spans) and origins is None:
        return _one_for_each(events, columns, table, spans, request)
    if len(events) != len(spans):
        raise InputError(
            f"{option('align')} has {len(events)} times, but needs one in each of {len(spans)} trials."
        )
    times = _on_the_clock(events + (0 if origins is None else origins), events, zero, spans, request)
    if np.isnan(table.starts).all():  # the table gave nothing but columns
        table = Timed.between(np.column_stack([times, times]), table.columns)
    return replace(table, columns=_together(columns, table.columns)), times


def _on_the_clock(times: np.ndarray, raw: np.ndarray, zero: float, spans: np.ndarray, request: Request) -> Any:
    """Take one event of each trial as ``times``, unless more lie within them if ``raw`` counts from each start."""
    from_start = raw - zero + spans[:, 0]
    n_within = [np.sum((spans[:, 0] <= own) & (own <= spans[:, 1])) for own in (times, from_start)]
    if n_within[1] > n_within[0]:
        request.assume(f"The times of {option('align')} were counted from the start of each trial.")
        times = from_start
    # 0 and -1 are what programs write for an event that did not happen.
    times = np.where(np.isin(raw, (0, -1)) & (times < spans[:, 0]), np.nan, times)
    reach = 2 * np.fmax.reduce(np.r_[np.diff(np.sort(spans[:, 0])), np.diff(spans)[:, 0]])
    if len(spans) > 1 and np.sum(abs(times - spans[:, 0]) > reach) > np.isfinite(times).sum() / 2:
        raise InputError(
            f"Most times of {option('align')} are far from their trials, even if counted from each start. "
            f"Give them in seconds; or, to make a trial of each wherever it lies, {option('trials', 'none')}."
        )
    is_astray = (_trials_at(times, spans) >= 0) & ((times < spans[:, 0]) | (times > spans[:, 1]))
    if astray := listing(np.flatnonzero(is_astray)):
        request.assume(f"The events of trials {astray} lie in other trials. Check that each has its own, or NaN.")
    return times


def _onsets(times: np.ndarray, marker: Any) -> np.ndarray:
    """When a signal rises through the middle of its range."""
    values = as_floats(option("align"), marker)
    return times[np.diff(values > (np.nanmin(values) + np.nanmax(values)) / 2, prepend=0) > 0]


def _one_for_each(
    events: np.ndarray, columns: pd.DataFrame, table: Timed, spans: np.ndarray, request: Request
) -> tuple[Timed, np.ndarray]:
    """Make a trial of each event. It takes the columns of the source's trial in which it lies."""
    known = events[np.isfinite(events)]
    if 4 * len(np.unique(known)) <= len(known):
        raise InputError(f"{option('align')} holds no times of events. Name others; 'cornn inspect' lists them.")
    is_within = (rows := _trials_at(events, spans)) >= 0
    if is_within.any():
        leave_out(every := np.arange(len(spans)), np.isin(every, rows), "lack their event", request)
    edges = np.where(is_within[:, None], spans[rows], events[:, None])
    return Timed.between(edges, _together(columns, table.columns.reindex(rows))), events


def _trials_at(events: np.ndarray, spans: np.ndarray) -> np.ndarray:
    """The row of the trial in which each event lies, or -1."""
    order = np.argsort(spans[:, 0])
    rows = order[np.searchsorted(spans[order, 0], events, side="right") - 1]
    return np.where((spans[rows, 0] <= events) & (events <= spans[rows, 1]) & (len(spans) > 1), rows, -1)


def _together(first: pd.DataFrame, second: pd.DataFrame) -> pd.DataFrame:
    both = pd.concat([part.reset_index(drop=True) for part in (first, second)], axis=1).iloc[: len(second)]
    return both.loc[:, ~both.columns.duplicated()]
