"""What a model's errors one frame ahead say of the recording."""

import torch

from cornn_lightning.data.chunk import shift
from cornn_lightning.data.folds import spread_sample
from cornn_lightning.data.trials import Trials
from cornn_lightning.model import DynamicalModel

_SAMPLED_FRAMES = 600


@torch.no_grad()
def target_noise(model: DynamicalModel, trials: Trials) -> float:
    """The measurement noise, over alpha: the size of the error that it puts into the paper's targets.

    Noise on a frame enters two errors in a row with opposite signs, which noise that drives a network does not.
    """
    chunk = trials.sample(_SAMPLED_FRAMES, model.lookback, 2).to(model.alpha.device)
    rows, neurons = chunk.origins(2), spread_sample(model.measurement.active)
    errors = []
    for origin in (rows, shift(rows, 1)):
        error = (
            model.forecast_rows(chunk, origin, 1) - chunk.activity[shift(origin, 1)]
        ) / model.measurement.scale
        errors.append(error[:, neurons] / model.alpha[neurons])
    if not len(errors[0]):
        return 0.0
    limit = 4 * errors[0].abs().nanmedian(0).values
    products = errors[0].clamp(-limit, limit) * errors[1].clamp(-limit, limit)
    return float((-products.nanmean(0).nanmedian()).clamp(min=0).sqrt().nan_to_num())
