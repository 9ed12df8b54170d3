"""What the neurons of a source are called, where they lie, and which of them are kept."""

from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cornn_lightning.data.recording import UNNAMED, plain_id, with_unnamed
from cornn_lightning.errors import InputError
from cornn_lightning.readers.assembly.companions import look_up
from cornn_lightning.readers.contents import Population, Spikes, Traces
from cornn_lightning.readers.lazy import Selected
from cornn_lightning.readers.meaning.descriptions import DISCARDED, VERDICTS
from cornn_lightning.readers.names import as_id, last_part, names_a
from cornn_lightning.readers.request import Request, as_names, listing, option


def kept_neurons(population: Population, request: Request) -> np.ndarray:
    """Return the positions of the neurons that pass the curation and are not excluded."""
    keep = _curated(population, request)
    if request.exclude is not None:
        is_one = isinstance(request.exclude, str) or not np.iterable(request.exclude)
        excluded = {str(plain_id(name)) for name in ([request.exclude] if is_one else request.exclude)}
        names = [str(name) for name in population.ids]
        if unknown := listing(sorted(excluded - set(names))):
            raise InputError(f"{option('exclude')} names {unknown}, but the neurons are {listing(names)}.")
        keep &= ~np.isin(names, list(excluded))
    if not keep.any():
        raise InputError(f"{option('exclude')} leaves no neuron.")
    return np.flatnonzero(keep)


def _curated(population: Population, request: Request) -> np.ndarray:
    wanted = {label.lower() for label in as_names(request.cells)}
    if wanted == {"all"} or (population.labels is None and not wanted):
        return np.ones(len(population.ids), bool)
    if population.labels is None:
        unused = listing((shown for name, shown in request.found.items() if name not in request.used), 30)
        cause = f"none is known among {unused}" if unused else "this source does not label its cells"
        raise InputError(f"{option('cells')} selects by label, but {cause}. Give ids as {option('exclude')}.")
    counts = Counter(population.labels)
    tally = listing(f"{count} {label}" for label, count in counts.most_common())
    if not wanted:
        wanted = {"accepted"} if "accepted" in counts else set(counts) - DISCARDED
    elif wanted - set(counts) - VERDICTS:
        raise InputError(f"{option('cells')} is {listing(sorted(wanted))}, but the cells are {tally}.")
    keep = np.isin(population.labels, list(wanted))
    if not keep.any():
        raise InputError(f"No cell is selected: they are {tally}. To read them, give {option('cells', 'all')}.")
    if not keep.all():
        request.note(
            f"Kept {keep.sum()} of {keep.size} cells ({tally}): those labelled "
            f"{listing(sorted(wanted & set(counts)))}. For every one, give {option('cells', 'all')}."
        )
    return keep


def take_neurons(population: Traces | Spikes, kept: np.ndarray) -> Traces | Spikes:
    if len(kept) == len(population.ids):
        return population
    ids = [population.ids[position] for position in kept]
    regions = population.regions and [population.regions[position] for position in kept]
    population = replace(population, ids=ids, labels=None, regions=regions)
    if isinstance(population, Traces):
        return replace(population, values=Selected(population.values, neurons=kept))
    is_kept = np.isin(population.units, kept)
    population.times = population.times[is_kept]
    population.units = np.searchsorted(kept, population.units[is_kept])
    population.trial = None if population.trial is None else population.trial[is_kept]
    population.observed = population.observed and [population.observed[position] for position in kept]
    return population


def numbering(ids: list[int | str], request: Request) -> list[int | str] | None:
    """Return ids such as 7, ``C007`` or ``plane0/7``, unless they are said to be those of tracked cells."""
    named = [str(name).partition("#")[0] for name in ids if not str(name).startswith(UNNAMED)]
    are_numbers = named and all(name.rstrip(")] ")[-1:].isdigit() for name in named)
    # A list of spikes needs ``unit`` even for the sorter's own clusters, whose columns have the usual names.
    are_numbers = are_numbers and all(
        names_a("neuron,site", last_part(own)) or own.isdigit() for own in as_names(request.unit)
    )
    return list(ids) if (are_numbers if request.tracked is None else not request.tracked) else None


def _named_ids(population: Population, request: Request) -> list[int | str]:
    """The ids in the columns that ``unit`` names. A neuron that lacks one of its values has no name."""
    columns = []
    for name in as_names(request.unit):
        values = np.asarray(look_up(name, "unit", population, request), dtype=object)
        if not values.size == max(values.shape, default=1) == len(population.ids):
            raise InputError(
                f"{option('unit')} is {name!r}, which has shape {values.shape}, but there are "
                f"{len(population.ids)} neurons, with any that were rejected. Give each an id, or -1."
            )
        known = [None if pd.isna(own) else own for own in values.flat]
        columns.append([as_id(own) for own in with_unnamed(known)])
    request.tracked = request.tracked is not False
    rows = list(zip(*columns, strict=True))
    return ["" if UNNAMED in str(row) else row[0] if len(row) == 1 else ".".join(map(str, row)) for row in rows]


def distinct_ids(population: Population, request: Request) -> list[int | str]:
    """Number the later holders of an id, as in ``cell``, ``cell#2``."""
    ids = _named_ids(population, request) if request.unit and not request.has_applied_unit else population.ids
    seen: Counter[int | str] = Counter()
    distinct = []
    # A sorter's cluster -1 can still be excluded by that number.
    for name in ids if ids.count(-1) == 1 and "" not in ids else with_unnamed(ids):
        seen[name] += 1
        distinct.append(name if seen[name] == 1 else f"{name}#{seen[name]}")
    if len(seen) < len(ids):
        repeated = listing(name for name, count in seen.items() if count > 1)
        request.assume(f"Several neurons share an id ({repeated}); the later ones were numbered with '#'.")
    return distinct


def regions(population: Population, kept: np.ndarray, request: Request) -> list[str] | None:
    """Return a label for each kept neuron. Labels may be given for those, or for all of the source."""
    value, names = request.regions, as_names(request.regions)
    if value is None or len(names) == len(request.keys) > 1:  # a label for each key has been applied
        if (value := population.regions) is None:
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
