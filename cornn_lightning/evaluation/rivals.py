"""Forecasts that use no other neuron. Each is fitted to training trials, and is a ``Forecaster``."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from cornn_lightning.data.chunk import Chunk, Rows, shift
from cornn_lightning.data.survey import survey_of
from cornn_lightning.data.trials import Trials
from cornn_lightning.model import DynamicalModel, Measurement, Network, Transition
from cornn_lightning.model.windows import LONGEST_HOLD, LOOKBACK, combine, fill_missing, window_means
from cornn_lightning.regression.own_history import own_forecast_weights


class Rival:
    """What the rivals share: standard units, in which a missing sample is the mean.

    A rival is fitted to some ``neurons``, and forecasts only those.
    """

    lookback = LONGEST_HOLD

    def __init__(self, training: Trials, neurons: Tensor) -> None:
        self.training, self.neurons = training.of_neurons(neurons), neurons
        self.units = Measurement(len(neurons), training.n_inputs).to(training.device)
        self.units.normalize(survey_of(self.training), "standard")

    def values(self, chunk: Chunk) -> Tensor:
        return fill_missing(self.units.encode(chunk.activity).float(), chunk.before)

    def shared_regressors(self, chunk: Chunk, rows: Rows, horizon: int) -> Tensor:
        """The inputs over the horizon, and a constant."""
        inputs = chunk.mean_inputs(rows, horizon)
        shared = chunk.activity[:, :0][rows] if inputs is None else self.units.encode_inputs(inputs)
        return torch.nn.functional.pad(shared.float(), (0, 1), value=1)

    def forecasts(
        self, chunk: Chunk, rows: Rows, horizons: list[int], neurons: Tensor | None = None
    ) -> Iterator[Tensor]:
        for forecast in self.encoded_forecasts(chunk.of_neurons(self.neurons), rows, horizons):
            yield self.units.decode(forecast.to(chunk.activity.dtype))

    def encoded_forecasts(self, chunk: Chunk, rows: Rows, horizons: list[int]) -> Iterator[Tensor]:
        raise NotImplementedError


class Persistence(Rival):
    """The frame stays as it is."""

    def encoded_forecasts(self, chunk: Chunk, rows: Rows, horizons: list[int]) -> Iterator[Tensor]:
        now = self.values(chunk)[rows]
        return (now for _ in horizons)


class Uncoupled(Rival):
    """Each neuron regressed on its own value, on the inputs and on a constant, for each of the horizons."""

    def __init__(self, training: Trials, neurons: Tensor, horizons: list[int]) -> None:
        super().__init__(training, neurons)
        sums: dict[int, list[Any]] = {horizon: [0.0] * 5 for horizon in horizons}
        for chunk in self.training.chunks(
            LONGEST_HOLD, horizons[-1], description="Baselines", device=training.device
        ):
            values = self.values(chunk)
            for horizon in horizons:
                rows = chunk.origins(horizon)
                now, later = values[rows], values[shift(rows, horizon)]
                shared = self.shared_regressors(chunk, rows, horizon)
                products = [shared.T @ other for other in (shared, now, later)]
                parts = (*products, (now * now).sum(0), (now * later).sum(0))
                sums[horizon] = [total + part.double() for total, part in zip(sums[horizon], parts, strict=True)]
        self._fits = {horizon: self._solve(*parts) for horizon, parts in sums.items()}

    @staticmethod
    def _solve(
        gram: Tensor, with_now: Tensor, with_later: Tensor, squares: Tensor, products: Tensor
    ) -> tuple[Tensor, Tensor]:
        inverse = torch.linalg.pinv(gram, rtol=1e-6, hermitian=True)
        variance = squares - (with_now * (inverse @ with_now)).sum(0)
        slope = (products - (with_now * (inverse @ with_later)).sum(0)) / variance.clamp(min=4e-5)
        return slope.float(), (inverse @ (with_later - slope * with_now)).float()

    def encoded_forecasts(self, chunk: Chunk, rows: Rows, horizons: list[int]) -> Iterator[Tensor]:
        now = self.values(chunk)[rows]
        for horizon in horizons:
            slope, weights = self._fits[horizon]
            yield torch.addmm(slope * now, self.shared_regressors(chunk, rows, horizon), weights)


class OwnHistory(Rival):
    """Each neuron regressed on its own last 256 frames, for horizons up to ``reach``.

    With a model's ``stride``, it is the very forecast that the model builds on.
    """

    lookback = LOOKBACK

    def __init__(self, training: Trials, neurons: Tensor, reach: int, stride: int = 0) -> None:
        super().__init__(training, neurons)
        self.weights = own_forecast_weights(self.training, self.units, reach, stride).to(training.device)

    def encoded_forecasts(self, chunk: Chunk, rows: Rows, horizons: list[int]) -> Iterator[Tensor]:
        means = window_means(self.values(chunk), chunk.before, rows)
        return (combine(means, self.weights[horizon - 1]) for horizon in horizons)


class _Cut(Network):
    """A view of a network in which no neuron hears another."""

    def __init__(self, network: Transition) -> None:
        vars(self).update(vars(network))

    def currents(self, rates: Tensor, inputs: Tensor | None = None) -> Tensor:
        currents = rates * self.recurrent_weight.diagonal() + (0 if self.linear.bias is None else self.linear.bias)
        return currents if inputs is None else currents + inputs @ self.input_weight.T


def without_coupling(model: DynamicalModel) -> DynamicalModel:
    """The model without its weights between neurons."""
    return model.with_network(_Cut(model.network))
