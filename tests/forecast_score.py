"""The score on real recordings, in NumPy and sharing no code with the package. The benchmarks use it too.

The recording is cut into 10 blocks, and the 3rd and 8th are held out. From every held-out frame the forecast
runs 10 frames ahead. Each neuron is divided by its training deviation, and R² is pooled.
"""

from pathlib import Path

import numpy as np
from scipy.io import loadmat
from scipy.signal import lfilter

RECORDINGS = Path(__file__).resolve().parents[2] / "shared" / "recordings"
NAMES = ("worm 1", "worm 2", "miniscope", "head direction")
HORIZON = 10


def load(name):
    if name.startswith("worm"):
        return np.load(RECORDINGS / "worm" / f"raw_full_data_worm_{name[-1]}.npz")["arr_0"]
    if name == "miniscope":
        return np.loadtxt(RECORDINGS / "miniscope" / "Miniscope.csv", delimiter=",", skiprows=1)[:, 1:]
    counts = loadmat(RECORDINGS / "head_direction" / "DataHDCells_RunSleep.mat")["Qrun"][:212_000].astype(float)
    return lfilter([0.3], [1, -0.7], np.sqrt(counts.reshape(-1, 10, counts.shape[1]).sum(1)), axis=0)


def split(activity):
    blocks = np.array_split(activity, 10)
    return [block for index, block in enumerate(blocks) if index not in (2, 7)], [blocks[2], blocks[7]]


def with_gaps(blocks, share=0.05, seed=0):
    rng = np.random.default_rng(seed)
    return [np.where(rng.random(block.shape) < share, np.nan, block) for block in blocks]


def uncoupled(training):
    """The forecast that regresses each neuron on its own value."""
    now, later = (
        np.concatenate([block[rows] for block in training]) for rows in (np.s_[:-HORIZON], np.s_[HORIZON:])
    )
    slope, intercept = np.array([np.polyfit(x, y, 1) for x, y in zip(now.T, later.T, strict=True)]).T
    return lambda block: slope * block + intercept


def score(forecast, training, held_out, seen=None):
    """``seen`` is what the forecast starts from, if that is not the held-out blocks themselves."""
    deviation = np.concatenate(training).std(0)
    target = np.concatenate([block[HORIZON:] for block in held_out]) / deviation
    predicted = np.concatenate([np.asarray(forecast(block))[:-HORIZON] for block in seen or held_out]) / deviation
    return float(1 - ((predicted - target) ** 2).sum() / ((target - target.mean(0)) ** 2).sum())


def correlations_matched(model, training, held_out, seed=0):
    """How well a noise-driven run's pairwise correlations match the held-out ones, over the training data's."""
    first, unseen = np.concatenate(training), np.concatenate(held_out)
    run = np.concatenate(
        np.asarray(model.simulate(first[:: len(first) // 20], 3000, noise=True, seed=seed))[:, 500:]
    )
    pairs = np.triu_indices(first.shape[1], 1)
    ours, theirs, wanted = (np.corrcoef(part.T)[pairs] for part in (run, first, unseen))
    return float(np.corrcoef(ours, wanted)[0, 1] / np.corrcoef(theirs, wanted)[0, 1])


def published_score(fit, activity, context=48, ahead=16):
    """POCO's protocol (arXiv 2506.14957): 1 - MSE / MSE of the last frame, 16 frames ahead from 48."""
    activity = (activity - activity.mean(0)) / activity.std(0)
    segments = np.split(activity, range(1000, len(activity) - 999, 1000))
    model = fit([segment[: int(0.6 * len(segment))] for segment in segments], horizon=ahead)
    tests = [segment[int(0.8 * len(segment)) :] for segment in segments]
    span = context + ahead
    windows = np.stack([test[start : start + span] for test in tests for start in range(len(test) - span + 1)])
    seen, future = windows[:, :context], windows[:, context:]
    forecast = np.stack([np.asarray(model.forecast(seen, horizon + 1))[:, -1] for horizon in range(ahead)], axis=1)
    return float(1 - ((forecast - future) ** 2).mean() / ((seen[:, -1:] - future) ** 2).mean())
