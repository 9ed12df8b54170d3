"""Find what an option names: a column of the trials, something else in the source, or a file of its own."""

import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from difflib import SequenceMatcher
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cornn_lightning.errors import InputError
from cornn_lightning.readers import formats
from cornn_lightning.readers.contents import Population, Timed, Traces
from cornn_lightning.readers.formats import libraries, text, workbook
from cornn_lightning.readers.meaning.entries import flatten
from cornn_lightning.readers.meaning.timing import frame_seconds
from cornn_lightning.readers.names import choose, last_part, matching, names_a, time_unit_in
from cornn_lightning.readers.request import SECONDS_PER_UNIT, Request, as_names, listing, option

Loaders = Mapping[str, Callable[[], Any]]


@dataclass
class Column:
    """One column of a table, whose others say when its rows hold."""

    table: Timed | pd.DataFrame
    name: Any

    @property
    def columns(self) -> pd.DataFrame:
        return self.table.columns if isinstance(self.table, Timed) else self.table

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self.columns[self.name], dtype)


def given(role: str, population: Population, request: Request) -> list[Any]:
    """Return what each of an option's names stands for, or else the option's own value."""
    value = getattr(request, role)
    return [look_up(name, role, population, request) for name in as_names(value)] or [value]


def _columns_of_trials(population: Population) -> dict[str, Column]:
    table = population.trials
    return {f"trials/{name}": Column(table, name) for name in table.columns} if isinstance(table, Timed) else {}


def is_known_name(name: str, population: Population) -> bool:
    known = [*_columns_of_trials(population), *population.extras]
    owner = re.sub(r"[/:.][^/:.]*$", "", name)
    return any(matching(path, known) or os.path.isfile(os.path.expanduser(path)) for path in (name, owner))


def look_up(name: str, role: str, population: Population, request: Request) -> Any:
    """Load ``name`` or ``table/column`` from the source, else from the file ``name`` or ``file:variable``."""
    asked, available = f"{option(role)} is {name!r}", list(population.extras)
    columns = {} if role == "regions" else _columns_of_trials(population)
    wanted = name.removeprefix("intervals/").replace(":", "/")
    if matching(wanted, list(columns)) and name not in available:
        request.use(chosen := choose(wanted, list(columns), asked))
        return columns[chosen]
    if matching(name, available):
        request.use(chosen := choose(name, available, asked))
        return _with_times(chosen, population.extras, role, population, request)
    path, part = Path(name).expanduser(), ""
    if not path.is_file() and ":" in name:
        file_name, _, part = name.rpartition(":")
        path = Path(file_name).expanduser()
    if path.is_file():
        with formats.blaming(path):
            return _load(path, part, role, population, request)
    if (parts := re.fullmatch(r"(.+)[/:.](.+)", name)) and matching(parts[1], available):
        request.use(chosen := choose(parts[1], available, asked))
        if isinstance(table := population.extras[chosen](), Timed | pd.DataFrame):
            return _column(table, parts[2], asked)
    held = listing([*map(last_part, columns), *available], 30)
    hint = f" It holds {held}." if held else ""
    raise InputError(f"{asked}, which is neither a file nor a name in the source.{hint}")


def _column(table: Timed | pd.DataFrame, wanted: str, asked: str) -> Column:
    names = {str(name): name for name in Column(table, None).columns}
    return Column(table, names[choose(wanted, list(names), asked)])


def _with_times(name: str, beside: Loaders, role: str, population: Population, request: Request) -> Any:
    """A rising vector named like ``lick_times`` is events, and another array may have timestamps beside it."""
    value = beside[name]()
    if role not in ("inputs", "stimulation", "behaviour") or not isinstance(value, np.ndarray):
        return value
    lengths = [len(population.values), *population.cuts[:1]] if isinstance(population, Traces) else []
    if {*lengths} & {*value.shape} and value.size % lengths[0] == 0:  # it has a value for each frame
        return value
    if _are_times(name, value):
        return Timed.at("events", value * SECONDS_PER_UNIT[time_unit_in(name) or request.time_unit or "s"])
    if isinstance(population.trials, Timed) and len(population.trials.starts) == len(value):
        return value
    samples, group = value.reshape(len(value), -1), name.rpartition("/")[0]
    near = [other for other in beside if other.rpartition("/")[0] == group and other != name]
    clocks = {other: np.asarray(beside[other]()) for other in near if names_a("time,times", last_part(other))}
    fitting = [other for other, times in clocks.items() if times.ndim == 1 and len(times) in samples.shape]
    if not fitting:
        return value
    request.use(clock := max(fitting, key=lambda other: SequenceMatcher(None, name, other).ratio()))
    (request.assume if len(fitting) > 1 else request.note)(f"The times of {name} were taken from {clock}.")
    seconds = frame_seconds(clocks[clock], last_part(clock), request)
    return Timed.at("samples", seconds, samples if len(samples) == len(seconds) else samples.T)


def _are_times(name: str, value: np.ndarray) -> bool:
    is_vector = value.ndim == 1 and value.dtype.kind in "iuf" and re.search("time|onset", name, re.IGNORECASE)
    return bool(is_vector and (np.diff(value[~np.isnan(value)].astype(float)) >= 0).all())


def _load(path: Path, part: str, role: str, population: Population, request: Request) -> Any:
    kind, asked = formats.format_of(path), f"{option(role)} asks for {part!r}"
    are_labels = role == "regions" or (role == "conditions" and not part)
    if are_labels and kind in ("text", "Excel") and path.suffix.lower() != ".json":
        content = text.decode(path) if kind == "text" else next(iter(workbook.sheets(path).values()))
        return pd.DataFrame(text.words(content))
    # Its notes belong to the read, but its arrays and the options for the activity do not.
    own = Request(decimal=request.decimal, time="none")
    own.notes, own.assumptions = request.notes, request.assumptions
    contents = formats.load_file(path, own)
    if not part and (saved := libraries.saved_object(path, contents.tree)) is not None:
        return saved
    if not contents.tables:
        entries = flatten(contents.tree)
        if not part and len(entries) != 1:
            raise InputError(f"It holds {listing(entries.values())}. Give {option(role)} as {path.name}:NAME.")
        name = choose(part, list(entries), asked) if part else next(iter(entries))
        return _with_times(name, {at: entry.value for at, entry in entries.items()}, role, population, request)
    table = next(iter(contents.tables.values()))()
    data = table.data if table.names is None else table.data.set_axis(table.names, axis=1)
    return _column(data, part, asked) if part else data
