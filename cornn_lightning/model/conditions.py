"""What sets the trials of a condition apart: where they start, and the unrecorded input that is locked to them."""

from collections.abc import Sequence
from typing import Protocol

import torch
from torch import Tensor, nn

from cornn_lightning.data.trials import Trial
from cornn_lightning.model import state
from cornn_lightning.model.noise import DrivingNoise
from cornn_lightning.model.runs import rates_through, through_filter

_RUNS = 128


class Parts(state.Parts, Protocol):
    noise: DrivingNoise


class Conditions(nn.Module):
    """The mean of the first state and of the process noise in each condition. It is empty until it is fitted.

    Attributes:
        starts: ``(conditions, neurons)``, of the leaking variable.
        axes: ``(neurons, axes)``: the directions of that variable in which the others are given.
        spread: ``(axes, axes)``: a root of the covariance of the first state within a condition.
        drive: ``(conditions, steps, axes)``. Later steps have none.
    """

    starts: Tensor
    axes: Tensor
    spread: Tensor
    drive: Tensor

    def __init__(self) -> None:
        super().__init__()
        for name in ("starts", "axes", "spread", "drive"):
            self.register_buffer(name, torch.zeros(0))

    def input(self, index: int | list[int], step: int) -> Tensor | float:
        """What these conditions add to the leaking variable in a step."""
        return self.drive[index, step] @ self.axes.T if step < self.drive.shape[1] else 0.0

    def mean_run(self, model: Parts, index: int, trials: Sequence[Trial], is_driven: bool = True) -> Tensor:
        """``(frames, neurons)``, encoded: the mean of noisy runs of a condition, with these trials' inputs."""
        trials, generator = trials[:_RUNS], torch.Generator().manual_seed(0)
        shape = (-(-_RUNS // (2 * len(trials))), len(trials))

        def push(step: int) -> Tensor:
            noise = model.noise.draw(shape, generator)
            return torch.cat([noise, -noise]) + (self.input(index, step) if is_driven else 0)

        offsets = (
            torch.randn(*shape, len(self.spread), generator=generator).to(self.axes) @ self.spread @ self.axes.T
        )
        runs = rates_through(model, trials, self.starts[index] + torch.cat([offsets, -offsets]), push)
        measurement = model.measurement
        traces = through_filter(runs, measurement.indicators + measurement.smoothing)
        return torch.stack([measurement.response(trace).mean((0, 1)) for trace in traces])
