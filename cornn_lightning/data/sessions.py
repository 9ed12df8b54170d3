"""Several recordings as one: neurons matched by their ids, in one frame interval and one set of units."""

import hashlib
import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cornn_lightning.data.recording import UNNAMED, Recording, Session
from cornn_lightning.errors import InputError, warn
from cornn_lightning.memory import require_memory
from cornn_lightning.readers import read
from cornn_lightning.readers.request import listing

_SAME_ENDS = 0.05  # of a range, in most neurons
_SAME_DT = 0.02  # clocks differ by this share from one day to the next
_TAIL = 0.02


def are_sessions(activity: Any) -> bool:
    """Whether it is a list of recordings or paths."""
    is_list = isinstance(activity, list | tuple)
    return is_list and any(isinstance(item, Recording | str | os.PathLike) for item in activity)


def join(recordings: Sequence[Recording]) -> Recording:
    """One recording with all the neurons, and NaN where one is absent.

    Each neuron gets the units of the last session that has it: its 2% and 98% quantiles are brought to those.
    """
    if len(recordings) == 1:
        return recordings[0]
    digests = [digest(recording) for recording in recordings]
    recordings, notes = _in_one_interval(recordings)
    names = [own_ids(recording, number) for number, recording in enumerate(recordings)]
    index = {name: place for place, name in enumerate(dict.fromkeys(name for own in names for name in own))}
    columns = [[index[name] for name in own] for own in names]
    sessions = [
        Session(0, neurons, gain.tolist(), offset.tolist(), code, recording.source)
        for recording, neurons, (gain, offset), code in zip(
            recordings, columns, _first_units(recordings, columns, len(index)), digests, strict=True
        )
    ]
    joined = _laid_out(recordings, sessions, list(index))
    joined.notes = [matching_in_words(joined), *notes, *joined.notes]
    return joined


def own_ids(recording: Recording, number: int) -> list[int | str]:
    """The ids, with those of neurons without a name made the session's own."""
    return [
        f"{name} of session {number}" if str(name).startswith(UNNAMED) else name for name in recording.neuron_ids
    ]


def digest(recording: Recording) -> str:
    return hashlib.sha256(np.asarray(recording.activity[:32], np.float32).tobytes()).hexdigest()[:16]


def matching_in_words(joined: Recording) -> str:
    counts = Counter(Counter(neuron for session in joined.sessions for neuron in session.neurons).values())
    everywhere, once = counts[len(joined.sessions)], counts[1]
    return (
        f"{len(joined.sessions)} sessions were matched by neuron_ids. Of {joined.n_neurons} neurons, {everywhere} "
        f"are in all, {joined.n_neurons - everywhere - once} in some, and {once} in one alone."
    )


def cautions(recording: Recording | None) -> list[str]:
    """What may be wrong with the way in which its sessions were matched."""
    if recording is None or not recording.sessions:
        return []
    neurons = [session.neurons for session in recording.sessions]
    found = []
    if sum(_are_column_numbers([recording.neuron_ids[at] for at in own]) for own in neurons) > 1:
        found.append(
            "The sessions' neuron_ids look like mere column numbers, so each column was taken for the same neuron "
            "in every session. If the cells were not tracked, give each Recording the cells' own neuron_ids."
        )
    counts = Counter(neuron for own in neurons for neuron in own)
    if apart := [number for number, own in enumerate(neurons) if all(counts[neuron] == 1 for neuron in own)]:
        found.append(
            f"Sessions {listing(apart)}, counted from 0, share no neuron with any other, and gain nothing from "
            "being fitted together. Check that their neuron_ids are spelt alike."
        )
    return found


def _are_column_numbers(ids: list[int | str]) -> bool:
    return any(ids == list(range(first, first + len(ids))) for first in (0, 1))


def _in_one_interval(recordings: Sequence[Recording]) -> tuple[list[Recording], list[str]]:
    """Frames are averaged up to the longest interval, if that is a whole multiple of the others."""
    longest, found, notes = max(recording.dt or 0 for recording in recordings), [], []
    for number, recording in enumerate(recordings):
        factor = round(ratio := longest / recording.dt if recording.dt else 1)
        if abs(ratio / factor - 1) > _SAME_DT:
            raise InputError(
                f"Session {number} has frames of {recording.dt:g} s, and another of {longest:g} s, which is no "
                "whole multiple. Read them with a bin_size (--bin-size) that both divide, or resample one."
            )
        if recording.dt and factor > 1:
            notes.append(f"In session {number}, every {factor} frames were averaged, to match {longest:g} s.")
            recording = read(recording, bin_size=factor * recording.dt)
        elif longest and not recording.dt:
            notes.append(f"Session {number} has no dt, and was taken to have the others' {longest:g} s.")
        found.append(recording)
    return found, notes


def ends_of(sample: np.ndarray) -> np.ndarray:
    """``(2, neurons)``: the 2% and 98% quantiles of each column, without its NaN."""
    ordered, counts = np.sort(sample, axis=0), np.count_nonzero(~np.isnan(sample), axis=0)
    rank = (_TAIL * counts).astype(int)
    return np.take_along_axis(ordered, np.stack([rank, counts - 1 - rank]), axis=0).astype(float)


def units_between(own: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The gain and the offset that bring each neuron's two ends to the wanted ones. A constant is only shifted."""
    span, wanted_span = own[1] - own[0], wanted[1] - wanted[0]
    gain = np.divide(wanted_span, span, out=np.ones_like(span), where=(span > 0) & (wanted_span > 0))
    return gain, np.nan_to_num(wanted[0] - gain * own[0])


def _first_units(
    recordings: Sequence[Recording], columns: list[list[int]], n_neurons: int
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each session's gain and offset. Counts, and sessions in one set of units, keep theirs."""
    samples = [np.asarray(each.activity[:: max(each.n_frames // 5000, 1)], float) for each in recordings]
    ends = [ends_of(sample) for sample in samples]
    wanted = np.full((2, n_neurons), np.nan)
    for neurons, own in zip(columns, ends, strict=True):
        wanted[:, neurons] = np.where(own[1] > own[0], own, wanted[:, neurons])
    # Ends that differ by so little differ by chance, and to match them would only distort the sessions.
    agree = all(
        2 * (abs(own - wanted[:, neurons]).max(0) <= _SAME_ENDS * (own[1] - own[0])).sum() > len(neurons)
        for neurons, own in zip(columns, ends, strict=True)
    )
    if agree or all(are_counts(each, sample) for each, sample in zip(recordings, samples, strict=True)):
        return [(np.ones(len(neurons)), np.zeros(len(neurons))) for neurons in columns]
    return [units_between(own, wanted[:, neurons]) for neurons, own in zip(columns, ends, strict=True)]


def are_counts(recording: Recording, sample: np.ndarray) -> bool:
    values = sample[~np.isnan(sample)]
    if not len(values):
        raise InputError(f"The session {recording.source or recording} holds only NaN. Leave it out.")
    if values.min() < 0 or not values.any():
        return False
    multiples = values / values[values > 0].min()
    is_whole = (values == 0).mean() > 0.005 and np.allclose(multiples, multiples.round(), atol=0.02, rtol=0)
    return bool(is_whole or (recording.read_options.get("smooth") and recording.read_options.get("bin_size")))


def _laid_out(recordings: Sequence[Recording], sessions: list[Session], ids: list[int | str]) -> Recording:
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
        sessions=[session._replace(stop=stop) for session, stop in zip(sessions, stops, strict=True)],
    )


def _joined(name: str, recordings: Sequence[Recording]) -> Any:
    parts = [getattr(recording, name) for recording in recordings]
    if len({None if part is None else np.shape(part)[1:] for part in parts}) > 1:
        raise InputError(f"The sessions do not all have the same kind of {name}. Give that to all, or to none.")
    return None if parts[0] is None else np.concatenate([np.asarray(part, dtype=object) for part in parts])


def as_known(
    recordings: Sequence[Recording], ids: list[int | str], dt: float | None, fitted: list[Session]
) -> Recording:
    """Recordings in the columns and the units of a model that has these ids and was fitted to these sessions."""
    joined = [session.digest for session in recordings[0].sessions]
    if joined and joined == [session.digest for session in fitted[: len(joined)]]:
        return recordings[0]  # they were joined for this very fit
    matched = [_matched(recording, ids, dt, fitted) for recording in recordings]
    recording, session = matched[0]
    is_same = session.neurons == list(range(len(ids))) and set(session.gain) == {1} and not any(session.offset)
    if len(matched) > 1:
        return _laid_out([each for each, _ in matched], [each for _, each in matched], ids)
    return recording if is_same else replace(_laid_out([recording], [session], ids), sessions=[])


def _matched(
    recording: Recording, ids: list[int | str], dt: float | None, fitted: list[Session]
) -> tuple[Recording, Session]:
    code, own = digest(recording) if fitted else "", recording.neuron_ids
    for number, session in enumerate(fitted):
        names = zip(own_ids(recording, number), session.neurons, strict=False)
        is_same = session.digest == code and len(own) == len(session.neurons)
        if is_same and all(at < 0 or ids[at] == name for name, at in names):
            if dt and recording.dt and (factor := round(dt / recording.dt)) > 1:
                recording = read(recording, bin_size=factor * recording.dt)
            return recording, session
    if dt and recording.dt and abs(recording.dt / dt - 1) > _SAME_DT:
        raise InputError(
            f"The model's frames last {dt:g} s, and this recording's {recording.dt:g} s. Bring it to the model's, "
            f"as read(recording, bin_size={dt:g}) does for shorter frames, or fit a model to it."
        )
    # If neither has ids, another width is refused later.
    are_plain = own == list(range(len(own))) and ids == list(range(len(ids))) and not fitted
    neurons = list(range(len(ids))) if are_plain else columns_of(own, ids)
    if others := [name for name, at in zip(own, neurons, strict=False) if at < 0]:
        warn(f"The model does not have the neurons {listing(others)}, which were left out.")
    # More frames of a fitted session have its neurons, and so get its units.
    alike = [session for session in fitted if session.neurons == neurons]
    return recording, alike[-1] if alike else Session(0, neurons, [1.0] * len(own), [0.0] * len(own), code, None)


def columns_of(own: list[int | str], ids: list[int | str]) -> list[int]:
    """Where each of a recording's ``own`` ids is among a model's; -1 for one that it lacks."""
    index, plain = {name: place for place, name in enumerate(ids)}, list(range(len(ids)))
    neurons = [index.get(name, -1) for name in own]
    if plain in (own, ids) and len(own) == len(ids) and -1 in neurons:
        return plain
    if max(neurons) < 0:
        raise InputError(
            f"The recording has none of the model's neurons: its ids are {listing(own, 5)}, and the model's "
            f"{listing(ids, 5)}. Give it the model's neuron_ids, or pass its activity as an array in their order."
        )
    return neurons
