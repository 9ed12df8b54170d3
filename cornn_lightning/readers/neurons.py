"""Which neurons of a source are kept, and how several populations become one."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cornn_lightning.data.recording import plain_id
from cornn_lightning.errors import InputError
from cornn_lightning.readers.lazy import Selected, SideBySide
from cornn_lightning.readers.request import Request, as_names, listing, option
from cornn_lightning.readers.signals import Population, Spikes, Traces


def verdicts(is_cell: np.ndarray) -> list[str]:
    return ["accepted" if flag else "rejected" for flag in is_cell]


def kept_neurons(population: Population, request: Request) -> np.ndarray:
    """Return the positions of the neurons that pass the curation and are not excluded."""
    keep = _curated(population, request)
    if request.exclude is not None:
        given = request.exclude if np.iterable(request.exclude) and not isinstance(request.exclude, str) else None
        excluded = {str(plain_id(name)) for name in ([request.exclude] if given is None else given)}
        names = [str(name) for name in population.ids]
        if unknown := excluded - set(names):
            raise InputError(
                f"{option('exclude')} names {listing(sorted(unknown))}, but the neurons are {listing(names)}."
            )
        keep &= ~np.isin(names, list(excluded))
    if not keep.any():
        raise InputError(f"{option('exclude')} leaves no neuron.")
    return np.flatnonzero(keep)


def _curated(population: Population, request: Request) -> np.ndarray:
    wanted = {label.lower() for label in as_names(request.cells)}
    if wanted == {"all"} or (population.labels is None and not wanted):
        return np.ones(len(population.ids), bool)
    if population.labels is None:
        raise InputError(f"{option('cells')} selects by label, but this source does not label its cells.")
    counts = Counter(population.labels)
    tally = listing(f"{count} {label}" for label, count in counts.most_common())
    if not wanted:
        wanted = {"accepted"} if "accepted" in counts else set(counts) - {"rejected", "noise"}
    elif wanted - set(counts) - {"accepted", "rejected", "undecided", "good", "mua", "noise", "unsorted"}:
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
    if isinstance(population, Traces):
        values = Selected(population.values, neurons=kept)
        return replace(population, ids=ids, labels=None, regions=regions, values=values)
    new_position = np.full(len(population.ids), -1)
    new_position[kept] = np.arange(len(kept))
    units = new_position[population.units]
    return replace(
        population,
        ids=ids,
        labels=None,
        regions=regions,
        times=population.times[units >= 0],
        units=units[units >= 0],
        observed=population.observed and [population.observed[position] for position in kept],
    )


def distinct_ids(ids: list[int | str], request: Request) -> list[int | str]:
    """Number the later holders of an id, as in ``cell``, ``cell#2``."""
    seen: Counter[int | str] = Counter()
    distinct = []
    for name in ids:
        seen[name] += 1
        distinct.append(name if seen[name] == 1 else f"{name}#{seen[name]}")
    if len(seen) < len(ids):
        repeated = listing(name for name, count in seen.items() if count > 1)
        request.assume(f"Several neurons share an id ({repeated}); the later ones were numbered with '#'.")
    return distinct


def side_by_side(names: Sequence[str], parts: Sequence[Traces | Spikes], request: Request) -> Traces | Spikes:
    """Join populations that were recorded together. Each one's name is its region and prefixes its ids."""
    if len(parts) == 1:
        return parts[0]
    regions = as_names(request.regions)
    regions = regions if len(regions) == len(parts) else list(names)
    traces = [part for part in parts if isinstance(part, Traces)]
    spikes = [part for part in parts if isinstance(part, Spikes)]
    if traces and spikes:
        raise InputError(f"{listing(names)} mix spike times and traces. Give {option('key')} one kind only.")
    joined = _joined_traces(names, traces) if traces else _joined_spikes(spikes)
    joined.ids = [f"{name}/{own}" for name, part in zip(names, parts, strict=True) for own in part.ids]
    joined.regions = [region for region, part in zip(regions, parts, strict=True) for _ in part.ids]
    joined.labels = None
    if any(part.labels for part in parts):
        joined.labels = [label for part in parts for label in part.labels or ["accepted"] * len(part.ids)]
    return joined


def _joined_traces(names: Sequence[str], parts: list[Traces]) -> Traces:
    first = parts[0]
    for name, part in zip(names[1:], parts[1:], strict=True):
        if len(part.values) != len(first.values) or part.cuts != first.cuts:
            raise InputError(
                f"Arrays read side by side need the same frames and trials, but {names[0]} has "
                f"{len(first.values)} frames and {name} has {len(part.values)}. "
                f"Check {option('key')} and {option('layout')}."
            )
        if not _are_simultaneous(first, part):
            raise InputError(f"{names[0]} and {name} were not sampled together. Give {option('key')} one of them.")
    return replace(first, values=SideBySide([part.values for part in parts]))


def _are_simultaneous(first: Traces, second: Traces) -> bool:
    """Planes of one volume are scanned in turn, so clocks may differ by up to a frame."""
    ends = []
    for traces in (first, second):
        if traces.times is not None:
            ends.append([np.nanmin(traces.times), np.nanmax(traces.times)])
        elif traces.dt is not None:
            ends.append([traces.start, traces.start + traces.dt * (len(traces.values) - 1)])
        else:
            return True
    frame = (ends[0][1] - ends[0][0]) / max(1, len(first.values) - 1)
    return bool(np.abs(np.subtract(ends[0], ends[1])).max() <= 1.01 * frame)


def _joined_spikes(parts: list[Spikes]) -> Spikes:
    offsets = np.cumsum([0] + [len(part.ids) for part in parts[:-1]])
    observed = [intervals for part in parts for intervals in part.observed or []]
    return replace(
        parts[0],
        times=np.concatenate([part.times for part in parts]),
        units=np.concatenate([part.units + offset for part, offset in zip(parts, offsets, strict=True)]),
        observed=observed if all(part.observed for part in parts) else None,
    )
