"""Pooled R² of any way to forecast, on held-out frames."""

import math
from collections.abc import Iterator
from typing import Protocol

import torch
from torch import Tensor

from cornn_lightning.data.chunk import Chunk, Rows, shift
from cornn_lightning.data.folds import fold_ranges
from cornn_lightning.data.survey import survey_of
from cornn_lightning.data.trials import Trials
from cornn_lightning.evaluation.metrics import PooledR2

_BLOCKS = 8


class Forecaster(Protocol):
    """A model, or one of its rivals."""

    @property
    def lookback(self) -> int:
        """How many earlier frames a forecast can depend on."""

    def forecasts(self, chunk: Chunk, rows: Rows, horizons: list[int]) -> Iterator[Tensor]:
        """From these rows of a chunk, the forecast at each of these rising horizons, in the user's units."""


class Score:
    """The pooled R² of one way to forecast, with each neuron divided by its training deviation."""

    def __init__(self, n_neurons: int, n_pairs: int) -> None:
        self._metric, self._n_pairs, self._seen = PooledR2(n_neurons), n_pairs, 0
        self.block_errors = torch.zeros(_BLOCKS, dtype=torch.float64)

    def add(self, forecast: Tensor, target: Tensor) -> None:
        for block, part in fold_ranges(self._seen, len(target), self._n_pairs, _BLOCKS):
            before = float(self._metric.sums[3].sum())
            self._metric.update(forecast[part], target[part])
            self.block_errors[block] += float(self._metric.sums[3].sum()) - before
        self._seen += len(target)

    @property
    def r2(self) -> float:
        return float(self._metric.compute()) if self._seen else 0.0

    @property
    def r2_by_neuron(self) -> Tensor:
        """NaN for a neuron that does not vary."""
        count, total, squares, errors = self._metric.sums
        variation = squares - total.square() / count.clamp(min=1)
        return (1 - errors / variation).where(variation > 1e-6 * squares, torch.nan)

    def gain_over(self, other: "Score") -> tuple[float, float]:
        """The difference in R², and its standard error over contiguous blocks."""
        share = (other.block_errors - self.block_errors) / max(self._metric.variation, 1e-30)
        return self.r2 - other.r2, float(share.std()) * math.sqrt(_BLOCKS)


class Scorer:
    """Scores forecasts of ``held_out``, in units that ``training`` sets."""

    def __init__(self, training: Trials, held_out: Trials) -> None:
        self.training, self.held_out, self.survey = training, held_out, survey_of(training)
        self._active = slice(None) if self.survey.active.all() else self.survey.active
        self.usual_horizons = sorted({self.supported_horizon(horizon) for horizon in (1, 2, 4, 10)})
        self._n_active = int(self.survey.active.sum())

    def supported_horizon(self, wanted: int) -> int:
        """The longest horizon, up to the one wanted, that both parts of the data support."""
        return min(part.supported_horizon(wanted) for part in (self.training, self.held_out))

    def of_all_neurons(self, values: Tensor) -> list[float]:
        """A value for each scored neuron, with NaN put in for the others."""
        return (
            values.new_full(self.survey.active.shape, torch.nan)
            .masked_scatter(self.survey.active, values)
            .tolist()
        )

    def _standard(self, activity: Tensor) -> Tensor:
        return self.survey.standardize(activity.cpu())[:, self._active]

    def _pairs(
        self, forecaster: Forecaster, horizons: list[int], reach: int
    ) -> Iterator[tuple[int, Tensor, Tensor]]:
        """The index of a horizon, with forecasts and their targets, all from the same frames."""
        for chunk in self.held_out.chunks(forecaster.lookback, reach, description="Scoring"):
            rows, target = chunk.origins(reach), self._standard(chunk.activity)
            for index, forecast in enumerate(forecaster.forecasts(chunk, rows, horizons)):
                yield index, self._standard(forecast), target[shift(rows, horizons[index])]

    @torch.no_grad()
    def scores(self, forecaster: Forecaster, horizons: list[int], reach: int = 0) -> list[Score]:
        """The score at each of these rising horizons, from frames that all of them and ``reach`` can follow."""
        reach = max(reach, horizons[-1])
        scores = [Score(self._n_active, self.held_out.n_pairs(reach)) for _ in horizons]
        for index, forecast, target in self._pairs(forecaster, horizons, reach):
            scores[index].add(forecast, target)
        return scores

    def mean_error(self, forecaster: Forecaster) -> float:
        """``1 - R²``, averaged over the usual horizons."""
        scores = self.scores(forecaster, self.usual_horizons)
        return 1 - sum(score.r2 for score in scores) / len(scores)

    @torch.no_grad()
    def one_step_error(self, forecaster: Forecaster) -> float:
        """The mean absolute error one frame ahead, which outliers in the noise do not dominate."""
        total = sum(
            float((forecast - target).abs_().nansum()) for _, forecast, target in self._pairs(forecaster, [1], 1)
        )
        return total / (self.held_out.n_pairs(1) * self._n_active)
