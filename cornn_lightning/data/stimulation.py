"""The forms in which a user says what was stimulated, brought to an array that is laid out as the activity."""

import os
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cornn_lightning.data.arrays import as_tensor
from cornn_lightning.data.checks import positive_integer
from cornn_lightning.data.recording import as_floats, checked_stimulation
from cornn_lightning.errors import InputError, listing


def is_stimulus(value: Any) -> bool:
    """Whether it is a ``Stimulate``, or a list of them."""
    listed = value if isinstance(value, list | tuple) else [value]
    return all(hasattr(item, "neurons") and hasattr(item, "strength") for item in listed)


def by_index(value: Any, ids: list[int | str], regions: list[str] | None) -> Any:
    """Interventions, also in lists, with indices in place of the names of neurons and of regions."""
    if isinstance(value, list | tuple):
        return [by_index(item, ids, regions) for item in value] if any(map(_has_names, value)) else value
    if not _has_names(value):
        return value
    names = np.atleast_1d(np.asarray(value.neurons, dtype=object))
    if names.ndim > 1:
        return replace(value, neurons=np.apply_along_axis(lambda row: mask_of(row, ids, regions), -1, names))
    members = [np.flatnonzero(mask_of([name], ids, regions)) for name in names]
    amounts = {name: getattr(value, name) for name in ("strength", "value") if hasattr(value, name)}
    for name, amount in amounts.items():
        if np.shape(amount)[-1:] == names.shape:  # a region's amount goes to each of its neurons
            amounts[name] = np.repeat(amount, [*map(len, members)], -1)
    return replace(value, neurons=np.concatenate(members), **amounts)


def are_names(neurons: Any) -> bool:
    return not isinstance(neurons, Tensor) and any(
        isinstance(each, str) for each in np.asarray(neurons, object).flat
    )


def _has_names(value: Any) -> bool:
    return (
        any(map(_has_names, value))
        if isinstance(value, list | tuple)
        else are_names(getattr(value, "neurons", ()))
    )


def mask_of(names: Any, ids: list[int | str], regions: list[str] | None) -> np.ndarray:
    """Which neurons have these names or, where none has, are in a region of that name. A number is an index."""
    mask, named = np.zeros(len(ids), bool), [*map(str, ids)]
    for name in names:
        labels: Any = range(len(ids)) if not isinstance(name, str) else named if name in named else regions or ()
        if not any(found := [label == name for label in labels]):
            known = f", and the regions are {listing(dict.fromkeys(regions))}" if regions else ""
            raise InputError(f"No neuron or region is called {name!r}. The neurons are {listing(ids, 5)}{known}.")
        mask |= found
    return mask


def is_for_reader(value: Any) -> bool:
    """Whether it is a name, a file or a table of events."""
    return isinstance(value, str | os.PathLike) or hasattr(value, "iloc")


def stimulation_table(value: Any, n_frames: int, n_neurons: int) -> Tensor:
    """``(frames, neurons)`` for one trial, from an array, from stimuli, or from ``None`` for none."""
    if value is None:
        return torch.zeros(()).expand(n_frames, n_neurons)
    if not is_stimulus(value):
        if hasattr(value, "neurons"):
            raise InputError(f"stimulation takes an array or Stimulate, and not {type(value).__name__}.")
        return as_tensor(checked_stimulation(value, n_frames, n_neurons), "stimulation")
    table = np.zeros((n_frames, n_neurons), np.float32)
    for item in value if isinstance(value, list | tuple) else [value]:
        start = positive_integer("start", item.start, 0)
        stop = n_frames if item.stop is None else positive_integer("stop", item.stop, start + 1)
        if start >= n_frames:
            raise InputError(
                f"A Stimulate starts at frame {start} of only {n_frames}. Count from its trial's start."
            )
        table[start:stop] += _amounts(item, n_neurons)
    return as_tensor(checked_stimulation(table, n_frames, n_neurons))


def stimulation_tables(value: Any, lengths: list[int], n_neurons: int) -> list[Tensor]:
    """The same for several trials, with an entry for each."""
    if len(lengths) == 1 and is_stimulus(value):
        value = [value]
    if not hasattr(value, "__len__") or is_for_reader(value) or len(value) != len(lengths):
        raise InputError(
            f"stimulation needs an entry for each of the {len(lengths)} trials: an array, a Stimulate, a list of "
            "them, or None."
        )
    return [stimulation_table(entry, length, n_neurons) for entry, length in zip(value, lengths, strict=True)]


def _amounts(item: Any, n_neurons: int) -> np.ndarray:
    if are_names(item.neurons):
        raise InputError("A Stimulate can name neurons only if they have names. Give a Recording, or indices.")
    neurons, amounts = np.atleast_1d(torch.as_tensor(item.neurons).cpu().numpy()), np.zeros(n_neurons)
    strength = as_floats("strength", item.strength)
    try:
        if neurons.ndim > 1 or (neurons < 0).any():
            raise IndexError
        if neurons.size:
            amounts[neurons] = np.broadcast_to(strength, neurons.shape)[neurons if neurons.dtype == bool else ...]
    except (IndexError, ValueError):
        raise InputError(
            f"A Stimulate that was delivered needs one row of indices from 0 to {n_neurons - 1}, or a mask, and "
            f"one strength or one for each; got neurons {neurons.tolist()} and strength {strength.tolist()}."
        ) from None
    return amounts
