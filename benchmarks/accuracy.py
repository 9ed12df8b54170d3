"""Median weight correlation over networks, beside the literal Algorithm 1 (rho = 0, 100 iterations)."""

import numpy as np

from benchmarks.problems import ALPHA, PAPER, correlation, fit
from cornn_lightning.datamodules import ChaoticDataModule
from tests import literal

POISSON = {"conversion_noise_kind": "poisson"}
# The generator, the paper's outlier threshold, and how many networks.
SETTINGS = {
    "S2A": ({}, 0.2, 15),
    "S2B": ({"input_noise": 0.1, "conversion_noise": 1e-5}, 0.2, 15),
    "S3": ({"n_steps": 1500, "input_noise_kind": "poisson", "conversion_noise": 0.1, **POISSON}, 0.5, 15),
    "S2A, conversion noise 0.01": ({"conversion_noise": 0.01}, 0.2, 7),
    "Fig. 3 noise, 1000 x 6000": (
        {"n_neurons": 1000, "n_steps": 6000, "conversion_noise": 1e-3, **POISSON},
        1.0,
        7,
    ),
}


def compare(generator, threshold, n_networks):
    scores = []
    for seed in range(n_networks):
        data = ChaoticDataModule(seed=seed, **generator)
        rates = data.activity[0].numpy()
        # At 1000 neurons the baseline of the speed benchmark stands in: 30 iterations with rho = 100.
        longer = {"n_iter": 100, "rho_in": 0} if data.n_neurons < 1000 else {}
        weights = (
            literal.algorithm_1(*literal.regression(rates, ALPHA), threshold=threshold, **longer),
            fit(rates, outlier_threshold=threshold, **PAPER).recurrent_weight,
            fit(rates, alpha=ALPHA, normalize=False).recurrent_weight,
        )
        scores.append([correlation(weight, data.true_weight) for weight in weights])
    table = np.array(scores)
    names = ("Algorithm 1", "the paper's estimator", "defaults")
    return dict(zip(names, np.median(table, 0).tolist(), strict=True)) | {
        "least lead of the defaults over Algorithm 1": float((table[:, 2] - table[:, 0]).min())
    }


def time_constants(n_networks=7):
    scores = []
    for seed in range(n_networks):
        alpha = np.random.default_rng(seed).uniform(0.05, 0.2, 200)
        data = ChaoticDataModule(200, 6000, alpha=alpha, seed=seed)
        model = fit(data.activity, normalize=False)
        error = np.median(np.abs(model.alpha.numpy() / alpha - 1))
        scores.append([100 * error, correlation(model.recurrent_weight, data.true_weight)])
    return dict(zip(("alpha error, %", "r"), np.median(scores, 0).tolist(), strict=True))


def run():
    return {name: compare(*setting) for name, setting in SETTINGS.items()} | {"unknown alpha": time_constants()}
