"""Baselines that let the network run on its own output."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from cornn_lightning.data.chunk import Chunk, shift
from cornn_lightning.errors import InputError
from cornn_lightning.model import DynamicalModel
from cornn_lightning.solvers.base import Settings
from cornn_lightning.solvers.baselines.base import Baseline


class Steps(NamedTuple):
    """The steps that a chunk answers for, a row for each, in the network's units."""

    rates: Tensor
    """Before the step, with missing samples filled in."""
    inputs: Tensor
    now: Tensor
    later: Tensor
    """With ``now``, the rates at both ends of the step, in the data's own precision; NaN where missing."""
    begins: Tensor
    """Whether the step is the first of its piece."""


class FreeRunning(Baseline):
    """Follows the recording frame by frame, and so needs every frame to be a state of the network."""

    default_teacher_forcing = 0.0

    def __init__(self, model: DynamicalModel, settings: Settings) -> None:
        super().__init__(model, settings)
        if model.stride > 1:
            raise InputError(
                f"solver={self.name!r} runs the network frame by frame against the recording, so it has no use "
                "for a stride. Build the model with stride=1, or use solver='hape'."
            )
        given = settings.teacher_forcing
        self.teacher_forcing = self.default_teacher_forcing if given is None else given
        if self.teacher_forcing > 1:
            raise InputError(f"teacher_forcing is a probability, from 0 to 1; got {given}.")

    def forced(self, begins: Tensor, rng: np.random.Generator) -> np.ndarray:
        """Which steps start from the recorded frame: those that begin a piece, and others at random."""
        return begins.cpu().numpy() | (rng.random(len(begins)) < self.teacher_forcing)

    def steps(self, chunk: Chunk) -> Steps:
        rows, rates = chunk.origins(), self.model.measurement.encode(chunk.activity)
        x = self.model.regressors(self.model.state_estimate(self.model, rates, chunk, rows).rates, chunk, rows)
        index = torch.arange(len(rates), device=rates.device)[rows]
        begins = index.diff(prepend=index[:1]) != 1
        n = self.model.n_neurons
        return Steps(x[:, :n], x[:, n:], rates[rows], rates[shift(rows, 1)], begins)
