"""The observer's forecasts of some training frames: a check on the joint fit, and the blend with own history."""

from collections.abc import Iterator

import torch
from torch import Tensor

from cornn_lightning.data.chunk import Chunk, shift
from cornn_lightning.data.folds import steady_slope
from cornn_lightning.data.trials import Trials
from cornn_lightning.model import DynamicalModel
from cornn_lightning.model.windows import LOOKBACK, combine, fill_missing, window_means
from cornn_lightning.regression.own_history import USUAL_HORIZON, own_forecast_weights
from cornn_lightning.solvers.latent.exchange import observer_of

_CHECKED_FRAMES, _CHECK_LOOKBACK = 640, 32
_MOST_DOUBT = 10.0
_BLENDED_FRAMES = 1000


def _ahead(model: DynamicalModel, chunk: Chunk, horizons: list[int]) -> Iterator[tuple[Tensor, Tensor]]:
    """At each horizon, the encoded forecasts of the network alone, and their targets."""
    observer, rows = observer_of(model), chunk.origins(horizons[-1])
    recorded = model.measurement.encode(chunk.activity).to(model.alpha.dtype)
    observer.blend = observer.blend[:0]
    forecasts = model.run_ahead(observer(model, recorded, chunk, rows), chunk, rows, horizons)
    return ((found, recorded[shift(rows, ahead)]) for ahead, found in zip(horizons, forecasts, strict=True))


def forecast_error(model: DynamicalModel, trials: Trials, spread: Tensor) -> float:
    """The mean square error, in units of ``spread``. Unlike the joint objective, it cannot use later frames."""
    horizons = sorted({1, trials.supported_horizon(USUAL_HORIZON)})
    chunk = trials.sample(_CHECKED_FRAMES, _CHECK_LOOKBACK, horizons[-1]).to(model.alpha.device)
    # The weights were fitted to these frames, and doubting them would only blur the comparison of two rounds.
    weight_error = observer_of(model).weight_error
    observer_of(model).weight_error = weight_error.clamp(max=_MOST_DOUBT)
    weight = (model.measurement.scale / spread.to(model.measurement.scale)).to(model.alpha.dtype)
    errors = [((found - target) * weight).square().nanmean() for found, target in _ahead(model, chunk, horizons)]
    observer_of(model).weight_error = weight_error
    return float(sum(errors))


def blend_forecasts(model: DynamicalModel, trials: Trials, horizon: int) -> None:
    """Set the observer's ``blend`` and ``own_weights``."""
    observer = observer_of(model)
    own_weights = own_forecast_weights(trials, model.measurement, horizon).to(observer.own_weights)
    chunk = trials.sample(_BLENDED_FRAMES, LOOKBACK, len(own_weights)).to(model.alpha.device)
    filled = fill_missing(model.measurement.encode(chunk.activity).to(own_weights.dtype), chunk.before)
    means, blend = window_means(filled, chunk.before, chunk.origins(len(own_weights))), []
    pairs = _ahead(model, chunk, list(range(1, len(own_weights) + 1)))
    for (forecast, target), weights in zip(pairs, own_weights, strict=True):
        own = combine(means, weights)
        blend.append(steady_slope(forecast - own, (target - own).nan_to_num_()))
    observer.blend, observer.own_weights = torch.stack(blend), own_weights
