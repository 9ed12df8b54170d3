"""How well what the animal did is read from the model's rates, beside the same from smoothed activity."""

import math
from collections.abc import Iterable
from typing import Any, Protocol

import torch
from torch import Tensor

from cornn_lightning.data.folds import fold_ranges
from cornn_lightning.data.recording import full_turn
from cornn_lightning.data.survey import survey_of
from cornn_lightning.errors import warn
from cornn_lightning.evaluation.scores import Scorer
from cornn_lightning.evaluation.smoothing_baseline import Regression, blurred

_WIDTHS, _PENALTIES = (1, 2, 4, 8, 16), (1e-4, 1e-2, 1.0)
_VALUES, _FRAMES = 2**21, (2000, 12_000)
_FOLDS = 4


class Smoother(Protocol):
    n_neurons: int

    def smooth(self, activity: Any, *, causal: bool = False) -> Any: ...


def periods_of(behaviour: Tensor) -> list[float | None]:
    """For each column that is an angle, in radians or degrees, a full turn. An angle spans one, and wraps."""
    return [full_turn(column[column.isfinite()].cpu().numpy()) for column in behaviour.T]


@torch.no_grad()
def decoding(model: Smoother, scorer: Scorer) -> dict[str, Any] | None:
    """``metrics["behaviour"]``: the held-out R² of ridge regressions. An angle counts as its cosine and sine.

    Each one's penalty, and the width of the smoothing, are cross-validated within the training frames.
    """
    frames = min(max(_VALUES // model.n_neurons, _FRAMES[0]), _FRAMES[1])
    parts = [part.thinned(frames) for part in (scorer.training, scorer.held_out)]
    tables = [table for part in parts if (table := part.behaviour) is not None]
    if not tables:
        return None
    behaviour, n_training, survey = torch.cat(tables).float(), parts[0].n_frames, survey_of(scorer.training)
    periods, columns = periods_of(behaviour), []
    for column, period in zip(behaviour.T, periods, strict=True):
        if period is None:
            columns.append((column - column.nanmean()) / (column - column.nanmean()).square().nanmean().sqrt())
        else:
            columns += [turn(2 * math.pi / period * column) for turn in (torch.cos, torch.sin)]
    device = scorer.training.device
    known, wanted = torch.stack(columns, 1).to(device).split([n_training, parts[1].n_frames])
    if not (variation := (wanted - wanted.nanmean(0)).square().nansum()) > 0:
        warn("The behaviour does not vary in the held-out frames, so it was not decoded.")
        return None

    def score(candidates: Iterable[Tensor]) -> float:
        tried = ((*_best_penalty(values[:n_training], known), values) for values in candidates)
        _, penalty, values = min(tried, key=lambda entry: entry[0])
        predicted = _regression(values, n_training).predict(known, penalty)
        return float(1 - (predicted - wanted).square().nansum() / variation)

    def standard(tables: list[Tensor]) -> Tensor:
        return survey.standardize(torch.cat(tables).to(device))[:, survey.active].float()

    recorded = standard([part.sample(part.n_frames, lookahead=0).activity for part in parts])
    return {
        "rates": score([standard([model.smooth(part) for part in parts])]),
        "causal_rates": score([standard([model.smooth(part, causal=True) for part in parts])]),
        "smoothing": score(blurred(recorded, parts[0].lengths + parts[1].lengths, _WIDTHS)),
        "angles": [period is not None for period in periods],
    }


def _regression(values: Tensor, n_training: int) -> Regression:
    """On values that are standardised by their training frames."""
    centred = values - values[:n_training].nanmean(0)
    deviation = centred[:n_training].square().nanmean(0).sqrt()
    return Regression(centred / deviation.where(deviation > 1e-6, torch.inf), n_training, False)


def _best_penalty(values: Tensor, known: Tensor) -> tuple[float, float]:
    """The least squared error on contiguous folds that are left out in turn, and its penalty."""
    errors = known.new_zeros(len(_PENALTIES))
    for _, fold in fold_ranges(0, len(known), len(known), _FOLDS):
        n_seen = len(known) - (fold.stop - fold.start)
        features, targets = (part.roll(-fold.stop, 0) for part in (values, known))  # the fold comes last
        regression = _regression(features, n_seen)
        predictions = torch.stack([regression.predict(targets[:n_seen], penalty) for penalty in _PENALTIES])
        errors += (predictions - targets[n_seen:]).square().nansum((1, 2))
    return min(zip(errors.tolist(), _PENALTIES, strict=True))
