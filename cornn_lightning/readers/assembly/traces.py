"""Which of the source's frames make up each trial: gaps in the clock, windows, and wider bins."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from cornn_lightning.data.recording import LazyActivity
from cornn_lightning.errors import InputError
from cornn_lightning.readers.assembly import binning, trials
from cornn_lightning.readers.assembly.frames import Frames, bounds_of, counting, overlaps_of, to_frames
from cornn_lightning.readers.contents import Timed, Traces
from cornn_lightning.readers.lazy import Blanked, Bounds, Selected
from cornn_lightning.readers.limits import STREAM_ABOVE_BYTES, check_memory
from cornn_lightning.readers.meaning.timing import Timeline, analyse, without_rounding
from cornn_lightning.readers.request import Request, option

_FAR = 2**31  # frames, which no window spans
_Cut = tuple[np.ndarray, np.ndarray, np.ndarray]
"""For each frame that is read: the source's, or -1 if it was not recorded; its row of the trials; its edges."""


@dataclass
class _Clock:
    """When the source's frames were taken. Without a ``dt``, the times are NaN.

    Attributes:
        ticks: The frames' numbers if none had been lost. They leap where the time that passed is not known.
        cuts, gaps, repeats: The frames that start a trial, that follow a jump, and that repeat the one before.
    """

    dt: float | None
    stamps: np.ndarray
    starts: np.ndarray
    ticks: np.ndarray
    cuts: np.ndarray
    gaps: np.ndarray
    repeats: np.ndarray

    def edges(self, frames: np.ndarray) -> np.ndarray:
        """A frame lasts until the next, so that no event falls between two frames of a clock with jitter."""
        following = np.searchsorted(self.ticks[:-1], self.ticks[frames] + 1)
        is_followed = self.ticks[following] == self.ticks[frames] + 1
        starts = self.starts[frames]
        return np.column_stack([starts, np.where(is_followed, self.starts[following], starts + (self.dt or 0))])


def known_dt(dt: float | None, name: str) -> float:
    if dt is None:
        raise InputError(f"{option(name)} is in seconds, but a frame's length is not known. Give {option('dt')}.")
    return dt


def cut_traces(
    traces: Traces, request: Request, stream: bool | str
) -> tuple[np.ndarray | LazyActivity, Timed, Frames]:
    """Return the activity with its trials end to end, the table of trials, and where each frame lies."""
    if request.sampling_rate is not None:
        raise InputError(
            f"{option('sampling_rate')} is for spike times, and these are frames. Give their duration as "
            f"{option('dt')}, or on the command line their rate as --frame-rate."
        )
    clock = _clock(traces, request)
    n_frames, dt = len(clock.stamps), clock.dt
    pieces = np.unique([0, *(clock.cuts if clock.cuts.size else clock.gaps), n_frames])
    own = Timed.between([*pairwise(pieces)], clock="frames")
    table = trials.table_of(traces, n_frames, request) or own
    if request.window or table.clock == "seconds":
        known_dt(dt, "window" if request.window else "trial_times")
    unexplained = np.setdiff1d(clock.gaps, clock.cuts)
    table, rows, spans = trials.chosen(traces, table, clock.starts if request.window else clock.stamps, request)
    if table.clock == "seconds" and (goes_back := np.diff(clock.stamps) < 0).any():
        raise InputError(
            f"The timestamps run backwards at frame {goes_back.argmax() + 1}, so times in seconds are ambiguous. "
            f"Give {option('trials')} in frames with an event for each, or {option('trials', 'none')}."
        )
    source, trial, seconds = (_windows if request.window else _within)(table, rows, spans, clock, request)
    is_first = np.diff(trial, prepend=-1) != 0
    if not request.window:
        if (jumps := unexplained if table is own else np.setdiff1d(unexplained, source[is_first])).size:
            request.assume(
                f"The clock jumps in {jumps.size} places (first before frame {jumps[0]}); "
                "each starts a new trial, so that no step is fitted across it."
            )
        is_first |= np.diff(np.searchsorted(np.union1d(clock.cuts, clock.gaps), source, "right"), prepend=0) != 0
    lengths = np.diff(np.flatnonzero(np.r_[is_first, True]))
    factor = _rebinning_factor(dt, lengths.max(), request)
    piece, place = counting(lengths)
    is_binned = place < (lengths - lengths % factor)[piece]
    source, trial, seconds = source[is_binned], trial[is_binned], seconds[is_binned]
    is_missing = source < 0
    if traces.invalid is not None and dt:
        is_missing |= (is_invalid := to_frames(traces.invalid, None, seconds)[:, 0] > 0)
        request.assume(f"{is_invalid.sum()} frames lie in times that the file marks as invalid, and are missing.")
    activity = _activity(traces.values, source, is_missing, factor, request, stream)
    bounds = bounds_of(lengths[lengths >= factor] // factor)
    return activity, table, _frames(source.reshape(-1, factor), trial[::factor], seconds, bounds, clock, request)


def _frames(
    sources: np.ndarray, trial: np.ndarray, seconds: np.ndarray, bounds: Bounds, clock: _Clock, request: Request
) -> Frames:
    """``sources`` has a row for each bin, with the source's frames in it."""
    factor = sources.shape[1]
    numbers = np.where((sources < 0).any(axis=1, keepdims=True), [-1, 0], sources[:, [0, -1]] + [0, 1])
    frames = Frames(clock.dt, bounds, trial, numbers, None, clock.stamps)
    if clock.dt:
        frames.dt = float(f"{factor * clock.dt:.12g}") if factor > 1 else clock.dt
        frames.seconds = np.column_stack([seconds[::factor, 0], seconds[factor - 1 :: factor, 1]])
    if request.window:
        windows = sources.reshape(len(bounds), -1)
        frames.overlaps = overlaps_of(np.where(windows < 0, np.inf, windows).min(axis=1), windows.max(axis=1) + 1)
    return frames


def _clock(traces: Traces, request: Request) -> _Clock:
    timeline = _timeline(traces, request)
    dt = _frame_period(traces, timeline, request)
    cuts = np.unique(np.array([] if request.ignores_trials else traces.cuts, dtype=np.int64))
    gaps, repeats = (cuts[:0], cuts[:0]) if timeline is None else (timeline.cuts, timeline.repeats)
    period, is_centred = dt or np.nan, traces.is_centred
    stamps = traces.start + np.arange(len(traces.values)) * period
    if timeline is not None and traces.times is not None:
        # A dt that disagrees by more than rounding means that the stamps are not seconds.
        stamps = timeline.times * (period / timeline.period if abs(period / timeline.period - 1) > 0.01 else 1)
        # Stamps that begin at half a frame mark the middles of bins, whatever they are called.
        is_centred = is_centred or abs(stamps[0] / period - 0.5) < 1e-4
    steps = np.ones(len(stamps))
    steps[repeats], steps[gaps] = 0, np.round((stamps[gaps] - stamps[gaps - 1]) / period)
    steps[gaps[~(steps[gaps] > 0)]] = _FAR
    if timeline is None or traces.times is None:
        steps[cuts] = _FAR
    return _Clock(dt, stamps, stamps - is_centred * period / 2, np.cumsum(steps), cuts, gaps, repeats)


def _within(table: Timed, rows: np.ndarray, spans: np.ndarray, clock: _Clock, request: Request) -> _Cut:
    """Take the frames with ``start <= time < stop``."""
    edges, stamps = spans[rows], clock.stamps
    if table.clock == "seconds":
        edges = np.searchsorted(stamps, edges - 1e-6 * (clock.dt or 0))
    lengths = np.diff(edges)[:, 0].clip(0).astype(np.int64)
    if not lengths.any():
        raise InputError(
            f"The trials run from {spans[rows].min():g} s to {spans[rows].max():g} s and hold none of the frames, "
            f"which run from {stamps[0]:g} s to {stamps[-1]:g} s. Check {option('trial_times')}, or give "
            f"{option('trials', 'none')}."
        )
    trials.leave_out(rows, lengths > 0, "hold no frame", request)
    if n_outside := len(stamps) - lengths.sum():
        request.note(f"{n_outside} frames lie outside the trials and were left out.")
    owner, steps = counting(lengths)
    source = edges[owner, 0].astype(np.int64) + steps
    is_new = ~np.isin(source, clock.repeats)
    return source[is_new], rows[owner[is_new]], clock.edges(source[is_new])


def _windows(table: Timed, rows: np.ndarray, spans: np.ndarray, clock: _Clock, request: Request) -> _Cut:
    """Take equally many frames for each window, from the one that starts nearest to it."""
    dt, (lead, end), firsts = known_dt(clock.dt, "window"), request.window, []
    if (length := round((end - lead) / dt)) < 2:
        raise InputError(f"{option('window')} is shorter than two frames of {dt:g} s. Give a longer one.")
    check_memory((len(rows), length, 12), 8, f"{len(rows)} windows of {length} frames", "Give a shorter window.")
    for row in rows:
        low, high = map(
            int, (table.starts[row], table.stops[row]) if table.clock == "frames" else (0, len(clock.ticks))
        )
        at_event = low + max(np.searchsorted(clock.starts[low:high], spans[row, 0] - lead + dt / 2) - 1, 0)
        firsts.append(clock.ticks[at_event] + np.floor((spans[row, 0] - clock.starts[at_event]) / dt + 0.499999))
    wanted = np.array(firsts)[:, None] + np.arange(length)
    source = np.searchsorted(clock.ticks[:-1], wanted)
    is_recorded = clock.ticks[source] == wanted
    rows = trials.leave_out(rows, is_kept := is_recorded.any(axis=1), "hold no frame", request)
    if n_partial := np.sum(is_kept & ~is_recorded.all(axis=1)):
        request.assume(f"{n_partial} windows reach over time that was not recorded; those frames are missing.")
    source = np.where(is_recorded, source, -1)[is_kept].ravel()
    nominal = (spans[rows, :1] + np.arange(length) * dt).reshape(-1, 1) + np.array([0, dt])
    return source, np.repeat(rows, length), np.where(source[:, None] < 0, nominal, clock.edges(source))


def _activity(
    values: LazyActivity,
    source: np.ndarray,
    is_missing: np.ndarray,
    factor: int,
    request: Request,
    stream: bool | str,
) -> np.ndarray | LazyActivity:
    """These frames of the source, averaged in bins, loaded, or left in the file."""
    if not np.array_equal(source := source.clip(0), np.arange(len(values))):
        firsts = np.flatnonzero(np.diff(source, prepend=-2) != 1)
        runs = zip(source[firsts].tolist(), (source[np.r_[firsts[1:], 0] - 1] + 1).tolist(), strict=True)
        values = Selected(values, list(runs))
    view = Blanked(Blanked(values, is_missing) if is_missing.any() else values)
    activity: np.ndarray | LazyActivity = view
    is_large = len(view) * view.shape[1] * view.dtype.itemsize > STREAM_ABOVE_BYTES
    if factor > 1:
        activity = binning.rebin(view, factor)
    elif request.smooth or not view.in_file or not (is_large if stream == "auto" else stream):
        remedy = f"Give stream=True and no {option('smooth')}, or a larger {option('bin_size')}."
        check_memory(view.shape, view.dtype.itemsize, f"Loading activity of shape {view.shape}", remedy)
        activity = np.asarray(view)
    if view.n_blanked:
        request.assume(f"{view.n_blanked} infinite values were read as missing.")
    if len(activity) < 2:
        raise InputError(f"There is only one frame, of {view.shape[1]} neurons. Check {option('layout')}.")
    return activity


def _timeline(traces: Traces, request: Request) -> Timeline | None:
    if traces.times is None:
        return None if traces.counter is None else analyse(traces.counter, request)
    timeline = analyse(without_rounding(traces.times, request), request)
    if timeline is None and len(traces.times) > 1:
        problem = f"The timestamps, which begin {traces.times[:5].tolist()}, do not advance in even steps"
        if request.dt is None:
            raise InputError(
                f"{problem}. Sort or resample the frames, or give {option('dt')} to take them as evenly spaced. "
                f"If each row is a spike, name the column of its unit as {option('unit')}."
            )
        request.assume(f"{problem}, and were ignored.")
    return timeline


def _frame_period(traces: Traces, timeline: Timeline | None, request: Request) -> float | None:
    found = timeline.period if timeline is not None and traces.times is not None else traces.dt
    if request.dt is None and found is None:
        request.note(f"The frame rate is not in the file. Give {option('dt')} for results in seconds.")
    if request.dt is not None and found is not None and abs(request.dt / found - 1) > 0.01:
        request.assume(f"The given dt of {request.dt:g} s was used, although the file says {found:g} s.")
    return request.dt or found


def _rebinning_factor(dt: float | None, longest: int, request: Request) -> int:
    if request.bin_size is None:
        return 1
    ratio = request.bin_size / known_dt(dt, "bin_size")
    if not 0.99 <= ratio <= longest / 2 + 0.01:
        raise InputError(
            f"{option('bin_size')} is {request.bin_size:g} s, but must lie between one frame ({dt:g} s) "
            f"and half of the longest trial ({longest} frames)."
        )
    factor = round(ratio)
    report = request.note if abs(factor / ratio - 1) < 0.01 else request.assume
    report(f"Every {factor} frames were averaged into a bin of {request.bin_size * factor / ratio:g} s.")
    return factor
