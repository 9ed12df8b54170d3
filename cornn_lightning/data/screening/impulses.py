"""Wild samples and flash frames: values far outside the bulk, of which the frames on either side show no sign.

An indicator, a membrane or a filter carries some of any real event into the next frame. Counts and deconvolved
events do not, so they are judged against the events that the recording has anyway.
"""

from collections import Counter

import numpy as np
import torch
from numpy.typing import NDArray

from cornn_lightning.data.chunk import Chunk
from cornn_lightning.data.mask import Mask
from cornn_lightning.data.screening.bulk import Array, Bulk, bulk_of, numbered_chunks
from cornn_lightning.data.screening.findings import MISSING, Finding, ids, places, some
from cornn_lightning.data.survey import extremes_of
from cornn_lightning.data.trials import Trials

_LONGEST = 3  # frames
_CARRIED = 0.25  # a real event leaves at least this share of itself in a neighbouring frame
_OUTSIDE, _BRIGHT, _WILD, _WILD_EVENT = 1.5, 2.5, 8, 40  # half-widths of the bulk, or multiples of the reach
_FLASH_SHARE, _KICK = 0.2, 3
_RECURRING, _BLOCK = 4, 8  # a height that so many blocks of so many frames reach is the neuron's own


def _short_runs(hits: NDArray[np.bool_], chunk: Chunk) -> list[tuple[int, int, int]]:
    """The column, start and stop of each brief run in ``(rows, columns)`` that begins in a row of its own."""
    before, own = chunk.before.numpy(), np.zeros(len(hits), bool)
    own[np.arange(len(hits))[chunk.origins(0)]] = True
    column, row = np.nonzero(hits.T)
    starts = np.flatnonzero(
        (np.diff(row, prepend=-2) != 1) | (np.diff(column, prepend=-1) != 0) | (before[row] == 0)
    )
    lengths = np.diff(starts, append=len(row))
    kept = (lengths <= _LONGEST) & own[row[starts]]
    return list(zip(column[starts][kept], row[starts][kept], (row[starts] + lengths)[kept], strict=True))


def _beside(values: Array, chunk: Chunk, start: int, stop: int) -> Array:
    """The rows before and after a run; NaN beyond its trial."""
    rows = values[[start - 1, stop % len(values)]].astype(float)
    rows[[bool(chunk.before[start] == 0), bool(chunk.after[stop - 1] == 0)]] = np.nan
    return rows


def flashes(trials: Trials) -> tuple[list[Finding], Mask]:
    """Frames in which many neurons leave their bulk at once, and come straight back."""
    bulk, survey = bulk_of(trials), extremes_of(trials)
    unit = np.where(
        bulk.half_width > 0, bulk.half_width, (survey.highest - survey.lowest).clamp(min=1e-30).numpy()
    )
    lower = bulk.middle - _OUTSIDE * bulk.half_width - 1e-3 * unit
    upper = np.where(bulk.is_events, np.inf, bulk.middle + _OUTSIDE * unit)
    if bulk.is_tanh:
        lower, upper = lower.clip(max=-1), upper.clip(min=1)
    least = max(_FLASH_SHARE * int(survey.active.sum()), 3)
    found: list[tuple[int, int | None]] = []
    times: Counter[int] = Counter()
    for chunk, numbers in numbered_chunks(trials, _LONGEST + 1):
        values = chunk.activity.numpy()
        outside = (values < lower.astype(values.dtype)) | (values > upper.astype(values.dtype))
        if not (hits := outside.sum(1, dtype=np.int32) >= least).any():
            continue
        own = chunk.origins(0)
        times.update(chunk.frame[own][torch.from_numpy(hits)[own]].tolist())
        for _, start, stop in _short_runs(hits[:, None], chunk):
            run, beside = values[start:stop], _beside(values, chunk, start, stop)
            ends = np.nan_to_num((run[[0, -1]] - bulk.median) / unit)
            carried = np.nansum(ends * (beside - bulk.median) / unit, 1) / (ends**2).sum(1)
            falls, rises = ((side.sum(1) >= least / 2).all() for side in (run < lower, run > upper))
            bright = (bulk.is_slow & (run > bulk.middle + _BRIGHT * unit)).sum(1).min()
            is_bright = 2 * bright > survey.active.sum() and not np.isnan(beside[1]).all()
            if (
                np.abs(carried).max() < _CARRIED
                and (falls or is_bright)
                and not (rises and _is_driven(chunk, start))
            ):
                found += [(numbers[row], int(chunk.frame[row]) if rises else None) for row in range(start, stop)]
    # Trials may begin far from their bulk, even if there is only one.
    locked = _locked(times, trials) | ({0} if 2 * times[0] >= len(trials) else set())
    flashed = [int(frame) for frame, time in found if time not in locked]
    message = (
        "Many neurons jump out of their range and straight back, as in a flash or a dropped frame, in frames "
        f"{places(trials, flashed)}. {MISSING}"
    )
    return [Finding("flash", [], flashed, message, certain=True)] * bool(flashed), Mask(
        frames=np.array(flashed, int)
    )


def _locked(times: Counter[int], trials: Trials) -> set[int]:
    """The times at which something happens in most trials. That is a response."""
    return {time for time, count in times.items() if count >= max(len(trials) / 2, 3)}


def _is_driven(chunk: Chunk, row: int) -> bool:
    """Whether an input is unusual at this frame or the one before."""
    if chunk.inputs is None:
        return False
    size = (chunk.inputs - chunk.inputs.mean(0)).abs()
    return bool((size[max(row - 1, 0) : row + 1] > 4 * size.square().mean(0).sqrt()).any())


def _reach(trials: Trials, bulk: Bulk, active: NDArray[np.bool_]) -> Array:
    """How far from its median each neuron goes in the ordinary way, and no less than the typical neuron does."""
    reach = np.maximum(bulk.half_width, np.median(bulk.half_width[active]))
    if bulk.is_slow[active].all():
        return reach
    median, peaks = torch.from_numpy(bulk.median), torch.zeros(_RECURRING, trials.n_neurons, dtype=torch.float64)
    for chunk in trials.chunks(0, 0):
        sizes = (chunk.activity - median.to(chunk.activity.dtype)).abs_().nan_to_num_()
        whole = len(sizes) // _BLOCK * _BLOCK
        blocks = sizes[:whole].reshape(-1, _BLOCK, sizes.shape[1]).amax(1)
        peaks = torch.cat([peaks, blocks, sizes[whole:]]).topk(_RECURRING, dim=0).values
    # With few neurons the typical peak could be the wild one, so the lower median is taken.
    typical = float(peaks[0 if active.sum() > 1 else 1, active].median())
    return np.where(bulk.is_slow, reach, np.maximum(peaks[-1].numpy(), typical))


def wild_samples(trials: Trials) -> tuple[list[Finding], Mask]:
    """Lone samples that lie many times farther out than their neuron, or the typical one, otherwise goes."""
    bulk, survey = bulk_of(trials), extremes_of(trials)
    farthest = np.maximum(survey.highest.numpy() - bulk.median, bulk.median - survey.lowest.numpy())
    factor, active = np.where(bulk.is_events, _WILD_EVENT, _WILD), survey.active.numpy()
    if not (active & (farthest > factor * bulk.half_width)).any():
        return [], Mask()
    # Conversion noise throws a rate by about 1, however still the network is otherwise.
    limit = np.maximum(factor * _reach(trials, bulk, active), _KICK * bulk.is_tanh)
    suspects, found = np.flatnonzero(active & (farthest > limit) & (limit > 0)), []
    for chunk, numbers in numbered_chunks(trials, _LONGEST + 1) if len(suspects) else ():
        values = chunk.activity.numpy()[:, suspects]
        sizes = np.abs(values - bulk.median[suspects]) / limit[suspects]
        for column, start, stop in _short_runs(sizes > 1, chunk):
            # An unknown neighbour is taken to be at the limit, so only a much wilder sample counts there.
            beside = np.nan_to_num(_beside(sizes[:, column], chunk, start, stop), nan=1)
            if (beside < _CARRIED * sizes[[start, stop - 1], column]).all():
                for row in range(start, stop):
                    may_respond = sizes[row, column] < _WILD
                    # Where many neurons are far out, and that was no flash, it is an event of the population.
                    outside = np.abs(chunk.activity[row].numpy() - bulk.middle) > _OUTSIDE * bulk.half_width
                    is_shared = outside[~bulk.is_events].sum() >= max(_FLASH_SHARE * active.sum(), 3)
                    if not (may_respond and (is_shared or _is_driven(chunk, start))):
                        time = int(chunk.frame[row]) if may_respond else -1
                        found.append((numbers[row], suspects[column], values[row, column], time))
    locked = _locked(Counter(time for _, time in {(hit[0], hit[3]) for hit in found if hit[3] >= 0}), trials)
    if not (found := sorted(hit for hit in found if hit[3] not in locked)):
        return [], Mask()
    frames, neurons, wild, _ = map(np.array, zip(*found, strict=True))
    listed, when = np.unique(neurons).tolist(), np.unique(frames).tolist()
    message = (
        f"There are wild samples ({len(wild)}), as far out as {wild[np.abs(wild).argmax()]:.4g}, in neurons "
        f"{some(ids(trials, listed))} at frames {places(trials, when)}. {MISSING}"
    )
    return [Finding("wild", listed, when, message, certain=True)], Mask(samples=np.stack([frames, neurons]))
