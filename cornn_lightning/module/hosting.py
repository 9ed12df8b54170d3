"""What a Trainer brings beside the model: its scaler, its loggers and its callbacks."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import lightning as L
from lightning.pytorch import callbacks
from lightning.pytorch.loggers import TensorBoardLogger

from cornn_lightning.errors import InputError
from cornn_lightning.model import DynamicalModel


@contextmanager
def without_scaler(trainer: L.Trainer) -> Iterator[None]:
    """A solver's gradient was never scaled, so its step must pass by the ``GradScaler`` of mixed precision."""
    plugin: Any = trainer.precision_plugin
    with ExitStack() as stack:
        if (scaler := getattr(plugin, "scaler", None)) is not None:
            stack.callback(setattr, plugin, "scaler", scaler)
            plugin.scaler = None
        yield


def logged_step(trainer: L.Trainer) -> int:
    """The step axis: the solver's iteration, or Lightning's count of batches where other optimizers step too."""
    module = trainer.lightning_module
    if isinstance(module, DynamicalModel) and len(trainer.optimizers) == 1 and not module.automatic_optimization:
        return trainer.global_step
    return max(trainer.fit_loop.total_batch_idx, 0)


def align_loggers(trainer: L.Trainer) -> None:
    """Let everything that is logged from now on stand at :func:`logged_step`."""
    # The public way, a logged "step", misses callbacks that write to a logger themselves, drops the column
    # "epoch", and renames checkpoints. Without this counter, scalars are merely numbered by batch.
    with suppress(AttributeError):
        trainer.fit_loop.epoch_loop._batches_that_stepped = logged_step(trainer)


def boards_of(trainer: L.Trainer) -> list[TensorBoardLogger]:
    """The TensorBoard loggers that this process writes to."""
    loggers = trainer.loggers if trainer.is_global_zero else []
    return [logger for logger in loggers if isinstance(logger, TensorBoardLogger)]


@dataclass(unsafe_hash=True)
class _EndOfPart(L.Callback):
    part: L.LightningModule

    def on_train_end(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        self.part.on_train_end()


def end_with_trainer(part: L.LightningModule) -> None:
    """Have ``on_train_end`` of a part called, however the run is stopped."""
    listed: list[L.Callback] = getattr(part.trainer, "callbacks", [])
    if _EndOfPart(part) not in listed:
        listed.append(_EndOfPart(part))


def averaging_callbacks(trainer: L.Trainer) -> list[L.Callback]:
    """Those that replace the weights by an average when training ends."""
    newer: Any = getattr(callbacks, "WeightAveraging", ())  # from Lightning 2.6 on
    kinds = (callbacks.StochasticWeightAveraging, newer)
    return [callback for callback in getattr(trainer, "callbacks", ()) if isinstance(callback, kinds)]


def check_averaging(trainer: L.Trainer, fits_weights_alone: bool) -> None:
    """Refuse an average that would not be a model of the recording."""
    for callback in averaging_callbacks(trainer):
        name = type(callback).__name__
        if not fits_weights_alone:
            raise InputError(
                f"{name} would part the weights from the time constants, units or noise that are fitted with "
                "them, even with use_buffers=False. Leave it out, or use measurement='exact' at full rank, with a "
                "given alpha."
            )
        if getattr(callback, "_use_buffers", False):
            raise InputError(
                f"{name} would average the buffers, which hold units and masks. Give it use_buffers=False."
            )
