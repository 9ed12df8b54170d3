"""What a model's errors one frame ahead say of the recording."""

import torch

from cornn_lightning.data.chunk import shift
from cornn_lightning.data.folds import spread_sample
from cornn_lightning.data.trials import Trials
from cornn_lightning.model import DynamicalModel

HARMLESS_NOISE = 0.02  # in the targets; less leaves the weights of an exact model unbiased


@torch.no_grad()
def target_noise(model: DynamicalModel, trials: Trials) -> float:
    """The measurement noise, over alpha: the size of the error that it puts into the paper's targets.

    Noise on a frame enters two errors in a row with opposite signs, which noise that drives a network does not.
    """
    chunk = trials.sample(400, lookahead=2).to(model.alpha.device)
    rows, neurons = chunk.origins(2), spread_sample(model.measurement.active)
    if not len(chunk.after[rows]):
        return 0.0
    # One forecast serves both steps.
    every = (chunk.after > 0).nonzero().flatten()
    (forecast,) = model.forecasts(chunk, every, [1], neurons)
    error = forecast.new_zeros(len(chunk.activity), len(neurons))
    unit = (model.measurement.scale * model.alpha)[neurons].to(forecast)
    error[every] = (forecast - chunk.activity[:, neurons][every + 1]) / unit
    errors = error[rows], error[shift(rows, 1)]
    limit = 4 * errors[0].abs().nanmedian(0).values
    products = errors[0].clamp(-limit, limit) * errors[1].clamp(-limit, limit)
    return float((-products.nanmean(0).nanmedian()).clamp(min=0).sqrt().nan_to_num())
