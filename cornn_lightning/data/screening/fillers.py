"""Numbers that stand for "no data": a sentinel such as -999, and frames of zeros."""

import numpy as np

from cornn_lightning.data.mask import Mask
from cornn_lightning.data.screening.bulk import Array, bulk_of, numbered_chunks
from cornn_lightning.data.screening.findings import MISSING, Finding, ids, places, some
from cornn_lightning.data.survey import extremes_of
from cornn_lightning.data.trials import Trials

_GAP, _GAP_ABOVE_EVENTS = 2, 20  # times the range of all other values
_FEWEST_BLANK = 3


def sentinels(trials: Trials) -> tuple[list[Finding], Mask]:
    """The recording's lowest or highest value, if it recurs exactly and lies far from all the others."""
    survey, bulk = extremes_of(trials), bulk_of(trials)
    active = survey.active.numpy()
    ends = float(survey.lowest[active].min()), float(survey.highest[active].max())

    def inner_range(values: Array) -> tuple[float, float]:
        return float(values.min(where=values > ends[0], initial=np.inf)), float(
            values.max(where=values < ends[1], initial=-np.inf)
        )

    def apart(low: float, high: float) -> list[float]:
        factor = _GAP_ABOVE_EVENTS if bulk.is_events.mean() > 0.5 else _GAP
        is_negative_code = ends[0] < 0 <= low and ends[0] % 1 == 0 and ends[0] != -ends[1]
        are_far = (is_negative_code or low - ends[0] > _GAP * (high - low), ends[1] - high > factor * (high - low))
        return [end for end, is_far in zip(ends, are_far, strict=True) if is_far]

    # The sample's range lies within the recording's, so it can rule a sentinel out.
    if not apart(*inner_range(bulk.values[active, ::8])):
        return [], Mask()
    lows, highs = zip(
        *(inner_range(chunk.activity.numpy()[:, active]) for chunk in trials.chunks(0, 0)), strict=True
    )
    found, values = [], []
    for value in apart(min(lows), max(highs)) if min(lows) < max(highs) else []:
        counts, frames = np.zeros(trials.n_neurons, int), []
        for chunk, numbers in numbered_chunks(trials):
            hits = chunk.activity.double().numpy() == value
            counts += hits.sum(0)
            frames += numbers[hits.any(1)].tolist()
        if 1 < counts.sum() < trials.n_frames * trials.n_neurons / 2:
            neurons = np.flatnonzero(counts).tolist()
            message = (
                f"{counts.sum()} samples are exactly {value:g}, far from all other values, in neurons "
                f"{some(ids(trials, neurons))} at frames {places(trials, frames)}. {MISSING}"
            )
            found.append(Finding("sentinel", neurons, frames, message, certain=True))
            values.append(value)
    return found, Mask(values=tuple(values))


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
