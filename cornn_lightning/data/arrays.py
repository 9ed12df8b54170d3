"""The forms in which a user gives activity and inputs, checked and brought to one table for each trial."""

import os
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cornn_lightning.data.recording import Recording, dense, padded_axes
from cornn_lightning.errors import InputError

_LOADED_WHOLE = 32 * 2**20  # bytes; a file smaller than this is not worth reading again in every pass


def as_tensor(values: Any, name: str = "activity") -> Tensor:
    """A float32 or float64 tensor, sharing memory with ``values`` where it can."""
    values = dense(values)
    if not isinstance(values, Tensor):
        try:
            array = np.asanyarray(values)
        except ValueError:
            raise InputError(f"The rows of {name} have unequal lengths. Pass a (time, neurons) array.") from None
        if array.dtype.kind not in "fiub":
            raise InputError(f"{name} must hold real numbers; got {array.dtype}. Convert it with .astype(float).")
        array = np.ma.filled(
            array.astype(np.float32 if array.dtype == np.float32 else np.float64, copy=False), np.nan
        )
        with warnings.catch_warnings():
            # Nothing here writes to the data, so a read-only memory map is safe.
            warnings.filterwarnings("ignore", "The given NumPy array is not writable")
            values = torch.from_numpy(array.copy() if min(array.strides, default=0) < 0 else np.asarray(array))
    if values.is_complex():
        raise InputError(f"{name} must hold real numbers; got {values.dtype}.")
    return values.to(torch.promote_types(values.dtype, torch.float32))


def are_sessions(activity: Any) -> bool:
    """Whether it is a list of recordings or paths."""
    is_list = isinstance(activity, list | tuple)
    return is_list and any(isinstance(item, Recording | str | os.PathLike) for item in activity)


def misplaced_axes(activity: Any) -> str | None:
    """What to say of a stack of trials whose padding shows that its neurons come first."""
    if not isinstance(activity, np.ndarray | Tensor) or activity.ndim != 3:
        return None
    if padded_axes(as_tensor(activity[:2, :256]).isnan().cpu().numpy()) != (0, 2):
        return None
    return (
        f"This array of shape {tuple(activity.shape)} is padded with NaN as if it were neurons x trials x time, "
        "as pynapple's build_tensor gives, but trials are taken as (trials, time, neurons). "
        "Give read(activity, layout='neurons,trials,time')."
    )


def is_single_trial(activity: Any) -> bool:
    """Whether the activity is laid out as one ``(time, neurons)`` table."""
    if isinstance(activity, list | tuple):
        return bool(activity) and np.ndim(activity[0]) == 1
    return len(getattr(activity, "shape", (0, 0))) != 3


def checked_tables(activity: Any, inputs: Any) -> list[tuple[Any, Tensor | None]]:
    """The activity and the inputs of each trial."""
    if is_single_trial(activity):
        return [checked_table(activity, inputs)]
    activity = dense(activity)
    if message := misplaced_axes(activity):
        raise InputError(message)
    if not len(activity):
        raise InputError("There are no trials. Pass a (time, neurons) array, or a list of them.")
    if inputs is not None and len(inputs) != len(activity):
        raise InputError(
            f"There are {len(activity)} trials of activity but {len(inputs)} of inputs. Give one each."
        )
    tables = [
        checked_table(activity[at], None if inputs is None else inputs[at], f" of trial {at}")
        for at in range(len(activity))
    ]
    widths = [(array.shape[1], 0 if drive is None else drive.shape[1]) for array, drive in tables]
    for index, width in enumerate(widths):
        if width != widths[0]:
            raise InputError(
                f"Trial {index} has {width[0]} neurons and {width[1]} inputs, but trial 0 has {widths[0][0]} and "
                f"{widths[0][1]}. Every trial must be (time, neurons), with NaN for a neuron that is absent."
            )
    return tables


def checked_table(activity: Any, inputs: Any, place: str = "") -> tuple[Any, Tensor | None]:
    """Check one table of activity and its inputs, and give the inputs a row for every frame."""
    activity = dense(activity)
    if not hasattr(activity, "shape") or hasattr(activity, "iloc"):
        activity = as_tensor(activity)
    if len(activity.shape) != 2:
        raise InputError(
            f"Activity{place} must be (time, neurons), (trials, time, neurons) or a list of trials; "
            f"got shape {tuple(activity.shape)}. For a single neuron, use activity[:, None]."
        )
    n_frames, n_neurons = activity.shape
    if not is_in_memory(activity) and 8 * n_frames * n_neurons < _LOADED_WHOLE:
        activity = np.array(activity[0:n_frames])
    if inputs is None:
        return activity, None
    inputs = as_tensor(inputs, "inputs").detach().cpu()
    inputs = inputs.unsqueeze(1) if inputs.ndim == 1 else inputs
    if inputs.ndim != 2 or len(inputs) not in (n_frames, n_frames - 1):
        raise InputError(
            f"Inputs{place} must be (time, inputs), with {n_frames} rows like the activity or one fewer; "
            f"got shape {tuple(inputs.shape)}."
        )
    if len(inputs) < n_frames:
        inputs = torch.cat([inputs, inputs[-1:] if len(inputs) else inputs.new_zeros(1, inputs.shape[1])])
    return activity, inputs if inputs.shape[1] else None


def filled_span(read: Callable[[int, int], Tensor], n_frames: int) -> tuple[int, int]:
    """The start and the stop of what lies between the empty frames at either end, reading little else."""

    def count_empty(most: int, from_end: bool) -> int:
        done = 0
        while done < most:
            until = min(done + min(8 * done + 1, 1024), most)
            block = read(n_frames - until, n_frames - done).flip(0) if from_end else read(done, until)
            if not (empty := block.isnan().all(1)).all():
                return done + int(empty.int().argmin())
            done = until
        return most

    stop = n_frames - count_empty(n_frames, from_end=True)
    return count_empty(stop, from_end=False), stop


def is_in_memory(array: Any) -> bool:
    """Whether it is neither a lazy array, a memory map, nor a view of one."""
    if isinstance(array, np.memmap) or not isinstance(array, np.ndarray):
        return isinstance(array, Tensor)
    return not isinstance(array.base, np.ndarray) or is_in_memory(array.base)
