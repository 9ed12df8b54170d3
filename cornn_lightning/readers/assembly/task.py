"""Trials and regions, given as values, as names in the recording's file, or as files of their own."""

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from cornn_lightning.data.recording import as_floats, plain_id
from cornn_lightning.errors import InputError
from cornn_lightning.readers.assembly.companions import look_up, without_counters
from cornn_lightning.readers.assembly.inputs import Clock
from cornn_lightning.readers.contents import Intervals, Population, Spikes, label_changes
from cornn_lightning.readers.lazy import Bounds
from cornn_lightning.readers.names import names_a, time_unit_in
from cornn_lightning.readers.request import SECONDS_PER_UNIT, Request, as_names, listing, option


def trials(population: Population, n_frames: int | None, request: Request) -> Bounds | Intervals | None:
    """Return the trials that were asked for, else the source's own: in frames, or in seconds."""
    if request.ignores_trials:
        return None
    if (length := request.trial_length) is not None:
        if n_frames is not None and n_frames % length:
            raise InputError(
                f"{n_frames} frames do not divide into trials of {length}. Check {option('trial_length')}, "
                f"or give each trial's frames as {option('trials')}."
            )
        return (
            None
            if n_frames is None
            else _frame_bounds([*pairwise(range(0, n_frames + 1, length))], n_frames, request)
        )
    name = "trials" if request.trial_times is None else "trial_times"
    value = getattr(request, name)
    if value is None or request.has_applied_trials:
        if population.trials is None:
            return None
        request.note(f"The file's own trials were used. To read it in one piece, give {option('trials', 'none')}.")
        value = population.trials
    elif len(names := as_names(value)) in (1, 2):
        found = [look_up(item, name, population, request) for item in names]
        value = found[0] if len(found) == 1 else np.column_stack([np.ravel(item) for item in found])
    if hasattr(value, "start") and hasattr(value, "end") and not isinstance(value, pd.DataFrame):
        value = Intervals(np.column_stack([value.start, value.end]))
    if isinstance(value, Intervals) or name == "trial_times":
        seconds = value.seconds if isinstance(value, Intervals) else _pairs(value, name)
        is_per_trial = isinstance(population, Spikes) and population.trial is not None
        return Intervals(seconds) if is_per_trial else _tidy(seconds, request)
    return [] if n_frames is None else _frame_bounds(value, n_frames, request)


def _pairs(value: Any, name: str) -> np.ndarray:
    scale = 1.0
    if isinstance(value, pd.DataFrame):
        ends = [column for role in ("start", "stop") for column in value.columns if names_a(role, column)]
        value = value[ends] if len(ends) == 2 else without_counters(value)
        unit = time_unit_in(str(value.columns[0]))
        if name == "trials" and (unit or "time" in str(value.columns[0]).lower()):
            raise InputError(f"{option(name)} counts frames. Give {listing(ends)} as {option('trial_times')}.")
        scale = SECONDS_PER_UNIT[unit or "s"]
    pairs = np.atleast_2d(as_floats(option(name), value)).astype(np.float64) * scale
    pairs = pairs.T if pairs.ndim == 2 and pairs.shape[1] != 2 else pairs
    if pairs.ndim != 2 or pairs.shape[1] != 2 or not pairs.size:
        raise InputError(f"{option(name)} needs a start and a stop per trial, but has shape {np.shape(value)}.")
    return pairs


def _frame_bounds(value: Any, n_frames: int, request: Request) -> Bounds:
    shape = np.asarray(value, dtype=object).shape
    if shape in ((n_frames,), (n_frames, 1), (1, n_frames)):
        value = list(pairwise([0, *label_changes(value), n_frames]))
    request.given_trials = (pairs := _pairs(value, "trials")), False
    if (pairs != np.round(pairs)).any():
        raise InputError(f"{option('trials')} counts whole frames. Give seconds as {option('trial_times')}.")
    pairs = pairs[np.argsort(pairs[:, 0])]
    is_bad = (pairs[:, 0] < np.r_[0, pairs[:-1, 1]]) | (pairs[:, 1] <= pairs[:, 0]) | (pairs[:, 1] > n_frames)
    if is_bad.any():
        start, stop = pairs[is_bad.argmax()]
        raise InputError(
            f"The trial ({start:.0f}, {stop:.0f}) of {option('trials')} is empty, overlaps another, or lies "
            f"outside the {n_frames} frames. Frames count from 0, and the stop is not included."
        )
    return [(int(start), int(stop)) for start, stop in pairs]


def _tidy(seconds: np.ndarray, request: Request) -> Intervals:
    """Sort trials, and let none start before the last has ended: shared frames would leak into validation."""
    request.given_trials = seconds, True
    valid = seconds[np.isfinite(seconds).all(axis=1) & (seconds[:, 1] > seconds[:, 0])]
    if not len(valid):
        raise InputError(
            f"No trial has a start before its stop. Check {option('trial_times')}, "
            f"or give {option('trials', 'none')}."
        )
    if len(valid) < len(seconds):
        request.assume(f"{len(seconds) - len(valid)} trials lack a start before their stop and were left out.")
    starts, stops = valid[np.argsort(valid[:, 0], kind="stable")].T
    free_from = np.r_[-np.inf, np.maximum.accumulate(stops)[:-1]]
    if n_overlapping := np.sum(starts < free_from - 1e-9):
        request.assume(f"{n_overlapping} trials overlap an earlier one, and now start where it ends.")
    starts = np.maximum(starts, free_from)
    return Intervals(np.column_stack([starts, stops])[stops > starts])


def frames_within(intervals: Intervals, times: np.ndarray, dt: float, request: Request) -> Bounds:
    """Return the frames of each interval, ``start <= time < stop``."""
    if (np.diff(times) < 0).any():
        raise InputError(
            f"The timestamps run backwards at frame {np.argmax(np.diff(times) < 0) + 1}, so trials in seconds "
            f"are ambiguous. Give {option('trials')} in frames, or {option('trials', 'none')}."
        )
    edges = np.searchsorted(times, intervals.seconds - 1e-6 * dt)
    bounds = [(int(start), int(stop)) for start, stop in edges if stop > start]
    if not bounds:
        raise InputError(
            f"The trials run from {intervals.seconds.min():g} s to {intervals.seconds.max():g} s and hold none "
            f"of the frames, which run from {times[0]:g} s to {times[-1]:g} s. "
            f"Check {option('trial_times')}, or give {option('trials', 'none')}."
        )
    if len(bounds) < len(edges):
        request.assume(f"{len(edges) - len(bounds)} trials hold no frame and were left out.")
    return bounds


def conditions(
    population: Population, starts: list[int], n_frames: int, clock: Clock | None, request: Request
) -> Any:
    """A label for each of the trials that start at these frames, from labels of the trials or of the frames."""
    if request.conditions is None:
        return None
    given = [look_up(name, "conditions", population, request) for name in request.condition_names]
    tables = [without_counters(part) if isinstance(part, pd.DataFrame) else part for part in given]
    tables = [np.atleast_1d(np.asarray(part, dtype=object).squeeze()) for part in tables or [request.conditions]]
    labels, (bounds, in_seconds) = np.column_stack(tables), request.given_trials or (starts, False)
    if given and len(labels) - 1 in (len(bounds), n_frames):  # a file's header
        labels = labels[1:]
    if request.given_trials and len(labels) == len(bounds):
        places = np.array(starts, float)
        if in_seconds and clock:
            places = clock()[0][starts] + 1e-6 * clock()[1]
        first, last = request.given_trials[0].T
        # Where trials overlap, the earlier one keeps the frames.
        return labels[np.where((first <= places[:, None]) & (places[:, None] < last), first, np.inf).argmin(1)]
    if len(labels) not in (len(starts), n_frames):
        raise InputError(
            f"{option('conditions')} has {len(labels)} labels, but there are {len(bounds)} trials, and {n_frames} "
            "frames. Give a label for each trial, or for each frame."
        )
    return labels if len(labels) == len(starts) else labels[starts]


def regions(population: Population, kept: np.ndarray, request: Request) -> list[str] | None:
    """Return a label for each kept neuron. Labels may be given for those, or for all of the source."""
    value, names = request.regions, as_names(request.regions)
    was_given_per_key = len(request.keys) > 1 and len(names) == len(request.keys)
    if value is None or was_given_per_key:
        value = population.regions
        if value is None:
            return None
    elif len(names) == 1 and len(kept) > 1:
        value = look_up(names[0], "regions", population, request)
    if isinstance(value, pd.DataFrame):
        value = _region_column(value, [population.ids[position] for position in kept], len(population.ids))
    labels = [str(plain_id(label)).strip() for label in np.ravel(np.asarray(value, dtype=object))]
    if len(labels) == len(population.ids):
        return [labels[position] for position in kept]
    if len(labels) != len(kept):
        raise InputError(f"{option('regions')} has {len(labels)} labels, but there are {len(kept)} neurons.")
    return labels


def _region_column(table: pd.DataFrame, ids: list[int | str], n_in_source: int) -> list[Any]:
    """Take labels from a table read without a header: by id where it has a column of them, else in order."""
    if len(table) == 1:
        return list(table.iloc[0])
    named = [column for column in table.columns if names_a("region", table[column].iloc[0])]
    labels = table[named[0] if named else table.columns[-1]]
    if table.shape[1] > 1:
        by_id = dict(zip(table.iloc[:, 0].astype(str), labels, strict=True))
        if all(str(name) in by_id for name in ids):
            return [by_id[str(name)] for name in ids]
    has_header = bool(named) or (len(table) - 1 in (len(ids), n_in_source) and len(table) != n_in_source)
    return list(labels.iloc[int(has_header) :])
