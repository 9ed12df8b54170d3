"""An indicator's decay, from the traces."""

import torch

from cornn_lightning.data.chunk import shift
from cornn_lightning.data.folds import spread_sample
from cornn_lightning.data.survey import survey_of
from cornn_lightning.data.trials import Trials

_NEURONS, _FRAMES, _LAGS = 200, 10_000, 4


def indicator_of(trials: Trials) -> float:
    """The share of a trace that stays in a frame."""
    trials = trials.of_neurons(spread_sample(survey_of(trials).active, _NEURONS))
    chunk = trials.sample(_FRAMES, 0, _LAGS).to(torch.device("cpu"))
    values, rows = survey_of(trials).standardize(chunk.activity).nan_to_num_().double(), chunk.origins(_LAGS)
    axes = torch.linalg.eigh(values.T @ values)[1][:, : max(values.shape[1] // 2, 1)]
    own = values @ axes
    lagged = torch.stack([(own[rows] * own[shift(rows, lag)]).sum() for lag in range(1, _LAGS + 1)])
    return float((lagged[1:].sum() / lagged[:-1].sum()).nan_to_num().clamp(0.3, 0.99))
