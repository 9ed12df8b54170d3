"""A Trainer that writes nothing and says nothing."""

import logging
import os
import signal
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sized
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import lightning as L
import torch
from lightning.pytorch.plugins.environments import (
    ClusterEnvironment,
    LightningEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)
from lightning.pytorch.strategies import SingleDeviceStrategy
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


def has_one_process(options: Mapping[str, Any]) -> bool:
    """Whether a Trainer with these options runs in this process alone."""
    devices = options.get("devices", 1)
    if devices in ("auto", -1, "-1"):
        count = 1 if options.get("accelerator", "cpu") == "cpu" else torch.cuda.device_count()
    elif isinstance(devices, str):
        count = len(devices.strip(",").split(",")) if "," in devices or not devices.isdigit() else int(devices)
    else:
        count = len(devices) if isinstance(devices, Sized) else devices
    strategy = options.get("strategy", "auto")
    is_single = strategy in ("auto", "single_device") or isinstance(strategy, SingleDeviceStrategy)
    return is_single and count <= 1 and options.get("num_nodes", 1) == 1


def starts_processes(options: Mapping[str, Any]) -> bool:
    """Whether such a Trainer starts its own, and hands their run back."""
    return any(word in str(options.get("strategy")) for word in ("spawn", "fork", "notebook"))


class _GuestTrainer(L.Trainer):
    """Takes no part in a cluster job of the host's, unless it was asked for several processes."""

    is_alone = False

    def fit(self, *args: Any, **kwargs: Any) -> None:
        with ExitStack() as stack:
            if self.is_alone:  # else only the job's first task would write its logs
                stack.callback(setattr, _RANKED, "rank", _RANKED.rank)
                _RANKED.rank = 0
            if SLURMEnvironment.detect():
                # Under any other name, Lightning resumes from whichever hpc_ckpt_*.ckpt lies in the folder.
                stack.callback(_set_job_name, os.environ.get("SLURM_JOB_NAME"))
                _set_job_name("interactive")
            super().fit(*args, **kwargs)


def _set_job_name(name: str | None) -> None:
    if name is None:
        del os.environ["SLURM_JOB_NAME"]
    else:
        os.environ["SLURM_JOB_NAME"] = name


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
    options = defaults | options | {"plugins": _with_environment(options)}
    with quiet_lightning():
        trainer = _GuestTrainer(max_epochs=max_epochs, callbacks=list(callbacks), **options)
    trainer.is_alone = has_one_process(options)
    # Lightning would set every signal's handler again when it ends, which wipes those set in C, as faulthandler's.
    # It has no public way around that.
    with suppress(AttributeError):
        trainer._signal_connector._get_current_signal_handlers = _replaced_handlers  # type: ignore[method-assign]
    return trainer


def _with_environment(options: Mapping[str, Any]) -> list[Any]:
    """The user's plugins, and a cluster environment unless Lightning's own choice is right."""
    given = options.get("plugins") or []
    plugins = list(given) if isinstance(given, list | tuple) else [given]
    has_own = getattr(options.get("strategy"), "cluster_environment", None) is not None
    if has_own or any(isinstance(plugin, ClusterEnvironment) for plugin in plugins):
        return plugins
    if has_one_process(options) or starts_processes(options):
        # Inside a SLURM or MPI job, Lightning would otherwise take this run for one rank of many.
        return [*plugins, LightningEnvironment()]
    if SLURMEnvironment.detect() and not TorchElasticEnvironment.detect():
        return [*plugins, SLURMEnvironment(auto_requeue=False)]  # fit is many runs, and cannot resume from one
    return plugins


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
