"""How far the default call's weights depend on a gain and an offset for each neuron."""

import warnings

import numpy as np

import cornn_lightning as cornn
from benchmarks.problems import correlation, fit
from cornn_lightning.datamodules import ChaoticDataModule

TRIALS = {"n_neurons": 30, "n_steps": 99, "n_trials": 10, "input_noise": 0.1}
BEDS = {
    "clean": TRIALS,
    "clean, leaky currents": TRIALS | {"dynamics": "current"},
    "driven by noise": {"n_neurons": 12, "n_steps": 2000, "g": 1.8, "input_noise": 1.0},
    "noisy": TRIALS | {"measurement": "gaussian"},
    "calcium": TRIALS | {"measurement": "calcium"},
    "one run with little noise": {"n_neurons": 60, "n_steps": 1500},
    "the same, leaky currents": {"n_neurons": 60, "n_steps": 1500, "dynamics": "current"},
}


def compare(seed, options):
    data, rng = ChaoticDataModule(seed=seed, **options), np.random.default_rng(seed)
    gain = np.exp(rng.normal(0, 2, data.n_neurons))
    offset = gain * rng.normal(0, 5, data.n_neurons)
    own, other = (fit(each).recurrent_weight for each in (data.activity, data.activity.numpy() * gain + offset))
    return correlation(own, data.true_weight), correlation(other, data.true_weight), correlation(own, other)


def run(n_networks=8):
    warnings.simplefilter("ignore", cornn.CORNNWarning)
    figures = {}
    for name, options in BEDS.items():
        own, other, agreement = np.array([compare(100 + seed, options) for seed in range(n_networks)]).T
        figures[name] = {
            "r in its own units": float(np.median(own)),
            "r in others": float(np.median(other)),
            "least agreement": float(agreement.min()),
            "agree at 0.99": int((agreement >= 0.99).sum()),
        }
    return figures
