"""A model's forecasts beside those of its rivals, and whether its coupling helps."""

import math
from typing import Any

import torch

from cornn_lightning.data.checks import positive_integer
from cornn_lightning.data.chunk import shift
from cornn_lightning.data.folds import spread_sample
from cornn_lightning.data.trials import Trials
from cornn_lightning.errors import InputError
from cornn_lightning.evaluation.rivals import OwnHistory, Persistence, Uncoupled, without_coupling
from cornn_lightning.evaluation.scores import Scorer
from cornn_lightning.model import DynamicalModel

_SMALLEST_GAIN, _SMALLEST_SHARE = 0.002, 0.1  # of the variance, or of what the rival leaves unexplained
_STANDARD_ERRORS = 2.0
_TRACED_NEURONS, _TRACED_FRAMES = 6, 300


def evaluate(
    model: DynamicalModel,
    activity: Any,
    inputs: Any = None,
    *,
    training: Any = None,
    training_inputs: Any = None,
    horizon: int = 10,
) -> dict[str, Any]:
    """Score a model's forecasts of any data, as ``fit`` does for ``metrics["held_out"]``.

    Args:
        model: From ``fit``, a ``Trainer`` or a file, whatever solver made it.
        activity: What ``fit`` takes. The scores are held out only if the model was not fitted to it.
        inputs: Needed if the model has inputs.
        training: What the rivals are fitted to: best, the model's own training data. By default they are
            fitted to ``activity`` itself, which favours them.
        training_inputs: The inputs that go with ``training``.
        horizon: How many frames ahead forecasts are scored. Short trials shorten it.
    """
    held_out = Trials.build(activity, inputs)
    fitted_to = held_out if training is None else Trials.build(training, training_inputs)
    for name, trials in (("activity", held_out), ("training", fitted_to)):
        if (trials.n_neurons, trials.n_inputs) != (model.n_neurons, model.n_inputs):
            raise InputError(
                f"The model has {model.n_neurons} neurons and {model.n_inputs} inputs, but {name} has "
                f"{trials.n_neurons} and {trials.n_inputs}. Give the same neurons, with their inputs."
            )
    scorer = Scorer(fitted_to, held_out)
    horizon = scorer.supported_horizon(positive_integer("horizon", horizon))
    horizons = sorted({math.ceil(horizon * tenth / 10) for tenth in range(1, 11)})
    curves = {
        "model": scorer.scores(model, horizons),
        "persistence": scorer.scores(Persistence(fitted_to), horizons),
        "uncoupled": scorer.scores(Uncoupled(fitted_to, horizons), horizons),
    }
    final = {name: scores[-1] for name, scores in curves.items()}
    (final["own_history"],) = scorer.scores(OwnHistory(fitted_to, horizon), [horizon])
    # A rival has the model's memory. A smooth trace's past gives away its inputs, which one frame does not.
    rivals = [final["persistence"], final["uncoupled"], *scorer.scores(without_coupling(model), [horizon])]
    rivals += [final["own_history"]] if model.state_estimate.has_memory else []
    rival = max(rivals, key=lambda score: score.r2)
    gain, error = final["model"].gain_over(rival)
    least_gain = min(_SMALLEST_GAIN, _SMALLEST_SHARE * (1 - rival.r2))
    return {
        "horizon": horizon,
        "n_frames": held_out.n_frames,
        "r2": {name: score.r2 for name, score in final.items()},
        "gain_over_uncoupled": final["model"].r2 - final["uncoupled"].r2,
        "coupling_gain": gain,
        "coupling_gain_error": error,
        "coupling_helps": gain > max(least_gain, _STANDARD_ERRORS * error),
        "by_horizon": {"horizons": horizons} | {name: [s.r2 for s in scores] for name, scores in curves.items()},
        "traces": _traces(model, scorer, horizon),
    }


@torch.no_grad()
def _traces(model: DynamicalModel, scorer: Scorer, horizon: int) -> dict[str, Any]:
    """A short stretch of a few neurons, with the forecasts that were made a horizon earlier."""
    longest = max(scorer.held_out, key=lambda trial: trial.stop - trial.start)
    length = min(longest.stop - longest.start, _TRACED_FRAMES + horizon)
    (chunk,) = Trials([longest.part(0, length)]).chunks(frames=length)
    rows, neurons = chunk.origins(horizon), spread_sample(scorer.survey.active, _TRACED_NEURONS)
    pair = chunk.activity[shift(rows, horizon)], model.forecast_rows(chunk, rows, horizon)
    recorded, forecast = ([[float(f"{v:.6g}") for v in row] for row in part.T[neurons].tolist()] for part in pair)
    place = {"trial": longest.number, "first_frame": longest.first_frame + horizon}
    return {"neurons": neurons.tolist(), **place, "recorded": recorded, "forecast": forecast}
