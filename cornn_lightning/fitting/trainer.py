"""A Trainer that writes nothing and says nothing."""

import logging
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import lightning as L
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities.warnings import PossibleUserWarning


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Hold back Lightning's tips, which concern a Trainer that the user did not write."""
    loggers = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric")]
    levels = [logger.level for logger in loggers]
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", category=PossibleUserWarning)
            warnings.filterwarnings("ignore", module=r"lightning\.")
            for logger in loggers:
                logger.setLevel(logging.ERROR)
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


def quiet_trainer(max_epochs: int, callbacks: Iterable[L.Callback] = (), **options: Any) -> L.Trainer:
    """One CPU process with no files, bars or validation, unless ``options`` for the Trainer say otherwise."""
    defaults: dict[str, Any] = {
        "accelerator": "cpu",
        "devices": 1,
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
        "num_sanity_val_steps": 0,
        "limit_val_batches": 0,
        "log_every_n_steps": 1,
    }
    if not {"strategy", "devices", "num_nodes"} & set(options):
        # Inside a SLURM or MPI job, Lightning would otherwise take this run for one rank of many.
        defaults["plugins"] = [LightningEnvironment()]
    with quiet_lightning():
        return L.Trainer(max_epochs=max_epochs, callbacks=list(callbacks), **{**defaults, **options})
