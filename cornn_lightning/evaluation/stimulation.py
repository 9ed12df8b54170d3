"""How well a model predicts the responses to stimulation that it was not fitted to.

A response is what was recorded after an onset, less the model's forecast without that light, averaged over the
following frames. Neurons that were lit themselves are left out, so that only the spread through the network
counts.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from cornn_lightning.data.chunk import Chunk
from cornn_lightning.data.survey import survey_of
from cornn_lightning.data.trials import Trials
from cornn_lightning.model import DynamicalModel
from cornn_lightning.model.state import Estimate

_MOST_VALUES, _FEWEST_RESPONSES = 2**23, 5


class _Responses(NamedTuple):
    """Each is ``(onsets, neurons)``. Responses are in deviations of the training frames, and NaN if not scored."""

    light: Tensor
    recorded: Tensor
    predicted: Tensor


@torch.no_grad()
def stimulation_scores(
    model: DynamicalModel, training: Trials, held_out: Trials, horizon: int
) -> dict[str, Any] | None:
    """``metrics["held_out"]["stimulation"]``; ``None`` if no stimulation was held out.

    R² is against predicting no response. The stimulus-triggered average is the regression of the training
    responses on the light, which for one target at a time is their mean, shrunk as far as cross-validation says.
    """
    if not held_out.has_stimulation:
        return None
    deviation = survey_of(training).spread.deviation.to(model.alpha)
    if (unseen := _responses(model, held_out, horizon, deviation)) is None:
        return None
    seen = _responses(model, training, horizon, deviation) if training.has_stimulation else None
    squares = unseen.recorded.square().nansum(1)

    def removed(predicted: Tensor) -> Tensor:
        return squares - (unseen.recorded - predicted).square().nansum(1)

    ours, count = removed(unseen.predicted), len(squares)
    error = float(ours.std() * count**0.5 / squares.sum()) if count > 1 else None
    r2 = float(ours.sum() / squares.sum())
    average = (
        None if seen is None else float(removed(unseen.light @ _triggered_average(seen)).sum() / squares.sum())
    )
    return {
        "r2": r2,
        "r2_error": error,
        "triggered_average_r2": average,
        "n_held_out": count,
        "n_steps": horizon,
        "predicts": count >= _FEWEST_RESPONSES and error is not None and r2 > 2 * error,
    }


def _responses(model: DynamicalModel, trials: Trials, n_steps: int, deviation: Tensor) -> _Responses | None:
    found = []
    for chunk in trials.head(_MOST_VALUES // model.n_neurons + 1000).chunks(model.lookback, n_steps):
        chunk = model.checked_chunk(chunk)
        acting = chunk.light(model.stimulation_delay)
        if acting is None or not len(rows := _onsets(chunk, acting, n_steps)):
            continue
        recorded, steps = model.measurement.encode(chunk.activity), rows + torch.arange(n_steps).to(rows)[:, None]
        estimate: Estimate = model.state_estimate(model, recorded, chunk, rows)
        lit, dark = (
            torch.stack(list(model.run_ahead(estimate, each, rows, list(range(1, n_steps + 1)))))
            for each in (chunk, Chunk(chunk.activity, chunk.inputs, chunk.pieces))
        )
        lit, dark = (model.possible(model.measurement.decode(run)) for run in (lit, dark))
        later, light = chunk.activity[steps + 1].to(lit), acting[steps].to(lit)
        is_direct = (light != 0).any(0)
        is_scored = (~is_direct | is_direct.all(1, keepdim=True)) & model.measurement.active
        parts = ((part - dark).masked_fill(later.isnan() | ~is_scored, torch.nan) for part in (later, lit))
        found.append((light.mean(0), *(part.nanmean(0) / deviation for part in parts)))
    if not found:
        return None
    light, recorded, predicted = (torch.cat(part) for part in zip(*found, strict=True))
    kept = recorded.nan_to_num().any(1)
    return _Responses(light[kept], recorded[kept], predicted[kept]) if kept.any() else None


def _onsets(chunk: Chunk, light: Tensor, n_steps: int) -> Tensor:
    """The rows at which a neuron's light comes on, after a frame without it, and far enough apart."""
    is_on = light != 0
    begins, rows = (is_on & ~is_on.roll(1, 0)).any(1) & (chunk.before > 0), chunk.later(chunk.origins(n_steps), 0)
    kept: list[int] = []
    for row in rows[begins[rows]].tolist():
        if not kept or row >= kept[-1] + n_steps:
            kept.append(row)
    return rows.new_tensor(kept)


def _triggered_average(seen: _Responses) -> Tensor:
    """``(lit neurons, responding neurons)``, with the ridge that predicts each response best from the others."""
    left, values, right = torch.linalg.svd(seen.light, full_matrices=False)
    targets = seen.recorded.nan_to_num()
    projected = left.T @ targets

    def left_out_error(ridge: Tensor) -> float:
        kept = values.square() / (values.square() + ridge)
        return float(((targets - left * kept @ projected) / (1 - left.square() @ kept)[:, None]).square().sum())

    ridge = min(values.max().square() * torch.logspace(-4, 2, 19).to(values) + 1e-30, key=left_out_error)
    return right.T * (values / (values.square() + ridge)) @ projected
