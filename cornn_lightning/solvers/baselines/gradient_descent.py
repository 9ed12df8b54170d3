"""Adam and SGD on a single-step loss (Section S2.3)."""

import torch

from cornn_lightning.data.chunk import Chunk
from cornn_lightning.optim.gradient import Prepared, add_gradient
from cornn_lightning.optim.one_group import SGD
from cornn_lightning.solvers.base import Pass
from cornn_lightning.solvers.baselines.first_order import BATCH_FRAMES, MOMENTUM, Columns, FirstOrder
from cornn_lightning.solvers.baselines.single_step import SingleStep


class GradientDescent(FirstOrder, SingleStep):
    """Minibatches of single frames."""

    def columns(self, chunk: Chunk) -> Columns:
        x, target, offset, *_ = self.model.teacher_force(chunk)
        terms = self.regression.criterion.prepare(target, x.dtype)
        return [x, *terms] if offset is None else [x, *terms, offset.to(x)]

    def fill_gradient(self, batch: Columns) -> None:
        x, target, weight, *offset = batch
        chunks = Prepared([(x, offset[0] if offset else None, (target, weight), None)])
        grads = [grad for grad in self.layer.create_grad() if grad is not None]
        add_gradient(grads, self.layer, self.regression.criterion, chunks)


class AdamSolver(GradientDescent):
    """``lr`` is 0.01 by default, as in the paper's comparison."""

    name = "adam"


class SgdSolver(GradientDescent):
    """With Nesterov's momentum. By default ``lr`` is as large as is stable."""

    name = "sgd"

    def make_optimizer(self, parameters: list[torch.nn.Parameter]) -> torch.optim.Optimizer:
        return SGD(parameters, self.settings.lr or 1.0, MOMENTUM, nesterov=True, fused=True)

    def start(self, chunks: Pass) -> None:
        covariance = self.start_as_hape(chunks, self.l2)
        if self.settings.lr is not None:
            return
        slope = covariance.new_zeros(())
        for pool, _ in self.pools(chunks):
            slope += (1 - pool[1].square()).clamp_(min=0).mean(1).sum() if pool else 0
        # A step must be stable for the largest curvature, and the sum that momentum makes of many steps must be
        # stable for the curvature by which one minibatch differs from the next.
        largest = torch.linalg.eigvalsh(covariance)[-1] + self.l2
        scatter = self.total(slope) / self.n_frames * covariance.trace() / BATCH_FRAMES
        self.optimizer.param_groups[0]["lr"] = 1 / (float(max(largest, scatter / (1 - MOMENTUM))) or 1.0)
