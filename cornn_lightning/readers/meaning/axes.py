"""Which axis of an array is time and which the neurons, by the file's other contents and else by the values."""

from collections import defaultdict
from itertools import permutations
from typing import Any

import numpy as np
import pandas as pd

from cornn_lightning.data.recording import padded_axes, with_unnamed
from cornn_lightning.errors import InputError
from cornn_lightning.readers.contents import shape_text
from cornn_lightning.readers.meaning.descriptions import ROLES
from cornn_lightning.readers.meaning.entries import Entries, Entry, long_axes, nearby
from cornn_lightning.readers.request import Request, listing, option

Known = dict[int, str]
"""The roles of some axes: "time", "neurons" or "trials"."""
_SIDES = {2: 512, 3: 64}  # of the corner that is looked at, by the number of axes
_PADDED_VALUES = 2**25
_STANDARD_ERRORS = 5.0


def neuron_counts(entry: Entry, entries: Entries) -> set[int | None]:
    """The lengths of the vectors nearby that name or judge neurons."""
    ids = [other for other in nearby(entry, entries, "neuron") if other.length]
    counts = {other.length for other in ids if len(set(with_unnamed(list(other.value())))) == other.length}
    labels = [other for role in ROLES[3:] for other in nearby(entry, entries, role)]
    return counts | {other.length for other in labels if not other.is_numeric}


def stated_axes(entry: Entry) -> Known:
    if "trials" in entry.stated and len(long_axes(entry.filled[0])) == 2:
        raise InputError(f"The axes of {entry} are {listing(entry.axes)}. Give an array of time and neurons.")
    return {axis: role for role, axis in entry.stated.items()}


def known_axes(
    lengths: list[int], known: Known, n_stamps: set[int | None], entry: Entry, entries: Entries
) -> Known:
    """Add the axes that alone are as long as the timestamps, the neurons' labels or the trials' labels."""
    roles = ("trial", "repeat", "condition", "length") if len(lengths) > 2 else ()
    trials = {other.length for role in roles for other in nearby(entry, entries, role)} - n_stamps
    for role, counts in (("time", n_stamps), ("neurons", neuron_counts(entry, entries)), ("trials", trials)):
        axes = [axis for axis, length in enumerate(lengths) if length in counts and axis not in known]
        if len(axes) == 1 and role not in known.values():
            known = known | {axes[0]: role}
    return known


def find_axes(
    array: Any, name: str, known: Known, is_customary: bool, request: Request, n_outer: int = 0
) -> list[str]:
    """Name the axes in order, or ask for them. A layout is suggested without the first ``n_outer``."""
    orders = {
        (time, neurons): [{time: "time", neurons: "neurons"}.get(axis, "trials") for axis in range(array.ndim)]
        for time, neurons in permutations(range(array.ndim), 2)
    }
    orders = {pair: order for pair, order in orders.items() if all(order[at] == known[at] for at in known)}
    if len(orders) == 1:
        return orders.popitem()[1]
    votes = _votes(array, list(orders), known)
    # What `fit` would assume settles a tie. With trials it also outweighs a single sign, as trials differ too.
    votes[array.ndim - 2, array.ndim - 1] += is_customary * (0.5 if len(orders) == 2 else 1)
    first, second = sorted(orders, key=lambda pair: (votes[pair], *np.take(array.shape, pair)), reverse=True)[:2]
    best, other = (",".join(orders[pair][n_outer:]) for pair in (first, second))
    described = f"{name} ({shape_text(array.shape)})"
    if votes[first] == votes[second]:
        raise InputError(
            f"Neither the file nor the values say which axis of {described} is time, and which the neurons. "
            f"Name the axes in order, such as {option('layout', best)} or layout={other!r}."
        )
    request.assume(
        f"Going by its shape and its values, {described} was taken as {' x '.join(orders[first])}. "
        f"If that is wrong, give another order, such as {option('layout', other)}."
    )
    return orders[first]


def _sample(array: Any) -> Any:
    """A corner of the array, as ranks, so that neither a clock nor an artefact outweighs the rest."""
    corner = np.array(array[(slice(_SIDES.get(array.ndim, 16)),) * array.ndim], float)
    return np.ma.masked_invalid(pd.Series(corner.ravel()).rank(pct=True).to_numpy().reshape(corner.shape))


def _votes(array: Any, pairs: list[tuple[int, int]], known: Known) -> dict[tuple[int, int], float]:
    """How many signs speak for each pair of an axis of time and one of neurons."""
    sample, free = _sample(array), [axis for axis in range(array.ndim) if axis not in known]
    smooth = {axis: _smoothness(sample, axis) for axis in free if "time" not in known.values()}
    time = _clear_best(smooth, 3) if smooth else pairs[0][0]
    is_plain = time in smooth and smooth[time] > 0.5 and min(sample.shape) >= 20
    is_matrix = len(pairs) == 2 and pairs[0] == pairs[1][::-1]
    neurons = _most_individual(sample, [at for at in free if smooth.get(at, 0) < 0.2], None if is_matrix else time)
    is_small = array.size <= _PADDED_VALUES or isinstance(array, np.ndarray)
    padded = padded_axes(np.isnan(np.asarray(array))) if array.ndim > 2 and is_small else None
    votes: dict[tuple[int, int], float] = defaultdict(float)
    for t, n in pairs:
        votes[t, n] = (t == time) * (3 if is_plain else 1) + (n == neurons) + 2 * ((n, t) == padded)
        if is_matrix:  # there are usually many more frames than neurons
            votes[t, n] += sum(array.shape[t] >= times * array.shape[n] for times in (3, 20))
    return votes


def axis_of_neurons(matrices: list[np.ndarray], time_axis: int) -> int | None:
    """Along which axis of their stack the matrices clearly differ as neurons do. 0 is from one to the next."""
    corner = tuple(map(slice, np.min([matrix.shape for matrix in matrices], axis=0).clip(max=_SIDES[3])))
    stack = np.stack([matrix[corner] for matrix in matrices[: _SIDES[3]]])
    return _most_individual(_sample(stack), [0, 2 - time_axis], 1 + time_axis)


def _most_individual(sample: Any, axes: list[int], time: int | None) -> int | None:
    """Neurons differ from their neighbours in mean and spread, far more than frames or trials do."""
    if time is None:
        signs, margin = {axis: [sample, np.abs(_interaction(sample, axis))] for axis in axes}, 0.0
    else:  # a frame says little more than the one before, so each trial of a neuron counts once
        levels = [sample.mean(time, keepdims=True), sample.std(time, keepdims=True)]
        signs, margin = dict.fromkeys(axes, levels), 0.3
    return _clear_best({at: sum(_individuality(values, at, margin) for values in signs[at]) for at in axes}, 10)


def _clear_best(scores: dict[int, float], times: float) -> int | None:
    """The axis whose score is so many times that of any other."""
    ordered = [0, 0, *sorted(scores.values())]
    return max(scores, key=scores.__getitem__) if ordered[-1] > times * ordered[-2] else None


def _interaction(sample: Any, axis: int) -> Any:
    """What is explained neither by the place on the axis, nor by the place on the others."""
    rest = sample - sample.mean(axis, keepdims=True)
    return rest - rest.mean(_others(sample, axis), keepdims=True)


def _others(sample: Any, axis: int) -> tuple[int, ...]:
    return tuple(other for other in range(sample.ndim) if other != axis)


def _smoothness(sample: Any, axis: int) -> float:
    """The correlation of neighbours along the axis, or 0 if chance explains it."""
    rest = np.moveaxis(_interaction(sample, axis).filled(0), axis, 0).reshape(sample.shape[axis], -1)
    if len(rest) < 5:
        return 0.0
    power = np.mean(rest**2) + 1e-20
    # Taking out the mean makes independent neighbours correlate by -1 / (n - 1).
    steps = np.mean(rest[1:] * rest[:-1], axis=1) / power + 1 / (len(rest) - 1)
    error = max(steps.std() / len(steps) ** 0.5, rest.size**-0.5)
    return float(steps.mean()) if steps.mean() > _STANDARD_ERRORS * error else 0.0


def _individuality(values: Any, axis: int, margin: float) -> float:
    """How much the means of neighbours along the axis differ, beyond chance and a margin of the residual."""
    means = (values - values.mean(axis, keepdims=True)).mean(_others(values, axis)).compressed()
    if len(means) < 3 or (n_each := values.count() / len(means)) < 4:
        return 0.0
    chance = (1 + _STANDARD_ERRORS * (3 / len(means)) ** 0.5) / (n_each - 1)
    return max(np.median(np.diff(means) ** 2) - (chance + margin) * _interaction(values, axis).var(), 0)
