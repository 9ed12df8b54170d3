"""Fitted weights against the true ones."""

from functools import partial
from typing import Any

import lightning as L

from cornn_lightning.callbacks.pictures import log_picture, log_weights
from cornn_lightning.errors import InputError
from cornn_lightning.evaluation.metrics import weight_correlation, weight_slope
from cornn_lightning.module import cornn_in
from cornn_lightning.report import plot_weight_recovery


class WeightCorrelation(L.Callback):
    """Logs ``weight_correlation`` and ``weight_slope`` after every iteration, and in validation and test runs.

    When training ends, TensorBoard also gets the pictures ``weights/fitted`` and ``weights/against_true``.
    Low-rank weights describe the dynamics, and need not correlate with the wiring; for that, use ``rank="full"``.

    Args:
        true_weight: By default, the DataModule's ``true_weight``.

    Attributes:
        history: The correlation after each iteration.
    """

    def __init__(self, true_weight: Any = None) -> None:
        self.true_weight = true_weight
        self.history: list[float] = []
        self._truth: Any = None

    def setup(self, trainer: L.Trainer, pl_module: L.LightningModule, stage: str) -> None:
        self._truth = self.true_weight
        if self._truth is None:
            self._truth = getattr(getattr(trainer, "datamodule", None), "true_weight", None)
        if self._truth is None:
            raise InputError(
                "WeightCorrelation needs the true weights, which only simulated data have. "
                "Pass WeightCorrelation(true_weight), or leave the callback out."
            )

    def _log(self, model: L.LightningModule) -> float:
        weight = cornn_in(model).recurrent_weight
        correlation = float(weight_correlation(weight, self._truth))
        model.log("weight_correlation", correlation, prog_bar=True, sync_dist=True)
        model.log("weight_slope", float(weight_slope(weight, self._truth)), sync_dist=True)
        return correlation

    def on_validation_epoch_end(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        if trainer.state.fn == "validate":
            self._log(pl_module)

    def on_train_epoch_end(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        self.history.append(self._log(pl_module))

    def on_test_epoch_end(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        self._log(pl_module)

    def on_train_end(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        model = cornn_in(pl_module)
        log_weights(trainer, model)
        log_picture(trainer, "weights/against_true", partial(plot_weight_recovery, model, self._truth))
