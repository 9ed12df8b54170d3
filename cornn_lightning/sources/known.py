"""Recordings that are given to a fitted model, brought to its neurons and its units."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cornn_lightning.data.recording import Recording, Session, with_unnamed
from cornn_lightning.data.session_units import digest, log_likelihood, sample_of, spike_size
from cornn_lightning.errors import InputError, listing, warn
from cornn_lightning.sources.sessions import (
    SAME_DT,
    are_constant,
    averaged,
    laid_out,
    numbering_refused,
    own_ids,
    without_neurons,
)


def as_known(recordings: Sequence[Recording], model: Any) -> Recording:
    """Recordings in the columns and the units of a model, by its ``neuron_ids``, ``dt`` and ``sessions``."""
    joined = [session.digest for session in recordings[0].sessions]
    if joined and joined == [session.digest for session in model.sessions[: len(joined)]]:
        return recordings[0]  # they were joined for this very fit
    matched, ids = [_matched(recording, model) for recording in recordings], model.neuron_ids
    recording, session = matched[0]
    is_same = session.neurons == list(range(len(ids))) and set(session.gain) == {1} and not any(session.offset)
    if len(matched) > 1:
        if widths := {each.n_neurons for each, own in matched if each.n_neurons != len(own.neurons)}:
            raise InputError(
                f"The model has {len(ids)} neurons, but a session has {min(widths)}. Neither names them, so give "
                "each session the model's neurons in their order, with NaN for those that it lacks."
            )
        return laid_out([each for each, _ in matched], [each for _, each in matched], ids)
    return recording if is_same else replace(laid_out([recording], [session], ids), sessions=[])


def _is_same(dt: float | None, other: float | None) -> bool:
    return not dt or not other or abs(dt / other - 1) <= SAME_DT


def _matched(recording: Recording, model: Any) -> tuple[Recording, Session]:
    """The recording in the model's frames, and the session whose columns and units it has."""
    own, ids, dt, fitted = recording.neuron_ids, model.neuron_ids, model.dt, model.sessions
    namesakes = [session for number, session in enumerate(fitted) if _has_ids(recording, number, session, ids)]
    code = digest(recording) if fitted else ""
    for session in namesakes:
        if code and session.digest == code:
            return _without_absent(averaged(recording, dt), session), session
    if not _is_same(recording.dt, dt) and not any(one.dt and _is_same(recording.dt, one.dt) for one in fitted):
        raise InputError(
            f"The model's frames last {dt:g} s, and this recording's {recording.dt:g} s. Bring it to the model's, "
            f"as read(recording, bin_size={dt:g}) does for shorter frames, or fit a model to it."
        )
    neurons = namesakes[-1].neurons if namesakes else _columns(recording, model)
    recording = averaged(recording, dt)
    session = Session(0, neurons, [1.0] * len(own), [0.0] * len(own), code, None)
    if not fitted and not model.profile.get("spike"):
        return recording, session
    sample = sample_of(recording)
    session = _likeliest(sample, namesakes or _holders(neurons, fitted) or [session])
    spike, wanted = spike_size(sample, recording), model.profile.get("spike")
    if spike and wanted and abs(spike * session.gain[np.argmax(neurons)] / wanted - 1) > SAME_DT:
        warn(f"One spike is {spike:g} in this recording and {wanted:g} in the model, so it was rescaled.")
        session = session._replace(gain=[wanted / spike] * len(own), offset=[0.0] * len(own))
    return _without_absent(recording, session), session


def _has_ids(recording: Recording, number: int, session: Session, ids: list[int | str]) -> bool:
    """Whether it has the ids of the fitted session with this number, in their order."""
    pairs = zip(own_ids(recording, number), session.neurons, strict=False)
    return recording.n_neurons == len(session.neurons) and all(at < 0 or ids[at] == name for name, at in pairs)


def _columns(recording: Recording, model: Any) -> list[int]:
    own, ids = recording.neuron_ids, model.neuron_ids
    if own == list(range(len(own))) and ids == list(range(len(ids))) and not model.sessions:
        return list(range(len(ids)))  # neither has ids, and another width is refused later
    neurons = columns_of(own, ids)
    others = [name for name, at in zip(own, neurons, strict=True) if at < 0]
    if own == recording.numbering and (others or len(own) < len(ids)):
        if others and len(own) - len(others) < len(ids):
            raise numbering_refused("The recording has other neurons than the model, and its ids", own)
        warn(
            f"The recording's {len(own)} neurons were matched to the model's {len(ids)} by a program's own "
            "numbering, which names other cells on another day. If they are the same, read it with tracked=True."
        )
    if others:
        warn(f"The model does not have the neurons {listing(others)}, which were left out.")
    return neurons


def _holders(neurons: list[int], fitted: list[Session]) -> list[Session]:
    """The sessions that have all these neurons, each with those as its columns."""
    return [_in_order(session, neurons) for session in fitted if {*session.neurons, -1} >= set(neurons)]


def _likeliest(sample: np.ndarray, sessions: list[Session]) -> Session:
    """The session whose values are most like these; among equals the last.

    Sessions that are alike enough to be confused are in nearly the same units.
    """
    if len(sessions) == 1 or not all(session.moments for session in sessions):
        return sessions[-1]
    scores = np.array([log_likelihood(sample, np.array(session.moments)) for session in reversed(sessions)])
    # No single neuron, such as one that bursts, decides.
    leads = np.nan_to_num(scores - np.fmax.reduce(scores)).clip(min=-1).sum(axis=1)
    return sessions[-1 - int(leads.argmax())]


def _in_order(session: Session, neurons: list[int]) -> Session:
    """The same session, with these of the model's neurons as its columns."""
    column_of = {neuron: column for column, neuron in enumerate(session.neurons)}

    def taken(values: Sequence[float]) -> list[float]:
        return [values[column_of[neuron]] if neuron >= 0 else 1.0 for neuron in neurons]

    units = session._replace(gain=taken(session.gain), offset=taken(session.offset))
    return units._replace(neurons=neurons, moments=[taken(row) for row in session.moments])


def _without_absent(recording: Recording, session: Session) -> Recording:
    """The neurons that the session lacked are missing, unless they show some activity here."""
    was_absent = ~np.any(session.moments, axis=0) if session.moments else np.zeros(1, bool)
    return without_neurons(recording, was_absent & are_constant(recording)) if was_absent.any() else recording


def columns_of(own: list[int | str], ids: list[int | str]) -> list[int]:
    """Where each of a recording's ``own`` ids is among a model's; -1 for one that it lacks."""
    index, plain = {name: place for place, name in enumerate(with_unnamed(ids))}, list(range(len(ids)))
    neurons = [index.get(name, -1) for name in own]
    if plain in (own, ids) and len(own) == len(ids) and -1 in neurons:
        if max(neurons) >= 0:
            warn(
                f"The recording's ids ({listing(own, 5)}) are partly the model's ({listing(ids, 5)}), but it was "
                "matched by column, as one side has only 0, 1, 2, ... To match by id, leave out the other neurons."
            )
        return plain
    if max(neurons) < 0:
        raise InputError(
            f"The recording has none of the model's neurons: its ids are {listing(own, 5)}, and the model's "
            f"{listing(ids, 5)}. Give it the model's neuron_ids, or pass its activity as an array in their order."
        )
    return neurons
