"""An indicator's decay, from the traces."""

import torch

from cornn_lightning.data.chunk import shift
from cornn_lightning.data.folds import spread_sample
from cornn_lightning.data.survey import survey_of
from cornn_lightning.data.trials import Trials

_NEURONS, _FRAMES, _LAGS, _BLOCKS = 200, 10_000, 4, 4


def indicator_of(trials: Trials) -> float:
    """The share of a trace that stays in a frame: that by which the neurons' own noise, as of spikes, fades.

    That noise is what lies along the weaker half of the principal axes. They are taken from other frames, since in
    the same ones they are weak where slow noise happens to cancel. Noise without a memory gives a short decay.
    """
    trials = trials.of_neurons(spread_sample(survey_of(trials).active, _NEURONS))
    chunk = trials.sample(_FRAMES, 0, _LAGS).to(torch.device("cpu"))
    values, rows = survey_of(trials).standardize(chunk.activity).nan_to_num_().double(), chunk.origins(_LAGS)
    products, weaker = values.T @ values, max(values.shape[1] // 2, 1)
    lagged = torch.stack([values[shift(rows, lag)] for lag in range(_LAGS + 1)])
    covariances = values.new_zeros(_LAGS + 1)
    for block in lagged.tensor_split(_BLOCKS, dim=1):
        own = block @ torch.linalg.eigh(products - block[0].T @ block[0])[1][:, :weaker]
        covariances += (own[0] * own).sum((1, 2))
    before, after = covariances[1:-1].sum(), covariances[2:].sum()
    # Two standard errors, squared.
    chance = 2**2 * (_LAGS - 1) * covariances[0].square() / (lagged.shape[1] * weaker)
    return float((after * before / (before.square() + chance)).nan_to_num().clamp(0.3, 0.99))
