"""Which new frames may update a fitted model."""

import torch

from cornn_lightning.data.mask import Mask
from cornn_lightning.data.profile import sizes
from cornn_lightning.data.screening import messages, screen, was_screened
from cornn_lightning.data.screening.bulk import numbered_chunks
from cornn_lightning.data.screening.findings import places
from cornn_lightning.data.survey import extremes_of
from cornn_lightning.data.trials import Trials
from cornn_lightning.errors import InputError, warn
from cornn_lightning.model import DynamicalModel

_OTHER_UNITS = (
    "The model is unchanged. Give the trial in the units that were fitted; if it is from another session, fit all "
    "the sessions together, as fit([first, second])."
)
_FEWEST_VALUES = 100  # from which the size of a trial's changes can be judged


def admitted(model: DynamicalModel, trials: Trials) -> Trials | None:
    """The trials without their artefacts, or ``None`` if they hold no information. Other units are refused."""
    if was_screened(model.metrics):
        trials, findings = screen(trials)
        for message in messages(findings):
            warn(message)
    trials = _without_distant_frames(model, trials).trimmed().frozen()
    if not (extremes_of(trials).active & model.measurement.active.cpu()).any() or not trials.n_pairs():
        warn("No fitted neuron changes in these frames: each is constant or missing. The model is unchanged.")
        return None
    _check_size(model, trials)
    return trials


def _without_distant_frames(model: DynamicalModel, trials: Trials) -> Trials:
    """Frames with most neurons beyond the model's range: a few are an artefact, and many are other units."""
    measurement, distant, n_seen = model.measurement.on_cpu(), [], 0
    limit = (2 + 3 * measurement.noise)[measurement.active]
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
    measurement, now = model.measurement.on_cpu(), torch.stack(sizes(trials))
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
