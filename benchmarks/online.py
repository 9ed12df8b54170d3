"""Updates between trials, beside one batch fit to all the frames."""

import copy
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import torch

import cornn_lightning as cornn
from benchmarks.measure import timed
from benchmarks.noisy import GAUSSIAN, KINDS, test_bed
from benchmarks.problems import PAPER, correlation, figure_3, fit
from examples.closed_loop import experiment
from tests.experiments import Brain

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


def joint(n_first, seed=0):
    """The default call on so many noisy frames and 80 updates of 25, beside the default call on all of them."""
    data = test_bed(seed, **GAUSSIAN)
    activity, truth = data.activity[0, : n_first + 2000], data.true_weight
    batch_seconds, batch = timed(lambda: fit(activity))
    model = fit(activity[:n_first])
    before, twin = correlation(model.recurrent_weight, truth), copy.deepcopy(model)
    for trial in activity[n_first:].split(25):
        model.partial_fit(trial)
    twin.partial_fit(activity[n_first:-500])
    seconds = np.median([timed(partial(twin.partial_fit, trial))[0] for trial in activity[-500:].split(100)])
    return {
        "r before the updates": before,
        "r after them": correlation(model.recurrent_weight, truth),
        "r of the batch fit": correlation(batch.recurrent_weight, truth),
        "batch seconds": batch_seconds,
        "seconds for an update of 100 frames": seconds,
        "update over batch": seconds / batch_seconds,
    }


def reloaded(n_first, n_later, activity, truth, light=None, **told):
    """r after updates of 100 frames: in memory, after one ``save`` and ``load``, and with one before each."""

    def frames(start, stop):
        return {"activity": activity[start:stop], "stimulation": None if light is None else light[start:stop]}

    first = fit(**frames(0, n_first), dynamics="rate", validation=0, **told)
    found = {"before": correlation(first.recurrent_weight, truth)}
    for name, n_saves in (("in memory", 0), ("loaded once", 1), ("loaded each time", n_later)):
        model = copy.deepcopy(first)
        for index, start in enumerate(range(n_first, n_first + n_later, 100)):
            if index < n_saves:
                with tempfile.TemporaryDirectory() as folder:
                    model.save(path := Path(folder, "model.ckpt"))
                    model = cornn.load(path)
            model.partial_fit(**frames(start, start + 100))
        found[name] = correlation(model.recurrent_weight, truth)
    return found


def after_loading():
    """For each kind of measurement, a long first fit and a short one, each followed by 2000 frames."""
    beds = {}
    for kind, name in (("gaussian", "noise 0.1"), ("calcium", "calcium"), ("poisson", "counts")):
        data = test_bed(0, **KINDS[name][0])
        beds[name] = partial(
            reloaded, activity=data.activity[0], truth=data.true_weight, measurement=kind, **KINDS[name][1]
        )
    light = (brain := Brain(50)).pulses(4000)
    lit = {"activity": brain.run(4000, light)[1], "truth": torch.tensor(brain.weight).float(), "light": light}
    found = {f"{name}, {n_first}": bed(n_first, 2000) for name, bed in beds.items() for n_first in (4000, 1000)}
    return found | {f"light, {n}": reloaded(n, 2000, **lit, measurement="gaussian") for n in (2000, 500)}


def closed_loop():
    """The example's distances to the goal in the last 20 of 60 trials, for each of 5 networks."""
    updated, first = np.transpose([experiment(60, seed)[0][40:].mean(0) for seed in range(5)]).round(3).tolist()
    return {"updated model": updated, "first model": first}


def run():
    runs = [measure(seed) for seed in range(3)]
    exact = {name: float(np.median([figures[name] for figures in runs])) for name in runs[0]}
    warnings.simplefilter("ignore")
    joints = {"joint": joint(4000), "joint, short start": joint(1000), "joint, after loading": after_loading()}
    return {"exact": exact, **joints, "closed loop": closed_loop()}
