"""Time and memory of a fit from a file, at ten times the frames."""

import tempfile
import warnings
from pathlib import Path

import h5py
import numpy as np

from benchmarks.measure import PeakMemory, isolated, timed
from benchmarks.problems import PAPER, figure_3, fit

N_NEURONS, N_FRAMES = 200, 30000
SETTINGS = {
    "the paper's estimator, 5 iterations": PAPER | {"max_iter": 5, "tol": 0},
    "noisy data, every choice automatic": {},
}


def measure(path, options):
    warnings.simplefilter("ignore")
    fit(figure_3(20, 400)[0], **options)
    with PeakMemory() as memory:
        seconds, _ = timed(lambda: fit(np.load(path, mmap_mode="r") if path.suffix == ".npy" else path, **options))
    return seconds, memory.peak


def write(path, activity):
    if path.suffix == ".npy":
        np.save(path, activity)
    else:
        with h5py.File(path, "w") as file:
            file["activity"] = activity


def run():
    rates, figures = figure_3(N_NEURONS, 10 * N_FRAMES)[0], {}
    noisy = 100 * (rates + np.random.default_rng(0).normal(0, 0.3, rates.shape)) + 500
    for (name, options), activity in zip(SETTINGS.items(), (rates, noisy), strict=True):
        for suffix in (".npy", ".h5") if options else (".npy",):
            with tempfile.TemporaryDirectory() as folder:
                paths = [Path(folder, f"{factor}{suffix}") for factor in (1, 10)]
                write(paths[0], activity[:N_FRAMES])
                write(paths[1], activity[: 10 * N_FRAMES])
                short, long = (isolated(measure, path, options) for path in paths)
            figures[f"{name}, {suffix}"] = {
                "seconds": f"{short[0]:.2f} and {long[0]:.2f}",
                "time ratio": long[0] / short[0],
                "MB": f"{short[1] / 1e6:.0f} and {long[1] / 1e6:.0f}",
                "memory ratio": long[1] / short[1],
            }
    return figures
