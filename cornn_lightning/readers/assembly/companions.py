"""Find what inputs, trials and regions name: something in the recording's file, or a file of their own."""

import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cornn_lightning.data.recording import as_floats
from cornn_lightning.errors import InputError
from cornn_lightning.readers import formats
from cornn_lightning.readers.contents import Population, Series, Traces
from cornn_lightning.readers.formats import libraries, text, workbook
from cornn_lightning.readers.meaning.entries import flatten
from cornn_lightning.readers.meaning.timing import frame_seconds
from cornn_lightning.readers.names import choose, matching, names_a, time_unit_in
from cornn_lightning.readers.request import SECONDS_PER_UNIT, Request, listing, option


def look_up(name: str, role: str, population: Population, request: Request) -> Any:
    """Load ``name`` from the source, else from the file ``name`` or ``file:variable``."""
    available = list(population.extras)
    if matching(name, available):
        chosen = choose(name, available, f"{option(role)} is {name!r}")
        value = population.extras[chosen]()
        request.use(chosen)
        is_per_frame = isinstance(population, Traces) and len(population.values) in np.shape(value)
        is_timed = (
            role in ("inputs", "stimulation", "behaviour") and not is_per_frame and isinstance(value, np.ndarray)
        )
        return _with_clock(value, chosen, population.extras, request) if is_timed else value
    path, part = Path(name).expanduser(), ""
    if not path.is_file() and ":" in name:
        file_name, _, part = name.rpartition(":")
        path = Path(file_name).expanduser()
    if not path.is_file():
        held = f" It holds {listing(available, 30)}." if available else ""
        raise InputError(f"{option(role)} is {name!r}, which is neither a file nor a name in the source.{held}")
    with formats.blaming(path):
        return _load(path, part, role, request)


def _with_clock(value: np.ndarray, name: str, beside: Mapping[str, Callable[[], Any]], request: Request) -> Any:
    """Pair an array with the timestamps in its own group, if they fit."""
    for other, load in beside.items():
        group, _, last = other.rpartition("/")
        if group == name.rpartition("/")[0] and names_a("time", last) and other != name:
            stamps, samples = np.asarray(load()), value.reshape(len(value), -1)
            if stamps.ndim == 1 and len(stamps) in samples.shape:
                request.use(other)
                samples = samples if len(samples) == len(stamps) else samples.T
                return Series(as_floats(name, samples), frame_seconds(stamps, last, request))
    return _as_events(value, name, request)


def _as_events(value: np.ndarray, name: str, request: Request) -> Any:
    """A rising vector that is named as times, such as ``lick_times``, is a list of events."""
    if value.ndim == 1 and re.search("times|onsets", name, re.IGNORECASE) and (np.diff(value) >= 0).all():
        seconds = value * SECONDS_PER_UNIT[time_unit_in(name) or request.time_unit or "s"]
        return Series(np.ones((len(value), 1)), seconds, is_momentary=True)
    return value


def _load(path: Path, part: str, role: str, request: Request) -> Any:
    kind, asked = formats.format_of(path), f"{option(role)} asks for {part!r}"
    if (
        (role == "regions" or (role == "conditions" and not part))
        and kind in ("text", "Excel")
        and path.suffix.lower() != ".json"
    ):
        content = text.decode(path, request) if kind == "text" else next(iter(workbook.sheets(path).values()))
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
        return _as_events(entries[name].value(), name, request) if role == "inputs" else entries[name].value()
    table = next(iter(contents.tables.values()))()
    data = table.data if table.names is None else table.data.set_axis(table.names, axis=1)
    if not part:
        return data
    names = [str(name) for name in data.columns]
    chosen = choose(part, names, asked)
    return data.loc[
        :, [name == chosen or (role in ("inputs", "behaviour") and names_a("time", name)) for name in names]
    ]


def without_counters(table: pd.DataFrame) -> pd.DataFrame:
    """Drop the columns that only number the rows."""
    return table.loc[:, [name != "" and not names_a("counter,trial", name) for name in table.columns]]
