"""Binning of spikes, rebinning of frames, and causal smoothing."""

from dataclasses import replace

import numpy as np
import pandas as pd

from cornn_lightning.data.recording import BLOCK_VALUES, LazyActivity
from cornn_lightning.errors import InputError, TooLargeError
from cornn_lightning.readers.contents import Spikes
from cornn_lightning.readers.lazy import Bounds
from cornn_lightning.readers.limits import MAX_BINS, check_memory
from cornn_lightning.readers.request import Request, option

DEFAULT_BIN_SIZE = 0.05
DEFAULT_SMOOTH = 0.1

# In bins. Without it, 0.15 / 0.05 = 2.9999999999999996 puts a spike on an edge into the bin before.
_EDGE = 1e-7
_SHORTEST_GAP = 60.0
_MOST_STRAYS, _COMPARED_SPIKES = 10, 2000
_UNLIKELY_SILENCE = 8.0  # spikes that it would have held at the usual rate
# Squares of smaller float32 values are subnormal, which makes a processor many times slower.
_NEGLIGIBLE = 1e-18

Binned = tuple[np.ndarray, np.ndarray, Bounds]
"""Rates in spikes per second, the time at which each bin starts, and the bins of each window."""


def bounds_of(lengths: np.ndarray | list[int]) -> Bounds:
    stops = np.cumsum(lengths, dtype=np.int64)
    return list(zip((stops - lengths).tolist(), stops.tolist(), strict=True))


def without_placeholders(spikes: Spikes, request: Request) -> Spikes:
    """Leave out an earliest time of 0 or less that recurs far more often than any other, as -1 for "none" does."""
    times = spikes.times[np.isfinite(spikes.times)]
    if not times.size or times.min() > 0:
        return spikes
    is_first = spikes.times == times.min()
    count = int(is_first.sum())
    following = np.partition(times, reach := min(count + _COMPARED_SPIKES, times.size - 1))[: reach + 1]
    others = np.unique(following[following > times.min()], return_counts=True)[1]
    owners = spikes.units[is_first] + (0 if spikes.trial is None else spikes.trial[is_first] * len(spikes.ids))
    # Many units may well fire in the first frame, but none fires twice at once.
    if not others.size or count <= 2 * others.max() or (times.min() == 0 and len(set(owners)) == count):
        return spikes
    kind = "negative times" if times.min() else "times"
    request.assume(f"{count} {kind}, all {times.min():g} s, were taken as placeholders and left out.")
    trial = None if spikes.trial is None else spikes.trial[~is_first]
    return replace(spikes, times=spikes.times[~is_first], units=spikes.units[~is_first], trial=trial)


def on_one_clock(
    spikes: Spikes, bin_size: float, window: np.ndarray | None, request: Request
) -> tuple[Spikes, np.ndarray]:
    """Lay trials whose times start again one after another. Return the spikes, and each trial's start and stop.

    Without a ``window`` they share one, except that a trial ends early where its silence is too long for chance.
    """
    assert spikes.trial is not None
    n_trials = len(window) if window is not None and request.trial_times is None else spikes.trial.max() + 1
    spans = pd.Series(spikes.times).groupby(spikes.trial).agg(["min", "max", "count"]).reindex(range(n_trials))
    first, last, times = spans["min"].min(), spans["max"].max(), spikes.times
    if window is None:
        start = np.floor(first / bin_size + _EDGE) * bin_size
        start = 0.0 if 0 < start * len(times) < _UNLIKELY_SILENCE * (last - first) else start
        expected = (spans["count"] * (last - spans["max"]) / (spans["max"] - start + bin_size)).to_numpy()
        is_short = expected > _UNLIKELY_SILENCE + np.log(len(spans))
        stops = np.ceil(np.where(is_short, spans["max"], last) / bin_size - _EDGE) * bin_size
        times = np.minimum(times, stops[spikes.trial] - 1e-3 * bin_size)
        request.note(
            f"The file does not say how long a trial is. Going by the spikes, they run from {start:g} s to "
            f"{stops.max():g} s{f', and {is_short.sum()} end earlier' * bool(is_short.any())}. "
            f"To set that, give one start and stop as {option('trial_times')}."
        )
    elif len(window) in (1, len(spans)):
        start, stops = window[:, 0], np.resize(window[:, 1], len(spans))
    else:
        raise InputError(
            f"The times start again in each of {len(spans)} trials, so {option('trial_times')} takes one start "
            f"and stop for all, or one for each; it has {len(window)}."
        )
    n_bins = np.ceil((max(last, stops.max()) - min(first, np.min(start))) / bin_size + 2)
    offsets = np.arange(len(spans)) * n_bins * bin_size
    windows = np.column_stack([start + offsets, stops + offsets])
    return replace(spikes, times=times + offsets[spikes.trial], trial=None), windows


def bin_spikes(spikes: Spikes, bin_size: float, trials: np.ndarray | None, request: Request) -> Binned:
    """Count spikes in the trials, else in the intervals that were observed, else wherever there are any."""
    is_finite = np.isfinite(spikes.times)
    if not is_finite.any():
        raise InputError(f"None of the {len(spikes.ids)} units has a spike.")
    if not is_finite.all():
        request.assume(f"{np.sum(~is_finite)} spike times are not numbers and were left out.")
    if trials is not None:
        starts, stops = _trials_with_spikes(trials, spikes.times[is_finite], request).T
        lengths = np.floor((stops - starts) / bin_size + _EDGE)
    elif spikes.observed is not None:
        starts, stops = union(np.concatenate(spikes.observed)).T
        lengths = np.ceil((stops - starts) / bin_size - _EDGE)
    else:
        first, last = _active_periods(spikes.times[is_finite], request).T
        starts = np.floor(first / bin_size + _EDGE) * bin_size
        starts[0] = 0.0 if 0 <= starts[0] < 1 else starts[0]
        lengths = np.floor((last - starts) / bin_size + _EDGE) + 1
    _check_size(lengths, starts, bin_size, len(spikes.ids))
    if not lengths.all():
        request.assume(f"{np.sum(lengths == 0)} trials are shorter than one bin and were left out.")
    starts, lengths = starts[lengths > 0], lengths[lengths > 0].astype(np.int64)
    offsets = np.cumsum(lengths) - lengths
    rates = _count(spikes, starts, lengths, bin_size, is_end_included=trials is None)
    n_counted = int(rates.sum(dtype=np.float64))
    if n_counted < is_finite.sum():
        report = request.assume if trials is None else request.note
        where = "the recording" if trials is None else "the trials' bins"
        report(f"{is_finite.sum() - n_counted:,} spikes lie outside {where} and were left out.")
    request.note(f"{n_counted:,} spikes were counted in bins of {bin_size:g} s, as spikes per second.")
    rates /= bin_size
    times = np.repeat(starts - offsets * bin_size, lengths) + np.arange(len(rates)) * bin_size
    if spikes.observed is not None:
        _blank_unobserved(rates, times, bin_size, spikes.observed, request)
    return rates, times, bounds_of(lengths)


def _check_size(lengths: np.ndarray, starts: np.ndarray, bin_size: float, n_units: int) -> None:
    n_bins = float(lengths.sum())
    remedy = f"Give a larger {option('bin_size')}, or the part to read as {option('trial_times')}."
    if n_bins > MAX_BINS:
        raise TooLargeError(
            f"Bins of {bin_size:g} s from {starts[0]:g} s to {starts[-1] + lengths[-1] * bin_size:g} s "
            f"would number {n_bins:.3g}, and the limit is {MAX_BINS:,}. {remedy}"
        )
    if n_bins < 2:
        raise InputError(f"There is no room for two bins of {bin_size:g} s. Give a smaller {option('bin_size')}.")
    check_memory((int(n_bins), n_units + 6), 4, f"Binning {n_units} units in {n_bins:,.0f} bins", remedy)


def _count(
    spikes: Spikes, starts: np.ndarray, lengths: np.ndarray, bin_size: float, is_end_included: bool
) -> np.ndarray:
    offsets = np.cumsum(lengths) - lengths
    counts = np.zeros((lengths.sum(), len(spikes.ids)), np.float32)
    for first in range(0, spikes.times.size, BLOCK_VALUES):
        times, units = (array[first : first + BLOCK_VALUES] for array in (spikes.times, spikes.units))
        window = np.maximum(np.searchsorted(starts - _EDGE * bin_size, times, side="right") - 1, 0)
        position = (times - starts[window]) / bin_size + _EDGE
        length = lengths[window]
        inside = (position >= 0) & (position < length + 2 * _EDGE * is_end_included)
        bins = offsets[window[inside]] + np.minimum(position[inside].astype(np.int64), length[inside] - 1)
        np.add.at(counts.reshape(-1), bins * counts.shape[1] + units[inside], np.float32(1))
    return counts


def _trials_with_spikes(trials: np.ndarray, times: np.ndarray, request: Request) -> np.ndarray:
    first, last = times.min(), times.max()
    overlaps = (trials[:, 1] > first) & (trials[:, 0] <= last)
    if not overlaps.any():
        raise InputError(
            f"The trials run from {trials.min():g} s to {trials.max():g} s, but the spikes from {first:g} s "
            f"to {last:g} s. Give {option('trial_times')} on the spikes' clock, or {option('trials', 'none')}."
        )
    if not overlaps.all():
        request.assume(f"{np.sum(~overlaps)} trials lie before or after all spikes and were left out.")
    return trials[overlaps]


def union(intervals: np.ndarray) -> np.ndarray:
    starts, stops = intervals[np.argsort(intervals[:, 0])].T
    reach = np.maximum.accumulate(stops)
    opens = np.r_[True, starts[1:] > reach[:-1]]
    return np.column_stack([starts[opens], reach[np.r_[opens[1:], True]]])


def _active_periods(times: np.ndarray, request: Request) -> np.ndarray:
    """Return the first and last spike of each period between long silences, without the stray spikes."""
    times = np.sort(times)
    intervals = np.diff(times)
    usual = float(np.quantile(intervals, 0.5, method="lower")) if intervals.size else 0.0
    edges = np.r_[0, np.flatnonzero(intervals > max(_SHORTEST_GAP, 1000 * usual)) + 1, times.size]
    counts = np.diff(edges)
    is_kept = (counts > _MOST_STRAYS) | (counts > 0.1 * counts.max())
    if not is_kept.all():
        example = times[edges[:-1][~is_kept][0]]
        request.assume(f"Stray spikes far from all others, such as at {example:g} s, do not extend the recording.")
    if is_kept.sum() > 1:
        request.assume(
            f"All units fall silent for over {_SHORTEST_GAP:g} s, which splits the recording into "
            f"{is_kept.sum()} trials. To bin through the silence, give {option('trial_times')}."
        )
    return np.column_stack([times[edges[:-1]], times[edges[1:] - 1]])[is_kept]


def _blank_unobserved(
    rates: np.ndarray, times: np.ndarray, bin_size: float, observed: list[np.ndarray], request: Request
) -> None:
    n_blanked = 0
    for unit, intervals in enumerate(observed):
        starts, stops = union(intervals).T
        firsts = np.searchsorted(times, starts - bin_size * (1 - _EDGE), side="right")
        lasts = np.searchsorted(times, stops)
        for first, last in zip(np.r_[0, lasts], np.r_[firsts, len(times)], strict=True):
            rates[first:last, unit] = np.nan
        n_blanked += bool(np.isnan(rates[:, unit]).any())
    if n_blanked:
        request.assume(f"{n_blanked} units were not observed throughout; their other bins are missing values.")


def rebin(values: np.ndarray | LazyActivity, bounds: Bounds, factor: int) -> np.ndarray:
    """Average each ``factor`` frames of a trial into one, skipping NaN. Frames left over are dropped."""
    lengths = [(stop - start) // factor for start, stop in bounds]
    check_memory((sum(lengths), values.shape[1]), values.dtype.itemsize, "The rebinned activity")
    result = np.empty((sum(lengths), values.shape[1]), values.dtype)
    step = max(1, BLOCK_VALUES // (factor * values.shape[1]))
    for (source, _), (target, end) in zip(bounds, bounds_of(lengths), strict=True):
        for first in range(target, end, step):
            n_bins = min(step, end - first)
            start = source + (first - target) * factor
            block = values[start : start + n_bins * factor].reshape(n_bins, factor, -1)
            with np.errstate(invalid="ignore"):
                result[first : first + n_bins] = np.nansum(block, axis=1) / np.sum(~np.isnan(block), axis=1)
    return result


def smooth_causally(values: np.ndarray, bounds: Bounds, time_constant: float) -> None:
    """Replace each frame, in place, by an exponentially weighted mean of itself and the trial's past.

    ``time_constant`` is in frames. The weights are normalised over the frames that exist, so a trial does
    not start with a ramp from zero, may be shorter than the filter, and keeps its NaN where they are.
    """
    from scipy.signal import lfilter  # takes a second to import, and most reads do not smooth

    feedback = [1.0, -np.exp(-1 / time_constant)]
    step = max(1, BLOCK_VALUES // values.shape[1])
    for start, stop in bounds:
        sum_state = weight_state = np.zeros((1, values.shape[1]))
        for first in range(start, stop, step):
            block = values[first : min(first + step, stop)]
            known = ~np.isnan(block)
            total, sum_state = lfilter([1.0], feedback, np.where(known, block, 0), axis=0, zi=sum_state)
            weight, weight_state = lfilter([1.0], feedback, known.astype(float), axis=0, zi=weight_state)
            np.divide(total, weight, out=block, where=known, casting="same_kind")
            if block.dtype == np.float32:
                block[np.abs(block) < _NEGLIGIBLE] = 0
            sum_state[np.abs(sum_state) < 1e-150] = 0
