"""Spike times in arrays and tables, where they could pass for traces or hide their trials."""

import numpy as np
import pandas as pd

from cornn_lightning.errors import InputError
from cornn_lightning.readers.limits import check_memory
from cornn_lightning.readers.matrix import SAMPLE, rises_evenly
from cornn_lightning.readers.request import Request, option
from cornn_lightning.readers.signals import Spikes, Traces, pool_trains
from cornn_lightning.readers.timing import spike_seconds

HOW_TO_SAVE = "Save a vector per unit, or 'spike_times' and 'unit' as two columns or variables."


def _train(column: np.ndarray) -> np.ndarray:
    return np.trim_zeros(column[np.isfinite(column)].astype(np.float64), "b")


def _is_event_list(train: np.ndarray) -> bool:
    """Times of events rise, unlike a trace, and do so in jagged steps, unlike a clock or a slow drift."""
    steps = np.diff(train)
    if steps.size < 20 or np.mean(steps >= 0) < 0.9 or np.mean(steps > 0) < 0.85:
        return False
    forward = steps[steps > 0]
    return np.diff(forward).std() > forward.std() > 0.3 * forward.mean() and not rises_evenly(train)


def spikes_in_disguise(traces: Traces, name: str, request: Request) -> Spikes | None:
    """Read a matrix with a unit's spike times in each column, filled up with NaN or zeros."""
    if traces.times is not None or request.time == "none":
        return None
    starts = [_train(column) for column in traces.values[:SAMPLE].T[:SAMPLE]]
    if len(starts) > 1 and all((np.diff(train) >= 0).all() for train in starts):
        if not _is_event_list(max(starts, key=len)):
            return None
        check_memory(traces.values.shape, 24, "Reading the spike times")
        times, units = pool_trains([_train(column) for column in np.asarray(traces.values).T])
        request.assume(
            f"Each neuron of {name} only rises, and was taken as a list of spike times. "
            f"To read traces, give {option('time', 'none')}."
        )
        times = spike_seconds(times, len(traces.ids), name, request)
        return Spikes(times=times, units=units, ids=traces.ids, regions=traces.regions, extras=traces.extras)
    if len(starts) <= 3 and any(map(_is_event_list, starts)):
        raise InputError(
            f"One column of {name} looks like a list of times, not like a trace. {HOW_TO_SAVE} "
            f"To read it as a trace, give {option('time', 'none')}."
        )
    return None


def check_one_clock(times: np.ndarray, trials: np.ndarray, name: str) -> None:
    """Refuse times that start again in each trial: read as they are, the trials would pile up."""
    spans = pd.Series(times).groupby(trials).agg(["min", "max"]).sort_values("min").to_numpy()
    if (spans[1:, 0] < spans[:-1, 1]).any():
        raise InputError(
            f"The times start again in each trial of {name!r}. Put them on one clock, "
            f"and give the trials as {option('trial_times')}."
        )
