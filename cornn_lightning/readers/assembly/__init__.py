"""From traces or spikes to a `Recording`: selection, trials, bins and inputs."""

from itertools import pairwise

import numpy as np

from cornn_lightning.data.recording import LazyActivity, Recording
from cornn_lightning.errors import InputError
from cornn_lightning.readers.assembly import binning, task
from cornn_lightning.readers.assembly.binning import bounds_of
from cornn_lightning.readers.assembly.inputs import behaviour_of, inputs_of
from cornn_lightning.readers.assembly.neurons import distinct_ids, kept_neurons, take_neurons
from cornn_lightning.readers.assembly.stimulation import stimulation_of
from cornn_lightning.readers.contents import Spikes, Traces
from cornn_lightning.readers.lazy import Blanked, Bounds, Selected
from cornn_lightning.readers.limits import STREAM_ABOVE_BYTES, check_memory
from cornn_lightning.readers.meaning.timing import Timeline, analyse, without_rounding
from cornn_lightning.readers.request import Request, option


def assemble(population: Traces | Spikes, request: Request, stream: bool | str) -> Recording:
    """Select cells, cut trials, bin, smooth, and attach inputs and regions."""
    population.ids = all_ids = distinct_ids(population, request)
    kept = kept_neurons(population, request)
    regions = task.regions(population, kept, request)
    population = take_neurons(population, kept)
    if isinstance(population, Spikes):
        recording = _from_spikes(population, all_ids, request)
    else:
        recording = _from_traces(population, all_ids, request, stream)
    recording.regions = regions
    if request.smooth:
        assert isinstance(recording.activity, np.ndarray)
        dt = _known(recording.dt, "smooth")
        binning.smooth_causally(recording.activity, recording.trial_bounds, request.smooth / dt)
        request.note(f"Smoothed causally, within each trial, with a time constant of {request.smooth:g} s.")
    return recording


def _known(dt: float | None, name: str) -> float:
    if dt is None:
        raise InputError(f"{option(name)} is in seconds, but a frame's length is not known. Give {option('dt')}.")
    return dt


def _from_spikes(spikes: Spikes, all_ids: list[int | str], request: Request) -> Recording:
    if request.dt and request.bin_size and request.dt != request.bin_size:
        raise InputError(f"For spike times, {option('dt')} and {option('bin_size')} mean the same. Give one.")
    # Written back so that read_options holds the defaults that were used.
    bin_size = request.bin_size = request.bin_size or request.dt or binning.DEFAULT_BIN_SIZE
    request.smooth = binning.DEFAULT_SMOOTH if request.smooth is None else request.smooth
    spikes, restarts = binning.without_placeholders(spikes, request), spikes.trial is not None
    trials = task.trials(spikes, None, request)
    if isinstance(trials, list):
        raise InputError(f"Spike times have no frames. Give trials in seconds, as {option('trial_times')}.")
    windows = None if trials is None else trials.seconds
    if restarts:
        spikes, windows = binning.on_one_clock(spikes, bin_size, windows, request)
    rates, times, bounds = binning.bin_spikes(spikes, bin_size, windows, request)
    if request.trial_length:
        cuts = [cut for start, stop in bounds for cut in range(start, stop, request.trial_length)]
        bounds = list(pairwise([*cuts, len(rates)]))
    clock = None if restarts else lambda: (times, bin_size)
    # Light moves spikes within its own bin, so it belongs to the step that leads to that bin.
    ends = None if restarts else lambda: (times + bin_size, bin_size)
    inputs = inputs_of(spikes, len(rates), clock, request)
    light = stimulation_of(spikes, all_ids, len(rates), ends, request)
    labels = task.conditions(spikes, [start for start, _ in bounds], len(rates), clock, request)
    behaviour = behaviour_of(spikes, len(rates), clock, request)
    return Recording(
        rates, bin_size, spikes.ids, inputs, bounds, stimulation=light, conditions=labels, behaviour=behaviour
    )


def _from_traces(traces: Traces, all_ids: list[int | str], request: Request, stream: bool | str) -> Recording:
    if request.sampling_rate is not None:
        raise InputError(
            f"{option('sampling_rate')} is for spike times, and these are frames. Give their duration as "
            f"{option('dt')}, or on the command line their rate as --frame-rate."
        )
    n_frames = len(traces.values)
    timeline = _timeline(traces, request)
    dt = _frame_period(traces, timeline, request)

    def clock() -> tuple[np.ndarray, float]:
        if timeline is not None and traces.times is not None:
            scale = (dt or timeline.period) / timeline.period
            # A dt that disagrees by more than rounding means that the stamps are not seconds.
            return timeline.times * (scale if abs(scale - 1) > 0.01 else 1), dt or timeline.period
        return traces.start + np.arange(n_frames) * _known(dt, "trial_times"), _known(dt, "trial_times")

    trials = task.trials(traces, n_frames, request)
    if trials is not None and not isinstance(trials, list):
        trials = task.frames_within(trials, *clock(), request)
    runs, bounds = _runs_and_bounds(traces, trials or [(0, n_frames)], timeline, request)
    starts = (lambda: _frame_starts(traces, *clock())) if dt else None
    inputs, light, behaviour = (
        None if series is None else np.concatenate([series[start:stop] for start, stop in runs])
        for series in (
            inputs_of(traces, n_frames, starts, request),
            stimulation_of(traces, all_ids, n_frames, starts, request),
            behaviour_of(traces, n_frames, starts, request),
        )
    )
    sources = {kept: first for (kept, _), (first, _) in zip(bounds_of(np.diff(runs)[:, 0]), runs, strict=True)}
    labels = task.conditions(traces, [sources[start] for start, _ in bounds], n_frames, clock, request)
    is_whole = bounds[-1][1] == n_frames
    view = Blanked(traces.values if is_whole else Selected(traces.values, runs))
    activity: np.ndarray | LazyActivity = view
    is_large = len(view) * view.shape[1] * view.dtype.itemsize > STREAM_ABOVE_BYTES
    if (factor := _rebinning_factor(dt, bounds, request)) > 1:
        activity = binning.rebin(view, bounds, factor)
        inputs, light = (
            None if series is None else binning.rebin(series, bounds, factor) for series in (inputs, light)
        )
        if behaviour is not None:
            behaviour = np.concatenate(
                [behaviour[a + factor // 2 : b : factor][: (b - a) // factor] for a, b in bounds]
            )
        labels = None if labels is None else labels[[stop - start >= factor for start, stop in bounds]]
        bounds = bounds_of([(stop - start) // factor for start, stop in bounds if stop - start >= factor])
        dt = float(f"{factor * _known(dt, 'bin_size'):.12g}")
    elif request.smooth or not view.in_file or not (is_large if stream == "auto" else stream):
        remedy = f"Give stream=True and no {option('smooth')}, or a larger {option('bin_size')}."
        check_memory(view.shape, view.dtype.itemsize, f"Loading activity of shape {view.shape}", remedy)
        activity = np.asarray(view)
    if view.n_blanked:
        request.assume(f"{view.n_blanked} infinite values were read as missing.")
    if len(activity) < 2:
        raise InputError(f"There is only one frame, of {view.shape[1]} neurons. Check {option('layout')}.")
    return Recording(
        activity, dt, traces.ids, inputs, bounds, stimulation=light, conditions=labels, behaviour=behaviour
    )


def _frame_starts(traces: Traces, times: np.ndarray, dt: float) -> tuple[np.ndarray, float]:
    """Stamps that begin at half a frame mark the middles of bins, whatever they are called."""
    is_centred = traces.is_centred or (traces.times is not None and abs(times[0] / dt - 0.5) < 1e-4)
    return times - is_centred * dt / 2, dt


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


def _runs_and_bounds(
    traces: Traces, trials: Bounds, timeline: Timeline | None, request: Request
) -> tuple[Bounds, Bounds]:
    """Split trials at every gap. Return the runs of source frames to keep, and the trials' new bounds."""
    cuts = np.unique(np.array([] if request.ignores_trials else traces.cuts, dtype=np.int64))
    repeats = np.array([], dtype=np.int64)
    if timeline is not None:
        repeats = timeline.repeats
        gaps = np.setdiff1d(timeline.cuts, [*cuts, *(start for start, _ in trials)])
        cuts = np.union1d(cuts, gaps)
        if gaps.size:
            request.assume(
                f"The clock jumps in {gaps.size} places (first before frame {gaps[0]}); "
                "each starts a new trial, so that no step is fitted across it."
            )
    starts, stops = np.array(pieces := _split(trials, cuts)).T
    if n_outside := len(traces.values) - np.sum(stops - starts):
        request.note(f"{n_outside} frames lie outside the trials and were left out.")
    lengths = stops - starts - (np.searchsorted(repeats, stops) - np.searchsorted(repeats, starts))
    dropped = set(repeats.tolist())
    runs = [(start + (start in dropped), stop) for start, stop in _split(pieces, repeats)]
    return [(start, stop) for start, stop in runs if start < stop], bounds_of(lengths[lengths > 0])


def _split(bounds: Bounds, cuts: np.ndarray) -> Bounds:
    pieces: Bounds = []
    for start, stop in bounds:
        inside = cuts[np.searchsorted(cuts, start, side="right") : np.searchsorted(cuts, stop)]
        pieces += pairwise([start, *inside.tolist(), stop])
    return pieces


def _rebinning_factor(dt: float | None, bounds: Bounds, request: Request) -> int:
    if request.bin_size is None:
        return 1
    ratio = request.bin_size / _known(dt, "bin_size")
    longest = max(stop - start for start, stop in bounds)
    if not 0.99 <= ratio <= longest / 2 + 0.01:
        raise InputError(
            f"{option('bin_size')} is {request.bin_size:g} s, but must lie between one frame ({dt:g} s) "
            f"and half of the longest trial ({longest} frames)."
        )
    factor = round(ratio)
    report = request.note if abs(factor / ratio - 1) < 0.01 else request.assume
    report(f"Every {factor} frames were averaged into a bin of {request.bin_size * factor / ratio:g} s.")
    return factor
