"""Wild samples and flashes: runs, of any length, that jump far out of the usual range and straight back.

An indicator, a membrane or a filter carries some of any real event into the next frame, so that it builds up or
fades. One rule judges each neuron's trace, and with a lower limit the population's, which is as far out as a fifth
of its neurons are.
"""

from collections import Counter
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from cornn_lightning.data.chunk import Chunk
from cornn_lightning.data.mask import Mask, frames_of
from cornn_lightning.data.screening.bulk import Array, beside, bulk_of, numbered_chunks, own_rows
from cornn_lightning.data.screening.findings import Finding, covered, missing
from cornn_lightning.data.screening.reach import MANY, OUTSIDE, Known, Reach, central_reach, full_reach, is_slow
from cornn_lightning.data.survey import extremes_of
from cornn_lightning.data.trials import Trials

_FLASH, _WILD, _NO_RESPONSE = 2.3, 8, 64  # reaches
_CARRIED, _NO_TRACE = 0.25, 0.02  # shares of a frame that are left in the next
_UNUSUAL_INPUT = 4  # times its usual change


def artefacts(trials: Trials, known: Known | None, of_inputs: bool = False) -> tuple[list[Finding], Mask]:
    """The flashes and the wild samples. Inputs have no flashes, since a task may well change all at once."""
    survey = extremes_of(trials)
    ends, is_judged = np.stack([survey.lowest.numpy(), survey.highest.numpy()]), ~survey.empty.numpy()
    reach = known.reach if known else central_reach(bulk_of(trials))
    least = np.inf if of_inputs else max(MANY * np.sum(is_judged & (survey.active.numpy() | bool(known))), 3)

    def suspects() -> tuple[np.ndarray, bool]:
        farthest = np.where(is_judged, reach.size(ends).max(0), 0)
        return np.flatnonzero(farthest > _WILD), np.sum(farthest > _FLASH) >= least

    columns, may_flash = suspects()
    if not known and (len(columns) or may_flash):
        reach = full_reach(trials, reach)
        columns, may_flash = suspects()
    shared = _excursions(trials, _population(trials, reach, int(np.ceil(least))) if may_flash else [], _FLASH)
    own = _excursions(trials, _neurons(trials, reach, columns) if len(columns) else [], _WILD)
    own, frames = own[own.is_artefact], frames_of(*_runs(shared[shared.is_artefact])[:2])
    own.column = columns[own.column]
    # Within an event of the population, a neuron must be wild beside the others too. A flash covers it anyway.
    if len(shared):
        around = shared[shared.start.searchsorted(own.start, "right") - 1]
        is_shared = (around.peak > _WILD) | (own.peak < _WILD * around.peak)
        is_covered = np.where(around.is_artefact, own.stop <= around.stop, is_shared)
        own = own[~(is_covered & (around.start <= own.start) & (own.start < around.stop))]
    if len(own) and not known:  # the stretches that were left out of the range may have held activity too
        rest = bulk_of(trials.masked(Mask(frames=frames, runs=_runs(own))))
        own = own[own.peak > _WILD * (rest.half_width / np.maximum(reach.below, reach.above))[own.column]]
    runs = _runs(own)
    if of_inputs and runs.size and not known:
        runs = runs[:, ~np.isin(runs[2], _switching(trials, runs))]
    flash = "Many neurons jump out of their range and straight back, as in a flash or a dropped frame,"
    wild = f"There are wild samples ({np.sum(runs[1] - runs[0])})"
    found = missing("flash", flash, trials, [], frames) + missing(
        "wild", wild, trials, runs[2], covered(runs), of_inputs
    )
    return found, Mask(frames=frames, runs=runs)


Traces = Iterable[tuple[Chunk, NDArray[np.int64], Array, Array, Array]]
"""Chunks, their frames, and ``(rows, traces)``: the size, and the shares of it in the frames before and after."""


def _neurons(trials: Trials, reach: Reach, columns: np.ndarray) -> Traces:
    reach = reach.of(columns)
    for chunk, numbers in numbered_chunks(trials, 2):
        deviation = reach.deviation(values := chunk.activity.numpy()[:, columns])
        before, after = (beside(deviation, chunk, step) / deviation for step in (-1, 1))
        yield chunk, numbers, reach.size(values), before, after


def _population(trials: Trials, reach: Reach, least: int) -> Traces:
    for chunk, numbers in numbered_chunks(trials, 2):
        values = chunk.activity.numpy()
        sizes = Reach(*(part.astype(values.dtype) for part in reach)).size(values)
        size, before, after = np.zeros((3, len(values), 1))
        size[np.isnan(sizes).all(1)] = np.nan
        if len(rows := np.flatnonzero(np.count_nonzero(sizes > OUTSIDE / 2, axis=1) >= least)):
            size[rows, 0] = np.partition(np.nan_to_num(sizes[rows]), -least, axis=1)[:, -least]
            rows = rows[size[rows, 0] > OUTSIDE]
        # No one neuron, however wild, speaks for the population.
        limit = size[rows]
        own = reach.deviation(values[rows]).clip(-limit, limit)
        for share, step in ((before, -1), (after, 1)):
            other = reach.deviation(values[(rows + step) % len(values)]).clip(-limit, limit)
            share[rows, 0] = np.nansum(own * other, axis=1) / np.nansum(own**2 + 0 * other, axis=1)
            share[np.isnan(beside(size, chunk, step))] = np.nan
        yield chunk, numbers, size, before, after


def _far_samples(traces: Traces, limit: float) -> Iterable[Array]:
    """For each chunk, a column for each sample that is half as far out as the limit; see :func:`_excursions`."""
    n_inside = 0
    for chunk, numbers, size, before, after in traces:
        own = own_rows(chunk)
        excursion = n_inside + np.cumsum(own & ((size <= OUTSIDE) | (chunk.before.numpy() == 0)[:, None]), axis=0)
        n_inside, at = excursion[-1], np.nonzero(own & (size > max(limit / 2, OUTSIDE)))
        earlier, later, latest = (beside(size, chunk, step)[at] for step in (-1, 1, 2))
        size, before, after = size[at], before[at], after[at]
        # The end of a steep tail is no drop: the next frame must fall short of where the fading would take it.
        fading = size * np.where(before > 0, np.fmin(size / earlier, 1), 1)
        is_tail = (later > np.maximum(OUTSIDE, _NO_TRACE * size)) & (latest < later / 2)
        is_back = ~is_tail & (fading > np.maximum(2 * later, OUTSIDE))
        before = np.where(_CARRIED * earlier > size, np.inf, before)  # what follows a drop is no rise
        times = numbers[at[0]], chunk.frame.numpy()[at[0]], _is_driven(chunk)[at[0]]
        yield np.stack([at[1], excursion[at], *times, size, before, after, is_back])


def _excursions(trials: Trials, traces: Traces, limit: float) -> np.recarray:
    """The times for which a trace is far out of its range, by their ``start``.

    One is an artefact if it passes the limit, begins with a rise that nothing announces, and ends with a drop that
    leaves no trace.
    """
    table = np.hstack([np.zeros((9, 0)), *_far_samples(traces, limit)])
    table = table[:, np.lexsort(table[2::-2])]
    trace, _, frame, time, driven, size, before, after, is_back = table
    begins = np.diff(table[:2], prepend=-1).any(0)
    owner, starts = begins.cumsum() - 1, np.flatnonzero(begins)
    peak, trace = np.maximum.reduceat(size, starts), trace[starts].astype(int)
    # An artefact may sit on activity that is out of range too.
    high = np.flatnonzero((size > _CARRIED * peak[owner]) | (size > limit) & (np.fmin(before, after) < _CARRIED))
    first, last = (
        high[owner[high].searchsorted(owner[starts], side) - (side == "right")] for side in ("left", "right")
    )

    rises, drops = before[first] < _CARRIED, (after[last] < _CARRIED) & (is_back[last] > 0)
    drops |= rises & np.maximum.reduceat((after < -_CARRIED) & (size > _CARRIED * peak[owner]), starts)
    is_abrupt = (rises | np.isnan(before[first]) & (size[first] > _CARRIED * peak)) & (
        drops | np.isnan(after[last]) & (size[last] > _CARRIED * peak)
    )
    least, steps = peak * np.where(rises & drops, 1 / 2, _CARRIED), size * np.fmax(abs(1 - before), abs(1 - after))
    is_abrupt &= (np.fmax.reduceat(np.where(np.isinf(steps), size, steps), starts) > least) | ~(rises | drops)
    # It may yet be an event, if many traces get so far gradually, or its own does and an end is hidden.
    events = np.zeros(trials.n_neurons)
    np.maximum.at(events, trace[~is_abrupt], peak[~is_abrupt])
    is_clear = least > np.maximum(np.where(rises & drops, 0, events[trace]), np.quantile(events, 1 - MANY))
    # What follows an input, or comes at the same time in most trials, is a response.
    counts = Counter(time[np.unique(frame, return_index=True)[1]])
    is_locked = np.array([counts[when] for when in time[first]]) >= max(len(trials) / 2, 3)
    is_response = (is_locked | (driven[first] > 0)) & (peak < _NO_RESPONSE)

    fields = frame[first].astype(int), frame[last].astype(int) + 1, trace, peak
    is_artefact = (peak > limit) & is_abrupt & is_clear & ~is_response
    return np.rec.fromarrays([*fields, is_artefact], names="start,stop,column,peak,is_artefact")[
        fields[0].argsort()
    ]


def _runs(excursions: np.recarray) -> NDArray[np.int64]:
    return np.stack([excursions.start, excursions.stop, excursions.column])


def _is_driven(chunk: Chunk) -> NDArray[np.bool_]:
    """For each row, whether an input or the light changes unusually at it, or at the one before."""
    driven = np.zeros(len(chunk.activity), bool)
    for series in (chunk.inputs, chunk.stimulation):
        if series is not None:
            change = np.abs(np.diff(series.numpy(), axis=0, prepend=series.numpy()[:1]))
            driven |= (change > _UNUSUAL_INPUT * np.sqrt(np.mean(change**2, axis=0))).any(1)
    return driven | np.r_[False, driven[:-1]]


def _switching(inputs: Trials, runs: np.ndarray) -> list[int]:
    """The inputs whose runs are pulses or steps: to 0, or to a level with the white noise of their baseline."""
    bulk, found = bulk_of(inputs), []
    central = central_reach(bulk)
    tables = [(chunk.activity.numpy(), numbers) for chunk, numbers in numbered_chunks(inputs)]
    values, numbers = (np.concatenate(part) for part in zip(*tables, strict=True))
    for column, slow in enumerate(is_slow(bulk, central)):
        level = values[numbers.searchsorted(frames_of(*runs[:2, runs[2] == column])), column]
        is_held = len(level) > 1 and 0 < np.median(np.abs(np.diff(level))) < 2 * central.above[column]
        found += [column] * bool((is_held and not slow) or not level.any())
    return found
