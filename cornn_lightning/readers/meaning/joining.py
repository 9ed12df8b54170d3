"""How several populations that were recorded together become one."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from cornn_lightning.errors import InputError
from cornn_lightning.readers.contents import Spikes, Traces
from cornn_lightning.readers.lazy import SideBySide
from cornn_lightning.readers.request import Request, as_names, listing, option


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
    joined.rows = [row for part in parts for row in part.rows or [None] * len(part.ids)]
    joined.regions = [region for region, part in zip(regions, parts, strict=True) for _ in part.ids]
    shared = [name for name in parts[0].about if all(name in part.about for part in parts)]
    joined.about = {name: [value for part in parts for value in part.about[name]] for name in shared}
    joined.extras = {**joined.extras, **{name: partial(np.asarray, joined.about[name]) for name in shared}}
    if any(part.labels for part in parts):
        unjudged = "accepted" if any("accepted" in (part.labels or ()) for part in parts) else "unsorted"
        joined.labels = [label for part in parts for label in part.labels or [unjudged] * len(part.ids)]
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
    trials: list[Any] = [part.trial for part in parts]
    if len({None if trial is None else int(trial.max()) for trial in trials}) > 1:
        raise InputError(f"Spikes read side by side need the same trials. Give {option('key')} one of them.")
    return replace(
        parts[0],
        times=np.concatenate([part.times for part in parts]),
        units=np.concatenate([part.units + offset for part, offset in zip(parts, offsets, strict=True)]),
        trial=None if any(trial is None for trial in trials) else np.concatenate(trials),
        observed=observed if all(part.observed for part in parts) else None,
    )
