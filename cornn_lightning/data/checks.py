"""Checks of data and arguments, whose errors name the cause, the place and the remedy."""

import operator
from typing import Any

import torch
from torch import Tensor

from cornn_lightning.data.chunk import Chunk
from cornn_lightning.errors import InputError, TooLargeError
from cornn_lightning.memory import available_memory

_FARTHEST_RATE = 5.0  # noise carries rates past 1, but never this far
_NARROW = 1500  # up to here, the solver's matrices are small whatever the number of frames
_STRAY_RATE, _STRAY_SHARE = 1.5, 0.05


def positive_integer(name: str, value: Any, least: int = 1) -> int:
    """``value`` as a plain int, which must be ``least`` or more."""
    try:
        number = operator.index(value)
    except TypeError:
        number = least - 1
    if number < least:
        raise InputError(f"{name} must be a whole number, {least} or more; got {value!r}.")
    return number


def check_finite(chunk: Chunk) -> None:
    """Refuse infinite activity, and inputs that are not finite."""
    for name, column, values in (("Activity", "neuron", chunk.activity), ("An input", "column", chunk.inputs)):
        if values is None or values.sum().isfinite():
            continue
        bad = (values.isinf() if column == "neuron" else ~values.isfinite()).nonzero()
        if len(bad):
            row, index = bad[0].tolist()
            remedy = "Set it to NaN to mark it as missing" if column == "neuron" else "Fill it in"
            raise InputError(
                f"{name} is {values[row, index].item()} at {chunk.describe_row(row)}, {column} {index}. {remedy}."
            )


def are_rates(peaks: Tensor) -> bool:
    """Whether neurons with these largest absolute values pass as rates. If so, any part of their frames does."""
    return bool(peaks.max() < 2 * _STRAY_RATE and peaks.median() < _STRAY_RATE)


def check_rates(chunk: Chunk) -> None:
    """Refuse activity that cannot be the rates of tanh units as it stands."""
    activity = chunk.activity
    if not len(activity) or are_rates(activity.amax(0).maximum(-activity.amin(0))):
        return
    size = activity.abs().nan_to_num_()
    is_often_stray = (size > _STRAY_RATE).sum() > _STRAY_SHARE * max(size.numel(), 200)
    if size.amax() >= _FARTHEST_RATE or (is_often_stray and not are_rates(size.amax(0))):
        row, neuron = divmod(int(size.argmax()), size.shape[1])
        raise InputError(
            f"Rates must lie in about [-1, 1], but neuron {neuron} is {activity[row, neuron].item():.4g} at "
            f"{chunk.describe_row(row)}. Rescale the activity, or let fit do so with normalize=True."
        )


def is_wide(n_regressors: int, n_frames: int) -> bool:
    """Whether it pays to work in the span of the frames."""
    return n_regressors > max(n_frames, _NARROW)


def check_memory(
    n_neurons: int,
    n_inputs: int,
    bytes_per_weight: int = 4,
    n_frames: int | None = None,
    device: torch.device | None = None,
) -> None:
    """Refuse at once a network whose solver would not fit.

    Args:
        n_neurons: The recorded neurons.
        n_inputs: The external inputs.
        bytes_per_weight: 4 or 8.
        n_frames: Give it if the solver may work in the span of the frames. With 0, only the weights count.
        device: Where the solver works, if not on the CPU.
    """
    width = n_neurons + n_inputs + 1
    if n_frames == 0:
        needed = bytes_per_weight * n_neurons * width
    elif n_frames is not None and is_wide(width, n_frames):
        # The weights of a trial fit and of the final one, copies of the recording, and a block's optimizer.
        needed = bytes_per_weight * (2 * n_neurons * width + 12 * n_frames * width + 16 * n_frames**2)
    else:
        # The Gram matrix and its factorisation in float64, then the weights, gradients and L-BFGS pairs.
        needed = 24 * width**2 + 20 * bytes_per_weight * n_neurons * width
    if needed > (available := available_memory(device)).size:
        most = int(n_neurons * (available.size / needed) ** 0.5)
        raise TooLargeError(
            f"Fitting {n_neurons} neurons needs about {needed / 1e9:.1f} GB of memory, and {available}: enough "
            f"for about {most}. Fit fewer neurons or a low rank, or get more memory. If the activity is "
            f"(neurons, time), transpose it.{available.way_out}"
        )
