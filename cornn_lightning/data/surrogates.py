"""Ways to take neurons out of step with each other, while each keeps its own course in time."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

_FEWEST_TRIALS = 4
_SHORTEST_LAG = 0.05  # of the recording
_SMALLEST_CONDITION, _SHARE_IN_CONDITIONS = 2, 0.8


class Surrogates:
    """Shifts each neuron around a circle in time: by whole trials of its condition, if there are trials.

    That keeps its own past, its drift from trial to trial, and its response to the task.

    Args:
        trial: The trial of each row of a table, whose rows are in the order of time.
        inputs: A row for each row, or ``None``. Trials with the same mean inputs are one condition.
        labels: In place of that, each trial's condition, by its number.

    Attributes:
        kind: ``"rotated neurons"`` for a shift by frames, or ``"shuffled trials"`` for one by trials.
        rows: The rows that take part. Trials that are swapped for each other are cut to one length.
    """

    def __init__(self, trial: Tensor, inputs: Tensor | None, labels: list[int | str] | None = None) -> None:
        numbers, lengths = trial.cpu().unique_consecutive(return_counts=True)
        self._groups: list[Tensor] = []
        self.kind, self.rows = "rotated neurons", torch.arange(len(trial))
        if len(lengths) >= _FEWEST_TRIALS:
            firsts = lengths.cumsum(0) - lengths
            by_trial = None if inputs is None else inputs.split(lengths.tolist())
            for members in conditions_of(numbers.tolist(), by_trial, labels):
                # The length that keeps most rows; shorter trials are left out.
                ordered = lengths[members].sort(descending=True).values
                length = ordered[(ordered * torch.arange(1, len(ordered) + 1)).argmax()]
                self._groups.append(firsts[members[lengths[members] >= length], None] + torch.arange(length))
            self.kind = "shuffled trials"
            self.rows = torch.cat([group.flatten() for group in self._groups]).sort().values
        self._n_rows, self.rows = len(trial), self.rows.to(trial.device)
        self._groups = [group.to(trial.device) for group in self._groups]

    def draw(self, count: int, rng: np.random.Generator) -> Tensor:
        """``(count, rows)``: rearrangements, each with the row that stands in for each of :attr:`rows`."""
        if not self._groups:
            lags = (len(self.rows) * rng.uniform(_SHORTEST_LAG, 1 - _SHORTEST_LAG, count)).astype(np.int64)
            return self.rows.repeat(2).unfold(0, len(self.rows), 1)[torch.from_numpy(lags)]
        drawn = self.rows.new_empty(count, self._n_rows)
        for group in self._groups:
            shifts = torch.from_numpy(rng.integers(len(group), size=(count, 1)))
            drawn[:, group] = group[(torch.arange(len(group)) + shifts) % len(group)]
        return drawn[:, self.rows]


def conditions_of(
    numbers: list[int], inputs: Sequence[Tensor] | None, labels: list[int | str] | None = None
) -> list[Tensor]:
    """Which of these trials are in each condition. Where most are alone in theirs, all are one condition."""
    if labels:
        codes = {name: code for code, name in enumerate(dict.fromkeys(labels))}
        marks = torch.tensor([[codes[labels[number]]] for number in numbers])
    elif inputs is not None:
        means = torch.stack([trial.double().mean(0) for trial in inputs]).cpu()
        marks = (1e4 * means / (means.std(0, correction=0) + 1e-30)).round()
    else:
        return [torch.arange(len(numbers))]
    _, label, sizes = marks.unique(dim=0, return_inverse=True, return_counts=True)
    if sizes[sizes >= _SMALLEST_CONDITION].sum() < _SHARE_IN_CONDITIONS * len(numbers):
        return [torch.arange(len(numbers))]
    return [(label == index).nonzero().flatten() for index in range(len(sizes))]
