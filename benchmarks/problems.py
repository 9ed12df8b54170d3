"""The paper's chaotic networks and its estimator."""

from pathlib import Path

import numpy as np

import cornn_lightning as cornn
from cornn_lightning.atomic import atomic_path
from cornn_lightning.evaluation.metrics import weight_correlation

ALPHA = 0.1
PAPER = {"alpha": ALPHA, "normalize": False, "dynamics": "rate", "loss": "weighted", "l2": 1e-5, "validation": 0}
CACHE = Path("results", "cache")


def fit(activity, **options):
    return cornn.fit(activity, verbose=False, **options)


def correlation(weight, true_weight):
    return float(weight_correlation(weight, true_weight))


def figure_3(n_neurons, n_steps, seed=0):
    """Rates and true weights with Fig. 3's noise. A step is one float32 product, and the result is cached."""
    rng = np.random.default_rng([seed, n_neurons])
    weight = rng.normal(0, 3 / n_neurons**0.5, (n_neurons, n_neurons)).astype(np.float32)
    np.fill_diagonal(weight, 0)
    path = figure_3_path(n_neurons, n_steps, seed)
    if not path.exists():
        rates = np.empty((n_steps + 1, n_neurons))
        rates[0] = rng.uniform(-1, 1, n_neurons)
        for step in range(n_steps):
            currents = weight @ rates[step].astype(np.float32) + rng.normal(0, 1e-2, n_neurons)
            rates[step + 1] = (1 - ALPHA) * rates[step] + ALPHA * (
                np.tanh(currents) + rng.poisson(1e-3, n_neurons)
            )
        with atomic_path(path) as scratch:
            np.save(scratch, rates)
    return np.load(path), weight


def figure_3_path(n_neurons, n_steps, seed=0):
    return CACHE / f"figure-3-{n_neurons}-{n_steps}-{seed}.npy"
