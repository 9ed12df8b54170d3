"""The default call, from an array in memory to weights and a verdict, beside 30 iterations of Algorithm 1."""

import warnings
from functools import partial
from statistics import median

import numpy as np

from benchmarks.measure import isolated, product_seconds, timed
from benchmarks.problems import ALPHA, figure_3, fit
from benchmarks.troubles import lag_1_ridge
from cornn_lightning.datamodules import ChaoticDataModule
from tests import literal, troubles

SEEDS = (0, 1, 2)


def simulated(n_neurons, n_steps, seed, **options):
    data = ChaoticDataModule(n_neurons, n_steps, seed=seed, **options)
    return data.activity[0].numpy(), data.true_weight.numpy()


def troubled(n_neurons, n_frames, seed):
    return troubles.bed("drift", "artefact", "common input", seed=seed, n=n_neurons, n_frames=n_frames)[:2]


PROBLEMS = {
    "noisy": partial(simulated, 500, 15000, input_noise=0.1, measurement="gaussian", measurement_noise=0.1),
    "troubled": partial(troubled, 500, 15000),
    "Fig. 3": partial(figure_3, 1000, 6000),
    "Fig. S2A": partial(simulated, 1000, 6000),
}
"""Each takes a seed, and gives the activity and the true weights."""


def algorithm_1(name, seed):
    """It is told alpha. It needs rates, so traces in units of their own are first brought to [-1, 1]."""
    activity, truth = PROBLEMS[name](seed)
    if name == "troubled":
        low, high = np.quantile(activity, [0.02, 0.98], axis=0)
        activity = (2 * activity - high - low) / (high - low)
    seconds, weight = timed(lambda: literal.algorithm_1(*literal.regression(activity, ALPHA)))
    return {"seconds": seconds, "r": troubles.r(weight, truth)}


def ridge(name, seed):
    """Lag-1 ridge regression, with whichever of three ridges suits the true weights best."""
    activity, truth = PROBLEMS[name](seed)
    runs = [timed(partial(lag_1_ridge, activity, l2)) for l2 in (0.01, 0.1, 1)]
    r, seconds = max((troubles.r(weight, truth), seconds) for seconds, weight in runs)
    return {"ridge's seconds": seconds, "ridge's r": r}


def default_call(name, seed):
    warnings.simplefilter("ignore")
    activity, truth = PROBLEMS[name](seed)
    fit(activity[:300, :20], max_iter=2)  # imports and first calls are not part of a fit
    seconds, model = timed(partial(fit, activity))
    return {
        "seconds": seconds,
        "products": seconds / product_seconds(*activity.shape),
        "iterations": model.metrics["solver"]["iterations"],
        "r": troubles.r(model.recurrent_weight, truth),
        "measurement": model.metrics["choices"]["measurement"],
    }


def side_by_side(name, seed):
    """One run of each on one network, each in a fresh process."""
    paper, ours = isolated(algorithm_1, name, seed), isolated(default_call, name, seed)
    theirs = {f"Algorithm 1's {figure}": value for figure, value in paper.items()}
    return {"times sooner": paper["seconds"] / ours["seconds"]} | ours | theirs | ridge(name, seed)


def measure(name, seeds=SEEDS):
    """The median of each figure over the networks, and the kinds of measurement that ``fit`` chose."""
    runs = [side_by_side(name, seed) for seed in seeds]
    chosen = ", ".join(run.pop("measurement") for run in runs)
    return {figure: median(run[figure] for run in runs) for figure in runs[0]} | {"measurement": chosen}


def run():
    return {name: measure(name) for name in PROBLEMS}
