"""How well a joint fit's network forecasts the frames that it is being fitted to.

The objective holds the evidence only to second order. Where the model is wrong for a recording, descent goes on
lowering it long after the network has begun to get worse, and only a forecast shows that.
"""

import torch

from cornn_lightning.data.folds import spread_sample
from cornn_lightning.data.survey import survey_of
from cornn_lightning.data.trials import Trials
from cornn_lightning.model import DynamicalModel

_FRAMES, _HORIZONS = 2000, (1, 2, 4, 10)


@torch.no_grad()
def forecast_error(model: DynamicalModel, trials: Trials) -> torch.Tensor:
    """The mean square over some frames, neurons and horizons, with each neuron divided by its deviation."""
    horizons = sorted({trials.supported_horizon(horizon) for horizon in _HORIZONS})
    chunk = trials.sample(_FRAMES, model.lookback, horizons[-1]).to(model.alpha.device)
    neurons = spread_sample(model.measurement.active)
    rows = torch.arange(len(chunk.after), device=neurons.device)[chunk.origins(horizons[-1])]
    recorded, deviation = (
        chunk.activity[:, neurons],
        survey_of(trials).spread.deviation.to(chunk.activity)[neurons],
    )
    forecasts = zip(horizons, model.forecasts(chunk, rows, horizons, neurons), strict=True)
    errors = [
        ((forecast - recorded[rows + ahead]) / deviation).square_().nanmean() for ahead, forecast in forecasts
    ]
    return torch.stack(errors).mean()
