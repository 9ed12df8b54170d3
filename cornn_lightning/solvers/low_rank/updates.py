"""Further frames for a fitted network: the same rounds, with the summary of the earlier frames as their prior."""

import torch

from cornn_lightning.errors import SolverError
from cornn_lightning.model.inference import beliefs
from cornn_lightning.model.inference.frames import Frames
from cornn_lightning.model.inference.tuning import Parts
from cornn_lightning.solvers.low_rank import priors
from cornn_lightning.solvers.low_rank.neurons import FLOOR, LIGHT, LOG_SPAN, Anchor, Quadratic
from cornn_lightning.solvers.low_rank.rounds import Options, Progress, Rounds
from cornn_lightning.solvers.low_rank.summary import Summary

_MOST_ROUNDS, _TOLERANCE = 8, 1e-4  # the latter in nats for each sample


def updated(
    parts: Parts, frames: Frames, options: Options, anchor: Anchor, summary: Summary, forgetting: float
) -> Rounds:
    """Alpha, the neurons' ranges and the axes of the state stay as they are."""
    belief, _ = beliefs.smoothed(parts, frames, most_steps=4)
    progress = Progress(belief, belief, anchor, summary.ridge, is_warm=True)
    earlier, ranges = _faded(parts, frames, options, summary, forgetting), [LOG_SPAN, FLOOR]
    earlier.tuning.precision[:, ranges, ranges] += priors.FIXED
    rounds = Rounds(parts, frames, options._replace(alpha=parts.alpha), progress, earlier)
    for _ in range(_MOST_ROUNDS):
        if rounds.advance() < _TOLERANCE:
            break
    if progress.summary is None:
        raise SolverError("The update failed on these frames, and the model is unchanged. Fit all frames anew.")
    progress.summary.tuning.precision[:, ranges, ranges] -= priors.FIXED  # they were held, but are not known
    return rounds


def _faded(parts: Parts, frames: Frames, options: Options, summary: Summary, forgetting: float) -> Summary:
    """What is forgotten gives way to the population's prior."""
    center, reach = summary.tuning.center, priors.light_reach(parts, frames)
    tuning = priors.tuning_prior(parts, center, torch.zeros_like(center), 0 * reach, options.fits_range).precision
    precision = tuning.lerp(summary.tuning.precision, forgetting)
    # The gain of a neuron that is lit for the first time is open, whatever the light's unit.
    is_new = (reach > 0) & (precision[:, LIGHT, :LIGHT] == 0).all(1)
    precision[:, LIGHT, LIGHT] = reach.square().where(is_new, precision[:, LIGHT, LIGHT])
    noise = priors.noise_prior(parts, options.fits_drift).precision.lerp(summary.noise.precision, forgetting)
    return summary._replace(
        tuning=Quadratic(center, precision),
        noise=Quadratic(summary.noise.center, noise),
        **{name: forgetting * getattr(summary, name) for name in ("squares", "products", "starts")},
    )
