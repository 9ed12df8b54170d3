"""What was done to a recording beforehand, and misleads a fit: smoothing, and trials laid end to end."""

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from scipy.signal.windows import blackmanharris

from cornn_lightning.data.folds import spread_sample
from cornn_lightning.data.mask import frames_of
from cornn_lightning.data.screening.bulk import Array, correlations, sampled_frames
from cornn_lightning.data.screening.findings import Finding, some
from cornn_lightning.data.survey import extremes_of
from cornn_lightning.data.trials import Trials

_FOR_SPECTRA, _FOR_SEAMS = (4096, 24), (8192, 64)  # the frames and the neurons that are looked at
_SEGMENTS, _FEWEST_SEGMENTS = (256, 128, 64, 32), 12
_BULGE, _SHARED = 5, 12  # dB
_EXACT, _NEAR, _EXACT_SHARE = 1e-3, 3e-2, 0.05
_VARIED = 0.05  # the share of the variance by which trials differ at their ends, as cycles do not
_FEWEST_SEAMS, _SHORTEST_TRIAL, _CLEAR = 3, 5, 6  # the last in standard errors


def _stretches(trials: Trials, n_frames: int, n_neurons: int) -> list[Array]:
    """``(frames, neurons)`` of the first frames, standardised and with the reader's smoothing undone."""
    few = trials.of_neurons(spread_sample(extremes_of(trials).active, n_neurons))
    chunk = few.head(frames := min(n_frames, sampled_frames(few))).sample(frames)
    values = chunk.unsmoothed(trials.smoothing).double()
    values = values - values.nanmean(0)
    values /= values.square().nanmean(0).sqrt().clamp(min=1e-300)
    return [values[rows].numpy() for _, rows in chunk.spans()]


def smoothed(trials: Trials) -> list[Finding]:
    """Whether the traces went through a window, or counts through an exponential filter."""
    steps = [np.diff(stretch, axis=0) for stretch in _stretches(trials, *_FOR_SPECTRA)]
    if _decays_exactly(steps):
        sign = "between events they decay by exactly one factor"
    elif _is_cut_off(steps):
        sign = "the spectrum of their noise has a filter's cut-off"
    else:
        return []
    message = (
        f"The traces look smoothed beforehand: {sign}. Smoothing inflates the scores and the time constants, and "
        "blurs the weights. Give the counts or the traces as they were recorded, since the fit allows for their "
        "noise; or let read smooth them with smooth= (--smooth), which the model undoes."
    )
    return [Finding("smoothed", [], [], message)]


def _decays_exactly(steps: list[Array]) -> bool:
    """Whether a step is often exactly one share of the last, and seldom nearly so, as it is in saturation."""
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = np.concatenate([(each[1:] / each[:-1]).ravel() for each in steps])
    ratios = ratios[np.isfinite(ratios)]
    shares = np.sort(ratios[(ratios > _NEAR) & (ratios < 1 - 2 * _EXACT)])
    if len(shares) < 1 / _NEAR:
        return False
    exact = shares.searchsorted(shares + _EXACT) - shares.searchsorted(shares - _EXACT)
    near = np.count_nonzero(np.abs(shares - shares[exact.argmax()]) < _NEAR)
    return bool(exact.max() > max(_EXACT_SHARE * len(ratios), 0.9 * near))


def _is_cut_off(steps: list[Array]) -> bool:
    """Whether the log spectrum of what neurons do not share bulges above a chord.

    Noise is flat, and what dynamics add falls ever more slowly. A window's falls ever faster, or into a notch.
    So may that of a network without noise, but there a few components have nearly all the power.
    """
    for length in _SEGMENTS:
        cut = [sliding_window_view(each, length, 0)[:: length // 2] for each in steps if len(each) >= length]
        if sum(map(len, cut)) >= _FEWEST_SEGMENTS:
            break
    else:
        return False
    spectra = np.fft.rfft(np.nan_to_num(np.concatenate(cut)) * blackmanharris(length)).transpose(2, 0, 1)
    components = 20 * np.log10(np.linalg.svd(spectra[2:-1], compute_uv=False).clip(1e-300))
    leading, typical = components[:, [components.shape[1] // 8, components.shape[1] // 2]].T
    power = typical - 20 * np.log10(np.sin(np.pi * np.arange(2, length // 2) / length))  # of traces, not steps
    bulges = np.full((len(power) // 2, len(power)), -np.inf)
    for width, bulge in enumerate(bulges[1:], 1):
        bulge[width:-width] = power[width:-width] - (power[: -2 * width] + power[2 * width :]) / 2
    where = bulges.max(0).argmax()
    return bool(bulges.max() > _BULGE and (leading - typical)[where] < _SHARED and components.shape[1] > 3)


def joined_trials(trials: Trials) -> list[Finding]:
    """Whether the population jumps and forgets its state: every so many frames, or else at any."""
    stretches = _stretches(trials, *_FOR_SEAMS)
    values = max(stretches, key=len)
    if len(values) < max((_FEWEST_SEAMS + 1) * _SHORTEST_TRIAL, sum(map(len, stretches)) / 4):
        return []
    steps = torch.from_numpy(np.diff(values, axis=0) ** 2)  # one into a gap or out of it is NaN, and no jump
    steps /= steps.nanmean(0).clip(1e-300)
    size = np.log(steps.nanmean(1).numpy() + 1e-12)
    jumps = np.r_[0, 0, size[1:-1] - (size[:-2] + size[2:]) / 2]  # entry t is of the step to frame t
    deviation = max(np.nanquantile(np.abs(jumps), 0.68), 1e-12)
    jumps = np.nan_to_num(jumps / deviation).clip(-_CLEAR, _CLEAR)
    lengths = np.arange(_SHORTEST_TRIAL, max((len(jumps) - 1) // _FEWEST_SEAMS, _SHORTEST_TRIAL) + 1)
    counts = (len(jumps) - 1) // lengths
    multiples = lengths.repeat(counts) * frames_of(np.ones_like(counts), counts + 1)
    length = lengths[(np.add.reduceat(jumps[multiples], counts.cumsum() - counts) / counts**0.5).argmax()]
    regular, any_time = np.arange(length, len(jumps), length), np.flatnonzero(jumps >= _CLEAR)
    any_time = any_time[np.nanmedian(steps.numpy()[any_time - 1], axis=1) > 1]
    if np.median(jumps[regular]) * len(regular) ** 0.5 > _CLEAR and _forgets(values, regular):
        when = f"every {length} frames"
        remedy = f"as (trials, {length}, neurons), or read them with trial_length={length} (--trial-length)"
    elif len(any_time) > _FEWEST_SEAMS and _forgets(values, any_time):
        when, remedy = f"at frames {some(any_time)}", "as a list, or as the trial_bounds of a Recording"
    else:
        return []
    message = (
        f"All neurons jump {when}, as if trials were laid end to end, and each jump is fitted as dynamics. Give "
        f"the trials {remedy}."
    )
    return [Finding("joined", [], [], message)]


def _forgets(values: Array, seams: np.ndarray) -> bool:
    """Whether the state is carried up to these frames and on from them, but not across. A stimulus adds to it."""
    around = np.nan_to_num(values[seams + np.arange(-2, 2)[:, None]])
    around -= around.mean(1, keepdims=True)
    before, across, after = (np.median(correlations(*around[at : at + 2])) for at in range(3))
    ending, beginning = np.median(np.mean(around[1:3] ** 2, axis=2), axis=1)
    is_carried = min(before, max(after, before * (beginning < _VARIED))) * around[0].size ** 0.5 > _CLEAR / 2
    return bool(is_carried and -0.9 < across < before / 2 and ending > max(_VARIED, beginning / 3))
