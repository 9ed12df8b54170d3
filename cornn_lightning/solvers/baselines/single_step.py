"""Baselines that solve HAPE's own regression, one teacher-forced step ahead."""

import torch

from cornn_lightning.optim import HAPE
from cornn_lightning.solvers.baselines.base import Baseline


class SingleStep(Baseline):
    """Takes its loss and chunks from a HAPE that never steps, so that a gradient costs every solver the same."""

    regression: HAPE

    def create_optimizer(self, distributed: bool) -> torch.optim.Optimizer:
        threshold = self.settings.outlier_threshold
        self.regression = HAPE(
            self.model.layer.parameters(),
            loss=self.loss_name,
            outlier_threshold=1.0 if isinstance(threshold, str) else threshold,
            gain=self.gain(),
        )
        return super().create_optimizer(distributed)
