"""What the columns that describe each neuron say: whether it was kept, and where it lies."""

from typing import Any

import numpy as np
import pandas as pd

from cornn_lightning.data.recording import plain_id
from cornn_lightning.readers.contents import Population
from cornn_lightning.readers.names import last_part, names_a
from cornn_lightning.readers.request import Request

ROLES = ("kept", "marked", "dropped", "status", "sorter's status", "region")
DISCARDED = {"rejected", "noise", "bad", "artifact", "artefact"}
VERDICTS = DISCARDED | {"accepted", "undecided", "good", "mua", "sua", "unsorted"}
_BLANK = {"", "unknown", "none", "n/a", "na", "nan"}


def describe(population: Population, request: Request) -> None:
    """Set ``labels`` and ``regions`` from ``about``."""
    columns = {name: np.asarray(column) for name, column in population.about.items()}
    request.found |= {name: name for name in columns if name not in request.found}
    flags = {name: found for name, column in columns.items() if (found := _flags(column)) is not None}
    words = {
        name: _words(column)
        for name, column in columns.items()
        if column.size == len(column) and name not in flags
    }

    def named(role: str, among: dict[str, Any]) -> list[str]:
        return [name for name in among if names_a(role, last_part(name))]

    # A person's verdict goes before a sorter's, under whatever name it stands.
    judged = [
        name
        for name, column in words.items()
        if is_verdict(column) and name not in named("sorter's status", words)
    ]
    texts = [name for name in named("status", words) if columns[name].dtype.kind not in "biuf"]
    if sources := list(dict.fromkeys([*texts, *judged, *named("sorter's status", words)])):
        given = zip(*(words[name] for name in sources), strict=True)
        population.labels = [
            next((word.lower() for word in row if word.lower() not in _BLANK), "unsorted") for row in given
        ]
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
    return bool(found) and found <= VERDICTS


def _words(column: np.ndarray) -> list[str]:
    return [str(plain_id(value)).strip() for value in column.ravel()]


def _flags(column: np.ndarray) -> np.ndarray | None:
    """Suite2p gives each flag a probability as a second column."""
    first = column.reshape(len(column), -1)[:, 0] if column.size else column
    return first != 0 if column.dtype.kind in "biuf" and np.isin(first, (0, 1)).all() else None
