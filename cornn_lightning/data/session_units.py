"""What shows the units of a session: each neuron's range and spread, and the size of one spike."""

import hashlib

import numpy as np

from cornn_lightning.data.recording import Recording

_TAIL = 0.02
_SAMPLED_VALUES, _STRETCHES = 2**21, 20
_RECURRING = 5  # times, for a value that is a count
_MOST_SPIKES = 20  # in the median bin that has any


def digest(recording: Recording) -> str:
    """Of the first frames; empty if they are so nearly blank that another recording's could be the same."""
    start = np.asarray(recording.activity[:32], np.float32)
    is_telling = np.count_nonzero(np.nan_to_num(np.diff(start, axis=0))) > 16
    return hashlib.sha256(start.tobytes()).hexdigest()[:16] if is_telling else ""


def sample_of(recording: Recording) -> np.ndarray:
    """All frames, or evenly spread stretches of a long recording."""
    length = max(_SAMPLED_VALUES // recording.n_neurons // _STRETCHES, 100)
    starts = range(0, recording.n_frames, max(recording.n_frames // _STRETCHES, length))
    return np.concatenate([recording.activity[start : start + length] for start in starts], dtype=float)


def ends_of(sample: np.ndarray) -> np.ndarray:
    """``(2, neurons)``: the 2% and 98% quantiles of each column, without its NaN."""
    ordered, counts = np.sort(sample, axis=0), np.count_nonzero(~np.isnan(sample), axis=0)
    rank = (_TAIL * counts).astype(int)
    return np.take_along_axis(ordered, np.stack([rank, counts - 1 - rank]), axis=0).astype(float)


def units_between(own: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The gain and the offset that bring each neuron's two ends to the wanted ones. A constant is only shifted."""
    span, wanted_span = own[1] - own[0], wanted[1] - wanted[0]
    gain = np.divide(wanted_span, span, out=np.ones_like(span), where=(span > 0) & (wanted_span > 0))
    return gain, np.nan_to_num(wanted[0] - gain * own[0])


def spike_size(sample: np.ndarray, recording: Recording | None) -> float | None:
    """What one spike adds to a frame: 1 in counts, ``1 / dt`` in spikes per second. None if not counts."""
    values = sample[~np.isnan(sample)]
    if not values.any() or values.min() < 0:
        return None
    if recording and recording.dt and recording.read_options.get("smooth"):
        return 1 / recording.dt if recording.read_options.get("bin_size") else None
    levels, times = np.unique(values, return_counts=True)
    steps = np.diff(levels[times >= _RECURRING])
    steps = steps[steps > 1e-5 * levels[-1]]  # others are rounding
    if not steps.size:
        return None
    multiples = values[values > 0] / steps.min()
    is_whole = np.mean(np.abs(multiples - multiples.round()) < 0.02) > 0.98
    return float(f"{steps.min():.5g}") if is_whole and np.median(multiples) <= _MOST_SPIKES else None


def _mean(values: np.ndarray) -> np.ndarray:
    return np.nansum(values, axis=0) / np.maximum(np.count_nonzero(~np.isnan(values), axis=0), 1)


def moments_of(sample: np.ndarray, center: np.ndarray | None = None) -> np.ndarray:
    """``(3, neurons)``: the mean, the mean distance from it or from ``center``, and the mean change in a frame."""
    center = _mean(sample) if center is None else center
    return np.stack([center, _mean(np.abs(sample - center)), _mean(np.abs(np.diff(sample, axis=0)))])


def log_likelihood(sample: np.ndarray, moments: np.ndarray) -> np.ndarray:
    """For each neuron, per frame, if its values and its changes were Laplacian with these :func:`moments_of`.

    It is NaN for a neuron that has no values here, or no spread there.
    """
    scales = np.where(moments[1:] > 0, moments[1:], np.nan)
    scores = -(moments_of(sample, moments[0])[1:] / scales + np.log(scales)).sum(axis=0)
    return np.where(np.isnan(sample).all(axis=0), np.nan, scores)
