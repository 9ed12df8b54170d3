"""Forecasts against recorded activity."""

from typing import Any

import lightning as L
import torch

from cornn_lightning.callbacks.pictures import log_traces
from cornn_lightning.data.checks import positive_integer
from cornn_lightning.data.chunk import shift
from cornn_lightning.evaluation.metrics import PooledR2
from cornn_lightning.module import cornn_in
from cornn_lightning.optim.precision import own_precision


class R2(L.Callback):
    """Logs ``val_r2_one_step`` and ``val_r2_free_running``, and the same with ``test_``.

    One step ahead of a recorded frame, even persistence scores near 1. The free-running score starts from
    every frame and runs ``horizon`` steps on the network's own output; it is left out where no trial is that
    long. Without validation data, the training data are scored, as ``train_r2_...``. When training ends,
    TensorBoard also gets the picture ``traces``.

    Args:
        horizon: The steps of the free run.
    """

    def __init__(self, horizon: int = 10) -> None:
        self.horizons = {"one_step": 1, "free_running": positive_integer("horizon", horizon)}
        self._metrics: dict[tuple[str, int], PooledR2] = {}

    @torch.no_grad()
    @own_precision()
    def _update(self, module: L.LightningModule, batch: Any, loader: int = 0) -> None:
        model = cornn_in(module)
        chunk, measurement = model.as_chunk(batch), model.measurement
        for name, horizon in self.horizons.items():
            rows = chunk.origins(horizon)
            pair = model.forecast_rows(chunk, rows, horizon), chunk.activity[shift(rows, horizon)]
            if (name, loader) not in self._metrics:
                self._metrics[name, loader] = PooledR2(int(measurement.active.sum())).to(model.device)
            self._metrics[name, loader].update(*(measurement.encode(part)[:, measurement.active] for part in pair))

    def _log(self, trainer: L.Trainer, model: L.LightningModule, stage: str) -> None:
        is_several = any(loader for _, loader in self._metrics)
        for (name, loader), metric in self._metrics.items():
            suffix = f"/loader_{loader}" * is_several
            if trainer.strategy.reduce(metric.sums[0].sum(), reduce_op="sum"):
                model.log(f"{stage}_r2_{name}{suffix}", float(metric.compute()), sync_dist=True)

    def on_validation_epoch_start(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        self._metrics = {}

    on_test_epoch_start = on_validation_epoch_start

    def on_validation_batch_end(
        self,
        trainer: L.Trainer,
        pl_module: L.LightningModule,
        outputs: Any,
        batch: Any,
        batch_idx: int = 0,
        dataloader_idx: int = 0,
    ) -> None:
        self._update(pl_module, batch, dataloader_idx)

    on_test_batch_end = on_validation_batch_end

    def on_validation_epoch_end(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        self._log(trainer, pl_module, "val")

    def on_test_epoch_end(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        self._log(trainer, pl_module, "test")

    def on_train_epoch_end(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        if not sum(trainer.num_val_batches):
            self._metrics = {}
            with torch.random.fork_rng(devices=[]):  # this pass must not change how later ones are shuffled
                for chunk in cornn_in(pl_module).training_chunks():
                    self._update(pl_module, chunk)
            self._log(trainer, pl_module, "train")

    def on_train_end(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        log_traces(trainer, cornn_in(pl_module), self.horizons["free_running"])
