"""Other groups' data with known wiring, and scores that share no code with the package. Benchmarks use it too."""

from pathlib import Path

import numpy as np
from scipy.io import loadmat
from sklearn.linear_model import Ridge
from sklearn.metrics import roc_auc_score

FOLDER = Path(__file__).resolve().parents[2] / "shared" / "ground-truth"
NETWORKS = ("netsim3", "feedback4", "lorenz96_F10", "dream3_ecoli1")


def load(name):
    """The trials, and the true wiring."""
    data = np.load(FOLDER / f"{name}.npz")
    return [data["activity"][data["trial"] == trial] for trial in np.unique(data["trial"])], data["truth"]


def auc(strength, truth):
    known = ~np.eye(len(truth), dtype=bool) & ~np.isnan(truth)
    return float(roc_auc_score(truth[known] != 0, np.abs(np.asarray(strength))[known]))


def lag_1_ridge(trials):
    whole = np.concatenate(trials)
    standard = [(trial - whole.mean(0)) / whole.std(0) for trial in trials]
    return (
        Ridge()
        .fit(*(np.concatenate([trial[rows] for trial in standard]) for rows in (np.s_[:-1], np.s_[1:])))
        .coef_
    )


def three_regions(noise=0.05, seed=0):
    """The noisy activity, each neuron's region, and each region's true current from itself."""
    data = np.load(FOLDER / "three_regions.npz")
    rates, regions = data["activity"], data["regions"]
    inside = {name: regions == name for name in np.unique(regions).tolist()}
    currents = {name: rates[:, own] @ data["truth"][np.ix_(own, own)].T for name, own in inside.items()}
    return rates + np.random.default_rng(seed).normal(0, noise, rates.shape), regions, currents


def motor_cortex():
    """Trial averages as (conditions, time, neurons), with each neuron standardised."""
    rates = loadmat(FOLDER.parent / "recordings" / "motor_cortex" / "exampleData.mat")["dataTensor"].transpose(
        2, 0, 1
    )
    return (rates - rates.mean((0, 1))) / rates.std((0, 1))


def share_of_variance(run, activity):
    run, activity = (np.asarray(part).reshape(-1, activity.shape[-1]) for part in (run, activity))
    return float(1 - ((run - activity) ** 2).sum() / ((activity - activity.mean(0)) ** 2).sum())


def course_correlation(fitted, true):
    """Of two sets of time courses, each about its own mean."""
    return float(np.corrcoef(*((part - part.mean(0)).ravel() for part in (np.asarray(fitted), true)))[0, 1])
