"""Which of the source's frames make up each trial: gaps in the clock, windows, and wider bins."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from cornn_lightning.data.recording import LazyActivity
from cornn_lightning.errors import InputError
from cornn_lightning.readers.assembly import binning, trials
from cornn_lightning.readers.assembly.frames import Frames, bounds_of, counting, overlaps_of, to_frames
from cornn_lightning.readers.contents import Timed, Traces
from cornn_lightning.readers.lazy import Blanked, Selected
from cornn_lightning.readers.limits import STREAM_ABOVE_BYTES, check_memory
from cornn_lightning.readers.meaning.timing import Timeline, analyse, without_rounding
from cornn_lightning.readers.request import Request, option

_FAR = 2**31  # frames, which no window spans


@dataclass
class _Clock:
    """When the source's frames were taken. Without a ``dt``, the times are NaN.

    Attributes:
        cuts, gaps, repeats: The frames that start a trial, that follow a jump, and that repeat the one before.
    """

    traces: Traces
    timeline: Timeline | None
    dt: float | None
    cuts: np.ndarray
    gaps: np.ndarray
    repeats: np.ndarray

    @cached_property
    def stamps(self) -> np.ndarray:
        period = self.dt or np.nan
        if self.timeline is None or self.traces.times is None:
            return self.traces.start + np.arange(len(self.traces.values)) * period
        # A dt that disagrees by more than rounding means that the stamps are not seconds.
        scale = period / self.timeline.period
        return self.timeline.times * (scale if abs(scale - 1) > 0.01 else 1)

    @cached_property
    def starts(self) -> np.ndarray:
        """Stamps that begin at half a frame mark the middles of bins, whatever they are called."""
        half = (self.dt or np.nan) / 2
        begins_at_half = self.traces.times is not None and abs(self.stamps[0] / half - 1) < 2e-4
        return self.stamps - half * (self.traces.is_centred or begins_at_half)

    @cached_property
    def ticks(self) -> np.ndarray:
        """The frames' numbers if none had been lost. They leap where the time that passed is not known."""
        steps = np.ones(len(self.stamps))
        jumps = np.round((self.stamps[self.gaps] - self.stamps[self.gaps - 1]) / (self.dt or np.nan))
        steps[self.repeats], steps[self.gaps] = 0, np.where(jumps > 0, jumps, _FAR)
        if self.timeline is None or self.traces.times is None:
            steps[self.cuts] = _FAR
        return np.cumsum(steps)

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


def cut_traces(traces: Traces, request: Request, stream: bool | str) -> tuple[np.ndarray | LazyActivity, Frames]:
    """Return the activity with its trials end to end, and where each frame lies. ``trials`` becomes the table."""
    if request.sampling_rate is not None:
        raise InputError(
            f"{option('sampling_rate')} is for spike times, and these are frames. Give their duration as "
            f"{option('dt')}, or on the command line their rate as --frame-rate."
        )
    n_frames, timeline = len(traces.values), _timeline(traces, request)
    cuts = np.unique(np.array([] if request.ignores_trials else traces.cuts, dtype=np.int64))
    gaps, repeats = (cuts[:0], cuts[:0]) if timeline is None else (timeline.cuts, timeline.repeats)
    clock = _Clock(traces, timeline, _frame_period(traces, timeline, request), cuts, gaps, repeats)
    given = trials.table_of(traces, n_frames, request)
    own = np.unique([0, *(cuts if cuts.size else gaps), n_frames])
    table = given or Timed.between([*pairwise(own)], clock="frames")
    if request.window or table.clock == "seconds":
        known_dt(clock.dt, "window" if request.window else "trial_times")
    starts = clock.starts if request.window or request.select is not None else None
    table, rows, spans = trials.chosen(traces, table, starts, request)
    if table.clock == "seconds" and (goes_back := np.diff(clock.stamps) < 0).any():
        raise InputError(
            f"The timestamps run backwards at frame {goes_back.argmax() + 1}, so times in seconds are ambiguous. "
            f"Give {option('trials')} in frames with an event for each, or {option('trials', 'none')}."
        )
    if request.window:
        source, rows, seconds = _windows(table, rows, spans, clock, request)
        lengths = np.full(len(rows), len(source) // len(rows))
    else:
        pieces, rows = _pieces(table, rows, spans, clock, given is not None, request)
        lengths = np.diff(pieces)[:, 0]
        wanted = (request.inputs, request.stimulation, request.behaviour, request.conditions, request.bin_size)
        if all(part is None for part in (*wanted, traces.invalid)) and not repeats.size:
            # Nothing is kept for each frame, so that a file of any length can be streamed.
            activity = _activity(_selected(traces.values, pieces), 1, request, stream)
            return activity, Frames(clock.dt, bounds_of(lengths), rows)
        piece, steps = counting(lengths)
        is_new = ~np.isin(source := pieces[piece, 0] + steps, repeats)
        source, lengths = source[is_new], np.bincount(piece[is_new], minlength=len(rows))
        seconds = clock.edges(source)
    factor = _rebinning_factor(clock.dt, lengths.max(), request)
    piece, steps = counting(lengths)
    is_binned = steps < (lengths - lengths % factor)[piece]
    source, seconds = source[is_binned], seconds[is_binned]
    activity = _activity(_frames_of(traces, source, seconds, request), factor, request, stream)
    frames = Frames(clock.dt, bounds_of(lengths[lengths >= factor] // factor), rows[lengths >= factor])
    return activity, _placed(frames, source.reshape(-1, factor), seconds, clock, request)


def _placed(frames: Frames, sources: np.ndarray, seconds: np.ndarray, clock: _Clock, request: Request) -> Frames:
    """Say where each bin lies. ``sources`` has a row for each, with the source's frames in it."""
    factor, frames.stamps = sources.shape[1], clock.stamps
    frames.numbers = np.where((sources < 0).any(axis=1, keepdims=True), [-1, 0], sources[:, [0, -1]] + [0, 1])
    if clock.dt:
        frames.dt = float(f"{factor * clock.dt:.12g}") if factor > 1 else clock.dt
        frames.seconds = np.column_stack([seconds[::factor, 0], seconds[factor - 1 :: factor, 1]])
    if request.window:
        windows = sources.reshape(len(frames.rows), -1)
        frames.overlaps = overlaps_of(np.where(windows < 0, np.inf, windows).min(axis=1), windows.max(axis=1) + 1)
    return frames


def _pieces(
    table: Timed, rows: np.ndarray, spans: np.ndarray, clock: _Clock, is_given: bool, request: Request
) -> tuple[np.ndarray, np.ndarray]:
    """The runs of frames with ``start <= time < stop``, split at every cut and gap; and the row of each."""
    edges, n_frames = spans[rows], len(clock.traces.values)
    if table.clock == "seconds":
        edges = np.searchsorted(clock.stamps, edges - 1e-6 * (clock.dt or 0))
    if not (has_frames := edges[:, 1] > edges[:, 0]).any():
        raise InputError(
            f"The trials run from {spans[rows].min():g} s to {spans[rows].max():g} s and hold none of the frames, "
            f"which run from {clock.stamps[0]:g} s to {clock.stamps[-1]:g} s. Check {option('trial_times')}, or "
            f"give {option('trials', 'none')}."
        )
    rows = trials.leave_out(rows, has_frames, "hold no frame", request)
    starts, stops = edges[has_frames].astype(np.int64).T
    if n_outside := n_frames - np.sum(stops - starts):
        request.note(f"{n_outside} frames lie outside the trials and were left out.")
    if (jumps := np.setdiff1d(clock.gaps, [*clock.cuts, *(starts if is_given else ())])).size:
        request.assume(
            f"The clock jumps in {jumps.size} places (first before frame {jumps[0]}); "
            "each starts a new trial, so that no step is fitted across it."
        )
    breaks = np.unique([0, *clock.cuts, *clock.gaps, n_frames])
    firsts = np.searchsorted(breaks, starts, side="right") - 1
    trial, steps = counting(np.searchsorted(breaks, stops) - firsts)
    pieces = breaks[np.add.outer(firsts[trial] + steps, [0, 1])]
    return pieces.clip(starts[trial, None], stops[trial, None]), rows[trial]


def _windows(
    table: Timed, rows: np.ndarray, spans: np.ndarray, clock: _Clock, request: Request
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Take equally many frames for each window, from the one that starts nearest to it.

    Return those frames, with -1 for any that was not recorded; the rows that are left; and the frames' edges.
    """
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
    return source, rows, np.where(source[:, None] < 0, nominal, clock.edges(source))


def _selected(values: LazyActivity, runs: np.ndarray) -> LazyActivity:
    is_whole = runs[0, 0] == 0 and runs[-1, 1] == len(values) and (runs[1:, 0] == runs[:-1, 1]).all()
    return values if is_whole else Selected(values, [(start, stop) for start, stop in runs.tolist()])


def _frames_of(traces: Traces, source: np.ndarray, seconds: np.ndarray, request: Request) -> LazyActivity:
    """These frames of the source. Those that were not recorded, or are marked as invalid, are missing."""
    is_missing, source = source < 0, source.clip(0)
    if traces.invalid is not None and not np.isnan(seconds).any():
        is_missing |= (is_invalid := to_frames(traces.invalid, None, seconds)[:, 0] > 0)
        request.assume(f"{is_invalid.sum()} frames lie in times that the file marks as invalid, and are missing.")
    is_first = np.diff(source, prepend=-2) != 1
    values = _selected(traces.values, np.column_stack([source[is_first], source[np.roll(is_first, -1)] + 1]))
    return Blanked(values, is_missing) if is_missing.any() else values


def _activity(
    values: LazyActivity, factor: int, request: Request, stream: bool | str
) -> np.ndarray | LazyActivity:
    """Average the frames in bins, load them, or leave them in the file."""
    view = Blanked(values)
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
