"""Updates between trials, beside one batch fit to all the frames."""

from functools import partial

import numpy as np

from benchmarks.measure import timed
from benchmarks.problems import PAPER, correlation, figure_3, fit

N_NEURONS, FIRST_FRAMES, N_UPDATES, UPDATE_FRAMES = 500, 2000, 40, 100


def measure(seed):
    rates, truth = figure_3(N_NEURONS, FIRST_FRAMES + N_UPDATES * UPDATE_FRAMES, seed)
    batch_seconds, batch = timed(lambda: fit(rates, **PAPER), repeats=3)
    model = fit(rates[: FIRST_FRAMES + 1], **PAPER)
    before = correlation(model.recurrent_weight, truth)
    starts = range(FIRST_FRAMES, len(rates) - 1, UPDATE_FRAMES)
    seconds = [timed(partial(model.partial_fit, rates[start : start + UPDATE_FRAMES + 1]))[0] for start in starts]
    return {
        "r before the updates": before,
        "r after them": correlation(model.recurrent_weight, truth),
        "r of the batch fit": correlation(batch.recurrent_weight, truth),
        "batch ms": 1e3 * batch_seconds,
        "update ms": 1e3 * np.median(seconds),
        "update over batch": np.median(seconds) / batch_seconds,
        "last ten updates over first ten": np.median(seconds[-10:]) / np.median(seconds[:10]),
    }


def run():
    runs = [measure(seed) for seed in range(3)]
    return {name: float(np.median([figures[name] for figures in runs])) for name in runs[0]}
