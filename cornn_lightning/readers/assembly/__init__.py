"""From traces or spikes to a `Recording`: selection, trials, bins and inputs."""

import re
from dataclasses import replace
from itertools import pairwise

import numpy as np

from cornn_lightning.data.recording import LazyActivity, Recording
from cornn_lightning.errors import InputError
from cornn_lightning.readers.assembly import binning, trials
from cornn_lightning.readers.assembly.columns import conditions
from cornn_lightning.readers.assembly.forms import holds_events
from cornn_lightning.readers.assembly.frames import EDGE, Frames, overlaps_of
from cornn_lightning.readers.assembly.inputs import inputs_of, signals_of
from cornn_lightning.readers.assembly.neurons import distinct_ids, kept_neurons, regions, take_neurons
from cornn_lightning.readers.assembly.stimulation import stimulation_of
from cornn_lightning.readers.assembly.traces import cut_traces, known_dt
from cornn_lightning.readers.contents import Population, Spikes, Timed, Traces
from cornn_lightning.readers.names import names_a
from cornn_lightning.readers.request import Request, option


def assemble(population: Traces | Spikes, request: Request, stream: bool | str) -> Recording:
    """Select cells, cut trials, bin, smooth, and attach all that goes with the frames."""
    population.ids = all_ids = distinct_ids(population, request)
    kept = kept_neurons(population, request)
    labels = regions(population, kept, request)
    population = take_neurons(population, kept)
    activity: np.ndarray | LazyActivity
    if isinstance(population, Spikes):
        activity, frames = _bin_spikes(population, request)
        # Light moves spikes within its own bin, so it belongs to the step that leads to that bin.
        lit = replace(frames, stamps=frames.stamps + frames.dt)
        lit.seconds = None if frames.seconds is None else frames.seconds + frames.dt
    else:
        activity, frames = cut_traces(population, request, stream)
        lit = frames
    table = population.trials
    assert isinstance(table, Timed)
    recording = Recording(
        activity,
        frames.dt,
        population.ids,
        inputs_of(population, frames, request),
        frames.bounds,
        labels,
        stimulation=stimulation_of(population, all_ids, lit, request),
        conditions=conditions(population, table, frames, request),
        behaviour=signals_of("behaviour", population, frames, request),
        trial_numbers=frames.rows.tolist(),
        overlaps=frames.overlaps,
        channels=request.channels,
        usable=_usable(population, table, request),
    )
    if request.smooth:
        assert isinstance(recording.activity, np.ndarray)
        dt = known_dt(recording.dt, "smooth")
        binning.smooth_causally(recording.activity, recording.trial_bounds, request.smooth / dt)
        request.note(f"Smoothed causally, within each trial, with a time constant of {request.smooth:g} s.")
    return recording


def _bin_spikes(spikes: Spikes, request: Request) -> tuple[np.ndarray, Frames]:
    """Count spikes in the trials, else in the intervals that were observed, else wherever there are any."""
    if request.dt and request.bin_size and request.dt != request.bin_size:
        raise InputError(f"For spike times, {option('dt')} and {option('bin_size')} mean the same. Give one.")
    # Written back so that read_options holds the defaults that were used.
    bin_size = request.bin_size = request.bin_size or request.dt or binning.DEFAULT_BIN_SIZE
    request.smooth = binning.DEFAULT_SMOOTH if request.smooth is None else request.smooth
    binning.drop_placeholders(spikes, request)
    table, origins = trials.table_of(spikes, None, request), None
    if spikes.trial is not None:
        table, origins = binning.on_one_clock(spikes, table, bin_size, request)
    has_trials = table is not None or request.window is not None
    table = table or binning.recorded_spans(spikes, bin_size, request)
    table, rows, spans = trials.chosen(spikes, table, None, request, origins)
    if has_trials:
        is_among = binning.limit_to_the_spikes(spikes, table, spans[rows], request)
        rows = trials.leave_out(rows, is_among, "lie before or after all spikes", request)
    durations = np.full(len(spans), np.ptp(request.window)) if request.window else np.diff(spans)[:, 0]
    lengths = np.floor(durations / bin_size + EDGE)
    if lengths[rows].any():
        rows = trials.leave_out(rows, lengths[rows] > 0, "are shorter than one bin", request)
    frames = binning.bins_in(spans[rows, 0], lengths[rows], rows, spikes, bin_size)
    rates = binning.rates_of(spikes, frames.seconds, bin_size, has_trials, request)
    if request.window:
        frames.overlaps = overlaps_of(spans[rows, 0], spans[rows, 0] + (lengths[rows] - 1e-3) * bin_size)
    elif request.trial_length:
        cuts = [cut for start, stop in frames.bounds for cut in range(start, stop, request.trial_length)]
        frames.rows = frames.edges("trials")[cuts, 0]
        frames.bounds = list(pairwise([*cuts, len(rates)]))
    return rates, frames if spikes.trial is None else replace(frames, seconds=None)


def _usable(population: Population, table: Timed, request: Request) -> dict[str, list[str]]:
    """The names of the events that could align trials, and of the columns that have a value for each trial."""
    columns = trials.described(table)
    events = [name for name in columns if holds_events(table, name) or names_a("times", name)]
    columns = [name for name in columns if not holds_events(table, name)]  # a reaction time serves as both
    per_trial = rf"\((1 x )?{len(table.starts)}( x 1| arrays)?\)$" if len(table.starts) > 1 else "^$"
    for name in population.extras.keys() & request.found.keys() - request.used - population.about.keys():
        if re.search(r"(events|intervals)\)$", request.found[name]) or names_a("times", name):
            events.append(name)
        elif re.search(per_trial, request.found[name]):
            columns.append(name)
    return {"events": sorted(map(str, events)), "columns": sorted(map(str, columns))}
