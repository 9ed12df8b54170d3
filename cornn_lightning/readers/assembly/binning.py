"""Binning of spikes, rebinning of frames, and causal smoothing."""

from typing import Any

import numpy as np
import pandas as pd

from cornn_lightning.data.recording import BLOCK_VALUES, LazyActivity
from cornn_lightning.errors import InputError, TooLargeError
from cornn_lightning.readers.assembly.frames import EDGE, Frames, bounds_of, counting, meetings, to_frames, union
from cornn_lightning.readers.contents import Spikes, Timed
from cornn_lightning.readers.lazy import Bounds
from cornn_lightning.readers.limits import MAX_BINS, check_memory
from cornn_lightning.readers.request import Request, option

DEFAULT_BIN_SIZE = 0.05
DEFAULT_SMOOTH = 0.1

_SHORTEST_GAP = 60.0
_MOST_STRAYS, _COMPARED_SPIKES = 10, 2000
_UNLIKELY_SILENCE = 8.0  # spikes that it would have held at the usual rate
_LEAST_OBSERVED = 0.1  # of a bin; one spike in less would pass for a burst
# Squares of smaller float32 values are subnormal, which makes a processor many times slower.
_NEGLIGIBLE = 1e-18


def drop_placeholders(spikes: Spikes, request: Request) -> None:
    """Leave out an earliest time of 0 or less that recurs far more often than any other, as -1 for "none" does."""
    times = spikes.times[np.isfinite(spikes.times)]
    if not times.size:
        raise InputError(f"None of the {len(spikes.ids)} units has a spike.")
    if times.size < spikes.times.size:
        request.assume(f"{spikes.times.size - times.size} spike times are not numbers and were left out.")
    if times.min() > 0:
        return
    is_first = spikes.times == times.min()
    count = int(is_first.sum())
    following = np.partition(times, reach := min(count + _COMPARED_SPIKES, times.size - 1))[: reach + 1]
    others = np.unique(following[following > times.min()], return_counts=True)[1]
    owners = spikes.units[is_first] + (0 if spikes.trial is None else spikes.trial[is_first] * len(spikes.ids))
    # Many units may well fire in the first frame, but none fires twice at once.
    if not others.size or count <= 2 * others.max() or (times.min() == 0 and len(set(owners)) == count):
        return
    kind = "negative times" if times.min() else "times"
    request.assume(f"{count} {kind}, all {times.min():g} s, were taken as placeholders and left out.")
    spikes.times = np.where(is_first, np.nan, spikes.times)


def on_one_clock(spikes: Spikes, table: Timed | None, bin_size: float, request: Request) -> tuple[Timed, Any]:
    """Lay trials whose times start again one after another, in place. Return them, and how far each moved.

    Without a ``table`` they are equally long, except that one ends early if its silence is too long for chance.
    """
    assert spikes.trial is not None
    window = None if table is None or np.isnan(table.starts).all() else table.edges
    n_trials = len(window) if window is not None and request.trial_times is None else spikes.trial.max() + 1
    spans = pd.Series(spikes.times).groupby(spikes.trial).agg(["min", "max", "count"]).reindex(range(n_trials))
    first, last, times = spans["min"].min(), spans["max"].max(), spikes.times
    if window is None:
        start = np.floor(first / bin_size + EDGE) * bin_size
        start = 0.0 if 0 < start * len(times) < _UNLIKELY_SILENCE * (last - first) else start
        expected = (spans["count"] * (last - spans["max"]) / (spans["max"] - start + bin_size)).to_numpy()
        is_short = expected > _UNLIKELY_SILENCE + np.log(len(spans))
        stops = np.ceil(np.where(is_short, spans["max"], last) / bin_size - EDGE) * bin_size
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
    reach = max(last, np.nanmax(stops)) - min(first, np.nanmin(start)) + 2 * np.abs(request.window or 0).max()
    offsets = np.arange(n_trials) * np.ceil(reach / bin_size + 2) * bin_size
    columns = table.columns if table is not None and len(table.starts) == n_trials else None
    table = Timed.between(np.column_stack([start + offsets, stops + offsets]), columns)
    spikes.times = times + offsets[spikes.trial]
    spikes.observed = [table.edges] * len(spikes.ids) if request.window else None
    return table, offsets


def recorded_spans(spikes: Spikes, bin_size: float, request: Request) -> Timed:
    """Whole bins over the intervals that were observed, or else wherever there are spikes."""
    if spikes.observed is not None:
        starts, stops = union(np.concatenate(spikes.observed), bridged=1.001 * bin_size).T
        lengths = np.maximum(np.ceil((stops - starts) / bin_size - _LEAST_OBSERVED), 1)
    else:
        first, last = _active_periods(spikes.times[np.isfinite(spikes.times)], request).T
        starts = np.floor(first / bin_size + EDGE) * bin_size
        starts[0] = 0.0 if 0 <= starts[0] < 1 else starts[0]
        lengths = np.floor((last - starts) / bin_size + EDGE) + 1
    # The excess is cut off again, and keeps rounding from costing a whole bin.
    return Timed.between(np.column_stack([starts, starts + (lengths + 0.001) * bin_size]))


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


def limit_to_the_spikes(spikes: Spikes, table: Timed, spans: np.ndarray, request: Request) -> np.ndarray:
    """Return which spans lie among the spikes. A window that reaches beyond all of them is missing there."""
    times = spikes.times[np.isfinite(spikes.times)]
    first, last, end = times.min(), times.max(), np.nanmax(np.r_[spans.ravel(), table.stops])
    is_slow = len(times) < 0.2 * len(spikes.ids) * (last - first)
    if np.median(times) > 50 * end > 0 and is_slow and not (request.time_unit or request.sampling_rate):
        raise InputError(
            f"The trials end at {end:g} s, but the spikes run to {last:g}, and are very sparse if those are "
            f"seconds. Give their unit, as {option('time_unit', 'ms')}, or {option('sampling_rate')}."
        )
    is_among = (spans[:, 1] > first) & (spans[:, 0] <= last)
    if not is_among.any():
        raise InputError(
            f"The trials run from {spans.min():g} s to {spans.max():g} s, but the spikes from {first:g} s "
            f"to {last:g} s. Give {option('trial_times')} on the spikes' clock, or {option('trials', 'none')}."
        )
    if request.window and spikes.observed is None:
        silence = _UNLIKELY_SILENCE * (last - first) / len(times)
        known = np.r_[0, first - silence * (first < 0), last + silence, table.starts, table.stops]
        spikes.observed = [np.array([[np.nanmin(known), np.nanmax(known)]])] * len(spikes.ids)
    return is_among


def bins_in(starts: np.ndarray, lengths: np.ndarray, rows: np.ndarray, spikes: Spikes, bin_size: float) -> Frames:
    """So many bins from the start of each of these rows of the trials."""
    n_bins, n_units = float(lengths.sum()), len(spikes.ids)
    remedy = f"Give a larger {option('bin_size')}, or the part to read as {option('trial_times')}."
    if n_bins > MAX_BINS:
        raise TooLargeError(
            f"Bins of {bin_size:g} s from {starts[0]:g} s to {starts[-1] + lengths[-1] * bin_size:g} s "
            f"would number {n_bins:.3g}, and the limit is {MAX_BINS:,}. {remedy}"
        )
    if n_bins < 2:
        raise InputError(f"There is no room for two bins of {bin_size:g} s. Give a smaller {option('bin_size')}.")
    check_memory((int(n_bins), n_units + 24), 4, f"Binning {n_units} units in {n_bins:,.0f} bins", remedy)
    trial, steps = counting(lengths := lengths.astype(np.int64))
    seconds = starts[trial, None] + (steps[:, None] + [0, 1]) * bin_size
    numbers = np.arange(len(trial))[:, None] + [0, 1]
    return Frames(bin_size, bounds_of(lengths), rows, numbers, seconds, seconds[:, 0])


def rates_of(spikes: Spikes, edges: np.ndarray, bin_size: float, has_trials: bool, request: Request) -> np.ndarray:
    """Return the spikes in each bin over the time for which their unit was observed in it."""
    times, shares = _observed(spikes, edges, bin_size)
    rates, n_counted = np.zeros((len(edges), len(spikes.ids)), np.float32), 0
    for first in range(0, times.size, BLOCK_VALUES):
        block = times[first : first + BLOCK_VALUES]
        bins, rows = meetings(block, np.full(len(block), np.nan), edges)
        np.add.at(rates.reshape(-1), bins * rates.shape[1] + spikes.units[first + rows], np.float32(1))
        n_counted += int(np.count_nonzero(np.diff(rows, prepend=-1)))
    if n_outside := np.isfinite(spikes.times).sum() - n_counted:
        report, where = (request.note, "the trials' bins") if has_trials else (request.assume, "the recording")
        report(f"{n_outside:,} spikes lie outside {where} and were left out.")
    request.note(f"{n_counted:,} spikes were counted in bins of {bin_size:g} s, as spikes per second.")
    rates /= bin_size
    for units, bins, share in shares:
        rates[np.ix_(bins, units)] /= np.where(share < _LEAST_OBSERVED - 1e-6, np.nan, share)[:, None]
    if n_partial := sum(len(units) for units, bins, _ in shares if len(bins)):
        request.assume(
            f"{n_partial} units were not observed throughout. Their spikes were divided by the time that was "
            "observed, and bins with less than a tenth of theirs are missing values."
        )
    if np.isnan(rates[0]).all() and np.isnan(rates).all():
        raise InputError(f"No unit was observed in the trials. Check them, or give {option('trials', 'none')}.")
    return rates


def _observed(spikes: Spikes, edges: np.ndarray, bin_size: float) -> tuple[np.ndarray, list[tuple[Any, ...]]]:
    """The times, with NaN for unobserved ones; and groups of units, with their incomplete bins and shares."""
    if spikes.observed is None and spikes.invalid is None:
        return spikes.times, []
    observed = spikes.observed or [np.array([[-np.inf, np.inf]])] * len(spikes.ids)
    alike = pd.factorize(pd.Series([own.tobytes() for own in observed]))[0]
    times, shares = spikes.times.copy(), []
    members = pd.Series(times).groupby(alike[spikes.units]).indices
    for group in range(alike.max() + 1):
        units, rows = np.flatnonzero(alike == group), members.get(group, [])
        gaps = _complement(union(observed[units[0]]))
        gaps = gaps if spikes.invalid is None else np.concatenate([gaps, spikes.invalid.edges])
        valid = np.vstack([[-np.inf, -np.inf], _complement(union(gaps[gaps[:, 1] > gaps[:, 0]]))])
        ends = valid[np.searchsorted(valid[:, 0], times[rows], side="right") - 1, 1]
        # A spike at the very end of an interval belongs to it, and not to the bin that begins there.
        times[rows] = np.where(times[rows] <= ends, np.minimum(times[rows], ends - 2 * EDGE * bin_size), np.nan)
        share = to_frames(Timed.between(valid), None, edges)[:, 0]
        bins = np.flatnonzero(share < 1 - 1e-5)
        shares.append((units, bins, share[bins]))
    return times, shares


def _complement(intervals: np.ndarray) -> np.ndarray:
    return np.r_[-np.inf, intervals.ravel(), np.inf].reshape(-1, 2)


def rebin(values: LazyActivity, factor: int) -> np.ndarray:
    """Average each ``factor`` frames into one, skipping NaN."""
    check_memory(shape := (len(values) // factor, values.shape[1]), values.dtype.itemsize, "The rebinned activity")
    result, step = np.empty(shape, values.dtype), max(1, BLOCK_VALUES // (factor * shape[1]))
    for first in range(0, len(result), step):
        block = values[first * factor : (first + step) * factor].reshape(-1, factor, shape[1])
        with np.errstate(invalid="ignore"):
            result[first : first + step] = np.nansum(block, axis=1) / np.sum(~np.isnan(block), axis=1)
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
