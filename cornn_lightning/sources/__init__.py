"""From whatever the user gives as activity to `Trials`: files and objects are read, and sessions are joined."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from cornn_lightning.data.arrays import are_sessions, misplaced_axes
from cornn_lightning.data.finding import Finding
from cornn_lightning.data.recording import Recording
from cornn_lightning.data.screening import checked
from cornn_lightning.data.stimulation import by_index, is_for_reader, stimulation_table
from cornn_lightning.data.trials import Trials
from cornn_lightning.errors import InputError
from cornn_lightning.optim.precision import own_precision
from cornn_lightning.readers import is_readable, read
from cornn_lightning.sources.sessions import join


@own_precision()
def as_trials(
    activity: Any,
    inputs: Any = None,
    least_frames: int = 2,
    stimulation: Any = None,
    combine: Callable[[list[Recording]], Recording] = join,
) -> Trials:
    """As ``Trials.build``, but also for what ``read`` takes, and for a list of sessions.

    ``combine`` makes one recording of those that are given.
    """
    if are_sessions(activity):
        return Trials.build(combine(_sessions(activity, inputs, stimulation)), None, least_frames)
    if isinstance(activity, Trials) or not (is_recording(activity) or is_for_reader(stimulation)):
        return Trials.build(activity, inputs, least_frames, stimulation)
    return Trials.build(combine([_recording(activity, stimulation)]), inputs, least_frames)


@own_precision()
def check(activity: Any, inputs: Any = None) -> list[Finding]:
    """Find what is not a neuron, or not activity. ``fit`` does so too: it leaves out what is certain, and warns.

    Args:
        activity: What ``fit`` takes. Files and memory maps are streamed, and nothing is changed.
        inputs: As for ``fit``.

    Returns:
        The findings, each with its ``kind``, ``neurons``, ``inputs``, ``frames`` and ``message``; none for a
        clean recording.
    """
    if not is_recording(activity) and (message := misplaced_axes(activity)):
        return [Finding("swapped", [], [], message)]
    return checked(as_trials(activity, inputs, least_frames=1))[1]


def is_recording(activity: Any) -> bool:
    """Whether it is a ``Recording``, or becomes one by being read."""
    return isinstance(activity, Recording) or is_readable(activity)


def _recording(source: Any, stimulation: Any) -> Recording:
    if is_for_reader(stimulation):
        return read(source, stimulation=stimulation, stream=True)
    recording = source if isinstance(source, Recording) else read(source, stream=True)
    if stimulation is None:
        return recording
    stimulation = by_index(stimulation, recording.neuron_ids, recording.regions)
    return replace(recording, stimulation=stimulation_table(stimulation, *recording.activity.shape).numpy())


def _sessions(sources: Sequence[Any], inputs: Any, stimulation: Any) -> list[Recording]:
    """Inputs and stimulation have an entry for each session. One name serves for all files."""
    entries = []
    for name, given in (("inputs", inputs), ("stimulation", stimulation)):
        entries.append([given] * len(sources) if given is None or isinstance(given, str) else given)
        if not isinstance(entries[-1], list | tuple) or len(entries[-1]) != len(sources):
            raise InputError(f"{name} must be a list with an entry for each of the {len(sources)} sessions.")
    found = []
    for number, (source, drive, light) in enumerate(zip(sources, *entries, strict=True)):
        if not is_recording(source):
            raise InputError(
                f"Session {number} has no neuron_ids. Give it as Recording(activity, neuron_ids=...)."
            )
        recording = _recording(source, light)
        found.append(recording if drive is None else replace(recording, inputs=drive))
    return found
