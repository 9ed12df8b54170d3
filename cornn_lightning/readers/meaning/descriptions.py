"""What the columns that describe each neuron say: whether it was kept, and where it lies."""

import re
from typing import Any

import numpy as np
import pandas as pd

from cornn_lightning.data.recording import plain_id
from cornn_lightning.readers.contents import Population
from cornn_lightning.readers.meaning.entries import Entries, Entry, nearby
from cornn_lightning.readers.names import last_part, names_a
from cornn_lightning.readers.request import Request, listing

ROLES = ("kept", "marked", "dropped", "status", "sorter's status", "region")
DISCARDED = {"rejected", "noise", "bad", "artifact", "artefact"}
VERDICTS = DISCARDED | {"accepted", "undecided", "good", "mua", "sua", "unsorted"}
VERDICTS |= {"non-soma", "non-soma good", "non-soma mua", "non_soma", "non_soma_good", "non_soma_mua"}  # Bombcell
_BLANK = {"", "unknown", "none", "n/a", "na", "nan"}
_ABOUT_NEURONS = re.compile("cell|unit|roi|cluster|neuron|curat|propert|quality|label|metric", re.IGNORECASE)


def add_descriptions(cells: Population, entry: Entry, entries: Entries, request: Request, has_ids: bool) -> None:
    """Take the vectors that judge or place the neurons: those nearby, and those in a group about neurons.

    They are matched by a list of ids, else in order, else with the neurons' numbers as indices.
    """
    ids, near = cells.ids, [other for role in ROLES for other in nearby(entry, entries, role)]
    # A group with another array of the same name is another session, plane or probe.
    twins = [other.path for other in entries.values() if other.name == entry.name]
    groups = {twin[: slash.end()] for twin in twins for slash in re.finditer("/", twin)}
    elsewhere = tuple(group for group in groups if not entry.path.startswith(group))
    for other in entries.values():
        n_rows = other.length or (other.arrays[0].shape[0] if other.arrays[0].shape[1:] == (2,) else 0)
        is_label = names_a(",".join(ROLES), other.name) or (not other.is_numeric and is_verdict(other.value()))
        if not n_rows or not is_label or other.path in cells.about:
            continue
        listed = [own for own in nearby(other, entries, "neuron") if own.length == n_rows and has_ids][:1]
        is_ours = _ABOUT_NEURONS.search(" ".join([other.parent, *(own.name for own in listed)]))
        if other.path.startswith(elsewhere) or not (is_ours or other in near or other.parent == entry.parent):
            continue
        order = [plain_id(name) for name in listed[0].value()] if listed else ids
        is_indexed = has_ids and not listed and len(ids) != n_rows
        is_indexed &= other.parent == "clusters" or n_rows - 1 in ids
        row_of = {name: row for row, name in enumerate(range(n_rows) if is_indexed else order)}
        if len(row_of) == n_rows and set(ids) <= row_of.keys():
            cells.about[other.path] = other.value()[[row_of[name] for name in ids]]
            request.use(*(own.path for own in listed))


def describe(population: Population, request: Request) -> None:
    """Set ``labels`` and ``regions`` from ``about``."""
    columns = {name: np.asarray(column) for name, column in population.about.items()}
    request.found |= {name: name for name in columns if name not in request.found}
    flags = {name: found for name, column in columns.items() if (found := _flags(column)) is not None}
    plain = [name for name, column in columns.items() if column.size == len(column) and name not in flags]
    words = {name: [str(plain_id(value)).strip() for value in columns[name].ravel()] for name in plain}

    def named(role: str, among: dict[str, Any]) -> list[str]:
        return [name for name in among if names_a(role, last_part(name))]

    # A person's verdict goes before a sorter's, under whatever name it stands.
    sorters = named("sorter's status", words)
    texts = [name for name in named("status", words) if columns[name].dtype.kind not in "biuf"]
    judges = [*texts, *(name for name in words if name not in texts + sorters and is_verdict(words[name]))]
    if sources := judges + sorters:
        rows = [[word.lower() for word in row] for row in zip(*(words[name] for name in sources), strict=True)]
        population.labels = [_first_verdict(row, len(judges)) for row in rows]
        pairs = zip(population.labels, rows, strict=True)
        if count := sum(own not in DISCARDED and bool(DISCARDED & {*row[: len(judges)]}) for own, row in pairs):
            request.assume(f"{listing(judges)} disagree on rejecting {count} cells; the first was believed.")
    # CaImAn's "accepted" holds only the cells that were clicked in its GUI, and "keep" the selection.
    kept, dropped = named("kept", flags) or named("marked", flags), named("dropped", flags)
    if kept or dropped:
        is_kept = np.all([flags[name] for name in kept] + [~flags[name] for name in dropped], axis=0)
        labels = population.labels or ["accepted"] * len(is_kept)
        population.labels = [label if flag else "rejected" for label, flag in zip(labels, is_kept, strict=True)]
    request.use(*sources, *kept, *dropped)

    for name in named("region", words):
        # An "area" that differs for nearly every neuron is a size.
        is_label = columns[name].dtype.kind not in "biuf" or 2 * len(set(words[name])) <= len(words[name])
        if is_label and not all(word.lower() in _BLANK for word in words[name]):
            population.regions = words[name]
            request.use(name)
            break


def is_verdict(words: Any) -> bool:
    found = {str(plain_id(word)).strip().lower() for word in pd.unique(np.ravel(words))} - _BLANK
    return 2 * len(found & VERDICTS) > len(found)


def _first_verdict(words: list[str], n_judges: int) -> str:
    given = [word for word in words[:n_judges] if word != "unsorted"] + words
    return next((word for word in given if word not in _BLANK), "unsorted")


def _flags(column: np.ndarray) -> np.ndarray | None:
    """Suite2p gives each flag a probability as a second column."""
    first = column.reshape(len(column), -1)[:, 0] if column.size else column
    return first != 0 if column.dtype.kind in "biuf" and np.isin(first, (0, 1)).all() else None
