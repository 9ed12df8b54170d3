"""Pictures for TensorBoard."""

from functools import partial

import lightning as L
import torch

from cornn_lightning.data.batches import each_loader, fresh_pass
from cornn_lightning.data.checks import positive_integer
from cornn_lightning.data.trials import Trials
from cornn_lightning.module import CORNN, cornn_in
from cornn_lightning.module.hosting import boards_of, logged_step
from cornn_lightning.report import plot_flow, plot_time_constants, plot_traces, plot_trajectories, plot_weights
from cornn_lightning.report.canvas import Draw, as_pixels


class Pictures(L.Callback):
    """Logs ``weights/fitted``, ``time_constants``, ``traces``, ``trajectories`` and ``flow`` when training ends.

    It needs no true weights and costs nothing during training. It draws for TensorBoard alone.

    Args:
        horizon: How many frames ahead the traces are forecast.
    """

    def __init__(self, horizon: int = 10) -> None:
        self.horizon = positive_integer("horizon", horizon)

    def on_train_end(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        model = cornn_in(pl_module)
        log_weights(trainer, model)
        log_picture(trainer, "time_constants", partial(plot_time_constants, model))
        log_traces(trainer, model, self.horizon)
        log_population(trainer, model)


def log_picture(trainer: L.Trainer, tag: str, draw: Draw) -> None:
    """Draw a figure for the Trainer's TensorBoard loggers, if it has any."""
    if boards := boards_of(trainer):
        pixels = as_pixels(draw)
        for board in boards:
            board.experiment.add_image(tag, pixels, logged_step(trainer), dataformats="HWC")


def log_weights(trainer: L.Trainer, model: CORNN) -> None:
    """Log ``weights/fitted``."""
    log_picture(trainer, "weights/fitted", partial(plot_weights, model))


def log_population(trainer: L.Trainer, model: CORNN) -> None:
    """Log ``trajectories`` and ``flow``, of the training data."""
    if not boards_of(trainer):
        return
    trials = getattr(loader := trainer.train_dataloader, "trials", None)
    if not isinstance(trials, Trials):
        trials = Trials.of_chunks(model.as_chunk(batch).to(torch.device("cpu")) for batch in fresh_pass(loader, 8))
    log_picture(trainer, "trajectories", partial(plot_trajectories, model, trials))
    typical = model.measurement.input_center if model.n_inputs else None
    log_picture(trainer, "flow", partial(plot_flow, model, trials, inputs=typical))


def log_traces(trainer: L.Trainer, model: CORNN, horizon: int) -> None:
    """Log ``traces``: the longest stretch in the first batch of the validation data, or else the training data."""
    if not boards_of(trainer):
        return
    title, loader = "Training data", trainer.train_dataloader
    if sum(trainer.num_val_batches):
        title, loader = "Validation data", each_loader(trainer.val_dataloaders)[0]
    for batch in fresh_pass(loader, 1):
        chunk = model.as_chunk(batch)
        piece, rows = max(chunk.spans(), key=lambda span: span[0].length)
        # Shuffled pairs of frames hold no trace.
        if piece.length > 2:
            inputs = None if chunk.inputs is None else chunk.inputs[rows]
            draw = partial(plot_traces, model, chunk.activity[rows], inputs, horizon=horizon, title=title)
            log_picture(trainer, "traces", draw)
