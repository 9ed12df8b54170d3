"""A Trainer that writes nothing and says nothing."""

import logging
import os
import signal
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import lightning as L
import torch
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities import rank_zero_only
from lightning.pytorch.utilities.exceptions import SIGTERMException
from lightning.pytorch.utilities.warnings import PossibleUserWarning

_RANKED: Any = rank_zero_only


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
        trainer = L.Trainer(max_epochs=max_epochs, callbacks=list(callbacks), **{**defaults, **options})
    # Lightning would set every signal's handler again when it ends, which wipes those set in C, as faulthandler's.
    trainer._signal_connector._get_current_signal_handlers = _replaced_handlers  # type: ignore[method-assign]
    return trainer


def _replaced_handlers() -> dict[Any, Any]:
    numbers = [getattr(signal, name) for name in ("SIGTERM", "SIGUSR1") if hasattr(signal, name)]
    return {number: signal.getsignal(number) for number in numbers}


@contextmanager
def as_guest() -> Iterator[None]:
    """Trainers inside this block end as a function should, and leave the host program's state as it was."""
    interrupt_handler = signal.getsignal(signal.SIGINT)
    world_size, rank = os.environ.get("WORLD_SIZE"), _RANKED.rank
    try:
        with torch.inference_mode(False), quiet_lightning():  # the first also puts the grad mode back
            yield
    except SIGTERMException:
        raise SystemExit(128 + signal.SIGTERM) from None  # Lightning's own has the status of a success
    except SystemExit as ending:
        if not isinstance(ending.__context__, KeyboardInterrupt):
            raise
        signal.signal(signal.SIGINT, interrupt_handler)
        raise KeyboardInterrupt from None
    finally:
        if world_size is not None:
            os.environ["WORLD_SIZE"], _RANKED.rank = world_size, rank


def is_first_rank() -> bool:
    return _RANKED.rank == 0
