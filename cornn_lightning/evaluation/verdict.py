"""A model's forecasts beside those of its rivals, and whether the data support its coupling."""

import math
from typing import Any

import torch

from cornn_lightning.data.checks import positive_integer
from cornn_lightning.data.screening import as_fitted, messages
from cornn_lightning.data.trials import Trials
from cornn_lightning.errors import InputError, warn
from cornn_lightning.evaluation.co_smoothing import co_smoothing
from cornn_lightning.evaluation.direction import direction_test
from cornn_lightning.evaluation.null import LEVEL, null_test
from cornn_lightning.evaluation.rivals import OwnHistory, Persistence, Uncoupled, without_coupling
from cornn_lightning.evaluation.scores import Forecaster, Score, Scorer
from cornn_lightning.evaluation.shared_signals import SharedSignals
from cornn_lightning.evaluation.spikes import bins_to_merge
from cornn_lightning.evaluation.stimulation import stimulation_scores
from cornn_lightning.memory import explaining_memory
from cornn_lightning.model import DynamicalModel
from cornn_lightning.optim.precision import own_precision

_SMALLEST_GAIN, _SMALLEST_SHARE = 0.002, 0.1  # of the variance, or of what the rival leaves unexplained
_SMALLEST_R2 = 0.01  # that counts as a forecast
_LEAST_OWN_PART = 0.25  # of the coupling's gain, or of the error that shared signals leave


@explaining_memory()
@own_precision()
def evaluate(
    model: DynamicalModel,
    activity: Any,
    inputs: Any = None,
    *,
    training: Any = None,
    training_inputs: Any = None,
    horizon: int = 10,
    seed: int = 0,
    stimulation: Any = None,
    training_stimulation: Any = None,
) -> dict[str, Any]:
    """Score a model's forecasts of any data and its prediction of hidden neurons, as in ``metrics["held_out"]``.

    The data are checked as ``fit`` checks them, so wild samples and flash frames are not scored.

    Args:
        model: From ``fit``, a ``Trainer`` or a file, whatever solver made it.
        activity: What ``fit`` takes. The scores are held out only if the model was not fitted to it.
        inputs: Needed if the model has inputs.
        training: What the rivals are fitted to, and the null control is run on: best, the model's own training
            data. By default it is ``activity`` itself, which favours the rivals.
        training_inputs: The inputs that go with ``training``.
        horizon: How many frames ahead forecasts are scored. Short trials shorten it.
        seed: For the null control.
        stimulation: What was delivered during ``activity``, as for ``fit``.
        training_stimulation: The same for ``training``.
    """
    held_out, findings = as_fitted(model.trials_of(activity, inputs, stimulation, 2), model.metrics)
    fitted_to = (
        held_out
        if training is None
        else as_fitted(model.trials_of(training, training_inputs, training_stimulation, 2), model.metrics)[0]
    )
    for name, trials in (("activity", held_out), ("training", fitted_to)):
        if (trials.n_neurons, trials.n_inputs) != (model.n_neurons, model.n_inputs):
            raise InputError(
                f"The model has {model.n_neurons} neurons and {model.n_inputs} inputs, but {name} has "
                f"{trials.n_neurons} and {trials.n_inputs}. Give the same neurons, with their inputs."
            )
    for message in messages(findings):
        warn(message)
    horizon = positive_integer("horizon", horizon)
    return verdict(model.network_alone(), Scorer(fitted_to, held_out), fitted_to, horizon, seed)


def verdict(model: DynamicalModel, scorer: Scorer, tested: Trials, horizon: int, seed: int) -> dict[str, Any]:
    """The ``held_out`` section of the metrics. The null control, which has its own folds, runs on ``tested``."""
    horizon, training = scorer.supported_horizon(horizon), scorer.training
    horizons = sorted({math.ceil(horizon * tenth / 10) for tenth in range(1, 11)})
    stride = min(model.stride, horizon) if model.state_estimate.has_memory else 0
    own = OwnHistory(training, scorer.neurons, horizon, stride)
    others: dict[str, Forecaster] = {
        "persistence": Persistence(training, scorer.neurons),
        "uncoupled": Uncoupled(training, scorer.neurons, horizons),
        "own_history": own,
    }
    if model.rank is None:  # a latent state is inferred from all neurons, whatever the weights
        others["cut"] = without_coupling(model)
    curve = scorer.curve(model, horizon)
    curves = {key: [curve[ahead - 1] for ahead in horizons] for key in ("model", "network")}
    curves |= {name: scorer.scores(forecaster, horizons) for name, forecaster in others.items()}
    # A rival has the model's memory. A smooth trace's past gives away its inputs, which one frame does not.
    rivals = [name for name in others if name != "own_history" or model.state_estimate.has_memory]
    best = [max(scores, key=lambda score: score.r2) for scores in zip(*map(curves.get, rivals), strict=True)]
    gains = [ours.gain_over(theirs) for ours, theirs in zip(curves["model"], best, strict=True)]
    # Coupling that acts within a frame or two is judged there, if nothing of it is left at the horizon.
    merits = [(score.r2 >= _SMALLEST_R2, gain) for score, (gain, _) in zip(curves["model"], gains, strict=True)]
    at = -1 if merits[-1] > (True, _least_gain(best[-1])) else merits.index(max(merits))
    (gain, error), ours = gains[at], curves["model"][at]

    null = null_test(tested, seed, thorough=gain > 4 * error, quick=model.rank is not None)
    depends = gain > _least_gain(best[at]) and null["p"] <= LEVEL and not scorer.scores_copies
    direction = direction_test(tested, seed)
    signals = SharedSignals(training, own, horizons[at], model.state_estimate.has_memory)
    variants = scorer.scores(signals, [horizons[at]] * len(signals.variants), horizon)
    shared = max(variants, key=lambda score: score.r2)
    lead, lead_error = ours.gain_over(shared)
    negligible = _LEAST_OWN_PART * min(gain, 1 - shared.r2)
    # A low rank is itself a few shared signals, so its lead says nothing of coupling.
    is_own = model.rank is None and direction["p"] <= LEVEL and lead > max(negligible, lead_error)
    judged = {"model": ours.r2, "without_others": best[at].r2, "shared_signals": shared.r2}
    by_neuron = torch.full((model.n_neurons,), torch.nan, dtype=torch.float64)
    by_neuron[scorer.neurons] = curves["model"][-1].r2_by_neuron.cpu()
    curves.pop("cut", None)
    return {
        "rank": model.rank,
        "horizon": horizon,
        "n_frames": scorer.held_out.n_frames,
        "r2": {name: scores[-1].r2 for name, scores in curves.items()},
        "r2_by_neuron": by_neuron.tolist(),
        "n_neurons": len(scorer.neurons),
        "gain_over_uncoupled": curves["model"][-1].r2 - curves["uncoupled"][-1].r2,
        "coupling_gain": gains[-1][0],
        "coupling_gain_error": gains[-1][1],
        "coupling_p": max(null["p"], direction["p"]),
        "coupling_helps": depends and is_own,
        "shared_signal_suffices": depends and not is_own,
        "only_copies": scorer.scores_copies,
        "judged": {"horizon": horizons[at], **judged},
        "null": null,
        "direction": direction,
        "spikes": _spike_scores(model, own, scorer, sorted({1, horizons[at], horizon})),
        "co_smoothing": co_smoothing(model, scorer),
        "by_horizon": {"horizons": horizons} | {name: [s.r2 for s in scores] for name, scores in curves.items()},
        "stimulation": stimulation_scores(model, training, scorer.held_out, horizon),
    }


def _spike_scores(
    model: DynamicalModel, own: OwnHistory, scorer: Scorer, horizons: list[int]
) -> dict[str, Any] | None:
    """For counts, ``bits_per_spike`` at each horizon, and the ``bins_to_merge``."""
    if scorer.spike_size is None:
        return None
    scorer = scorer.from_every_frame() if model.rank is None else scorer
    curve = scorer.curve(model, horizons[-1])
    scores = {
        "model": [curve[horizon - 1] for horizon in horizons],
        "own_history": scorer.scores(own, horizons, in_bits=True),
    }
    return {
        "horizons": horizons,
        "bits_per_spike": {name: [s.spikes and s.spikes.bits for s in each] for name, each in scores.items()},
        "bins_to_merge": bins_to_merge(scorer.training.of_neurons(scorer.neurons)),
    }


def _least_gain(rival: Score) -> float:
    return min(_SMALLEST_GAIN, _SMALLEST_SHARE * (1 - rival.r2))
