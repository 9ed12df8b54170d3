"""What was stimulated: from a table of events, intervals or a signal to ``(frames, neurons)``."""

from typing import Any

import numpy as np
import pandas as pd

from cornn_lightning.data.recording import as_floats, checked_stimulation, plain_id
from cornn_lightning.errors import InputError
from cornn_lightning.readers.assembly.companions import look_up
from cornn_lightning.readers.assembly.inputs import Clock, per_frame
from cornn_lightning.readers.contents import Intervals, Population, Row
from cornn_lightning.readers.names import names_a, time_unit_in
from cornn_lightning.readers.request import SECONDS_PER_UNIT, Request, as_names, listing, option


def stimulation_of(
    population: Population, all_ids: list[int | str], n_frames: int, clock: Clock | None, request: Request
) -> np.ndarray | None:
    """Return a row per frame and a column per kept neuron. ``all_ids`` include those that were left out."""
    if (value := request.stimulation) is None:
        return None
    if len(names := as_names(value)) > 1:
        raise InputError(f"{option('stimulation')} takes one name or file; got {listing(names)}.")
    value = look_up(names[0], "stimulation", population, request) if names else value
    if isinstance(value, Intervals):
        value = pd.DataFrame(value.columns | {"start_time": value.seconds[:, 0], "stop_time": value.seconds[:, 1]})
    place = {str(name): column for column, name in enumerate(all_ids)}
    if isinstance(value, pd.DataFrame) and _column(value, "start") is not None:
        targets = _targets(value, place, population.rows or [], request)
        table = _from_events(value, targets, (n_frames, len(place)), clock, request)
    else:
        try:
            table = per_frame(value, n_frames, clock, request)
        except InputError as error:
            raise InputError(str(error).replace(option("inputs"), option("stimulation"))) from None
        named = [place[str(name)] for name in getattr(value, "columns", ()) if str(name) in place]
        if len(named) == table.shape[1]:
            table = table @ np.eye(len(all_ids), dtype=table.dtype)[named]
    if table.shape[1] == len(all_ids):
        table = table[:, [place[str(name)] for name in population.ids]]
    return checked_stimulation(table, n_frames, len(population.ids))


def _column(table: pd.DataFrame, roles: str) -> Any:
    return next((name for name in table.columns if names_a(roles, name)), None)


def _from_events(
    events: pd.DataFrame, targets: list[np.ndarray], shape: tuple[int, int], clock: Clock | None, request: Request
) -> np.ndarray:
    """Each event adds its strength, times the share of each frame that it covers."""
    onset, duration, stop, strength = (_column(events, role) for role in ("start", "duration", "stop", "strength"))
    if duration is None and stop is None:
        raise InputError(
            f"A table of {option('stimulation')} needs the columns onset, duration and neuron; it has "
            f"{listing(events.columns)}."
        )
    if "frame" in str(onset).lower():
        times, dt = np.arange(shape[0], dtype=float), 1.0
    elif clock is None:
        raise InputError(
            f"The onsets of {option('stimulation')} are in seconds, but the frames are on no one clock. Give "
            f"{option('dt')} to read, or count frames, in columns onset_frame and duration_frames."
        )
    else:
        times, dt = clock()

    def on_clock(name: Any) -> np.ndarray:
        values, unit = as_floats(str(name), events[name]).astype(float), time_unit_in(str(name))
        if "frame" in str(name).lower():
            return values * dt
        if unit and "frame" in str(onset).lower():
            raise InputError(
                f"{onset} counts frames, and {name} does not. Give both in frames or both in seconds."
            )
        return values * SECONDS_PER_UNIT[unit or time_unit_in(str(onset)) or "s"]

    starts = on_clock(onset)
    stops = on_clock(stop) if duration is None else starts + on_clock(duration)
    strengths = [np.ravel(as_floats(str(strength), cell)) for cell in events.get(strength, np.ones(len(events)))]
    totals = [
        own.sum() if len(own) in (1, len(lit)) else np.nan for own, lit in zip(strengths, targets, strict=True)
    ]
    if (bad := ~(np.isfinite(starts + stops + totals) & (stops > starts))).any():
        raise InputError(
            f"Event {bad.argmax()} of {option('stimulation')}, counted from 0, needs an onset, a duration above "
            "0, and one finite strength or one for each neuron. Mend or remove that row."
        )
    table, n_outside = np.zeros(shape, np.float32), 0
    for start, end, amount, neurons in zip(starts, stops, strengths, targets, strict=True):
        frames = slice(np.searchsorted(times + dt, start), np.searchsorted(times, end))
        share = ((np.minimum(times[frames] + dt, end) - np.maximum(times[frames], start)) / dt).round(6).clip(0)
        table[frames, neurons[neurons >= 0]] += (
            np.broadcast_to(amount, len(neurons))[neurons >= 0] * share[:, None]
        )
        n_outside += not share.any()
    if n_outside == len(events):
        raise InputError(
            f"No event of {option('stimulation')} lies within the frames, which run from {times.min():g} to "
            f"{times.max() + dt:g}. Put them on one clock."
        )
    if n_outside:
        request.assume(f"{n_outside} of {len(events)} stimulations lie outside the frames, and were left out.")
    return table


def _targets(
    events: pd.DataFrame, place: dict[str, int], rows: list[Row | None], request: Request
) -> list[np.ndarray]:
    """The columns of each event's neurons, with -1 for one that was not recorded. A cell may list several."""
    column = _column(events, "stimulated") or _column(events, "neuron")
    if column is None:
        request.assume(
            "The stimulation names no neuron, so it was taken to reach all, each with a gain of its own."
        )
        return [np.arange(len(place))] * len(events)
    if pointed := {row for cell in events[column] for row in np.ravel(cell) if isinstance(row, Row)}:
        columns = {row: at for at, row in enumerate(rows)}
        _check_recorded(pointed, pointed - columns.keys(), request)
        return [np.array([columns.get(row, -1) for row in cell], int) for cell in events[column]]
    listed = [[str(plain_id(name)).strip() for name in np.ravel(cell)] for cell in events[column]]
    if unknown := sorted({name for names in listed for name in names} - place.keys()):
        raise InputError(
            f"{option('stimulation')} names the neurons {listing(unknown)}, but the ids are {listing(place)}. "
            "Use those ids, or remove the rows."
        )
    return [np.array([place[name] for name in names], int) for names in listed]


def _check_recorded(targets: set[Row], unrecorded: set[Row], request: Request) -> None:
    if unrecorded == targets:
        tables = listing(sorted({row.table for row in targets}))
        raise InputError(
            f"The targets of {option('stimulation')} are rows of {tables}, and none of them is among the neurons "
            f"that were read. Choose their activity with {option('key')}, "
            "or give a table of onset, duration and neuron."
        )
    if unrecorded:
        request.assume(
            f"{len(unrecorded)} of the {len(targets)} stimulated cells were not read; their light was left out."
        )
