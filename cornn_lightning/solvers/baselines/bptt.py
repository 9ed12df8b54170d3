"""Back-propagation through time, with teacher forcing at random steps (Section S2.1)."""

import numpy as np
import torch
from torch import Tensor

from cornn_lightning.data.chunk import Chunk
from cornn_lightning.optim.settings import make_loss
from cornn_lightning.solvers.baselines.first_order import Columns, FirstOrder
from cornn_lightning.solvers.baselines.free_running import FreeRunning
from cornn_lightning.solvers.unroll import unroll

LONGEST_RUN = 100
"""Free runs are cut after this many steps; through a chaotic network, longer gradients overflow."""


class BpttSolver(FreeRunning, FirstOrder):
    """Adam, with the gradient clipped to a norm of 1, on the loss between simulated and recorded rates.

    Each step starts from the recorded frame with probability ``teacher_forcing`` (default 0.5). That cuts time
    into independent runs, which are simulated side by side. The loss is divided by ``alpha^2``, so that with
    ``teacher_forcing=1`` the L2 loss is the single-step one (Eq. 4).
    """

    name = "bptt"
    default_teacher_forcing = 0.5

    def options(self) -> tuple[str, ...]:
        return ("lr", "teacher_forcing")

    def columns(self, chunk: Chunk) -> Columns:
        rates, inputs, _, later, begins = self.steps(chunk)
        return [begins, rates, inputs, *make_loss(self.loss_name).prepare(later, rates.dtype)]

    def shuffle(self, pool: Columns, rng: np.random.Generator) -> Columns:
        """Draw the forced steps, and shuffle whole runs."""
        forced = _depths(self.forced(pool[0], rng)) % LONGEST_RUN == 0
        order = np.argsort(rng.permutation(forced.sum())[forced.cumsum() - 1], kind="stable")
        return [column[torch.from_numpy(order)] for column in (torch.from_numpy(forced), *pool[1:])]

    def fill_gradient(self, batch: Columns) -> None:
        order, batch_sizes = pack_runs(batch[0].numpy())
        rates, inputs, *terms = (column[torch.from_numpy(order)] for column in batch[1:])
        network = self.model.network
        with torch.enable_grad():
            states = unroll(network, rates[: batch_sizes[0]], inputs, batch_sizes)
            currents = network.kind.rate_argument(states)  # which is what the losses take
            loss = (make_loss(self.loss_name).values(currents, tuple(terms)).sum(0) / self.model.alpha**2).sum()
        parameters = list(network.parameters())
        for parameter, gradient in zip(parameters, torch.autograd.grad(loss, parameters), strict=True):
            parameter.grad = gradient

    def clip(self, gradient: Tensor) -> Tensor:
        return gradient * (1 / gradient.double().norm()).clamp(max=1).to(gradient.dtype)


def _depths(forced: np.ndarray) -> np.ndarray:
    """For each step, how many steps ago the last forced one was. The first step counts as forced."""
    index = np.arange(len(forced))
    return index - np.maximum.accumulate(index * forced)


def pack_runs(forced: np.ndarray) -> tuple[np.ndarray, list[int]]:
    """The steps in the order that :func:`unroll` takes them, and its batch sizes. Forced steps begin runs.

    >>> pack_runs(np.array([True, True, False, False, True, False]))
    (array([1, 4, 0, 2, 5, 3]), [3, 2, 1])
    """
    depth = _depths(forced)
    run = np.cumsum(depth == 0) - 1
    return np.lexsort((run, -np.bincount(run)[run], depth)), np.bincount(depth).tolist()
