"""Coupling that is faster than a frame."""

import torch
from torch import Tensor

from cornn_lightning.data.chunk import shift
from cornn_lightning.data.survey import survey_of
from cornn_lightning.data.trials import Trials
from cornn_lightning.model.windows import LONGEST_HOLD, fill_missing
from cornn_lightning.optim.products import linear

_RIDGE = 0.01  # a frame, in standard units


@torch.no_grad()
def same_frame(trials: Trials) -> Tensor:
    """``(neurons, neurons)``: the correlation of what the frame before, and the inputs, leave unexplained.

    It has no direction. Fast synapses, gap junctions, fast common input and crosstalk all add to it.
    """
    survey, n, count = survey_of(trials), trials.n_neurons, trials.n_pairs()
    gram, total = torch.zeros(()).double(), torch.zeros(()).double()
    for chunk in trials.chunks(LONGEST_HOLD, device=trials.device):
        values, rows = fill_missing(survey.standardize(chunk.activity), chunk.before), chunk.origins()
        parts = [values[shift(rows, 1)], values[rows]]
        if chunk.inputs is not None:
            centred = chunk.inputs[rows] - survey.spread.input_mean.to(trials.device)
            parts.append((centred / survey.spread.input_deviation.to(trials.device)).float())
        x = torch.cat(parts, dim=1)
        gram, total = gram + linear(x.T, x.T).double(), total + x.sum(0).double()
    covariance = gram / count - total.outer(total) / count**2
    earlier, cross = covariance[n:, n:], covariance[n:, :n]
    weights = torch.linalg.solve(earlier + _RIDGE * torch.eye(len(earlier), device=trials.device), cross)
    left = covariance[:n, :n] - weights.T @ (cross + _RIDGE * weights)
    deviation = left.diagonal().clamp(min=1e-30).sqrt()
    return ((left + left.T) / 2 / deviation.outer(deviation)).clamp(-1, 1)
