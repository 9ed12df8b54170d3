"""A short stretch of a few neurons, with the forecasts that were made a horizon earlier."""

from typing import Any

import torch

from cornn_lightning.data.chunk import shift
from cornn_lightning.data.folds import spread_sample
from cornn_lightning.data.trials import Trial, Trials
from cornn_lightning.model import DynamicalModel

_NEURONS, _FRAMES, _MOST_TRIALS = 6, 300, 16


def excerpt(trials: Trials, lead: int = 0) -> Trials:
    """The start of the longest trial; if that is short, of the next longest too. Each has ``lead`` more frames."""
    longest_first = sorted(trials, key=lambda trial: trial.start - trial.stop)[:_MOST_TRIALS]
    # Each frame of a very large network takes a pass over its weights.
    parts, room = list[Trial](), _FRAMES if trials.n_neurons < 5000 else _FRAMES // 3
    for trial in longest_first:
        length = min(trial.stop - trial.start, room + lead)
        if not parts or (length > lead and room > _FRAMES / 3):
            parts.append(trial.part(0, length))
            room -= length - lead
    return Trials(parts)


def lively_neurons(recorded: torch.Tensor, active: torch.Tensor) -> torch.Tensor:
    """A few evenly spread neurons, from the half that change most often in these frames."""
    changes = (recorded.diff(dim=0) > 0).sum(0) * active
    enough = changes[active].float().median().clamp(min=1).minimum(changes.max())
    return spread_sample(active & (changes >= enough), _NEURONS)


@torch.no_grad()
def traces(
    model: DynamicalModel, trials: Trials, horizon: int, neurons: torch.Tensor | None = None
) -> dict[str, Any]:
    """``recorded`` and ``forecast`` have a row for each neuron, with NaN between trials."""
    shown = excerpt(trials, horizon)
    (chunk,) = shown.chunks(frames=shown.n_frames)
    rows = chunk.origins(horizon)
    pair = chunk.activity[shift(rows, horizon)].cpu(), model.forecast_rows(chunk, rows, horizon).cpu()
    neurons = lively_neurons(pair[0], model.measurement.active.cpu()) if neurons is None else neurons
    sizes = [length - horizon for length in shown.lengths]
    recorded, forecast = (
        [[float(f"{value:.6g}") for value in row] for row in with_gaps(part[:, neurons], sizes).T.tolist()]
        for part in pair
    )
    place = {"trial": shown[0].number, "first_frame": shown[0].first_frame + horizon, "n_trials": len(shown)}
    return {"neurons": neurons.tolist(), **place, "recorded": recorded, "forecast": forecast}


def with_gaps(frames: torch.Tensor, sizes: list[int]) -> torch.Tensor:
    """Trials of these sizes, with a row of NaN between each and the next."""
    gap = torch.full_like(frames[:1], torch.nan)
    return torch.cat([part for trial in frames.split(sizes) for part in (gap, trial)][1:])
