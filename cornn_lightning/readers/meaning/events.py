"""Rows that each hold one spike, or one frame of one neuron: a table's, a bare matrix's, or parallel arrays'."""

from functools import partial

import numpy as np
import pandas as pd

from cornn_lightning.errors import InputError
from cornn_lightning.readers.contents import Spikes, Table, Timed
from cornn_lightning.readers.limits import check_memory
from cornn_lightning.readers.meaning import roles
from cornn_lightning.readers.meaning.matrix import SAMPLE, rises_evenly
from cornn_lightning.readers.meaning.roles import Roles, has_role, is_numeric, is_temporal
from cornn_lightning.readers.meaning.timing import spike_seconds, typical_step
from cornn_lightning.readers.meaning.trains import is_jagged, restarting
from cornn_lightning.readers.names import choose, last_part, matching
from cornn_lightning.readers.request import Request, listing, option

_OVERLAPPING = 1.3
LongTable = tuple[Table, pd.DataFrame]
"""Frames that stood one neuron to a row, with a column for each neuron; and a row about each neuron."""


def read_rows(
    data: pd.DataFrame, request: Request, clock: str | None, rate: float | None, value: list[str] | None = None
) -> Spikes | LongTable | None:
    """Return None if the rows are frames of a population.

    Args:
        data: Columns with distinct names.
        request: The options.
        clock: The column of times, if that is settled.
        rate: The sampling rate that stands beside the columns.
        value: The column of activity in a long table, if the user has named it.
    """
    if request.time == "none" and not request.unit:
        return None
    named = clock or roles.named_clock(data, request)
    clock = named or roles.clock_by_contents(data, request)
    if clock is None or not (is_numeric(data[clock]) or is_temporal(data[clock])):
        return None
    is_timed = data[clock].notna() & ~data[clock].isin([np.inf, -np.inf] if is_numeric(data[clock]) else [])
    rows = Roles(data if is_timed.all() else data[is_timed], clock, request)
    if not request.unit and len(rows.free()) > 1 and rows.has_one_row_per_frame():
        return None
    is_guess = rows.find_owners()
    if not rows.owners:
        is_bare = all(has_role("trial,repeat,condition,amplitude,counter", name) for name in rows.free())
        if not (is_bare and named and is_jagged(np.diff(np.unique(rows.times)))):
            return None
        request.assume(f"No column names a unit, so all rows were taken as one's spikes. See {option('unit')}.")
        request.use("unit")
        return read_rows(data.assign(unit=0), request, clock, rate)
    owners, rows = rows.owners, Roles(rows.data.dropna(subset=rows.owners), clock, request)
    rows.owners = owners
    rows.find_trials()
    units, frames = rows.codes(owners), None
    values = [own for own in rows.free() if is_numeric(data[own]) and not has_role("time,counter", own) and own]
    if values and typical_step(np.unique(rows.times)):
        frames = rows.codes([*rows.trials, clock])
        frames = frames if 2 * len(units) > (frames.max() + 1) * (units.max() + 1) else None
    if is_guess and not _is_plausible(rows, units, values, frames is not None):
        return None
    if data.shape[1] > roles.MOST_COLUMNS and frames is None and not is_jagged(np.diff(np.unique(rows.times))):
        return None
    if len(rows.data) < len(data):
        request.assume(f"{len(data) - len(rows.data)} rows lack a neuron or a time and were left out.")
    if is_guess or not named:
        request.assume(
            f"Column {clock!r} was taken as time, and {owners[0]!r} as the unit of each row. Otherwise give "
            f"{option('time')} and {option('unit')}, or for traces {option('time', 'none')}."
        )
    request.use(clock, *owners)
    if frames is not None:
        chosen = [choose(name, values, f"{option('key')} is {name!r}") for name in value or []]
        return _long_table(rows, units, frames, chosen or values)
    rows.check_the_rest()
    return _spikes(rows, units, rate)


def _is_plausible(rows: Roles, units: np.ndarray, values: list[str], is_dense: bool) -> bool:
    """Whether rows whose unit is only a guess are a list of spikes, or a long table, rather than a few neurons."""
    if is_dense:
        return len(values) == 1 and not rows.data.duplicated([rows.clock, *rows.owners, *rows.trials]).any()
    busiest = np.unique(rows.times[units == np.bincount(units).argmax()])
    is_regular = typical_step(np.unique(rows.times)) and (rows.free() or rows.data[rows.clock].is_unique)
    is_clocked = is_regular and rises_evenly(rows.times[:SAMPLE])
    return len(values) <= 4 and is_jagged(np.diff(busiest), least=5) and not is_clocked


def _spikes(rows: Roles, units: np.ndarray, rate: float | None) -> Spikes:
    request, about, times, trial = rows.request, rows.about(units), rows.times, rows.codes(rows.trials)
    restarts = restarting(times, units, trial if rows.trials else None, request)
    if request.dt and has_role("counter", rows.clock) and not has_role("spike samples", rows.clock):
        rate = 1 / request.dt
    if not is_temporal(rows.data[rows.clock]):
        times = spike_seconds(times, len(about), f"column {rows.clock!r}", request, rate, restarts)
    spikes = Spikes(times=times, units=units, ids=rows.ids(units), about=dict(about.items()), trial=restarts)
    request.note("Each row is one spike or event.")
    if rows.trials and restarts is None:
        spans = pd.Series(times).groupby(trial).agg(["min", "max"]).to_numpy()
        if np.diff(spans).sum() > _OVERLAPPING * np.ptp(times):
            request.assume(f"The trials of {listing(rows.trials)} overlap, but were taken to be on one clock.")
        spikes.trials = Timed.between(spans) if request.has_applied_trials else None
    if restarts is not None or request.has_applied_trials:
        request.use(*rows.trials)
        trial = trial if restarts is None else restarts
        spikes.extras = {name: partial(_of_each_trial, rows.data[name], trial) for name in rows.data}
    return spikes


def _of_each_trial(column: pd.Series, trial: np.ndarray) -> np.ndarray:
    groups = column.groupby(trial)
    if groups.nunique().max() > 1:
        raise InputError(f"Column {column.name!r} varies within a trial. Name one with a value for each trial.")
    return groups.first().to_numpy()


def _long_table(rows: Roles, units: np.ndarray, frames: np.ndarray, values: list[str]) -> LongTable:
    request, data = rows.request, rows.data
    if data.duplicated([rows.clock, *rows.owners, *rows.trials]).any():
        rows.check_the_rest()
        raise InputError(
            f"This table has several rows for one neuron and time. Name the columns that tell them apart as "
            f"{option('unit')} or {option('trials')}."
        )
    # What is the same for all neurons in a frame is behaviour, and what is the same in all frames a description.
    shared = [name for name in rows.free() if units.any() and not rows.splits(name, [*rows.trials, rows.clock])]
    values = [name for name in values if name not in shared and rows.splits(name, rows.owners)] or values
    if len(values) > 1:
        values.sort(key=lambda name: not has_role("activity", name))
        raise InputError(
            f"This table has a row per neuron and time, but several values for each ({listing(values)}). "
            f"Choose with {option('key')}, for instance {option('key', values[0])}."
        )
    ids, firsts = rows.ids(units), np.unique(frames, return_index=True)[1]
    check_memory((len(firsts), len(ids)), 8, "The table")
    matrix = np.full((len(firsts), len(ids)), np.nan)
    matrix[frames, units] = data[values[0]]
    stamps = pd.to_timedelta(rows.times[firsts], "s") if is_temporal(data[rows.clock]) else rows.times[firsts]
    beside = {last_part(rows.clock): stamps} | ({"trial": rows.codes(rows.trials)[firsts]} if rows.trials else {})
    claimed = [name for wanted in request.claimed for name in matching(wanted, shared)]
    beside |= {name: data[name].to_numpy()[firsts] for name in shared if name in claimed}
    request.note(f"Each row is one frame of one neuron, with the activity in {values[0]!r}.")
    request.use(values[0], *rows.trials)
    columns = pd.concat([pd.DataFrame(beside), pd.DataFrame(matrix)], axis=1, ignore_index=True)
    return Table(columns, [*beside, *map(str, ids)]), rows.about(units).set_axis(list(map(str, ids)))
