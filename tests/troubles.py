"""Chaotic networks as labs record them, in NumPy and sharing no code with the package. Benchmarks use it too."""

from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

ALL = ("artefact", "common input", "drift", "indicators")


class Bed(NamedTuple):
    activity: np.ndarray
    weight: np.ndarray
    drift: np.ndarray
    artefact: np.ndarray
    hidden: np.ndarray
    decays: np.ndarray


def slow(rng, n_frames, count, time_constant):
    """First-order autoregressions of deviation 1."""
    kept = np.exp(-1 / time_constant)
    first = kept * rng.normal(size=(1, count))
    return lfilter([np.sqrt(1 - kept**2)], [1, -kept], rng.normal(size=(n_frames, count)), axis=0, zi=first)[0]


def bed(*troubles, seed=0, n=200, n_frames=6000, alpha=0.1, input_noise=0.1, drive=None):
    """``"indicators"`` also gives each neuron an alpha and a noise level of its own."""
    rng, size = np.random.default_rng([seed, 2026]), 2 * n if "half seen" in troubles else n
    strength, input_noise = (0.9, 1.0) if "quiet" in troubles else (3.0, input_noise)
    weight = rng.normal(0, strength / size**0.5, (size, size)) * (1 - np.eye(size))
    alpha = alpha * rng.uniform(0.5, 2, size) if "indicators" in troubles else alpha
    hidden = slow(rng, n_frames, 3, 20) * ("common input" in troubles)
    currents = rng.normal(0, input_noise, (n_frames, size)) + hidden @ rng.normal(0, 3**-0.5, (3, size))
    currents += 0 if drive is None else drive
    rates = rng.uniform(-1, 1, (n_frames, size))
    for frame in range(n_frames - 1):
        rates[frame + 1] = (1 - alpha) * rates[frame] + alpha * np.tanh(weight @ rates[frame] + currents[frame])

    traces, decays, noise = rates[:, :n], rng.uniform(7, 13, n), 0.1
    if "quiet" in troubles:
        noise = 0.13 * traces.std()
    if "indicators" in troubles:
        noise = rng.uniform(0.05, 0.15, n)
        for frame in range(1, n_frames):
            traces[frame] += np.exp(-1 / decays) * (traces[frame - 1] - traces[frame])
    artefact = slow(rng, n_frames, 2, 3) @ rng.uniform(0, 0.24, (2, n)) * ("artefact" in troubles)
    artefact += slow(rng, n_frames, 1, 100) @ rng.uniform(0, 0.5, (1, n)) * ("neuropil" in troubles)
    drift = 0.3 * slow(rng, n_frames, n, 1000) * ("drift" in troubles)
    fading = np.expm1(-0.3 * np.outer(np.arange(n_frames) / n_frames, rng.uniform(0.5, 1.5, n)))
    drift += (traces + 3) * fading * ("bleaching" in troubles)
    recorded = traces + artefact + drift + noise * rng.normal(size=traces.shape)
    recorded += rng.normal(0, 3, traces.shape) * (rng.random((n_frames, 1)) < 0.003) * ("glitches" in troubles)
    gain, offset = rng.uniform(0.5, 2, n), rng.normal(size=n)
    return Bed(gain * recorded + offset, weight[:n, :n], gain * drift, gain * artefact, hidden, decays)


def r(weight, true_weight):
    others = ~np.eye(len(true_weight), dtype=bool)
    return float(np.corrcoef(np.asarray(weight)[others], true_weight[others])[0, 1])
