"""The processes that share a joint fit. Each holds a stretch of the frames, and all hold the weights."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from cornn_lightning.data.splits import Trial, alternate, in_each_session
from cornn_lightning.data.trials import Trials

_STRETCHES = 8


class Ranks(NamedTuple):
    """Whatever is summed over time goes through here, so that all processes come to the same decisions."""

    size: int = 1

    def share(self, trials: Trials) -> Trials:
        """This process's stretch of each session. All must have the same sessions, so a tiny one goes to none."""
        if self.size == 1:
            return trials
        edges = [(torch.distributed.get_rank() + end) / self.size for end in (0, 1)]

        def divide(own: list[Trial]) -> list[list[Trial]]:
            return alternate(own, edges if sum(trial.length for trial in own) >= self.size else [])

        return Trials(in_each_session(trials, divide)[1])

    def total(self, values: Tensor) -> Tensor:
        if self.size > 1:
            torch.distributed.all_reduce(values := values.clone(memory_format=torch.contiguous_format))
        return values

    def mean(self, values: Tensor) -> Tensor:
        return self.total(values) / self.size if self.size > 1 else values

    def sample(self, values: Tensor) -> Tensor:
        """Evenly spread stretches, so few that all processes' together are as many as one's values."""
        return torch.cat(values.tensor_split(_STRETCHES * self.size)[:: self.size])

    def joined(self, values: Tensor) -> Tensor:
        """Every process's columns, side by side."""
        return torch.cat(self.each(values.cpu()), -1).to(values) if self.size > 1 else values

    def each(self, value: Any) -> list[Any]:
        """Every process's value of something small."""
        values = [value] * self.size
        if self.size > 1:
            torch.distributed.all_gather_object(values, value)
        return values


ALONE = Ranks()
