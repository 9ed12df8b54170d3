"""The region of each neuron: from the source, from labels, or from a file of them."""

from typing import Any

import numpy as np
import pandas as pd

from cornn_lightning.data.recording import plain_id
from cornn_lightning.errors import InputError
from cornn_lightning.readers.assembly.companions import look_up
from cornn_lightning.readers.contents import Population
from cornn_lightning.readers.names import names_a
from cornn_lightning.readers.request import Request, as_names, option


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
