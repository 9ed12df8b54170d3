"""How much of a recording a model's free runs reproduce."""

from typing import Any

import torch
from torch import Tensor

from cornn_lightning.data.survey import survey_of
from cornn_lightning.data.trials import CPU, Trials
from cornn_lightning.evaluation.metrics import PooledR2
from cornn_lightning.evaluation.spikes import spike_size
from cornn_lightning.model import DynamicalModel

_SURE = 3  # standard errors


def variance_reproduced(model: DynamicalModel, activity: Any, inputs: Any = None) -> float:
    """The share of the variance about each neuron's mean, in the user's units, in one free run for each trial.

    On training trials this is no evidence of coupling: a large network can be made to run through anything smooth.
    """
    trials = model.trials_of(activity, inputs, least_frames=2)
    score = PooledR2(model.n_neurons).to(trials.device)
    for chunk, run in model.free_runs(trials):
        score.update(*(part - model.measurement.center for part in (run, chunk.activity)))
    return float(score.compute())


def noise_share(model: DynamicalModel, trials: Trials) -> float:
    """The share of the neurons' variance that is counting noise, or that the model takes for measurement noise."""
    measurement, spread = model.measurement.on(CPU), survey_of(trials).spread
    spike, kept = spike_size(trials), float(measurement.smoothing)
    noise = spike * spread.mean if spike else (measurement.noise * measurement.scale).square()
    noise = noise[measurement.active].sum() * (1 - kept) / (1 + kept)
    return min(float(noise / spread.deviation[measurement.active].square().sum()), 1.0)


def trial_average(trials: Trials) -> tuple[Tensor, Tensor, Tensor]:
    """``(frames, neurons)``: the mean over trials that are aligned at their starts, its variance, and its count.

    It ends where half of the trials have.
    """
    length = sorted(trials.lengths)[len(trials) // 2]
    count, total, squares = torch.zeros(3, length, trials.n_neurons, dtype=torch.float64)
    for trial in trials.heads(length):
        values, rows = trial.read(), slice(0, trial.length)
        count[rows] += ~values.isnan()
        total[rows] += values.nan_to_num()
        squares[rows] += values.double().nan_to_num().square()
    mean = total / count
    return mean, (squares / count - mean.square()) / (count - 1), count


def averages_reproduced(model: DynamicalModel, held_out: Trials) -> dict[str, float] | None:
    """The share of the explainable variance of trial averages in each condition's mean run, and without its input.

    The variance that the averages owe to their few trials is taken off both sides. It is ``None`` where no
    condition has two trials, or where the averages are no more than that noise.
    """
    groups = held_out.by_condition().items()
    averages = {
        name: (own, *trial_average(own)) for name, own in groups if len(own) > 1 and name in model.conditions
    }
    centre, sums = survey_of(held_out).spread.mean, torch.zeros(4, model.n_neurons, dtype=torch.float64)
    for name, (own, mean, variance, count) in averages.items():
        runs = [model.condition_run(name, own.heads(len(mean)), is_driven).cpu() for is_driven in (True, False)]
        squares = [variance, *((mean - predicted).square() - variance for predicted in (centre, *runs))]
        sums += (count * torch.stack(squares)).where(count > 1, 0).sum(1)
    noise, explainable, *left = sums[:, model.measurement.active.cpu()]
    signal = (explainable / (noise + explainable.abs())).nan_to_num()  # bounded, so that no neuron decides alone
    if not min(signal.mean() - _SURE * signal.std(correction=0) / len(signal) ** 0.5, explainable.sum()) > 0:
        return None
    shares = (float(1 - errors.sum() / explainable.sum()) for errors in left)
    return dict(zip(("with_input", "from_start_alone"), shares, strict=True))
