"""Wild samples and flashes: the same rule for each neuron's trace, and with a lower limit for the population's."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from cornn_lightning.data.mask import Mask, frames_of
from cornn_lightning.data.screening.bulk import beside, bulk_of, numbered_chunks
from cornn_lightning.data.screening.excursions import Traces, excursions
from cornn_lightning.data.screening.findings import Finding, covered, missing
from cornn_lightning.data.screening.reach import MANY, OUTSIDE, Known, Reach, central_reach, full_reach
from cornn_lightning.data.survey import extremes_of
from cornn_lightning.data.trials import Trials

_FLASH, _WILD = 2.3, 8  # reaches
_SAME_LEVEL, _RECURRING = 0.1, 0.25  # shares of a pulse's height, and of an input's far samples


def artefacts(trials: Trials, known: Known | None, of_inputs: bool = False) -> tuple[list[Finding], Mask]:
    """The flashes and the wild samples. Inputs have no flashes, since a task may well change all at once."""
    survey = extremes_of(trials)
    ends, is_judged = np.stack([survey.lowest.numpy(), survey.highest.numpy()]), ~survey.empty.numpy()
    reach = known.reach if known else central_reach(bulk_of(trials))
    least = np.inf if of_inputs else max(MANY * np.sum(is_judged & (survey.active.numpy() | bool(known))), 3)

    def suspects() -> tuple[np.ndarray, bool]:
        farthest = np.where(is_judged, reach.size(ends).max(0), 0)
        return np.flatnonzero(farthest > _WILD), bool(np.sum(farthest > _FLASH) >= least)

    columns, may_flash = suspects()
    if not known and (len(columns) or may_flash):
        reach = full_reach(trials, reach)
        columns, may_flash = suspects()
    shared = excursions(trials, _population(trials, reach, int(np.ceil(least))) if may_flash else [], _FLASH)
    own = excursions(trials, _neurons(trials, reach, columns) if len(columns) else [], _WILD)
    own, frames = own[own.is_artefact], frames_of(*_runs(shared[shared.is_artefact])[:2])
    own.column = columns[own.column]
    # Within an event of the population, a neuron must be wild beside the others too. A flash covers it anyway.
    if len(shared):
        around = shared[shared.start.searchsorted(own.start, "right") - 1]
        is_shared = own.peak < around.peak.clip(_WILD) * around.peak
        is_covered = np.where(around.is_artefact, own.stop <= around.stop, is_shared)
        own = own[~(is_covered & (around.start <= own.start) & (own.start < around.stop))]
    if len(own) and not known:  # the stretches that were left out of the range may have held activity too
        rest = bulk_of(trials.masked(Mask(frames=frames, runs=_runs(own))))
        own = own[own.peak > _WILD * (rest.half_width / np.maximum(reach.below, reach.above))[own.column]]
    runs = _runs(own)
    if of_inputs and runs.size:
        runs = runs[:, ~_is_switch(trials, runs, reach.median)]
    flash = "Many neurons jump out of their range and straight back, as in a flash or a dropped frame,"
    wild = f"There are wild samples ({np.sum(runs[1] - runs[0])})"
    found = missing("flash", flash, trials, [], frames)
    found += missing("wild", wild, trials, runs[2], covered(runs), of_inputs)
    return found, Mask(frames=frames, runs=runs)


def _neurons(trials: Trials, reach: Reach, columns: np.ndarray) -> Iterator[Traces]:
    reach = reach.of(columns)
    for chunk, numbers in numbered_chunks(trials, 2):
        deviation = reach.deviation(values := chunk.activity.numpy()[:, columns])
        before, after = (beside(deviation, chunk, step) / deviation for step in (-1, 1))
        yield Traces(chunk, numbers, reach.size(values), before, after)


def _population(trials: Trials, reach: Reach, least: int) -> Iterator[Traces]:
    """One trace, as far out as so many neurons are. What a frame shares with another is its projection."""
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
        yield Traces(chunk, numbers, size, before, after, least)


def _runs(found: np.recarray) -> NDArray[np.int64]:
    return np.stack([found.start, found.stop, found.column])


def _is_switch(inputs: Trials, runs: np.ndarray, baselines: np.ndarray) -> NDArray[np.bool_]:
    """Which runs are pulses or steps: to 0, or to a level that is held or recurs, though not exactly as a code."""
    tables = [(chunk.activity.numpy(), numbers) for chunk, numbers in numbered_chunks(inputs)]
    values, numbers = (np.concatenate(part) for part in zip(*tables, strict=True))
    is_switch = np.zeros(runs.shape[1], bool)
    for column in np.unique(runs[2]):
        own = np.flatnonzero(runs[2] == column)
        pieces = [values[slice(*numbers.searchsorted(runs[:2, run])), column] for run in own]
        far = np.sort(np.concatenate(pieces))
        for run, piece in zip(own, pieces, strict=True):
            level = np.nanquantile(piece, 0.5, method="nearest")
            margin = _SAME_LEVEL * abs(level - baselines[column])
            near = far[far.searchsorted(level - margin) : far.searchsorted(level + margin, "right")]
            is_level = np.sum(abs(piece - level) <= margin) > 1 or len(near) >= _RECURRING * len(far)
            is_switch[run] = level == 0 or (is_level and near[0] < near[-1])
    return is_switch
