"""Which device ``fit`` works on, and on which it leaves the model."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import torch
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from cornn_lightning.data.trials import CPU, Trials
from cornn_lightning.errors import CORNNError, InputError, TooLargeError, warn
from cornn_lightning.fitting.trainer import has_one_process, quiet_trainer
from cornn_lightning.memory import explaining_memory
from cornn_lightning.optim.precision import lacks_float64

# Multiplications in a pass. In a smaller fit the time goes into short operations, which a GPU does not shorten.
_LEAST_FOR_GPU = 2**33
Result = TypeVar("Result")


class Placement(NamedTuple):
    """The options of every Trainer, and where the work between their runs is done."""

    options: dict[str, Any]
    device: torch.device

    @property
    def name(self) -> str:
        """Of the device that fits. Several processes have one each."""
        return str(self.device if has_one_process(self.options) else self.options.get("accelerator", "cpu"))


def options_for(device: torch.device) -> dict[str, Any]:
    """Those of a Trainer that runs there."""
    return {} if device.type == "cpu" else {"accelerator": device.type, "devices": [device.index]}


def current_gpu() -> torch.device | None:
    """The CUDA device that this process would use, if it can use one."""
    try:
        return torch.device("cuda", torch.cuda.current_device()) if torch.cuda.is_available() else None
    except RuntimeError:  # as in a process that was forked from one which used CUDA
        return None


def placed(work: Callable[[Placement], Result], trials: Trials, options: dict[str, Any]) -> Result:
    """Do the work where the Trainer's options say. If they leave it open, a large problem takes a GPU."""
    if options.get("accelerator", "auto") != "auto" or {"strategy", "devices", "num_nodes"} & set(options):
        return work(Placement(options, _device_of(options)))
    gpu = current_gpu() if trials.n_frames * trials.n_neurons**2 >= _LEAST_FOR_GPU else None
    options = options | {"accelerator": "cpu"}
    return or_on_the_cpu(lambda device: work(Placement(options | options_for(device), device)), gpu or CPU)


def or_on_the_cpu(work: Callable[[torch.device], Result], device: torch.device) -> Result:
    """A GPU that was not asked for must not end work that the CPU could do, so that then starts again there."""
    if device != CPU:
        try:
            with explaining_memory():
                return work(device)
        except (TooLargeError, RuntimeError, TypeError) as error:
            if isinstance(error, CORNNError) and not isinstance(error, TooLargeError):
                raise
            cause = str(error).partition("\n")[0]
            warn(f"The work failed on {device}, and starts again on the CPU. The error there was: {cause}")
    return work(CPU)


def _device_of(options: dict[str, Any]) -> torch.device:
    """Several processes score on the CPU, whose sums repeat exactly, so that all make the same choices."""
    if options.get("accelerator", "cpu") == "cpu" or not has_one_process(options):
        return CPU
    given = {name: options[name] for name in ("accelerator", "devices") if name in options}
    try:
        device = quiet_trainer(1, **given).strategy.root_device
    except MisconfigurationException as error:
        raise InputError(
            f"accelerator={options['accelerator']!r} cannot be used here: {error} Check that torch sees the "
            "device, or leave out accelerator."
        ) from None
    return CPU if lacks_float64(device) else device


def home_of(trials: Trials) -> torch.device:
    """Where the user's activity lies, if a model can lie there too. Arrays and files are on the CPU."""
    activity = trials[0].activity
    return activity.device if isinstance(activity, torch.Tensor) and not lacks_float64(activity.device) else CPU
