"""Several recordings as one: neurons matched by their ids, in one frame interval and one set of units."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np

from cornn_lightning.data.recording import UNNAMED, Recording, Session
from cornn_lightning.data.session_units import digest, ends_of, moments_of, sample_of, spike_size, units_between
from cornn_lightning.errors import InputError, listing
from cornn_lightning.memory import require_memory
from cornn_lightning.readers import read

SAME_DT = 0.02  # clocks differ by this share from one day to the next
_SAME_ENDS = 0.05  # of a range, in most neurons
_SHARED_FRAMES = 32  # that differ from the one before: so many in a row do not recur by chance
_CONSTANT = "never change, and count as absent from it"


def join(recordings: Sequence[Recording]) -> Recording:
    """One recording with all the neurons, and NaN where one is absent.

    Each neuron gets the units of the last session that has it: its 2% and 98% quantiles are brought to those.
    """
    if len(recordings) == 1:
        return recordings[0]
    for number, recording in enumerate(recordings):
        if recording.neuron_ids == recording.numbering:
            raise numbering_refused(f"The ids of {_called(recordings, number)}", recording.neuron_ids)
    names = [own_ids(recording, number) for number, recording in enumerate(recordings)]
    index = {name: place for place, name in enumerate(dict.fromkeys(name for own in names for name in own))}
    _refuse_shared_frames(recordings)
    notes: list[str] = []
    present = [without_constant(each, _called(recordings, at), notes) for at, each in enumerate(recordings)]
    present = _in_one_interval(present, notes)
    columns = [[index[name] for name in own] for own in names]
    samples = [sample_of(recording) for recording in present]
    units = _units_of_counts(recordings, present, samples, notes) or _units_of_ranges(samples, columns, len(index))
    sessions = [
        session_of(recording, neurons, *own, sample)
        for recording, neurons, own, sample in zip(recordings, columns, units, samples, strict=True)
    ]
    joined = laid_out(present, sessions, list(index))
    joined.notes = [matching_in_words(joined), *notes, *joined.notes]
    return joined


def session_of(
    recording: Recording, neurons: list[int], gain: np.ndarray, offset: np.ndarray, sample: np.ndarray
) -> Session:
    """What a model keeps of a recording. The ``sample`` is in the model's frames, and the recording's units."""
    code, moments = digest(recording), moments_of(sample).tolist()
    return Session(0, neurons, gain.tolist(), offset.tolist(), code, recording.source, recording.dt, moments)


def _called(recordings: Sequence[Recording], number: int) -> str:
    return f"session {number}" + (f" ({source})" if (source := recordings[number].source) else "")


def numbering_refused(whose: str, ids: list[int | str]) -> InputError:
    return InputError(
        f"{whose} are only a program's own numbering ({listing(ids, 4)}), which names other cells on another day. "
        "Take the ids of tracked cells from a column, with read(path, unit=NAME) (--unit NAME), or give them as "
        "Recording(activity, neuron_ids=...). If the same number is the same cell in every session, say so with "
        "read(source, tracked=True) (--tracked). If the cells were not tracked, fit each session alone."
    )


def _refuse_shared_frames(recordings: Sequence[Recording]) -> None:
    """Of two stretches that overlap, one begins within the other."""
    runs = [_runs_of_frames(recording) for recording in recordings]
    whole = [own.tobytes() for own in runs]
    starts = [own[1 : _SHARED_FRAMES + 1].tobytes() if len(own) > _SHARED_FRAMES + 1 else None for own in runs]
    for first, second in combinations(range(len(runs)), 2):
        pairs = ((starts[first], whole[second]), (starts[second], whole[first]))
        if whole[first] == whole[second] or any(start and start in other for start, other in pairs):
            raise InputError(
                f"The same frames are in {_called(recordings, first)} and in {_called(recordings, second)}, and "
                "would be fitted and held out at once. Give each session once."
            )


def _loaded(recording: Recording) -> np.ndarray:
    needed = 2 * recording.n_frames * recording.n_neurons * recording.activity.dtype.itemsize
    require_memory(needed, "Matching the neurons holds a whole session at once, which", "Give shorter sessions.")
    return np.asarray(recording.activity)


def _runs_of_frames(recording: Recording) -> np.ndarray:
    """A checksum of each frame, whatever the order of its neurons, and how many frames in a row have it."""
    bits = np.nan_to_num(_loaded(recording).astype(np.float32), copy=False).view(np.uint32)
    sums = bits.sum(axis=1, dtype=np.int64)
    starts = np.flatnonzero(np.diff(sums, prepend=-1))
    return np.column_stack([sums[starts], np.diff(starts, append=len(sums))])


def are_constant(recording: Recording) -> np.ndarray:
    """Whether each neuron has values, and all are the same."""
    activity = _loaded(recording)
    return np.fmin.reduce(activity) == np.fmax.reduce(activity)


def without_neurons(recording: Recording, is_absent: np.ndarray) -> Recording:
    return replace(recording, activity=np.where(is_absent, np.nan, recording.activity))


def without_constant(recording: Recording, name: str, notes: list[str]) -> Recording:
    """Programs fill in zeros for a cell that they did not find, so a neuron that never changes is absent."""
    is_constant = are_constant(recording)
    if constant := [own for own, flag in zip(recording.neuron_ids, is_constant, strict=True) if flag]:
        notes.append(f"In {name}, the neurons {listing(constant)} {_CONSTANT}.")
        recording = without_neurons(recording, is_constant)
    if np.isnan(recording.activity).all():
        raise InputError(f"Every neuron of {name} is constant or NaN. Leave that session out.")
    return recording


def own_ids(recording: Recording, number: int) -> list[int | str]:
    """The ids, with those of neurons without a name made the session's own."""
    return [
        f"{name} of session {number}" if str(name).startswith(UNNAMED) else name for name in recording.neuron_ids
    ]


def _present(session: Session) -> list[int]:
    return np.array(session.neurons)[np.any(session.moments, axis=0)].tolist()


def matching_in_words(joined: Recording) -> str:
    counts = Counter(Counter(neuron for session in joined.sessions for neuron in _present(session)).values())
    everywhere, once = counts[len(joined.sessions)], counts[1]
    return (
        f"{len(joined.sessions)} sessions were matched by neuron_ids. Of {joined.n_neurons} neurons, {everywhere} "
        f"are in all, {counts.total() - everywhere - once} in some, and {once} in one alone."
    )


def cautions(recording: Recording | None) -> list[str]:
    """What may be wrong with the way in which its sessions were matched."""
    if recording is None or not recording.sessions:
        return []
    neurons = [session.neurons for session in recording.sessions]
    found = [note for note in recording.notes if _CONSTANT in note]
    counts = Counter(neuron for own in neurons for neuron in own)
    if apart := [number for number, own in enumerate(neurons) if all(counts[neuron] == 1 for neuron in own)]:
        found.append(
            f"Sessions {listing(apart)}, counted from 0, share no neuron with any other, and gain nothing from "
            "being fitted together. Check that their neuron_ids are spelt alike."
        )
    return found


def averaged(recording: Recording, dt: float | None) -> Recording:
    """In frames of about ``dt``, if its own are several times shorter."""
    if not dt or not recording.dt or (factor := round(dt / recording.dt)) < 2:
        return recording
    return read(recording, bin_size=factor * recording.dt)


def _in_one_interval(recordings: Sequence[Recording], notes: list[str]) -> list[Recording]:
    """Frames are averaged up to the longest interval, if that is a whole multiple of the others."""
    longest = max(recording.dt or 0 for recording in recordings)
    for number, recording in enumerate(recordings):
        factor = round(ratio := longest / recording.dt if recording.dt else 1)
        if abs(ratio / factor - 1) > SAME_DT:
            raise InputError(
                f"Session {number} has frames of {recording.dt:g} s, and another of {longest:g} s, which is no "
                "whole multiple. Read them with a bin_size (--bin-size) that both divide, or resample one."
            )
        if factor > 1:
            notes.append(f"In session {number}, every {factor} frames were averaged, to match {longest:g} s.")
        elif longest and not recording.dt:
            notes.append(f"Session {number} has no dt, and was taken to have the others' {longest:g} s.")
    return [averaged(recording, longest) for recording in recordings]


Units = list[tuple[np.ndarray, np.ndarray]]
"""Each session's gains and offsets."""


def _units_of_counts(
    given: Sequence[Recording], binned: list[Recording], samples: list[np.ndarray], notes: list[str]
) -> Units | None:
    """If all are counts, one spike gets the size that it has in the last session whose bins were kept."""
    spikes = [size for pair in zip(samples, binned, strict=True) if (size := spike_size(*pair))]
    if len(spikes) < len(samples):
        return None
    is_kept = [before.dt == after.dt for before, after in zip(given, binned, strict=True)]
    filters = {recording.read_options.get("smooth") or 0 for recording in given}
    if len(filters) > 1 or (any(filters) and not all(is_kept)):
        advice = f", bin_size={dt:g}" if (dt := max(recording.dt or 0 for recording in given)) else ""
        raise InputError(
            "The sessions' spikes were smoothed with different filters or in different bins, so they cannot be "
            f"brought to one kind of count. Read each from its file with read(path, smooth=0{advice})."
        )
    wanted = [spike for spike, kept in zip(spikes, is_kept, strict=True) if kept][-1]
    gains = [wanted / spike if abs(wanted / spike - 1) > SAME_DT else 1.0 for spike in spikes]
    for number in (number for number, gain in enumerate(gains) if gain != 1):
        notes.append(f"One spike was {spikes[number]:g} in session {number}, and was brought to {wanted:g}.")
    return [
        (np.full(own.n_neurons, gain), np.zeros(own.n_neurons)) for own, gain in zip(given, gains, strict=True)
    ]


def _units_of_ranges(samples: list[np.ndarray], columns: list[list[int]], n_neurons: int) -> Units:
    """Sessions that are in one set of units keep theirs."""
    ends = [ends_of(sample) for sample in samples]
    wanted = np.full((2, n_neurons), np.nan)
    for neurons, own in zip(columns, ends, strict=True):
        wanted[:, neurons] = np.where(own[1] > own[0], own, wanted[:, neurons])
    # Ends that differ by so little differ by chance, and to match them would only distort the sessions.
    agree = all(
        2 * (abs(own - wanted[:, neurons]).max(0) <= _SAME_ENDS * (own[1] - own[0])).sum()
        > np.isfinite(own[0]).sum()
        for neurons, own in zip(columns, ends, strict=True)
    )
    if agree:
        return [(np.ones(len(neurons)), np.zeros(len(neurons))) for neurons in columns]
    return [units_between(own, wanted[:, neurons]) for neurons, own in zip(columns, ends, strict=True)]


def laid_out(recordings: Sequence[Recording], sessions: list[Session], ids: list[int | str]) -> Recording:
    """End to end, with each session's columns in their places. One whose place is -1 is left out."""
    stops = np.cumsum([recording.n_frames for recording in recordings]).tolist()
    dtype = np.result_type(*(recording.activity.dtype for recording in recordings))
    needed = 2 * stops[-1] * len(ids) * dtype.itemsize  # with room for a copy
    require_memory(needed, "Matching the neurons holds all frames at once, which", "Give fewer sessions.")
    widths = [0 if recording.inputs is None else recording.inputs.shape[1] for recording in recordings]
    if len(set(widths)) > 1:
        raise InputError(
            f"The sessions have {listing(widths)} inputs. Give each the same, with 0 for one that it lacks."
        )
    _refuse_other_channels(recordings)
    activity, bounds, regions = np.full((stops[-1], len(ids)), np.nan, dtype), [], dict[int, str]()
    is_stimulated = any(recording.stimulation is not None for recording in recordings)
    light = np.zeros(activity.shape, np.float32) if is_stimulated else None
    for recording, session, stop in zip(recordings, sessions, stops, strict=True):
        start, kept = stop - recording.n_frames, np.array(session.neurons) >= 0
        neurons = np.array(session.neurons)[kept]
        activity[start:stop, neurons] = (np.asarray(recording.activity) * session.gain + session.offset)[:, kept]
        if light is not None and recording.stimulation is not None:
            light[start:stop, neurons] = recording.stimulation[:, kept]
        bounds += [(start + first, start + last) for first, last in recording.trial_bounds]
        regions |= dict(zip(session.neurons, recording.regions or (), strict=False))
    options = [recording.read_options for recording in recordings]
    are_windows = all(recording.overlaps for recording in recordings)
    return Recording(
        activity,
        max(recording.dt or 0 for recording in recordings) or None,
        ids,
        np.concatenate([recording.inputs for recording in recordings]) if widths[0] else None,
        bounds,
        [regions.get(neuron, "unknown") for neuron in range(len(ids))] if regions else None,
        notes=list(dict.fromkeys(note for recording in recordings for note in recording.notes)),
        read_options={
            name: value for name, value in options[0].items() if all(own.get(name) == value for own in options)
        },
        stimulation=light,
        conditions=_joined("conditions", recordings),
        behaviour=_joined("behaviour", recordings),
        overlaps=[count for own in recordings for count in own.overlaps or ()] if are_windows else None,
        sessions=[session._replace(stop=stop) for session, stop in zip(sessions, stops, strict=True)],
    )


def _refuse_other_channels(recordings: Sequence[Recording]) -> None:
    """A column may be spelt in another way on another day, but must not move, or stand for other labels."""
    for role in ("inputs", "behaviour"):
        for first, second in combinations(filter(None, (own.channels.get(role) for own in recordings)), 2):
            labels = [[name.partition("=")[2] for name in own if "=" in name] for own in (first, second)]
            has_moved = any(one != other and one in second for one, other in zip(first, second, strict=False))
            if has_moved or labels[0] != labels[1]:
                raise InputError(
                    f"One session's {role} stand for {listing(first)}, and another's for {listing(second)}. "
                    "Give the same columns in the same order, and labels as a pandas Categorical of all of them."
                )


def _joined(name: str, recordings: Sequence[Recording]) -> Any:
    parts = [getattr(recording, name) for recording in recordings]
    if len({None if part is None else np.shape(part)[1:] for part in parts}) > 1:
        raise InputError(f"The sessions do not all have the same kind of {name}. Give that to all, or to none.")
    return None if parts[0] is None else np.concatenate([np.asarray(part, dtype=object) for part in parts])
