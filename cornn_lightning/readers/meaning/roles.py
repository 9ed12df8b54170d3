"""Which columns of a list of rows are the time, the unit and the trial.

A name decides where it can, and else the contents do.
"""

import re
from collections import Counter
from functools import cached_property

import numpy as np
import pandas as pd

from cornn_lightning.data.recording import plain_id
from cornn_lightning.errors import InputError
from cornn_lightning.readers.meaning.descriptions import ROLES
from cornn_lightning.readers.meaning.matrix import SAMPLE, is_whole, rises_evenly
from cornn_lightning.readers.meaning.trains import are_concurrent, is_jagged
from cornn_lightning.readers.names import as_id, choose, folded, last_part, matching, names_a
from cornn_lightning.readers.request import Request, as_names, listing, option

MOST_UNNAMED_COLUMNS = 6
MOST_COLUMNS = 12  # more are a neuron each, unless the names say otherwise
_ON_MOST_SITES = 0.7


def has_role(roles: str, name: str) -> bool:
    return names_a(roles, last_part(name))


def is_numeric(column: pd.Series) -> bool:
    return column.dtype.kind in "biuf"


def is_temporal(column: pd.Series) -> bool:
    """Durations or dates, which carry their own unit."""
    return column.dtype.kind in "mM"


def floats_of(column: pd.Series) -> np.ndarray:
    return column.to_numpy(float, na_value=np.nan)


def elapsed_seconds(column: pd.Series) -> np.ndarray:
    return (column if column.dtype.kind == "m" else column - column.min()).dt.total_seconds().to_numpy()


def _is_label(column: pd.Series) -> bool:
    """Words or whole numbers, which fill the column and repeat."""
    if is_temporal(column) or 2 * column.count() < len(column):
        return False
    return (not is_numeric(column) or is_whole(floats_of(column))) and not column.is_unique


def _given(data: pd.DataFrame, name: str, request: Request) -> list[str]:
    names = as_names(getattr(request, name))
    return [choose(wanted, list(data), f"{option(name)} is {wanted!r}") for wanted in names]


def named_clock(data: pd.DataFrame, request: Request) -> str | None:
    if request.time_name is not None:
        return next(iter(matching(request.time_name, list(data))), None)
    numeric = [name for name, dtype in data.dtypes.items() if dtype.kind in "iuf"]
    roles = ("spike times", "time", "spike samples", "counter")
    named = [name for role in roles for name in numeric if has_role(role, name)]
    timed = [name for name, dtype in data.dtypes.items() if dtype.kind in "mM"]
    named += [name for name in timed if has_role("spike times,time", name) and data[name].nunique() > 1]
    return next(iter(named), None)


def clock_by_contents(data: pd.DataFrame, request: Request) -> str | None:
    """The column that rises in the steps of a spike train, but for going back with each unit or trial."""
    if len(data.columns) > MOST_UNNAMED_COLUMNS and not request.unit:
        return None
    is_beside_unit = data.shape[1] == 2 and any(has_role("neuron", own) and _is_label(data[own]) for own in data)
    for name in (name for name in data if is_numeric(data[name])):
        values = floats_of(data[name].iloc[: 20 * SAMPLE])
        steps = np.diff(values)
        rises = np.mean(steps >= 0) > 0.8 and np.mean(steps > 0) > 0.6
        if rises and (is_jagged(steps) or (request.unit and steps.min() < 0)):
            return name
        # Shuffled times are positive fractions in which, unlike a trace, nothing follows from the row before.
        is_shuffled = values.min() >= 0 and not is_whole(values) and steps.var() > 1.5 * values.var()
        if is_beside_unit and is_shuffled and not has_role("activity", name):
            return name
    return None


class Roles:
    """The roles of the columns, as far as they are settled."""

    def __init__(self, data: pd.DataFrame, clock: str, request: Request) -> None:
        self.data, self.clock, self.request = data, clock, request
        self.owners: list[str] = []
        self.trials: list[str] = []

    @cached_property
    def times(self) -> np.ndarray:
        column = self.data[self.clock]
        return elapsed_seconds(column) if is_temporal(column) else column.to_numpy(float)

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
        return [name for name in self.data if name not in taken and (not roles or has_role(roles, name))]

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
        if len(self.data.columns) > MOST_COLUMNS:
            return False
        taken = self.free("trial,repeat,condition,counter,time,amplitude")
        others = [name for name in self.labels() if name not in taken]
        others = [name for name in others if 1 < self.data[name].nunique() <= len(self.data) / 3]
        texts = [name for name in others if not is_numeric(self.data[name])]
        self.owners = sorted(texts or others, key=lambda name: not self._recurs(name))[:1]
        return True

    def _add_site(self, site: str) -> None:
        """Units that are numbered anew on each site recur on most. A unit of one probe strays over a few."""
        if not self.splits(site, self.owners):
            return
        most = self.data[site].groupby(self.codes(self.owners)).nunique().max()
        if most >= _ON_MOST_SITES * self.data[site].nunique():
            self.owners = [name for name in self.data if name in (site, *self.owners)]
            self.request.note(f"A unit is named by {listing(self.owners)} together; see {option('unit')}.")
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
                if self._recurs(name) and (self.trials or self._stands_in_blocks(name)):
                    self.trials = [other for other in self.data if other in (name, *self.trials)]

    def _recurs(self, name: str) -> bool:
        """Whether the same stretch of time comes up for several of the column's values, within a trial."""
        return are_concurrent(self.times, self.codes([name]), self.codes(self.trials))

    def _stands_in_blocks(self, name: str) -> bool:
        """Whether the rows were written group by group, and not as things happened."""
        changes = np.diff(self.codes([name])[np.argsort(self.codes(self.owners), kind="stable")]) != 0
        return bool(changes.mean() < 0.2)

    def check_the_rest(self) -> None:
        """A further column under which the same times recur may hide trials, or more units."""
        if len(self.data.columns) > MOST_COLUMNS or self.request.ignores_trials:
            return
        for name in self.labels():
            if has_role("site,time,counter", name) or self.data[name].nunique() > len(self.data) / 3:
                continue
            if not (self.splits(name, [*self.owners, *self.trials]) and self._recurs(name)):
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
        plain = [re.sub(r"^[^\w+-]+|[^\w+-]+$", "", folded(name)) for name in ids]
        spellings = Counter(plain)
        if alike := listing(ascii(name) for name, own in zip(ids, plain, strict=True) if spellings[own] > 1):
            self.request.assume(f"{alike} differ only in case, punctuation or Unicode form, and were kept apart.")
        return ids

    def about(self, units: np.ndarray) -> pd.DataFrame:
        """The columns that describe a unit."""
        roles = ",".join(ROLES)
        looked_at = self.free() if len(self.data.columns) <= MOST_COLUMNS else self.free(roles)
        names = [name for name in looked_at if has_role("region", name) or not self.splits(name, self.owners)]
        return self.data[names].groupby(units).first()
