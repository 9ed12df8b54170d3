"""Numbers that stand for "no data": a sentinel such as -999, a trace that stands still, and frames of zeros."""

import numpy as np

from cornn_lightning.data.mask import Mask
from cornn_lightning.data.screening.bulk import PAUSING, Array, Bulk, beside, bulk_of, numbered_chunks, own_rows
from cornn_lightning.data.screening.findings import Finding, covered, missing, places
from cornn_lightning.data.screening.reach import Known
from cornn_lightning.data.survey import extremes_of
from cornn_lightning.data.trials import Trials

_GAP, _GAP_WITHOUT_NOISE = 2, 200  # times the range of the other values
_NINES = [-99, *(sign * (10**digits - 1) for digits in range(3, 8) for sign in (-1, 1))]
_CHANCE, _MOST_PAUSES = 1e-12, 0.2
_CREEP, _JUMP = 0.01, 4  # times a neuron's mean step
_FEWEST_BLANK = 3


def _inner(ordered: Array, ends: Array) -> Array:
    """``(2, neurons)``: among each neuron's rising values, those next to its lowest and its highest."""
    above, below = np.count_nonzero(ordered <= ends[0, :, None], axis=1), (ordered < ends[1, :, None]).sum(1) - 1
    low, high = (ordered[np.arange(len(ordered)), at % ordered.shape[1]] for at in (above, below))
    return np.stack([np.where(low > ends[0], low, np.inf), np.where(high < ends[1], high, -np.inf)])


def sentinels(trials: Trials, known: Known | None, of_inputs: bool = False) -> tuple[list[Finding], Mask]:
    """A neuron's lowest or highest value, if it lies apart from its others, and recurs or is a customary code."""
    survey, bulk = extremes_of(trials), bulk_of(trials)
    ends = np.stack([survey.lowest.numpy(), survey.highest.numpy()])
    is_customary, least = np.isin(ends, _NINES), ends[0].min()

    def apart(inner: Array) -> np.ndarray:
        if known:
            inner = np.stack([np.minimum(inner[0], known.lowest), np.maximum(inner[1], known.highest)])
        gap, span = np.stack([inner[0] - ends[0], ends[1] - inner[1]]), inner[1] - inner[0]
        span = np.where(span > 0, span, np.stack([ends[1] - inner[0], inner[1] - ends[0]]))
        is_far, doubtful = gap > _GAP_WITHOUT_NOISE * span, np.flatnonzero((gap > _GAP * span).any(0))
        # Events, steps and rates without noise may well keep apart from a value that they return to.
        noisy = doubtful[bulk.is_noisy(doubtful) & ~bulk.is_discrete[doubtful]]
        is_far[:, noisy] = (gap > _GAP * span)[:, noisy]
        is_far &= (span > 0) & ~(of_inputs & (ends == 0))
        if not of_inputs and least < 0 and least % 1 == 0 and least != -ends[1].max():  # as -1 among counts
            is_far[0] |= (ends[0] == least) & (np.where(ends[0] == least, inner[0], ends[0]).min() >= 0)
        return is_far | (is_customary & (gap > span.clip(0) / 2))

    # The sample's range lies within the recording's, so it can rule a sentinel out.
    if not apart(_inner(bulk.ordered, ends)).any():
        return [], Mask()
    inner, counts = np.array([[np.inf], [-np.inf]]), np.zeros(ends.shape, int)
    for chunk in trials.chunks(0, 0):
        values = chunk.activity.numpy()
        own = _inner(np.sort(values.T, axis=1), ends)
        inner = np.stack([np.minimum(inner[0], own[0]), np.maximum(inner[1], own[1])])
        counts += (values == ends[:, None]).sum(1)
    is_apart = apart(inner) & (is_customary | (2 * counts < trials.n_frames))
    found, codes = [], []
    for value in np.unique(ends[is_apart]):
        # What is a code in one neuron is one in all, unless it is the zero on which some rest.
        holds = (ends == value) & (is_apart | (value != 0))
        if counts[holds].sum() > 1 or value in _NINES:
            codes.append(code := np.where(holds.any(0), value, np.nan))
            frames = [at[(chunk.activity.numpy() == code).any(1)] for chunk, at in numbered_chunks(trials)]
            count = counts.max(0, where=holds, initial=0).sum()
            what = f"{count} samples are exactly {value:g}, far from all other values,"
            found += missing(
                "sentinel", what, trials, np.flatnonzero(holds.any(0)), np.concatenate(frames), of_inputs
            )
    return found, Mask(codes=tuple(codes))


def _pauses(bulk: Bulk, known: Known | None) -> Array:
    """A few frames do not show how seldom a noisy trace repeats itself, and the pause in question is no evidence.

    Its other pauses are, and those of most noisy neurons, as where the values are coarsely rounded.
    """
    if not known or not known.is_noisy.any():
        return bulk.pauses
    begun, changes = bulk.pauses_and_changes
    usual = max(np.median((begun / (changes + 1))[known.is_noisy]), 1 / known.n_frames)
    return np.where(known.is_noisy, np.maximum((begun - 1) / (changes + 1), usual), bulk.pauses)


def flat_stretches(trials: Trials, known: Known | None) -> tuple[list[Finding], Mask]:
    """Runs of one value, longer than chance gives, in which a trace stops dead. One at rest has crept there."""
    if trials.smoothing:  # such a trace stands still only until its first spike
        return [], Mask()
    bulk, survey = bulk_of(trials), extremes_of(trials)
    pauses = _pauses(bulk, known)
    columns, firsts, lasts = np.flatnonzero(pauses < _MOST_PAUSES), list[Array](), list[Array]()
    for chunk, numbers in numbered_chunks(trials, 2) if len(columns) else ():
        values = chunk.activity.numpy()
        repeats = values[1:] == values[:-1]
        if not len(some := columns[repeats.any(0)[columns]]):
            continue
        values, own = values[:, some], own_rows(chunk)
        earlier, before, after = (beside(values, chunk, step) for step in (-2, -1, 1))
        arrival, departure = np.fmax(np.abs(values - before), np.abs(before - earlier)), np.abs(after - values)
        for found, holds, step in (
            (firsts, (values != before) & (values == after), arrival),
            (lasts, (values == before) & (values != after), departure),
        ):
            row, column = np.nonzero(holds & own)
            found.append(np.stack([some[column], numbers[row], step[row, column], values[row, column]]))
    if not firsts:
        return [], Mask()
    (neuron, start, arrival, value), (_, last, departure, _) = (
        table[:, np.lexsort(table[1::-1])] for table in (np.hstack(firsts), np.hstack(lasts))
    )
    runs = np.stack([start, last + 1, neuron]).astype(int)
    if not (is_long := pauses[runs[2]] ** (last - start) < _CHANCE).any():
        return [], Mask()

    steps = np.abs(np.diff(bulk.values, axis=1))
    step = (np.nansum(steps, axis=1) / np.count_nonzero(steps > 0, axis=1).clip(1))[runs[2]]
    is_noisy = (bulk.is_noisy(slice(None)) | (known.is_noisy if known else False))[runs[2]]
    stops_dead = np.where(np.isnan(arrival), is_noisy, arrival > _CREEP * step)
    ends = np.stack([survey.lowest.numpy(), survey.highest.numpy()])
    low, high = _inner(bulk.ordered, ends)[:, runs[2]]
    # A floor or a ceiling holds a trace too, but it comes close to those, and meets them by an ordinary step.
    is_extreme = (value == ends[:, runs[2]]).any(0)
    is_bound = is_extreme & (np.maximum(low - value, value - high) < _JUMP / 2 * step) & ~(arrival > _JUMP * step)
    is_bound |= (is_extreme | (value == bulk.median[runs[2]])) & (pauses > PAUSING)[runs[2]]  # silence
    runs = runs[:, is_long & stops_dead & ~is_bound & (is_noisy | (np.fmax(arrival, departure) > _JUMP * step))]
    runs = runs[:, runs[0].argsort()]
    what = "Traces stand exactly still, as when a cell is lost or a value is held,"
    return missing("flat", what, trials, runs[2], covered(runs)), Mask(runs=runs)


def padding(trials: Trials) -> tuple[list[Finding], Mask]:
    """Frames in which every neuron is 0, where chance does not explain it. A trial may begin at rest."""
    blank = []
    for chunk, numbers in numbered_chunks(trials):
        values = chunk.activity.numpy()
        rows = np.flatnonzero(~(np.abs(values[:, :8]) > 0).any(1))
        rest = values[rows]
        blank.append(numbers[rows[~(np.abs(rest) > 0).any(1) & (rest == 0).any(1)]])
    frames = np.concatenate(blank)
    if len(frames) < _FEWEST_BLANK:
        return [], Mask()
    firsts, lasts = np.array([(trial.offset + trial.start, trial.offset + trial.stop - 1) for trial in trials]).T
    starts = np.flatnonzero((np.diff(frames, prepend=-2) > 1) | np.isin(frames, firsts))
    lengths = np.diff(starts, append=len(frames))
    trails = np.isin(frames[starts + lengths - 1], lasts)
    leads = np.isin(frames[starts], firsts) & ~trails
    sample = bulk_of(trials).values[extremes_of(trials).active.numpy()]
    filled = sample[:, (np.abs(sample) > 0).any(0)]
    is_dense = len(sample) > 3 and not trials.smoothing and np.count_nonzero(filled) > 0.99 * filled.size
    if is_dense and 2 * lengths[~trails].sum() < trials.n_frames:
        runs, is_certain = ~leads, True
    else:  # silence is ordinary here, so only a longer one at the end of a trial tells
        longest = lengths[~trails].max(initial=0)
        runs, is_certain = trails & (lengths > 2 * longest), not longest
        if runs.sum() < _FEWEST_BLANK:
            return [], Mask()
    frames = frames[runs.repeat(lengths)]
    if len(frames) < _FEWEST_BLANK:
        return [], Mask()
    message = (
        f"{len(frames)} frames are 0 in every neuron, as padding or dropped frames are (from frames "
        f"{places(trials, np.concatenate(blank)[starts[runs]])}). "
        + ("They count as missing. " if is_certain else "They are fitted as silence. ")
        + "Pad with NaN, or give a list of trials."
    )
    return [Finding("padding", [], frames.tolist(), message, is_certain)], Mask(
        frames=frames
    ) if is_certain else Mask()
