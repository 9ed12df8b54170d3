"""How well what the animal did is read from the model's rates, beside the same from smoothed activity."""

import math
from typing import Any, Protocol

import torch
from torch import Tensor

from cornn_lightning.data.recording import full_turn
from cornn_lightning.data.survey import survey_of
from cornn_lightning.errors import warn
from cornn_lightning.evaluation.scores import Scorer
from cornn_lightning.evaluation.smoothing_baseline import Regression, blurred

_WIDTHS, _PENALTIES = (1, 2, 4, 8, 16), (1e-4, 1e-2, 1.0)
_VALUES, _FRAMES = 2**21, (2000, 12_000)


class Smoother(Protocol):
    n_neurons: int

    def smooth(self, activity: Any, *, causal: bool = False) -> Any: ...


def periods_of(behaviour: Tensor) -> list[float | None]:
    """For each column that is an angle, in radians or degrees, a full turn. An angle spans one, and wraps."""
    return [full_turn(column[column.isfinite()].cpu().numpy()) for column in behaviour.T]


@torch.no_grad()
def decoding(model: Smoother, scorer: Scorer) -> dict[str, Any] | None:
    """``metrics["behaviour"]``: the held-out R² of ridge regressions. An angle counts as its cosine and sine."""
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
    known, wanted = torch.stack(columns, 1).split([n_training, parts[1].n_frames])
    if not (variation := (wanted - wanted.nanmean(0)).square().nansum()) > 0:
        warn("The behaviour does not vary in the held-out frames, so it was not decoded.")
        return None

    def score(values: Tensor) -> float:
        centred = values - values.nanmean(0)
        regression = Regression(centred / centred.square().nanmean(0).sqrt().clamp(min=1e-6), n_training, False)
        errors = ((regression.predict(known, penalty) - wanted).square().nansum() for penalty in _PENALTIES)
        return float(1 - min(errors) / variation)

    def standard(tables: list[Tensor]) -> Tensor:
        return survey.standardize(torch.cat(tables).cpu())[:, survey.active].float()

    recorded = standard([part.sample(part.n_frames, lookahead=0).activity for part in parts])
    return {
        "rates": score(standard([model.smooth(part) for part in parts])),
        "causal_rates": score(standard([model.smooth(part, causal=True) for part in parts])),
        "smoothing": max(map(score, blurred(recorded, parts[0].lengths + parts[1].lengths, _WIDTHS))),
        "angles": [period is not None for period in periods],
    }
