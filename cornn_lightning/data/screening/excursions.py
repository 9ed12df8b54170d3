"""Tells an artefact from an event, however long either lasts.

An indicator, a membrane or a filter carries some of any real event into the next frame, so that it builds up or
fades. An artefact jumps out of the usual range, and straight back.
"""

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cornn_lightning.data.chunk import Chunk
from cornn_lightning.data.screening.bulk import Array, beside, own_rows
from cornn_lightning.data.screening.reach import MANY, OUTSIDE
from cornn_lightning.data.trials import Trials

_CARRIED, _NO_TRACE = 0.25, 0.02  # shares of a frame that are left in the next
_NO_RESPONSE = 64  # reaches
_UNUSUAL_INPUT = 4  # times its usual change
_EXCURSION = np.dtype([("start", int), ("stop", int), ("column", int), ("peak", float), ("is_artefact", bool)])


class Traces(NamedTuple):
    """A chunk with two frames of context, the number of each frame, and three arrays ``(rows, traces)``."""

    chunk: Chunk
    frames: NDArray[np.int64]
    size: Array
    """How many reaches out a sample lies."""
    before: Array
    """The share of it that is in the frame before; NaN if that is unknown."""
    after: Array
    n_lit: int = 1
    """On how many neurons light must fall to explain an excursion."""


class _Far(NamedTuple):
    """The samples that are half as far out as the limit."""

    column: Array
    excursion: Array
    frame: Array
    time: Array
    """Within the trial."""
    is_driven: Array
    size: Array
    before: Array
    after: Array
    drops: Array


def excursions(trials: Trials, traces: Iterable[Traces], limit: float) -> np.recarray:
    """Each far excursion's ``start``, which rises, ``stop``, ``column``, ``peak`` and ``is_artefact``."""
    table = np.hstack([np.zeros((len(_Far._fields), 0)), *_far_samples(traces, limit)])
    far = _Far(*table[:, np.lexsort(table[2::-2])])  # by column, then by frame
    begins = np.diff([far.column, far.excursion], prepend=-1).any(0)
    owner, starts = begins.cumsum() - 1, np.flatnonzero(begins)
    peak, column = np.maximum.reduceat(far.size, starts), far.column[starts].astype(int)

    # An artefact may sit on activity that is out of range too, so it spans only what is high or sudden.
    is_high = far.size > _CARRIED * peak[owner]
    body = np.flatnonzero(is_high | (far.size > limit) & (np.fmin(abs(far.before), abs(far.after)) < _CARRIED))
    first, last = (
        body[owner[body].searchsorted(owner[starts])],
        body[owner[body].searchsorted(owner[starts] + 1) - 1],
    )
    rises = far.before[first] < _CARRIED
    drops = (far.drops[last] > 0) | rises & np.maximum.reduceat(is_high & (far.after < -_CARRIED), starts)
    # A trial's edge or a gap may hide an end. Then more evidence is asked for.
    is_abrupt = (rises | np.isnan(far.before[first])) & (drops | np.isnan(far.after[last]))
    much = peak * np.where(rises & drops, 2 * _CARRIED, _CARRIED)
    steps = far.size * np.fmax(abs(1 - far.before), abs(1 - far.after))
    is_abrupt &= (np.fmax.reduceat(np.where(np.isinf(steps), far.size, steps), starts) > much) | ~(rises | drops)

    # It may yet be an event, if many traces get so far gradually, or its own does and an end is hidden.
    events = np.zeros(trials.n_neurons)
    np.maximum.at(events, column[~is_abrupt], peak[~is_abrupt])
    is_event = much <= np.maximum(np.quantile(events, 1 - MANY), np.where(rises & drops, 0, events[column]))
    # What follows an input or light, or begins at the same time in most trials, is a response.
    counts = Counter(far.time[first][np.unique(far.frame[first], return_index=True)[1]])
    is_locked = np.array([counts[time] for time in far.time[first]]) >= max(len(trials) / 2, 3)
    # So is what is still fading, or building up, when the frames end.
    is_under_way = ~drops & _has_trend(far.size, first, last)
    is_event |= (is_locked | (far.is_driven[first] > 0) | is_under_way) & (peak < _NO_RESPONSE)

    # Only a drop tells an artefact from the start of an event, and only a rise from its middle.
    is_far = peak > limit * np.select([drops, rises], [1, 2], 4)
    fields = [far.frame[first], far.frame[last] + 1, column, peak, is_far & is_abrupt & ~is_event]
    return np.rec.fromarrays([field[fields[0].argsort()] for field in fields], dtype=_EXCURSION)


def _has_trend(size: Array, first: np.ndarray, last: np.ndarray) -> NDArray[np.bool_]:
    """Whether a trace gets anywhere between these samples, by a path that is less than twice as long."""
    path, change = np.abs(np.diff(size.clip(max=_NO_RESPONSE), prepend=0)).cumsum(), abs(size[last] - size[first])
    return change > np.maximum((path[last] - path[first]) / 2, _NO_TRACE * size[first])


def _far_samples(traces: Iterable[Traces], limit: float) -> Iterator[Array]:
    """For each chunk, the fields of :class:`_Far` as rows."""
    n_returns = 0
    for chunk, frames, size, before, after, n_lit in traces:
        earlier, later, latest = (beside(size, chunk, step) for step in (-1, 1, 2))
        own, begins_trial = own_rows(chunk), (chunk.before.numpy() == 0)[:, None]
        returns = (size <= OUTSIDE) | (size < _CARRIED**2 * earlier) | begins_trial
        excursion = n_returns + np.cumsum(own & returns, axis=0)
        n_returns, at = excursion[-1], np.nonzero(own & (size > max(limit / 2, OUTSIDE)))
        size, earlier, later, latest, before, after = (
            part[at] for part in (size, earlier, later, latest, before, after)
        )
        # A steep tail is no drop, neither at its start nor at its end, where the fading alone takes it back.
        starts_tail = (later > np.maximum(OUTSIDE, _NO_TRACE * size)) & (latest < later / 2)
        faded = size * np.where(before > 0, np.fmin(size / earlier, 1), 1)
        drops = (after < _CARRIED) & ~starts_tail & (faded > np.maximum(2 * later, OUTSIDE))
        before = np.where(_CARRIED * earlier > size, np.inf, before)  # what follows a drop is no rise
        times = frames[at[0]], chunk.frame.numpy()[at[0]], _is_driven(chunk, n_lit)[at[0]]
        yield np.stack([at[1], excursion[at], *times, size, before, after, drops])


def _is_driven(chunk: Chunk, n_lit: int) -> NDArray[np.bool_]:
    """For each row, whether an input changes unusually or so many neurons are lit, then or just before."""
    is_driven = np.zeros(len(chunk.activity), bool)
    if chunk.inputs is not None:
        change = chunk.inputs.diff(dim=0, prepend=chunk.inputs[:1]).abs()
        is_driven |= (change > _UNUSUAL_INPUT * change.square().mean(0).sqrt()).any(1).numpy()
    if chunk.stimulation is not None:
        is_driven |= (chunk.stimulation.count_nonzero(1) >= n_lit).numpy()
    return is_driven | np.r_[False, is_driven[:-1]]
