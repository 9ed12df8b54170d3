"""What a model's errors one frame ahead say of the recording."""

import torch

from cornn_lightning.data.chunk import shift
from cornn_lightning.data.folds import spread_sample
from cornn_lightning.data.trials import Trials
from cornn_lightning.model import DynamicalModel

HARMLESS_NOISE = 0.02  # in the targets; less leaves the weights of an exact model unbiased


def target_noise(model: DynamicalModel, trials: Trials) -> float:
    """The measurement noise, over alpha: the size of the error that it puts into the paper's targets.

    Noise on a frame enters two errors in a row with opposite signs, which noise that drives a network does not.
    """
    return float((-_lagged_products(model, trials)[1].nanmedian()).clamp(min=0).sqrt().nan_to_num())


def error_correlation(model: DynamicalModel, trials: Trials) -> float:
    """Between one error and the next, for the median neuron."""
    squares, products = _lagged_products(model, trials)
    return float((products / squares).nanmedian().nan_to_num())


@torch.no_grad()
def _lagged_products(model: DynamicalModel, trials: Trials) -> torch.Tensor:
    """``(2, neurons)``: the mean product of an error with itself and with the next, both clipped."""
    chunk = trials.sample(400, lookahead=2).to(model.alpha.device)
    rows, neurons = chunk.origins(2), spread_sample(model.measurement.active)
    if not len(chunk.after[rows]):
        return torch.zeros(2, 1)
    # One forecast serves both steps.
    every = (chunk.after > 0).nonzero().flatten()
    (forecast,) = model.forecasts(chunk, every, [1], neurons)
    error = forecast.new_zeros(len(chunk.activity), len(neurons))
    unit = (model.measurement.scale * model.alpha)[neurons].to(forecast)
    error[every] = (forecast - chunk.activity[:, neurons][every + 1]) / unit
    errors = error[rows], error[shift(rows, 1)]
    limit = 4 * errors[0].abs().nanmedian(0).values
    clipped = torch.stack(errors).clamp(-limit, limit)
    return (clipped[0] * clipped).nanmean(1)
