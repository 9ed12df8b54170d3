"""Rows that each hold one spike, or one frame of one neuron: which columns are the time, the unit and the trial.

The columns may be a table's, a bare matrix's, or parallel arrays. A name decides where it can, and else the
contents do.
"""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cornn_lightning.data.recording import plain_id
from cornn_lightning.errors import InputError
from cornn_lightning.readers.contents import Intervals, Spikes, Table
from cornn_lightning.readers.limits import check_memory
from cornn_lightning.readers.meaning.descriptions import ROLES
from cornn_lightning.readers.meaning.matrix import SAMPLE, is_whole, rises_evenly
from cornn_lightning.readers.meaning.timing import spike_seconds, typical_step
from cornn_lightning.readers.meaning.trains import are_concurrent, is_jagged, unmarked_trials
from cornn_lightning.readers.names import as_id, choose, last_part, matching, names_a
from cornn_lightning.readers.request import Request, as_names, listing, option

MOST_UNNAMED_COLUMNS = 6
_MOST_COLUMNS = 12  # more are a neuron each, unless the names say otherwise
_ON_MOST_SITES = 0.7


@dataclass
class LongTable:
    """Frames that stood one neuron to a row, with a column for each neuron."""

    table: Table
    about: pd.DataFrame


def _is(roles: str, name: str) -> bool:
    return any(names_a(role, last_part(name)) for role in roles.split(","))


def _is_numeric(column: pd.Series) -> bool:
    return column.dtype.kind in "biuf"


def _is_label(column: pd.Series) -> bool:
    """Words or whole numbers, which fill the column and repeat."""
    if column.dtype.kind in "mM" or 2 * column.count() < len(column):
        return False
    return (not _is_numeric(column) or is_whole(column.to_numpy(float, na_value=np.nan))) and not column.is_unique


def _given(data: pd.DataFrame, name: str, request: Request) -> list[str]:
    return [
        choose(wanted, list(data), f"{option(name)} is {wanted!r}") for wanted in as_names(getattr(request, name))
    ]


def _named_clock(data: pd.DataFrame, request: Request) -> str | None:
    if request.time_name is not None:
        return next(iter(matching(request.time_name, list(data))), None)
    numeric = [name for name, dtype in data.dtypes.items() if dtype.kind in "iuf"]
    return next(
        (
            name
            for role in ("spike times", "time", "spike samples", "counter")
            for name in numeric
            if _is(role, name)
        ),
        None,
    )


def _clock_by_contents(data: pd.DataFrame, request: Request) -> str | None:
    """The column that rises in the steps of a spike train, but for going back with each unit or trial."""
    for name in data if len(data.columns) <= MOST_UNNAMED_COLUMNS or request.unit else ():
        steps = (
            np.diff(data[name].iloc[: 20 * SAMPLE].to_numpy(float, na_value=np.nan))
            if _is_numeric(data[name])
            else np.zeros(1)
        )
        if (
            np.mean(steps >= 0) > 0.8
            and np.mean(steps > 0) > 0.6
            and (is_jagged(steps) or (request.unit and steps.min() < 0))
        ):
            return name
    # Beside a column that is named for the unit, a single one of positive fractions is the time in any order.
    owners = (
        [name for name in data if _is("neuron", name) and _is_label(data[name])] if len(data.columns) == 2 else []
    )
    others = [name for name in data if owners and name not in owners and data[name].dtype.kind == "f"]
    return next(
        (name for name in others if data[name].min() >= 0 and not _is("activity", name) and data[name].is_unique),
        None,
    )


class _Rows:
    """The roles of the columns, as far as they are settled."""

    def __init__(self, data: pd.DataFrame, clock: str, request: Request) -> None:
        self.data, self.clock, self.request = data, clock, request
        self.owners: list[str] = []
        self.trials: list[str] = []

    @cached_property
    def times(self) -> np.ndarray:
        return self.data[self.clock].to_numpy(float)

    def codes(self, names: list[str]) -> np.ndarray:
        """Number the combinations of these columns' values, in their order."""
        codes = np.zeros(len(self.data), np.int64)
        for name in names:
            own, values = pd.factorize(self.data[name], sort=True, use_na_sentinel=False)
            codes = own if len(names) == 1 else pd.factorize(codes * len(values) + own, sort=True)[0]
        return codes

    def splits(self, name: str, groups: list[str]) -> bool:
        """Whether the column varies within a group."""
        return bool(self.codes([*groups, name]).max() > self.codes(groups).max())

    def free(self, roles: str = "") -> list[str]:
        taken = (self.clock, *self.owners, *self.trials)
        return [name for name in self.data if name not in taken and (not roles or _is(roles, name))]

    def labels(self, roles: str = "") -> list[str]:
        return [name for name in self.free(roles) if _is_label(self.data[name])]

    def has_one_row_per_frame(self) -> bool:
        if not rises_evenly(self.times[:SAMPLE]):
            return False
        return not self.data.duplicated([self.clock, *self.labels("trial,repeat,condition")]).any()

    def find_owners(self) -> bool:
        """Return whether they had to be guessed from the contents."""
        if self.request.unit:
            self.owners = _given(self.data, "unit", self.request)
            return False
        # "Name" and "id" may be the animal's or the row's, so a column that tells more rows apart goes first.
        units = sorted(self.labels("neuron"), key=lambda name: self.data[name].nunique() < 2)
        sites = self.labels("site")
        if units or sites:
            self.owners = units[:1] or sites
            for site in sites if units else ():
                self._add_site(site)
            return False
        if len(self.data.columns) > _MOST_COLUMNS:
            return False
        others = [name for name in self.labels() if not _is("trial,repeat,condition,counter,time,amplitude", name)]
        others = [name for name in others if 1 < self.data[name].nunique() <= len(self.data) / 3]
        texts = [name for name in others if not _is_numeric(self.data[name])]
        self.owners = sorted(texts or others, key=lambda name: not are_concurrent(self.times, self.codes([name])))[
            :1
        ]
        return True

    def _add_site(self, site: str) -> None:
        """Units that are numbered anew on each site recur on most. A unit of one probe strays over a few."""
        if self.splits(site, self.owners):
            most = self.data[site].groupby(self.codes(self.owners)).nunique().max()
            if most >= _ON_MOST_SITES * self.data[site].nunique():
                self.owners = [name for name in self.data if name in (site, *self.owners)]
                self.request.note(
                    f"A unit is named by {listing(self.owners)} together; {option('unit')} changes that."
                )
            else:
                self.request.assume(
                    f"Some units appear under several values of {site!r}, which was left out. If those are "
                    f"different units, give {option('unit', [site, *self.owners])}."
                )

    def find_trials(self) -> None:
        request, wanted = self.request, as_names(self.request.trials)
        if wanted and all(matching(name, list(self.data)) for name in wanted):
            self.trials, request.has_applied_trials = _given(self.data, "trials", request), True
        elif not request.ignores_trials:
            self.trials = self.labels("trial") or self.labels("repeat")
            # Repeats may be numbered anew in each condition.
            for name in self.labels("repeat,condition"):
                if self.splits(name, self.trials) and are_concurrent(
                    self.times, self.codes([name]), self.codes(self.trials)
                ):
                    if not self.trials and not self._stands_in_blocks(name):
                        continue
                    self.trials = [other for other in self.data if other in (name, *self.trials)]

    def _stands_in_blocks(self, name: str) -> bool:
        """Whether the rows were written group by group, and not as things happened."""
        changes = np.diff(self.codes([name])[np.argsort(self.codes(self.owners), kind="stable")]) != 0
        return bool(changes.mean() < 0.2)

    def check_the_rest(self) -> None:
        """A further column under which the same times recur may hide trials, or more units."""
        for name in (
            self.labels() if len(self.data.columns) <= _MOST_COLUMNS and not self.request.ignores_trials else ()
        ):
            if _is("site,time,counter", name) or self.data[name].nunique() > len(self.data) / 3:
                continue
            groups = [*self.owners, *self.trials]
            if not self.splits(name, groups) or not are_concurrent(
                self.times, self.codes([name]), self.codes(self.trials)
            ):
                continue
            remedy = (
                f"If it names trials, give {option('trials', [*self.trials, name])}; if it helps to name the "
                f"unit, {option('unit', [name, *self.owners])}"
            )
            if self._stands_in_blocks(name) and not (self.request.unit and self.request.has_applied_trials):
                swapped = f"{option('unit', name)} with {option('trials', self.owners)}"
                raise InputError(
                    f"The same stretch of time recurs for each value of column {name!r}. {remedy}; if it is the "
                    f"unit and {listing(self.owners)} the trial, {swapped}; to ignore it, "
                    f"{option('trials', 'none')}."
                )
            self.request.assume(f"Column {name!r} varies within a unit, and was left out. {remedy}.")

    def ids(self, units: np.ndarray) -> list[int | str]:
        rows = self.data[self.owners].iloc[np.unique(units, return_index=True)[1]].itertuples(index=False)
        ids = [as_id(row[0]) if len(row) == 1 else ".".join(str(plain_id(part)) for part in row) for row in rows]
        spellings = Counter(str(name).casefold() for name in ids)
        if alike := [repr(name) for name in ids if spellings[str(name).casefold()] > 1]:
            self.request.assume(f"{listing(alike)} differ only in case, and were read as different neurons.")
        return ids

    def about(self, units: np.ndarray) -> pd.DataFrame:
        """The columns that describe a unit."""
        roles = ",".join(ROLES)
        looked_at = self.free() if len(self.data.columns) <= _MOST_COLUMNS else self.free(roles)
        names = [name for name in looked_at if _is("region", name) or not self.splits(name, self.owners)]
        return self.data[names].groupby(units).first()


def read_rows(
    data: pd.DataFrame,
    request: Request,
    clock: str | None = None,
    rate: float | None = None,
    value: list[str] | None = None,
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
    named = clock or _named_clock(data, request)
    if (clock := named or _clock_by_contents(data, request)) is None or not _is_numeric(data[clock]):
        return None
    rows = _Rows(data.dropna(subset=[clock]), clock, request)
    if not request.unit and len(rows.free("")) > 1 and rows.has_one_row_per_frame():
        return None
    is_guess = rows.find_owners()
    if not rows.owners:
        is_bare = all(_is("trial,repeat,condition,amplitude,counter", name) for name in rows.free())
        if not (is_bare and named and is_jagged(np.diff(np.unique(rows.times)))):
            return None
        request.assume(
            f"No column names a unit, so all rows were taken as one's spikes. Else give {option('unit')}."
        )
        request.use("unit")
        return read_rows(data.assign(unit=0), request, clock, rate)
    owners, rows = rows.owners, _Rows(rows.data.dropna(subset=rows.owners), clock, request)
    rows.owners = owners
    rows.find_trials()
    units, frames = rows.codes(owners), None
    values = [name for name in rows.free() if _is_numeric(data[name]) and not _is("time,counter", name) and name]
    if values and typical_step(np.unique(rows.times)):
        frames = rows.codes([*rows.trials, clock])
        frames = frames if 2 * len(units) > (frames.max() + 1) * (units.max() + 1) else None
    if is_guess and not _is_plausible(rows, units, values, frames is not None):
        return None
    if (
        not is_guess
        and len(data.columns) > _MOST_COLUMNS
        and frames is None
        and not is_jagged(np.diff(np.unique(rows.times)))
    ):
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
        return _long_table(
            rows,
            units,
            frames,
            [choose(name, values, f"{option('key')} is {name!r}") for name in value or []] or values,
        )
    rows.check_the_rest()
    return _spikes(rows, units, rate)


def _is_plausible(rows: _Rows, units: np.ndarray, values: list[str], is_dense: bool) -> bool:
    """Whether rows whose unit is only a guess are a list of spikes, or a long table, rather than a few neurons."""
    if is_dense:
        return len(values) == 1 and not rows.data.duplicated([rows.clock, *rows.owners, *rows.trials]).any()
    busiest = np.unique(rows.times[units == np.bincount(units).argmax()])
    is_regular = typical_step(np.unique(rows.times)) and (rows.free() or rows.data[rows.clock].is_unique)
    return (
        len(values) <= 4
        and is_jagged(np.diff(busiest), least=5)
        and not (is_regular and rises_evenly(rows.times[:SAMPLE]))
    )


def _spikes(rows: _Rows, units: np.ndarray, rate: float | None) -> Spikes:
    request, about, trial = rows.request, rows.about(units), rows.codes(rows.trials)
    restarts = bool(rows.trials) and are_concurrent(rows.times, trial)
    if restarts:
        request.note(f"The times start again in each trial of {listing(rows.trials)}.")
    elif not rows.trials and (found := unmarked_trials(rows.times, units, request)) is not None:
        trial, restarts = found, True
    for name in about if rate is None else ():
        if _is("rate", name) and _is_numeric(about[name]) and about[name].nunique() == 1:
            rate = float(about[name].dropna().iloc[0])
            request.use(name)
    if request.dt and _is("counter", rows.clock) and not _is("spike samples", rows.clock):
        rate = 1 / request.dt
    n_trials = int(trial.max()) + 1 if restarts else 0
    seconds = spike_seconds(rows.times, len(about), f"column {rows.clock!r}", request, rate, n_trials)
    spikes = Spikes(times=seconds, units=units, ids=rows.ids(units), about=_columns(about))
    request.note("Each row is one spike or event.")
    if restarts:
        spikes.trial = trial
    elif request.has_applied_trials:
        spikes.trials = Intervals(pd.Series(seconds).groupby(trial).agg(["min", "max"]).to_numpy())
    request.use(*rows.trials * (restarts or request.has_applied_trials))
    return spikes


def _columns(about: pd.DataFrame) -> dict[str, Any]:
    return {name: about[name].to_numpy() for name in about}


def _long_table(rows: _Rows, units: np.ndarray, frames: np.ndarray, values: list[str]) -> LongTable:
    request, data = rows.request, rows.data
    if data.duplicated([rows.clock, *rows.owners, *rows.trials]).any():
        rows.check_the_rest()
        raise InputError(
            f"This table has several rows for one neuron and time. Name the columns that tell them apart as "
            f"{option('unit')} or {option('trials')}."
        )
    # What is the same for all neurons in a frame is behaviour, and what is the same in all frames a description.
    shared = [name for name in rows.free() if not rows.splits(name, [*rows.trials, rows.clock])] * bool(
        units.max()
    )
    values = [name for name in values if name not in shared and rows.splits(name, rows.owners)] or values
    if len(values) > 1:
        values.sort(key=lambda name: not _is("activity", name))
        raise InputError(
            f"This table has a row per neuron and time, but several values for each ({listing(values)}). "
            f"Choose with {option('key')}, for instance {option('key', values[0])}."
        )
    ids, firsts = rows.ids(units), np.unique(frames, return_index=True)[1]
    check_memory((len(firsts), len(ids)), 8, "The table")
    matrix = np.full((len(firsts), len(ids)), np.nan)
    matrix[frames, units] = data[values[0]]
    beside = {last_part(rows.clock): rows.times[firsts]} | (
        {"trial": rows.codes(rows.trials)[firsts]} if rows.trials else {}
    )
    beside |= {
        name: data[name].to_numpy()[firsts]
        for name in shared
        if any(matching(wanted, [name]) for wanted in request.claimed)
    }
    request.note(f"Each row is one frame of one neuron, with the activity in {values[0]!r}.")
    request.use(values[0], *rows.trials)
    columns = pd.concat([pd.DataFrame(beside), pd.DataFrame(matrix)], axis=1, ignore_index=True)
    return LongTable(
        Table(columns, [*beside, *map(str, ids)]), rows.about(units).set_axis([str(name) for name in ids])
    )
