"""One cell that was segmented or sorted twice.

Correlation alone does not tell, for real neurons reach 0.98. Two copies share their noise, or all of a signal that
no other neuron has.
"""

import numpy as np
import torch
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from cornn_lightning.data.screening.bulk import Array, bulk_of, correlations
from cornn_lightning.data.screening.findings import Finding, ids, some
from cornn_lightning.data.trials import Trials

_ALIKE, _SAME_STEPS, _SAME_SIGNAL, _IDENTICAL = 0.7, 0.6, 0.95, 0.9999  # correlations
_NEIGHBOURS = 4  # the last of them stands for the neurons that are no copies
_FEWEST_STEPS, _FEWEST_EVENTS, _BLOCK = 100, 8, 1024


def duplicates(trials: Trials, neurons: np.ndarray) -> list[Finding]:
    """A finding for each group of copies among these neurons."""
    if len(neurons) < 2 or trials.n_pairs() < _FEWEST_STEPS:
        return []
    bulk = bulk_of(trials)
    traces, is_events = bulk.standardized(bulk.values)[neurons], bulk.is_discrete[neurons]
    alike, nearest = _nearest(traces, min(_NEIGHBOURS, len(neurons) - 1))
    if not (suspects := alike[:, 0] > _ALIKE).any():
        return []
    steps, shared = np.diff(traces, axis=1) * bulk.follows, np.zeros_like(alike)
    own = steps[suspects]
    for rank, others in enumerate(nearest[suspects].T):
        shared[suspects, rank] = correlations(own, steps[others])
    # With fewer neurons there is nothing to compare with, and only identical ones are found.
    has_rivals = len(neurons) > _NEIGHBOURS
    stands_out = (shared > _ALIKE) & (1 - shared < (1 - shared[:, -1:]) / 2) & has_rivals
    is_alone = (alike[:, -1:] < alike / 3) & (len(neurons) > 2 * _NEIGHBOURS)
    pairs = {}
    for first, rank in np.argwhere((alike > _ALIKE) & (stands_out | is_alone | (shared > _IDENTICAL))):
        pair = [first, nearest[first, rank]]
        is_noisy = _is_noisy(steps[pair])
        is_copy = shared[first, rank] > _IDENTICAL and (is_noisy or stands_out[first, rank] or not has_rivals)
        is_copy |= is_noisy and stands_out[first, rank] and (is_events[pair].any() or _agree_often(steps[pair]))
        is_copy |= is_noisy and is_alone[pair, 0].all() and _have_a_signal_of_their_own(traces, pair)
        if is_copy and (not is_events[pair].any() or _count_events(steps[pair]) >= _FEWEST_EVENTS):
            pairs[tuple(pair)] = alike[first, rank]
    if not pairs:
        return []
    links = coo_array((list(pairs.values()), np.array(list(pairs), np.int32).T), shape=(len(neurons),) * 2).tocsr()
    labels, found = connected_components(links, directed=False)[1], []
    for label in np.flatnonzero(np.bincount(labels) > 1):
        members = np.flatnonzero(labels == label)
        message = (
            f"Neurons {some(ids(trials, neurons[members]))} look like copies of one cell (r = "
            f"{links[members].max():.2f}), so a weight between them is no connection. Keep one, and leave out the "
            "rest, with exclude= (--exclude) for a file."
        )
        found.append(Finding("duplicate", neurons[members].tolist(), [], message))
    return found


def _nearest(traces: Array, count: int) -> tuple[Array, np.ndarray]:
    """For each row, the highest correlations with other rows, and which rows those are."""
    unit, found = torch.nn.functional.normalize(torch.from_numpy(traces), dim=1), []
    for start in range(0, len(unit), _BLOCK):
        block = unit[start : start + _BLOCK] @ unit.T
        block.diagonal(start).fill_(-1)
        found.append(block.topk(count, dim=1))
    return np.concatenate([top.values for top in found]), np.concatenate([top.indices for top in found])


def _is_noisy(steps: Array) -> bool:
    """Whether the steps are those of noise, which the next one undoes, and not those of dynamics, which go on."""
    first, *later = (correlations(steps[:, lag:], steps[:, :-lag]) for lag in (1, 2, 3, 4))
    return bool(first.max() < 0.1 and np.abs(later).max() < 0.2)


def _agree_often(steps: Array) -> bool:
    """Whether the ordinary steps are shared too, and not only a few large ones.

    For Gaussian steps, ``r = sin(pi / 2 * the correlation of their signs)``.
    """
    signs = np.sign(steps)
    signs -= signs.mean(1, keepdims=True)
    return bool(np.sin(np.pi / 2 * correlations(signs[:1], signs[1:])) > _SAME_STEPS)


def _have_a_signal_of_their_own(traces: Array, pair: list[int]) -> bool:
    """Whether they correlate little with any third, and fully with each other but for their white noise."""
    with_all = np.abs(correlations(traces, np.broadcast_to(traces[pair[0]], traces.shape)))
    if np.delete(with_all, pair).max() > with_all[pair[1]] / 2:
        return False
    traces = traces[pair]
    lagged = traces[:, 1:] @ traces[:, :-1].T  # products a frame apart are free of white noise
    own = lagged.diagonal()
    is_signal = (own > _ALIKE / 2 * (traces**2).sum(1)).all()
    return bool(is_signal and (lagged[0, 1] + lagged[1, 0]) / 2 > _SAME_SIGNAL * np.sqrt(own.prod()))


def _count_events(steps: Array) -> float:
    """On how many frames, in effect, the likeness rests."""
    products = steps.prod(0, dtype=float)
    return products.sum() ** 2 / (products**2).sum()
