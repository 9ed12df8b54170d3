"""The processes that share a joint fit. Each holds a stretch of the frames, and all hold the weights."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from cornn_lightning.data.splits import alternate, in_each_session
from cornn_lightning.data.trials import Trials


class Ranks(NamedTuple):
    """Whatever is summed over time goes through here, so that all processes come to the same decisions."""

    size: int = 1

    def share(self, trials: Trials) -> Trials:
        """This process's stretch of each session."""
        if self.size == 1:
            return trials
        edges = [(torch.distributed.get_rank() + end) / self.size for end in (0, 1)]
        return Trials(in_each_session(trials, lambda own: alternate(own, edges))[1])

    def total(self, values: Tensor) -> Tensor:
        if self.size > 1:
            torch.distributed.all_reduce(values := values.clone(memory_format=torch.contiguous_format))
        return values

    def mean(self, values: Tensor) -> Tensor:
        return self.total(values) / self.size if self.size > 1 else values

    def each(self, value: Any) -> list[Any]:
        """Every process's value of something small."""
        values = [value] * self.size
        if self.size > 1:
            torch.distributed.all_gather_object(values, value)
        return values


ALONE = Ranks()
