"""Projected gradient steps on shuffled minibatches."""

from abc import abstractmethod
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from cornn_lightning.data.chunk import Chunk
from cornn_lightning.optim import Dale, Mask, ZeroDiagonal
from cornn_lightning.optim.one_group import Adam
from cornn_lightning.optim.update_rule import relative_size
from cornn_lightning.solvers.base import Pass, Step
from cornn_lightning.solvers.baselines.base import Baseline

BATCH_FRAMES = 256
MOMENTUM = 0.99
"""The problem is badly conditioned and has little noise, so it gains from more than the usual 0.9."""
POOL_BYTES = 256 * 2**20
"""Frames are shuffled within pools of chunks of about this size."""

Columns = list[Tensor]
"""Tensors with a row for each training pair."""


class FirstOrder(Baseline):
    """An epoch is one pass of Adam, in minibatches. These are many times as quick as steps on whole passes.

    A chunk's frames are consecutive and much alike, so minibatches are drawn from many chunks, in a pass of the
    solver's own.
    """

    losses = ("logistic", "l2")
    constraint_kinds = (ZeroDiagonal, Mask, Dale)
    default_tol = 1e-2

    @abstractmethod
    def columns(self, chunk: Chunk) -> Columns:
        """All that :meth:`fill_gradient` needs of a chunk."""

    @abstractmethod
    def fill_gradient(self, batch: Columns) -> None:
        """Fill ``.grad``, which is zero, with the gradient of a minibatch's summed loss."""

    def shuffle(self, pool: Columns, rng: np.random.Generator) -> Columns:
        """The pool in an order whose consecutive rows make minibatches."""
        order = torch.from_numpy(rng.permutation(len(pool[0])))
        return [column[order] for column in pool]

    def clip(self, gradient: Tensor) -> Tensor:
        """The gradient as the optimizer gets it."""
        return gradient

    def make_optimizer(self, parameters: list[torch.nn.Parameter]) -> torch.optim.Optimizer:
        return Adam(parameters, self.settings.lr or 0.01, betas=(MOMENTUM, 0.999), fused=True)

    def train_chunk(self, chunk: Chunk, step: Step) -> None:
        """The work is done in :meth:`end_epoch`."""

    def pools(self, chunks: Pass) -> Iterator[tuple[Columns, int]]:
        """This process's rows of each pool, which may be none, and the rows that all processes have in it."""
        remaining, left = chunks(), self.n_frames
        while left > 0:
            parts, size = [], 0
            while size < POOL_BYTES and (chunk := next(remaining, None)) is not None:
                parts.append(self.cached(chunk, self.columns))
                size += sum(column.nbytes for column in parts[-1])
            pool = [torch.cat(column) for column in zip(*parts, strict=True)]
            count = int(self.total(torch.tensor(len(pool[0]) if pool else 0, device=self.layer.weight.device)))
            if not count:
                return
            left -= count
            yield pool, count

    @torch.no_grad()
    def end_epoch(self, chunks: Pass, step: Step) -> dict[str, float]:
        rng = self.epoch_rng()
        weights = self.layer.matrix()
        mean = torch.zeros_like(weights)
        for pool, count in self.pools(chunks):
            n_batches = -(-count // BATCH_FRAMES)
            parts = [column.tensor_split(n_batches) for column in (self.shuffle(pool, rng) if pool else [])]
            for index in range(n_batches):
                self.optimizer.zero_grad(set_to_none=False)
                if parts and len(parts[0][index]):
                    self.fill_gradient([part[index] for part in parts])
                gradient = self.mean_gradient(count / n_batches)
                mean.add_(gradient, alpha=count / n_batches / self.n_frames)
                # Only one step an epoch goes through Lightning, whose bookkeeping would slow the others down.
                self.descend(self.clip(gradient), step)
                step = self.optimizer.step
                if self.constraints:
                    self.layer.assign(self.project(self.layer.matrix()))
        # Short steps prove nothing here. For a convex loss the optimum is no farther away than |gradient| / l2.
        size = relative_size(weights - self.project(weights - mean) if self.constraints else mean, weights)
        self.record(size / max(self.l2, 1e-12))
        return {"solver/gradient": size}
