"""The Trainer's validation, test and prediction hooks."""

from collections.abc import Iterator
from typing import Any

import torch
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor

from cornn_lightning.data.batches import check_order, each_loader
from cornn_lightning.data.chunk import Chunk, shift
from cornn_lightning.evaluation.metrics import ForecastError
from cornn_lightning.module.base import SolverModule
from cornn_lightning.module.hosting import boards_of, logged_step
from cornn_lightning.optim.precision import own_precision


class Validation(SolverModule):
    """Forecasts each batch, keeps an error for each loader, and gives TensorBoard's HParams tab its score."""

    errors: torch.nn.ModuleDict
    _score: float | None = None
    """Of the present weights: the first loader's ``val_loss``, or else what there is."""
    _random_state: Tensor | None = None

    def training_chunks(self) -> Iterator[Chunk]:
        raise NotImplementedError

    def _add_errors(self, metric: ForecastError, chunk: Chunk) -> None:
        with torch.no_grad(), own_precision(self.device.type):
            rows = chunk.origins()
            metric.update(self.forecast_rows(chunk, rows, 1), chunk.activity[shift(rows, 1)])

    @torch.compiler.disable
    def _evaluate(self, batch: Any, stage: str, loader_index: int) -> None:
        chunk, name = self.as_chunk(batch), f"{stage}{loader_index or ''}"
        if self.attached_trainer is not None:
            loaders = self.trainer.val_dataloaders if stage == "val" else self.trainer.test_dataloaders
            for loader in each_loader(loaders)[loader_index:][:1]:
                check_order(batch, chunk, loader)
        if name not in self.errors:
            with torch.inference_mode(False):  # it outlives this run, and may be updated in another mode
                self.errors[name] = ForecastError(self.n_neurons).to(self.device)
        metric, root = self.errors[name], self._root_module
        assert isinstance(metric, ForecastError)
        self._add_errors(metric, chunk)
        path = next(path for path, module in root.named_modules() if module is metric)
        root.log(f"{stage}_loss", metric, batch_size=1, prog_bar=True, metric_attribute=path)

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        """Logs ``val_loss``: the :class:`ForecastError` a frame ahead, of the weights that a checkpoint saves."""
        self._evaluate(batch, "val", dataloader_idx)

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        """Logs ``test_loss``, as :meth:`validation_step` does."""
        self._evaluate(batch, "test", dataloader_idx)

    def _logged_loss(self, stage: str) -> float | None:
        logged = self.trainer.callback_metrics
        loss = logged.get(f"{stage}_loss", logged.get(f"{stage}_loss/dataloader_idx_0"))
        return None if loss is None else float(loss)

    def _log_score(self) -> None:
        """Each call of a Trainer writes a placeholder of -1, so each must end with the score."""
        if self._score is not None and "hp_metric" not in self.trainer.callback_metrics:  # else the user has one
            for board in boards_of(self.trainer):
                board.log_metrics({"hp_metric": self._score}, logged_step(self.trainer))
                board.experiment.flush()

    def on_validation_model_zero_grad(self) -> None:
        # The first hook of a validation during training. A DataLoader then draws a seed, which would change how
        # the training data are shuffled from there on.
        super().on_validation_model_zero_grad()
        self._random_state = torch.get_rng_state()

    def on_validation_end(self) -> None:
        if self._random_state is not None:
            torch.set_rng_state(self._random_state)
            self._random_state = None
        if not self.trainer.sanity_checking:
            self._score = self._logged_loss("val")
            self._log_score()

    def on_train_end(self) -> None:
        self._score = self._logged_loss("val")
        if self._score is None and any(isinstance(logger, TensorBoardLogger) for logger in self.trainer.loggers):
            metric = ForecastError(self.n_neurons).to(self.device)
            for chunk in self.training_chunks():
                self._add_errors(metric, chunk)
            self._score = float(metric.compute())
        self._log_score()

    def on_test_end(self) -> None:
        self._score = self._logged_loss("test") if self._score is None else self._score
        self._log_score()

    def on_predict_end(self) -> None:
        self._log_score()

    def predict_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> Tensor:
        """The next frame after each one that has a successor, in the user's units."""
        chunk = self.as_chunk(batch)
        with own_precision(self.device.type):
            return self.forecast_rows(chunk, chunk.origins(), 1)
