"""Which axis of an array is time, which the neurons and which the trials, where the file's other contents say."""

import numpy as np

from cornn_lightning.data.recording import with_unnamed
from cornn_lightning.errors import InputError
from cornn_lightning.readers.contents import shape_text
from cornn_lightning.readers.meaning.descriptions import ROLES
from cornn_lightning.readers.meaning.entries import Entries, Entry, long_axes, nearby
from cornn_lightning.readers.request import Request, option

_USUAL = ["trials", "time", "neurons"]
_MOST_PER_AXIS = 100
_CLEARLY = 2.0


def neuron_counts(entry: Entry, entries: Entries) -> set[int | None]:
    """The lengths of the vectors nearby that name or judge neurons."""
    ids = [other for other in nearby(entry, entries, "neuron") if other.length]
    counts = {other.length for other in ids if len(set(with_unnamed(list(other.value())))) == other.length}
    labels = [other for role in ROLES[3:] for other in nearby(entry, entries, role)]
    return counts | {other.length for other in labels if not other.is_numeric}


def three_axes(
    entry: Entry, entries: Entries, n_stamps: set[int | None], is_column_major: bool, request: Request
) -> list[str] | None:
    """Name the axes of a 3-D array in order. None leaves it to NumPy's custom: trials, time, neurons."""
    lengths = long_axes(array := entry.arrays[0])
    trials = {other.length for role in ("trial", "repeat", "condition") for other in nearby(entry, entries, role)}
    known = {axis: role for role, axis in entry.stated.items()}
    for role, counts in (("time", n_stamps), ("neurons", neuron_counts(entry, entries)), ("trials", trials)):
        axes = [axis for axis, length in enumerate(lengths) if length in counts and axis not in known]
        if len(axes) == 1 and role not in entry.stated:
            known[axes[0]] = role
    open_axes = [axis for axis in range(3) if axis not in known]
    open_roles = [role for role in _USUAL if role not in known.values()]
    if len(open_axes) < 2:
        order = [known.get(axis) or open_roles[0] for axis in range(3)]
        source = "the names of its axes" if entry.stated else "the lengths of the vectors beside it"
        request.note(f"Going by {source}, {entry.path} is {' x '.join(order)}.")
        return order
    if not is_column_major and all(_USUAL[axis] == role for axis, role in known.items()):
        return None
    order = ["neurons", "time", "trials"]
    if known:
        corner = np.array(array[(slice(_MOST_PER_AXIS),) * array.ndim], float)
        sample = np.nan_to_num(np.squeeze(corner), posinf=0, neginf=0)
        role = "time" if "time" in open_roles else "neurons"
        marks = [_likeness(role, sample, axis) for axis in open_axes]
        is_clear = max(marks) > _CLEARLY * min(marks)
        first = open_axes[int(np.argmax(marks if is_clear else [lengths[axis] for axis in open_axes]))]
        (rest,) = set(open_roles) - {role}
        order = [known.get(axis) or (role if axis == first else rest) for axis in range(3)]
        if is_clear or role == "time":
            swapped = ",".join({role: rest, rest: role}.get(name, name) for name in order)
            request.assume(
                f"{entry.path} ({shape_text(array.shape)}) was taken as {' x '.join(order)}. The file settles "
                f"only the axis of {next(iter(known.values()))}; otherwise give {option('layout', swapped)}."
            )
            return order
    raise InputError(f"{entry} has three axes. Name them in order, such as {option('layout', ','.join(order))}.")


def _likeness(role: str, sample: np.ndarray, axis: int) -> float:
    """Time is the smoother axis. Neurons differ in their mean and spread more than trials do."""
    if role == "time":
        return 1 / (np.mean(np.diff(sample, axis=axis) ** 2) + 1e-30)
    others = tuple(other for other in range(3) if other != axis)
    return float(sample.std(others).std() + sample.mean(others).std())
