"""Forecasts of held-out frames, beside forecasts that use no coupling."""

import copy
import math
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from cornn_lightning.chunk import Chunk, Rows, shift
from cornn_lightning.fitting.job import Job
from cornn_lightning.fitting.own_history import fit_filter, fold_ranges, spread_sample
from cornn_lightning.fitting.survey import Survey
from cornn_lightning.history import LONGEST_HOLD, fill_missing
from cornn_lightning.metrics import PooledR2
from cornn_lightning.model import DynamicalModel
from cornn_lightning.observation import Observation
from cornn_lightning.trials import Trials

_BLOCKS = 8
_SMALLEST_GAIN, _SMALLEST_SHARE = 0.002, 0.1  # of the variance, or of what the rival leaves unexplained
_STANDARD_ERRORS = 2.0
_TRACED_NEURONS, _TRACED_FRAMES = 6, 300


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

    def gain_over(self, other: "Score") -> tuple[float, float]:
        """The difference in R², and its standard error over contiguous blocks."""
        share = (other.block_errors - self.block_errors) / max(self._metric.variation, 1e-30)
        return self.r2 - other.r2, float(share.std()) * math.sqrt(_BLOCKS)


class Judge:
    """Scores models that were fitted to a survey's trials, on other trials.

    Attributes:
        own_filter: A filter fitted to the survey's trials, if one is at hand.
    """

    def __init__(self, job: Job, survey: Survey, held_out: Trials, horizon: int) -> None:
        self.job, self.survey, self.held_out, self.horizon = job, survey, held_out, horizon
        self.horizons = sorted({math.ceil(horizon * tenth / 10) for tenth in range(1, 11)})
        self._baseline_scores: dict[str, list[Score]] = {}
        self.own_filter: Observation | None = None
        self._active = slice(None) if survey.active.all() else survey.active

    def _standard(self, activity: Tensor) -> Tensor:
        spread = self.survey.spread
        centred = activity - spread.mean.to(activity.dtype)
        return centred.div_(spread.deviation.to(activity.dtype)).float()[:, self._active]

    def _new_score(self, horizon: int) -> Score:
        return Score(int(self.survey.active.sum()), self.held_out.n_pairs(horizon))

    def _chunks(self, lookback: int, horizon: int) -> Iterable[Chunk]:
        return self.job.chunks("Scoring", self.held_out, lookback, horizon)

    @torch.no_grad()
    def score(self, model: DynamicalModel, horizons: list[int], *, coupled: bool = True) -> list[Score]:
        """The model's score at each horizon, all from the same frames; or that of the model with no coupling."""
        network, observation = model.network, model.observation
        if not coupled:
            network = copy.deepcopy(network)
            network.recurrent_weight.zero_()
        scores = [self._new_score(horizons[-1]) for _ in horizons]
        for chunk in self._chunks(observation.lookback, horizons[-1]):
            rows, target = chunk.origins(horizons[-1]), self._standard(chunk.activity)
            estimate = observation.estimate(observation.encode(chunk.activity), chunk, rows)
            forecasts = model.run_ahead(estimate, chunk, rows, horizons, network)
            for score, horizon, rates in zip(scores, horizons, forecasts, strict=True):
                forecast = observation.decode(rates.to(chunk.activity.dtype))
                score.add(self._standard(forecast), target[shift(rows, horizon)])
        return scores

    @torch.no_grad()
    def one_step_error(self, model: DynamicalModel) -> float:
        """The mean absolute error one frame ahead, which outliers in the noise do not dominate."""
        total = 0.0
        for chunk in self._chunks(model.observation.lookback, 1):
            rows = chunk.origins(1)
            forecast = model.forecast_rows(chunk, rows, 1)
            total += float(
                (self._standard(forecast) - self._standard(chunk.activity)[shift(rows, 1)]).abs_().nansum()
            )
        return total / (self.held_out.n_pairs(1) * int(self.survey.active.sum()))

    def _own_history(self) -> Score:
        observation, score, trials = self.own_filter, self._new_score(self.horizon), self.survey.trials
        if observation is None:
            observation = Observation(trials.n_neurons, 0, self.horizon, bounded=False)
            self.survey.normalize(observation, "standard", inputs=False)
            fit_filter(self.job, observation, trials, self.horizon)
        for chunk in self._chunks(observation.lookback, self.horizon):
            rows = chunk.origins(self.horizon)
            estimate = observation.estimate(observation.encode(chunk.activity), chunk, rows)
            forecast = observation.decode(
                observation.own_forecast(estimate, self.horizon).to(chunk.activity.dtype)
            )
            score.add(self._standard(forecast), self._standard(chunk.activity)[shift(rows, self.horizon)])
        return score

    def _shared_regressors(self, model: DynamicalModel, chunk: Chunk, rows: Rows, horizon: int) -> Tensor:
        inputs = model.mean_inputs(chunk, rows, horizon)
        inputs = torch.zeros(len(chunk.after[rows]), 0) if inputs is None else inputs.float()
        return torch.nn.functional.pad(inputs, (0, 1), value=1)

    def _fit_uncoupled(self, model: DynamicalModel) -> list[tuple[Tensor, Tensor]]:
        """For each horizon: each neuron's slope on its own value, and its weights on the inputs and a constant."""
        sums: list[list[Any]] = [[0.0] * 5 for _ in self.horizons]
        for chunk in self.job.chunks("Baselines", self.survey.trials, LONGEST_HOLD, self.horizon):
            values = fill_missing(self._standard(chunk.activity), chunk.before)
            for index, horizon in enumerate(self.horizons):
                rows = chunk.origins(horizon)
                now, later, shared = (
                    values[rows],
                    values[shift(rows, horizon)],
                    self._shared_regressors(model, chunk, rows, horizon),
                )
                parts = (
                    shared.T @ shared,
                    shared.T @ now,
                    shared.T @ later,
                    (now * now).sum(0),
                    (now * later).sum(0),
                )
                sums[index] = [total + part.double() for total, part in zip(sums[index], parts, strict=True)]
        fits = []
        for gram, with_now, with_later, squares, products in sums:
            inverse = torch.linalg.pinv(gram, rtol=1e-6, hermitian=True)
            variance = squares - (with_now * (inverse @ with_now)).sum(0)
            slope = (products - (with_now * (inverse @ with_later)).sum(0)) / variance.clamp(min=1e-3)
            fits.append((slope.float(), (inverse @ (with_later - slope * with_now)).float()))
        return fits

    def uncoupled_r2(self, model: DynamicalModel) -> float:
        """The uncoupled baseline at the horizon. The model only lends its encoding of the inputs."""
        return self._baselines(model)["uncoupled"][-1].r2

    def _baselines(self, model: DynamicalModel) -> dict[str, list[Score]]:
        if self._baseline_scores:
            return self._baseline_scores
        fits = self._fit_uncoupled(model)
        scores = {name: [self._new_score(self.horizon) for _ in fits] for name in ("persistence", "uncoupled")}
        self._baseline_scores = scores
        for chunk in self._chunks(LONGEST_HOLD, self.horizon):
            rows, values = chunk.origins(self.horizon), self._standard(chunk.activity)
            now = fill_missing(values, chunk.before)[rows]
            for index, (horizon, (slope, weights)) in enumerate(zip(self.horizons, fits, strict=True)):
                target, shared = values[shift(rows, horizon)], self._shared_regressors(model, chunk, rows, horizon)
                scores["persistence"][index].add(now, target)
                scores["uncoupled"][index].add(torch.addmm(slope * now, shared, weights), target)
        return scores

    def _traces(self, model: DynamicalModel) -> dict[str, Any]:
        """A short stretch of a few neurons, with the forecasts that were made a horizon earlier."""
        longest = max(self.held_out, key=lambda trial: trial.stop - trial.start)
        length = min(longest.stop - longest.start, _TRACED_FRAMES + self.horizon)
        (chunk,) = Trials([longest.part(0, length)]).chunks(frames=length)
        chunk, rows = chunk.to(torch.device("cpu")), chunk.origins(self.horizon)
        neurons = spread_sample(self.survey.active, _TRACED_NEURONS)
        with torch.no_grad():
            pair = chunk.activity[shift(rows, self.horizon)], model.forecast_rows(chunk, rows, self.horizon)
        recorded, forecast = (
            [[float(f"{v:.6g}") for v in row] for row in part.T[neurons].tolist()] for part in pair
        )
        place = {"trial": longest.number, "first_frame": longest.first_frame + self.horizon}
        return {"neurons": neurons.tolist(), **place, "recorded": recorded, "forecast": forecast}

    def verdict(self, model: DynamicalModel) -> dict[str, Any]:
        """The ``held_out`` section of the metrics."""
        curves = {"model": self.score(model, self.horizons), **self._baselines(model)}
        final = {name: scores[-1] for name, scores in curves.items()}
        final["own_history"] = self._own_history()
        # A rival has the model's memory. A smooth trace's past gives away its inputs, which one frame does not.
        rivals = [final["persistence"], final["uncoupled"]]
        rivals += [final["own_history"]] if model.observation.filtered else []
        rivals += self.score(model, [self.horizon], coupled=False)
        rival = max(rivals, key=lambda score: score.r2)
        gain, error = final["model"].gain_over(rival)
        least_gain = min(_SMALLEST_GAIN, _SMALLEST_SHARE * (1 - rival.r2))
        return {
            "horizon": self.horizon,
            "n_frames": self.held_out.n_frames,
            "r2": {name: score.r2 for name, score in final.items()},
            "gain_over_uncoupled": final["model"].r2 - final["uncoupled"].r2,
            "coupling_gain": gain,
            "coupling_gain_error": error,
            "coupling_helps": gain > max(least_gain, _STANDARD_ERRORS * error),
            "by_horizon": {"horizons": self.horizons}
            | {name: [s.r2 for s in scores] for name, scores in curves.items()},
            "traces": self._traces(model),
        }
