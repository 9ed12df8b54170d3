"""Find what inputs, trials and regions name: something in the recording's file, or a file of their own."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cornn_lightning.data.recording import as_floats
from cornn_lightning.errors import InputError
from cornn_lightning.readers import formats, text, workbook
from cornn_lightning.readers.entries import flatten
from cornn_lightning.readers.names import choose, matching, names_a
from cornn_lightning.readers.request import Request, listing, option
from cornn_lightning.readers.signals import Population, Series, Traces
from cornn_lightning.readers.table import column_seconds
from cornn_lightning.readers.timing import frame_seconds


def look_up(name: str, role: str, population: Population, request: Request) -> Any:
    """Load ``name`` from the source, else from the file ``name`` or ``file:variable``."""
    available = list(population.extras)
    if matching(name, available):
        chosen = choose(name, available, f"{option(role)} is {name!r}")
        value = population.extras[chosen]()
        is_per_frame = isinstance(population, Traces) and len(population.values) in np.shape(value)
        return (
            _with_clock(value, chosen, population.extras, request)
            if role == "inputs" and not is_per_frame
            else value
        )
    path, part = Path(name).expanduser(), ""
    if not path.is_file() and ":" in name:
        file_name, _, part = name.rpartition(":")
        path = Path(file_name).expanduser()
    if not path.is_file():
        held = f" It holds {listing(available, 30)}." if available else ""
        raise InputError(f"{option(role)} is {name!r}, which is neither a file nor a name in the source.{held}")
    with formats.blaming(path):
        return _load(path, part, role, request)


def _with_clock(value: Any, name: str, beside: Mapping[str, Callable[[], Any]], request: Request) -> Any:
    """Pair an array with the timestamps in its own group, if they fit."""
    for other, load in beside.items():
        group, _, last = other.rpartition("/")
        if isinstance(value, np.ndarray) and group == name.rpartition("/")[0] and names_a("time", last):
            stamps, samples = np.asarray(load()), value.reshape(len(value), -1)
            if stamps.ndim == 1 and len(stamps) in samples.shape:
                samples = samples if len(samples) == len(stamps) else samples.T
                return Series(as_floats(name, samples), frame_seconds(stamps, last, request))
    return value


def _load(path: Path, part: str, role: str, request: Request) -> Any:
    kind = formats.format_of(path)
    asked = f"{option(role)} asks for {part!r}"
    if kind not in ("text", "Excel"):
        entries = flatten(formats.load_tree(path, kind, request))
        if not part and len(entries) != 1:
            raise InputError(f"It holds {listing(entries.values())}. Give {option(role)} as {path.name}:NAME.")
        return entries[choose(part, list(entries), asked) if part else next(iter(entries))].value()
    content = text.decode(path, request) if kind == "text" else next(iter(workbook.sheets(path).values()))
    if role == "regions":
        return pd.DataFrame(text.words(content))
    table = text.parse(content, request)
    data = table.data if table.names is None else table.data.set_axis(table.names, axis=1)
    if not part:
        return data
    names = [str(name) for name in data.columns]
    chosen = choose(part, names, asked)
    return data.loc[:, [name == chosen or (role == "inputs" and names_a("time", name)) for name in names]]


def without_counters(table: pd.DataFrame) -> pd.DataFrame:
    """Drop the columns that only number the rows."""
    counts = [name == "" or names_a("counter", name) or names_a("trial", name) for name in table.columns]
    return table.loc[:, ~np.array(counts)]


def as_series(value: Any, request: Request) -> Any:
    """Turn a pynapple object, or a table with a time column, into a `Series`; any other table into numbers."""
    name = option("inputs")
    if hasattr(value, "time_support") and hasattr(value, "values"):
        return Series(as_floats(name, value.values).reshape(len(value), -1), np.asarray(value.t))
    if not isinstance(value, pd.DataFrame):
        return value
    table = without_counters(value.reset_index() if names_a("time", value.index.name) else value)
    clocks = [column for column in table.columns if names_a("time", column)]
    values = as_floats(name, table.drop(columns=clocks))
    return Series(values, column_seconds(table[clocks[0]], clocks[0], request)) if clocks else values
