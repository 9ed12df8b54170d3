"""What tells spike times from traces, and trials that start their clocks again from those that do not."""

import numpy as np
import pandas as pd

from cornn_lightning.errors import InputError
from cornn_lightning.readers.contents import Spikes, Traces, pool_trains
from cornn_lightning.readers.limits import check_memory
from cornn_lightning.readers.meaning.matrix import SAMPLE, rises_evenly
from cornn_lightning.readers.meaning.timing import spike_seconds
from cornn_lightning.readers.request import Request, option

HOW_TO_SAVE = "Save a vector per unit, or 'spike_times' and 'unit' as two columns or variables."
_ENOUGH_SPIKES = 50_000


def _train(column: np.ndarray) -> np.ndarray:
    return np.trim_zeros(column[np.isfinite(column)].astype(np.float64), "b")


def is_jagged(steps: np.ndarray, least: int = 15) -> bool:
    """Events follow each other in jagged steps, unlike the ticks of a clock or a slow drift."""
    forward = steps[steps > 0]
    return forward.size >= least and np.diff(forward).std() > 0.8 * forward.std() > 0.24 * forward.mean()


def is_event_list(train: np.ndarray) -> bool:
    """Times of events rise, unlike a trace."""
    steps = np.diff(train)
    if steps.size < 20 or np.mean(steps >= 0) < 0.9 or np.mean(steps > 0) < 0.85:
        return False
    return is_jagged(steps) and not rises_evenly(train)


def spikes_in_disguise(traces: Traces, name: str, request: Request) -> Spikes | None:
    """Read a matrix with a unit's spike times in each column, filled up with NaN or zeros."""
    if traces.times is not None or request.time == "none":
        return None
    starts = [_train(column) for column in traces.values[:SAMPLE].T[:SAMPLE]]
    if len(starts) > 1 and all((np.diff(train) >= 0).all() for train in starts):
        if not is_event_list(max(starts, key=len)):
            return None
        check_memory(traces.values.shape, 24, "Reading the spike times")
        times, units = pool_trains([_train(column) for column in np.asarray(traces.values).T])
        request.assume(
            f"Each neuron of {name} only rises, and was taken as a list of spike times. "
            f"To read traces, give {option('time', 'none')}."
        )
        times = spike_seconds(times, len(traces.ids), name, request)
        return Spikes(times=times, units=units, ids=traces.ids, about=traces.about, extras=traces.extras)
    if len(starts) <= 3 and any(map(is_event_list, starts)):
        raise InputError(
            f"One column of {name} looks like a list of times, not like a trace. {HOW_TO_SAVE} "
            f"To read it as a trace, give {option('time', 'none')}."
        )
    return None


def are_concurrent(times: np.ndarray, groups: np.ndarray, within: np.ndarray | None = None) -> bool:
    """Tell whether groups of spikes cover the same times, as trials do whose clocks start again.

    With ``within``, only spikes that agree in that are compared.
    """
    known = np.flatnonzero(np.isfinite(times))
    if known.size > _ENOUGH_SPIKES:
        sample = times[known[:: known.size // _ENOUGH_SPIKES]]
        low, high = np.quantile(sample, [0.5, 0.5 + 0.4 * _ENOUGH_SPIKES / known.size])
        known = known[(times[known] >= low) & (times[known] <= high)]
    outer = np.zeros(known.size) if within is None else within[known]
    order = np.lexsort((times[known], outer))
    changes = (np.diff(groups[known][order]) != 0)[np.diff(outer[order]) == 0]
    # Very sparse trials on one clock also alternate often, but no trial's turn ever comes again.
    n_pairs = len(pd.DataFrame({"outer": outer, "group": groups[known]}).drop_duplicates())
    return bool(changes.size and changes.mean() > 0.2 and changes.sum() > n_pairs)


def restarting(
    times: np.ndarray, units: np.ndarray, trial: np.ndarray | None, request: Request
) -> np.ndarray | None:
    """Return each spike's trial, if the times start again in each. ``trial`` is what the source says."""
    if trial is None:
        return _unmarked_trials(times, units, request)
    if not are_concurrent(times, trial):
        return None
    request.note("The spike times start again in each trial.")
    return trial


def _unmarked_trials(times: np.ndarray, units: np.ndarray, request: Request) -> np.ndarray | None:
    """Each spike's trial, where nothing names it but every unit's times run through the same stretch again."""
    if request.ignores_trials or (np.diff(times) >= 0).all():
        return None
    order = np.argsort(units, kind="stable")
    goes_back = np.r_[False, (np.diff(times[order]) < 0) & (np.diff(units[order]) == 0)]
    counts = np.bincount(units[order], goes_back)[np.bincount(units) > 0]
    if goes_back.mean() > 0.25 or np.mean(counts > 0) < 0.8:
        return None
    trial = np.empty(len(times), np.int64)
    trial[order] = pd.Series(goes_back).groupby(units[order]).cumsum()
    if not are_concurrent(times, trial):
        return None
    remedy = f"If they are only out of order, give {option('trials', 'none')}."
    if np.ptp(counts):
        # Written trial by trial, the units come round again too.
        trial = np.r_[0, np.cumsum(np.diff(units if np.mean(np.diff(units) == 0) > 0.7 else times) < 0)]
        if not counts.max() <= trial[-1] <= 2 * counts.max():
            raise InputError(
                "Each unit's spike times start again and again, as in trials, but nothing says which trial a "
                f"spike is from. Save that beside the times. {remedy}"
            )
    request.assume(f"Each unit's spike times start {trial.max() + 1} times, and were taken as trials. {remedy}")
    return trial
