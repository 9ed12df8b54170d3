"""Which new frames may update a fitted model."""

from typing import Any

import numpy as np
import torch

from cornn_lightning.data.mask import Mask
from cornn_lightning.data.profile import quantiles, sizes
from cornn_lightning.data.recording import Recording, Session
from cornn_lightning.data.screening import messages, screen, was_screened
from cornn_lightning.data.screening.bulk import numbered_chunks
from cornn_lightning.data.screening.findings import places
from cornn_lightning.data.session_units import digest, sample_of, spike_size, units_between
from cornn_lightning.data.survey import extremes_of
from cornn_lightning.data.trials import CPU, Trials
from cornn_lightning.errors import InputError, warn
from cornn_lightning.model import DynamicalModel
from cornn_lightning.readers import read
from cornn_lightning.sources import is_recording
from cornn_lightning.sources.known import columns_of
from cornn_lightning.sources.sessions import numbering_refused, session_of, without_constant

_OTHER_UNITS = (
    "The model is unchanged. Give the trial in the units that were fitted; if it is from another session, give "
    "that as a Recording with new_session=True, or fit all the sessions together, as fit([first, second])."
)
_FEWEST_VALUES = 100  # from which the size of a trial's changes can be judged
_RANGE_TIMES, _RANGE_FRAMES = 30, (200, 1000)  # the time constants in which a neuron shows its range


def as_session(activity: Any) -> Recording:
    if not is_recording(activity):
        raise InputError(
            "new_session takes one Recording or path, by whose neuron_ids its later trials are known. Give "
            "Recording(activity, neuron_ids=...), and a call for each session."
        )
    recording = activity if isinstance(activity, Recording) else read(activity)
    if recording.neuron_ids == recording.numbering:
        raise numbering_refused("The ids of the new session", recording.neuron_ids)
    recording = without_constant(recording, "the new session", notes := list[str]())
    for note in notes:
        warn(note)
    return recording


def admitted(
    model: DynamicalModel, trials: Trials, new: Recording | None = None
) -> tuple[Trials | None, list[Session]]:
    """The trials without their artefacts, or ``None`` if they hold no information; and the model's sessions.

    Other units are refused, unless the trials are those of a ``new`` session, as it was recorded.
    """
    if was_screened(model.metrics):
        # The model's ranges say nothing of a session in other units.
        trials, findings = screen(trials if new is None else trials.unscreened or trials)
        for message in messages(findings):
            warn(message)
    sessions = model.sessions
    known = {model.profile.get("digest"), *(session.digest for session in sessions)} - {""}
    if new is not None and digest(new) in known:
        raise InputError("The model has already been fitted to this session, and is unchanged. Give each once.")
    if new is not None and extremes_of(trials).active.any():
        gain, offset = _own_units(model, trials, new)
        trials, n = trials.in_units(torch.tensor(gain)[None], torch.tensor(offset)[None]), model.n_neurons
        code, moments = model.profile.get("digest", ""), model.profile.get("moments", torch.empty(0)).tolist()
        first = Session(0, list(range(n)), [1.0] * n, [0.0] * n, code, None, moments=moments)
        neurons, sample = columns_of(new.neuron_ids, model.neuron_ids), sample_of(new)
        # Counts have already been brought to the model's size of a spike.
        spike, wanted = spike_size(sample, new), model.profile.get("spike")
        rescaled = wanted / spike if spike and wanted else 1.0
        added = session_of(new, neurons, rescaled * gain[neurons], offset[neurons], sample)
        sessions = [*(sessions or [first]), added]
    trials = _without_distant_frames(model, trials).trimmed().in_session(max(len(sessions) - 1, 0)).frozen()
    if not (extremes_of(trials).active & model.measurement.active.cpu()).any() or not trials.n_pairs():
        warn("No fitted neuron changes in these frames: each is constant or missing. The model is unchanged.")
        return None, model.sessions
    _check_size(model, trials)
    return trials, sessions


def _own_units(model: DynamicalModel, trials: Trials, recording: Recording) -> tuple[np.ndarray, np.ndarray]:
    """The gains and the offsets that bring a session's ranges to the fitted ones. Counts and rates keep theirs."""
    measurement, profile = model.measurement, model.profile
    if measurement.counts or measurement.is_identity or spike_size(sample_of(recording), recording):
        return np.ones(model.n_neurons), np.zeros(model.n_neurons)
    if "quantiles" not in profile:
        raise InputError(
            "This model does not hold the ranges of the frames that it was fitted to. Fit all the sessions "
            "together, as fit([first, second])."
        )
    least = int(np.clip(_RANGE_TIMES / float(model.alpha[measurement.active].median()), *_RANGE_FRAMES))
    if trials.n_frames < least:
        raise InputError(
            f"A new session's units are set by each neuron's range, which {trials.n_frames} frames do not show. "
            f"The model is unchanged. Give the session's first {least} frames or more in one call."
        )
    survey, own, wanted = extremes_of(trials), quantiles(trials), profile["quantiles"].cpu()
    # A neuron that was rarely recorded, or rarely active, has only its extremes to go by.
    has_both = (own[1] > own[0]) & (wanted[1] > wanted[0])
    own = own.where(has_both | survey.empty, torch.stack([survey.lowest, survey.highest]))
    wanted = wanted.where(has_both, torch.stack([profile["lowest"], profile["highest"]]).cpu())
    return units_between(own.numpy(), wanted.nan_to_num(torch.nan, torch.nan, torch.nan).numpy())


def _without_distant_frames(model: DynamicalModel, trials: Trials) -> Trials:
    """Frames with most neurons beyond the model's range: a few are an artefact, and many are other units."""
    measurement, distant, n_seen = model.measurement.on(CPU), [], 0
    limit = 2 + 3 * measurement.noise
    if model.profile:  # what was fitted is never distant
        ends = torch.stack([model.profile["lowest"], model.profile["highest"]]).cpu()
        limit = limit.maximum(measurement.encode(ends).abs().amax(0))
    limit = limit[measurement.active]
    for chunk, numbers in numbered_chunks(trials, 0):
        rates = measurement.encode(chunk.activity)[:, measurement.active]
        seen = (~rates.isnan()).sum(1)
        distant += numbers[(2 * (rates.abs() > limit).sum(1) > seen).numpy()].tolist()
        n_seen += int(seen.count_nonzero())
    if 4 * len(distant) > n_seen:
        raise InputError(
            f"In {len(distant)} of these {n_seen} frames, most neurons are far outside the model's range. "
            + _OTHER_UNITS
        )
    if distant:
        warn(f"Most neurons are far out of range in frames {places(trials, distant)}, which count as missing.")
    return trials.masked(Mask(frames=torch.tensor(distant, dtype=torch.long).numpy()))


def _check_size(model: DynamicalModel, trials: Trials) -> None:
    """Measurement noise sets the size of the change in a frame, whatever the network does."""
    if not model.profile or trials.n_pairs() * trials.n_neurons < _FEWEST_VALUES:
        return
    measurement, now = model.measurement.on(CPU), torch.stack(sizes(trials))
    before = torch.stack([model.profile["change"].cpu(), model.profile["size"].cpu()])
    known = measurement.active & (now + before).isfinite().all(0)
    ours, theirs = ((part / measurement.scale)[:, known].sum(1) for part in (now, before))
    change, size = (ours / theirs).tolist()
    # Spikes come in bursts, and rates without noise may come to rest.
    most = 10 if measurement.counts or model.is_nonnegative else 3
    is_noisy = model.state_estimate.has_memory and float(measurement.noise.median()) > 0.02
    if (is_noisy and (change > most or change < 1 / most)) or max(change, size) < 0.05:
        raise InputError(
            f"From frame to frame, these neurons change {change:.2g} times as much as in the fitted data. "
            + _OTHER_UNITS
        )
