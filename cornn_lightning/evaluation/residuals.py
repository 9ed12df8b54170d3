"""What a model's errors one frame ahead say of the recording."""

import torch
from torch import Tensor

from cornn_lightning.data.chunk import shift
from cornn_lightning.data.folds import spread_sample
from cornn_lightning.data.survey import survey_of
from cornn_lightning.data.trials import Trials
from cornn_lightning.model import DynamicalModel
from cornn_lightning.optim.products import add_lower_gram

HARMLESS_NOISE = 0.02  # in the targets; less leaves the weights of an exact model unbiased
_FRAMES_PER_NEURON, _CLEAR_CORRELATION = 8, -0.1


@torch.no_grad()
def target_noise(model: DynamicalModel, trials: Trials) -> float:
    """The measurement noise, over alpha: the size of the error that it puts into the paper's targets.

    Noise on a frame enters two errors in a row with opposite signs, which noise that drives a network does not.
    If no neuron has two errors in a row, noise cannot be ruled out, and this is infinite.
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
    return float((-_covariance(error[rows], error[shift(rows, 1)])).clamp(min=0).sqrt().nan_to_num(torch.inf))


def is_plainly_noisy(trials: Trials) -> bool:
    """Whether even a linear regression of these rates on the frame before leaves the mark of harmful noise."""
    survey, n = survey_of(trials), trials.n_neurons
    chunk = trials.sample(_FRAMES_PER_NEURON * n + 1000, lookahead=2).to(trials.device)
    values, rows, neurons = survey.standardize(chunk.activity), chunk.origins(2), spread_sample(survey.active, 64)
    if len(x := values[rows].nan_to_num()) < _FRAMES_PER_NEURON * n:
        return False
    add_lower_gram(gram := torch.eye(n, device=x.device) * 1e-3 * len(x), x)
    cross = x.T @ values[:, neurons][shift(rows, 1)].nan_to_num()
    forecast = values[:-1].nan_to_num() @ torch.cholesky_solve(cross, torch.linalg.cholesky(gram))
    deviation = 2 * survey.spread.deviation / (survey.highest - survey.lowest)  # if the range were [-1, 1]
    error = (values[1:, neurons] - forecast) * deviation[neurons].to(x.device)
    # Slow signals that the errors share would hide the mark.
    shared = torch.linalg.svd(error[rows].nan_to_num(), full_matrices=False)[2][: len(neurons) // 10]
    error -= error.nan_to_num() @ shared.T @ shared
    lagged, variance = (_covariance(error[rows], error[shift(rows, lag)]) for lag in (1, 0))
    return bool(lagged < min(_CLEAR_CORRELATION * float(variance), -(HARMLESS_NOISE**2)))


def _covariance(first: Tensor, second: Tensor) -> Tensor:
    """Of errors ``(frames, neurons)``, with outliers clipped: the median over the neurons."""
    limit = 4 * first.abs().nanmedian(0).values
    return (first.clamp(-limit, limit) * second.clamp(-limit, limit)).nanmean(0).nanmedian()
