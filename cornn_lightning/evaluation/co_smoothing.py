"""How well neurons that are hidden in the held-out frames are predicted from the others (Pei et al. 2021)."""

import itertools
import math
from collections.abc import Callable
from typing import Any, Protocol, runtime_checkable

import torch
from torch import Tensor

from cornn_lightning.data.folds import spread_sample
from cornn_lightning.data.mask import Mask
from cornn_lightning.data.survey import survey_of
from cornn_lightning.data.trials import Trials
from cornn_lightning.evaluation.scores import Score, Scorer
from cornn_lightning.evaluation.smoothing_baseline import Regression, blurred
from cornn_lightning.model import DynamicalModel

EVERY = 4
WIDTHS = (1, 2, 4, 8)  # in frames
PENALTIES = (0.03, 0.003, 0.3)  # the first serves to choose the width
_MOST_SCORED = 32
_HELD_OUT_VALUES, _FEWEST_HELD_OUT, _TRAINING_VALUES, _FEWEST_TRAINING = 2**16, 300, 2**19, 2000
_STRETCHES = 4
_LEAST_RATE = 1e-9


@runtime_checkable
class Smoother(Protocol):
    def smooth(self, activity: Any) -> Any:
        """The rates behind these trials, in the user's units, also of a neuron that is NaN throughout."""


@torch.no_grad()
def co_smoothing(model: DynamicalModel, scorer: Scorer) -> dict[str, Any]:
    """``metrics["held_out"]["co_smoothing"]``. Where there is no score, ``reason`` says why."""
    unit = "R2" if scorer.spike_size is None else "bits per spike"
    found = {"model": None, "smoothing": None, "unit": unit, "n_hidden": 0, "n_scored": 0, "n_frames": 0}
    if not (model.infers_rates and isinstance(model, Smoother)):
        return found | {"reason": "this kind of model does not infer a neuron from the others"}
    active, is_fourth = survey_of(scorer.training).active, torch.arange(model.n_neurons) % EVERY == EVERY - 1
    hidden, others = active & is_fourth, active & ~is_fourth
    if not hidden.any() or not others.any():
        return found | {"reason": f"there are too few neurons to hide one in {EVERY}"}
    held_out = scorer.held_out.thinned(max(_HELD_OUT_VALUES // model.n_neurons, _FEWEST_HELD_OUT), _STRETCHES)
    training = scorer.training.thinned(max(_TRAINING_VALUES // model.n_neurons, _FEWEST_TRAINING), _STRETCHES)
    values, to_values = _samples(scorer, [training, held_out])
    eligible = hidden & _varies(values[: training.n_frames])
    eligible[[*itertools.chain(*training.copies)]] = False  # its copy would give a cell away
    if not (eligible & _varies(values[training.n_frames :])).any():
        return found | {"reason": "the neurons that would be hidden are silent, missing or copies of others"}
    scored = spread_sample(eligible, _MOST_SCORED)
    targets, recorded = values[:, scored].split([training.n_frames, held_out.n_frames])

    def score(predicted: Tensor) -> float:
        if scorer.spike_size is not None:
            return float(bits_per_spike(predicted, recorded))
        (pooled := Score(len(scored), len(recorded), values.device)).add(predicted, recorded)
        return pooled.r2

    blanks = dict.fromkeys(hidden.nonzero().flatten().tolist(), math.nan)
    ours = score(to_values(model.smooth(held_out.masked(Mask(constants=blanks))).to(values.device))[:, scored])
    regressions = (
        Regression(blur, training.n_frames, scorer.spike_size is not None)
        for blur in blurred(values[:, others], training.lengths + held_out.lengths, WIDTHS)
    )
    first, best = max(
        ((score(each.predict(targets, PENALTIES[0])), each) for each in regressions), key=lambda pair: pair[0]
    )
    baseline = max(first, *(score(best.predict(targets, penalty)) for penalty in PENALTIES[1:]))
    sizes = {"n_hidden": len(blanks), "n_scored": len(scored), "n_frames": held_out.n_frames}
    return found | sizes | {"model": ours, "smoothing": baseline, "reason": None}


def bits_per_spike(rates: Tensor, counts: Tensor) -> Tensor:
    """The gain in Poisson likelihood over each neuron's mean in these very frames. NaN counts are left out."""
    rates, counts = rates.double().clamp(min=_LEAST_RATE), counts.double()
    mean = counts.nanmean(0).clamp(min=_LEAST_RATE)
    return (counts * (rates / mean).log() - rates + mean).nansum() / counts.nansum() / math.log(2)


def _varies(values: Tensor) -> Tensor:
    return (values.nan_to_num(-math.inf).amax(0) > values.nan_to_num(math.inf).amin(0)).cpu()


def _samples(scorer: Scorer, parts: list[Trials]) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
    """These trials end to end, in spikes or in training deviations; and the map from the user's units to those."""
    chunks = [part.sample(part.n_frames, lookahead=0).to(scorer.training.device) for part in parts]
    if (spike := scorer.spike_size) is None:
        standardize = survey_of(scorer.training).standardize
        return standardize(torch.cat([chunk.activity for chunk in chunks])), standardize
    counts = torch.cat([chunk.unsmoothed(part.smoothing) for chunk, part in zip(chunks, parts, strict=True)])
    return (counts / spike).round_().float(), lambda rates: rates / spike
