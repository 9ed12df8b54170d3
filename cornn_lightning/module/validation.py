"""The Trainer's validation, test and prediction hooks."""

from typing import Any

import torch
from torch import Tensor

from cornn_lightning.data.batches import check_order, each_loader
from cornn_lightning.data.chunk import shift
from cornn_lightning.evaluation.metrics import ForecastError
from cornn_lightning.module.base import SolverModule
from cornn_lightning.optim.precision import own_precision


class Validation(SolverModule):
    """Forecasts each batch, and keeps an error for each loader."""

    errors: torch.nn.ModuleDict

    def _evaluate(self, batch: Any, stage: str, loader_index: int) -> None:
        chunk, name = self.as_chunk(batch), f"{stage}{loader_index or ''}"
        if self._trainer is not None:
            loaders = self.trainer.val_dataloaders if stage == "val" else self.trainer.test_dataloaders
            for loader in each_loader(loaders)[loader_index:][:1]:
                check_order(batch, chunk, loader)
        if name not in self.errors:
            self.errors[name] = ForecastError().to(self.device)
        rows, metric = chunk.origins(self.stride), self.errors[name]
        assert isinstance(metric, ForecastError)
        with own_precision(self.device.type):
            error = self.forecast_rows(chunk, rows, self.stride) - chunk.activity[shift(rows, self.stride)]
        metric((error / self.measurement.scale)[:, self.measurement.active])
        self.log(f"{stage}_loss", metric, batch_size=1, prog_bar=True, metric_attribute=f"errors.{name}")

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        """Logs ``val_loss``: the mean squared error, one stride ahead, of the weights that a checkpoint saves."""
        self._evaluate(batch, "val", dataloader_idx)

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        """Logs ``test_loss``, as :meth:`validation_step` does."""
        self._evaluate(batch, "test", dataloader_idx)

    def predict_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> Tensor:
        """The next frame after each one that has a successor, in the user's units."""
        chunk = self.as_chunk(batch)
        with own_precision(self.device.type):
            return self.forecast_rows(chunk, chunk.origins(), 1)
